"""The structures that `residual=` names: from unconstrained parameters psi to correlations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import Correlation
from sparseglmm.errors import DataError
from sparseglmm.methods.repeated.chain import Chain
from sparseglmm.methods.repeated.exchangeable import Exchangeable
from sparseglmm.methods.repeated.tabled import Tabled
from sparseglmm.methods.repeated.visits import Visits

#: The search holds a vector over the rows for each correlation, and a matrix over the visits.
_MOST_CORRELATIONS, _MOST_VISITS = 500, 1000
#: The correlations of neighbouring visits from which a search may start.
_TRIED = np.array([0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])


class ErrorStructure(ABC):
    """A structure for the given visits, whose numbers have the `labels`."""

    name: ClassVar[str]
    #: How it reads times: "steps" of a grid, "distances", "labels", or not at all.
    reads: ClassVar[str | None]
    #: The structures that it contains.
    special_cases: ClassVar[tuple[str, ...]] = ()
    #: Whether each visit has a variance of its own.
    has_variances: ClassVar[bool] = False
    #: Whether psi is the log of a range, so that independence lies on its edge.
    has_range: ClassVar[bool] = False
    n_parameters = 1

    def __init__(self, visits: Visits, labels: Sequence[str]) -> None:  # noqa: B027
        pass

    @abstractmethod
    def correlation(self, visits: Visits, psi: Array) -> Correlation:
        """C for some of the subjects."""

    @abstractmethod
    def between(self, psi: Array, first: Array, second: Array) -> Array:
        """The correlation of different rows of a subject, from their times."""

    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        """The correlations to report: each one's value and its gradient in psi."""
        return {}

    @abstractmethod
    def candidates(self, visits: Visits, residuals: Array) -> Sequence[Array]:
        """Values of psi to start from, given standardised residuals by subject and time."""

    def start(self, visits: Visits, residuals: Array) -> Array:
        """The candidate under which the residuals are most likely."""
        ordered = visits.in_order(residuals)

        def deviance(psi: Array) -> float:
            correlation = self.correlation(visits, psi)
            if not math.isfinite(correlation.logdet):
                return math.inf
            squares = float(correlation.solve(ordered[None])[0] @ ordered)
            return correlation.logdet + len(ordered) * float(np.log(squares))

        return min(self.candidates(visits, ordered), key=deviance)


def _typical_gap(visits: Visits) -> float:
    return float(np.median(visits.gaps[np.isfinite(visits.gaps)]))


class Autoregressive(ErrorStructure):
    """Visits k steps apart have the correlation tanh(psi) ** k."""

    name, reads = "ar1", "steps"

    def correlation(self, visits: Visits, psi: Array) -> Correlation:
        rho, is_later = math.tanh(psi[0]), np.isfinite(visits.gaps)
        gaps = np.where(is_later, visits.gaps, 1.0)
        lower = np.power(rho, gaps - 1, out=is_later.astype(float), where=gaps > 1)
        return Chain(lower * rho, lower * gaps * (1 - rho**2))

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return math.tanh(psi[0]) ** np.abs(first - second)

    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        return {self.name: (math.tanh(psi[0]), 1 - np.tanh(psi) ** 2)}

    def candidates(self, visits: Visits, residuals: Array) -> Sequence[Array]:
        positive = np.arctanh(_TRIED ** (1 / _typical_gap(visits)))
        return list(np.append(positive, -positive[:5:2])[:, None])


class Exponential(ErrorStructure):
    """Visits a time d apart have the correlation exp(-d / range), where psi is the log range."""

    name, reads, has_range = "exponential", "distances", True

    def correlation(self, visits: Visits, psi: Array) -> Correlation:
        distances = np.minimum(visits.gaps * np.exp(-psi[0]), 1e3)
        links = np.exp(-distances)
        return Chain(links, links * distances)

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return np.exp(-np.abs(first - second) * np.exp(-psi[0]))

    def candidates(self, visits: Visits, residuals: Array) -> Sequence[Array]:
        return list(np.log(_typical_gap(visits) / -np.log(_TRIED))[:, None])


class CompoundSymmetry(ErrorStructure):
    """One correlation. psi is the log ratio of the eigenvalues of the largest subject's block."""

    name, reads = "cs", None

    def __init__(self, visits: Visits, labels: Sequence[str]) -> None:
        self._size = int(np.diff(visits.starts).max())

    def _rho(self, psi: Array) -> tuple[float, float]:
        ratio = np.exp(psi[0])
        total = ratio + self._size - 1
        return (ratio - 1) / total, self._size * ratio / total**2

    def correlation(self, visits: Visits, psi: Array) -> Correlation:
        return Exchangeable(visits.starts, *self._rho(psi))

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return np.full(np.broadcast_shapes(first.shape, second.shape), self._rho(psi)[0])

    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        rho, slope = self._rho(psi)
        return {self.name: (float(rho), np.array([slope]))}

    def candidates(self, visits: Visits, residuals: Array) -> Sequence[Array]:
        of_tried = np.log1p(self._size * _TRIED / (1 - _TRIED))
        return list(np.append(of_tried, np.linspace(0, of_tried[0], 3, endpoint=False))[:, None])


class _Table(ErrorStructure):
    """A correlation tanh(psi) for each kind of pair of visits that some subject has."""

    def __init__(self, visits: Visits, labels: Sequence[str]) -> None:
        count = int(visits.times.max()) + 1
        patterns = visits.patterns[0]
        self._check_size(count > _MOST_VISITS or patterns.shape[1] > _MOST_CORRELATIONS + 1)
        is_seen = np.zeros((count + 1, count + 1), dtype=bool)
        for column in patterns.T:
            is_seen[column[:, None], patterns] = True
        first, second = np.nonzero(np.triu(is_seen[:-1, :-1], 1))
        kinds, codes = np.unique(self._kinds(first, second, count), return_inverse=True)
        self._check_size(len(kinds) > _MOST_CORRELATIONS)
        self.n_parameters, self._table = len(kinds), np.zeros((count, count), np.int32)
        self._table[first, second] = self._table[second, first] = codes + 1
        self._names = [self._name(int(kind), labels) for kind in kinds]

    def _check_size(self, is_too_large: bool) -> None:
        if is_too_large:
            raise DataError(
                f'residual="{self.name}(...)" is for a few visits that the subjects share, and '
                f"these times would give it more than {_MOST_CORRELATIONS} correlations or "
                f"{_MOST_VISITS:,} visits. Number the visits, or use ar1 or exponential."
            )

    @abstractmethod
    def _kinds(self, first: Array, second: Array, count: int) -> Array:
        """A number for each pair of visits, which pairs of equal correlation share."""

    @abstractmethod
    def _name(self, kind: int, labels: Sequence[str]) -> str:
        """What to call that correlation."""

    def correlation(self, visits: Visits, psi: Array) -> Correlation:
        values = np.tanh(psi)
        return Tabled(visits, self._table, values, 1 - values**2)

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return np.append(0.0, np.tanh(psi))[self._table[first, second]]

    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        values = np.tanh(psi)
        return dict(zip(self._names, zip(values.tolist(), np.diag(1 - values**2))))

    def candidates(self, visits: Visits, residuals: Array) -> Sequence[Array]:
        identity, rows = self.correlation(visits, np.zeros(self.n_parameters)), residuals[None]
        squares = identity.gradient(rows**2, np.ones_like(rows))
        moments = np.nan_to_num(identity.gradient(rows, rows) / squares)
        # Pairs from different subjects need not make a correlation matrix, until they are shrunk.
        return [np.arctanh(share * moments) for share in (0.999, 0.95, 0.8, 0.5, 0.0)]


class Toeplitz(_Table):
    """A correlation for each number of steps between visits."""

    name, reads = "toeplitz", "steps"
    special_cases = ("cs", "ar1", "exponential")

    def _kinds(self, first: Array, second: Array, count: int) -> Array:
        return second - first

    def _name(self, kind: int, labels: Sequence[str]) -> str:
        return f"lag {kind}"


class Unstructured(_Table):
    """A correlation for each pair of visits."""

    name, reads, has_variances = "us", "labels", True
    special_cases = ("cs", "ar1", "exponential", "toeplitz")

    def _kinds(self, first: Array, second: Array, count: int) -> Array:
        return first * count + second

    def _name(self, kind: int, labels: Sequence[str]) -> str:
        return "corr({}, {})".format(*(labels[visit] for visit in divmod(kind, len(labels))))


STRUCTURES: dict[str, type[ErrorStructure]] = {
    structure.name: structure  # type: ignore[type-abstract]
    for structure in (Autoregressive, CompoundSymmetry, Exponential, Toeplitz, Unstructured)
}
