"""Levels that follow an autoregression or are exchangeable, with one estimated correlation."""

import math
from abc import abstractmethod

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision

#: Q does not exist at the limits of the correlation, so the range stops this share short of them.
#: Any closer, and rounding would swamp the curvature of the likelihood.
_MARGIN = 5e-5
#: rho per radian, so that one step of a search covers only a part of the range.
_STRETCH = 5.0
#: Keeps a scoring step finite when a zero variance leaves the correlation undetermined.
_RIDGE = 1e-4


class CorrelatedLevels(LevelPrecision):
    """The correlation is a sine of rho, which makes each of its limits an ordinary point."""

    n_parameters = 1

    def __init__(
        self, name: str, lowest: float, first_guess: float, margin: float = _MARGIN
    ) -> None:
        self.name, self._first_guess = name, first_guess
        self._middle, self._reach = 0.5 * (1 + lowest), 0.5 * (1 - lowest) * (1 - margin)

    @abstractmethod
    def _entries(self, correlation: float) -> tuple[Array, Array]:
        """Q on its pattern, and its derivative in the correlation."""

    @abstractmethod
    def _logdet(self, correlation: float) -> tuple[float, float]:
        """log det Q, and its derivative in the correlation."""

    def position(self, rho: Array) -> float:
        """Where the correlation lies in its range, from -1 to 1."""
        return math.sin(rho[0] / _STRETCH)

    def parameters_at(self, position: float) -> Array:
        """The inverse of `position`."""
        return np.array([_STRETCH * math.asin(position)])

    def correlations(self, rho: Array) -> list[float]:
        return [self.position(rho)]

    def from_coordinates(self, correlations: Array) -> Array:
        return self.parameters_at(correlations[0])

    def _correlation(self, rho: Array) -> tuple[float, float]:
        slope = self._reach * math.cos(rho[0] / _STRETCH) / _STRETCH
        return self._middle + self._reach * self.position(rho), slope

    def values(self, rho: Array) -> Array:
        return self._entries(self._correlation(rho)[0])[0]

    def logdet(self, rho: Array) -> float:
        return self._logdet(self._correlation(rho)[0])[0]

    def derivatives(self, rho: Array) -> tuple[Array, Array]:
        value, slope = self._correlation(rho)
        return slope * self._entries(value)[1][None], np.array([slope * self._logdet(value)[1]])

    def named_parameters(self, rho: Array) -> dict[str, tuple[float, Array]]:
        value, slope = self._correlation(rho)
        is_at_limit = 1 - abs(self.position(rho)) < 1e-8
        return {self.name: (value, np.array([0.0 if is_at_limit else slope]))}

    def start(self) -> Array:
        return self.parameters_at((self._first_guess - self._middle) / self._reach)

    def boundary_curvature(self, rho: Array, gradient: Array) -> Array:
        bend = gradient[0] * math.tan(rho[0] / _STRETCH) / _STRETCH
        return np.array([[max(bend, 0.0) + _RIDGE]])


class Autoregressive(CorrelatedLevels):
    """Levels of one series that are k steps apart have correlation r ** k. Q is tridiagonal.

    `series` and the whole numbers `times` describe each level.
    """

    def __init__(self, series: Array, times: Array) -> None:
        order = np.lexsort((times, series))
        linked = np.flatnonzero(np.diff(series[order]) == 0)
        self._earlier, self._later = order[linked], order[linked + 1]
        gaps = times[self._later] - times[self._earlier]
        self._gaps, self._kinds, self._counts = np.unique(
            gaps, return_inverse=True, return_counts=True
        )
        self._size = len(series)
        self.rows = np.r_[: self._size, np.maximum(self._earlier, self._later)]
        self.columns = np.r_[: self._size, np.minimum(self._earlier, self._later)]
        # Over a long series, a correlation can be close to 1 and still far from constant.
        margin = _MARGIN / np.clip(0.1 * gaps.sum() / (len(series) - len(gaps)), 1.0, 500.0)
        super().__init__("ar1", -1.0, 0.4 ** (1 / float(np.median(gaps))), margin)

    def start_from(self, scores: Array) -> Array:
        # From the wrong sign, a weak variance vanishes before the correlation can cross zero.
        odd = self._gaps[self._kinds] % 2 == 1
        is_negative = np.vdot(scores[self._earlier[odd]], scores[self._later[odd]]) < 0
        return -self.start() if is_negative else self.start()

    def _links(self, correlation: float) -> tuple[Array, Array, Array]:
        """For each length of gap: the correlation a across it, its derivative, and 1 - a^2."""
        across = correlation**self._gaps
        return across, self._gaps * correlation ** (self._gaps - 1), 1 - across**2

    def _entries(self, correlation: float) -> tuple[Array, Array]:
        across, slope, fresh = self._links(correlation)
        slope = slope / fresh**2
        return (
            self._spread(1.0, across**2 / fresh, -across / fresh),
            self._spread(0.0, 2 * across * slope, -(1 + across**2) * slope),
        )

    def _spread(self, base: float, at_ends: Array, between: Array) -> Array:
        diagonal, at_ends = np.full(self._size, base), at_ends[self._kinds]
        diagonal[self._earlier] += at_ends
        diagonal[self._later] += at_ends
        return np.concatenate([diagonal, between[self._kinds]])

    def _logdet(self, correlation: float) -> tuple[float, float]:
        across, slope, fresh = self._links(correlation)
        logdet = -float(self._counts @ np.log(fresh))
        return logdet, float(self._counts @ (2 * across * slope / fresh))


class Exchangeable(CorrelatedLevels):
    """Any two levels of one group have correlation r, which may be negative.

    For a group of k levels, Q = (I - J r / (1 + (k - 1) r)) / (1 - r), with J all ones.
    """

    def __init__(self, groups: Array) -> None:
        sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        lengths = np.arange(len(groups)) - firsts + 1
        shifts = np.repeat(np.cumsum(lengths) - lengths - firsts, lengths)
        self.rows, self.columns = np.repeat(order, lengths), order[np.arange(len(shifts)) - shifts]
        self._sizes, self._is_diagonal = sizes[sizes > 0], self.rows == self.columns
        self._others = sizes[groups[self.rows]] - 1
        super().__init__("cs", -1 / (sizes.max() - 1), 0.3)

    def _entries(self, correlation: float) -> tuple[Array, Array]:
        total, rest = 1 + self._others * correlation, 1 - correlation
        values = (self._is_diagonal - correlation / total) / rest
        return values, (values - 1 / total**2) / rest

    def _logdet(self, correlation: float) -> tuple[float, float]:
        others, rest = self._sizes - 1, 1 - correlation
        total = 1 + others * correlation
        value = -others.sum() * math.log(rest) - np.log(total).sum()
        return value, others.sum() / rest - (others / total).sum()
