"""The covariance R = D C D of a linear model's errors, as an operator on (k, n) arrays.

D holds the rows' standard deviations, and C is a correlation matrix with a block for each unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.model import Auxiliary
from sparseglmm.families.base import Family, Observations


class Correlation(ABC):
    """C at given parameters psi, for rows in the order of their units and times."""

    #: NaN if C is not positive definite.
    logdet: float
    #: Its gradient in psi.
    logdet_gradient: Array

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """C applied to each row."""

    @abstractmethod
    def solve(self, vectors: Array) -> Array:
        """inv(C) applied to each row."""

    @abstractmethod
    def correlate(self, vectors: Array) -> Array:
        """A root of C applied to each row."""

    @abstractmethod
    def decorrelate(self, vectors: Array) -> Array:
        """The inverse of `correlate`."""

    @abstractmethod
    def change_times(self, direction: Array, vectors: Array) -> Array:
        """The derivative of C along a direction of psi, applied to each row."""

    def gradient(self, left: Array, right: Array) -> Array:
        """The gradient in psi of the sum over k of left[k]' C right[k]."""
        units = np.eye(len(self.logdet_gradient))
        return np.array([np.vdot(left, self.change_times(unit, right)) for unit in units])

    @abstractmethod
    def traces(self, scales: Array) -> tuple[Array, Array, Array]:
        """With Q = inv(C) and the rows of `scales` as diagonal matrices A and B, the matrices of
        trace(Q A C B), of trace(A dC Q), and of trace(Q dC Q dC).
        """


class Uncorrelated(Correlation):
    """The identity."""

    logdet, logdet_gradient = 0.0, np.zeros(0)

    def times(self, vectors: Array) -> Array:
        return vectors

    solve = correlate = decorrelate = times

    def change_times(self, direction: Array, vectors: Array) -> Array:
        return np.zeros_like(vectors)

    def traces(self, scales: Array) -> tuple[Array, Array, Array]:
        return scales @ scales.T, np.zeros((len(scales), 0)), np.zeros((0, 0))


class CorrelatedErrors(Family):
    """A Gaussian family whose errors are correlated within the sets of its observations.

    After the log dispersion it has one more auxiliary predictor, which is the whole vector psi.
    """

    #: The structure as the user wrote it.
    description: str
    #: Positive parameters to report, each by the multiples of alpha that add up to its log.
    ranges: Mapping[str, Array]
    variances: Mapping[str, Array]

    @abstractmethod
    def correlation(self, obs: Observations, psi: Array) -> tuple[Correlation, Array | None]:
        """C, and the order of the rows that it takes, if that is not their own."""

    @abstractmethod
    def between(self, obs: Observations, psi: Array, rows: Array) -> Array:
        """C written out for each of some (groups, m) rows, as (groups, m, m)."""

    @abstractmethod
    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        """The correlations to report: each one's value and its gradient in psi."""

    @abstractmethod
    def contains(self, other: "CorrelatedErrors") -> bool:
        """Whether this can take every correlation matrix of another, in the same sets."""


class Errors:
    """R for some observations. `auxiliary` is needed for derivatives, which are in its alpha."""

    def __init__(
        self,
        family: Family,
        obs: Observations,
        predictors: Sequence[Array],
        auxiliary: Auxiliary | None = None,
    ) -> None:
        self._auxiliary, self._n_rows = auxiliary or Auxiliary(), len(obs)
        self._correlation: Correlation = Uncorrelated()
        self._order = None
        if isinstance(family, CorrelatedErrors):
            self._correlation, self._order = family.correlation(obs, predictors[1])
        self._deviations = self._sorted(np.exp(0.5 * predictors[0]))
        self._precisions = 1 / self._deviations
        self.logdet = float(predictors[0].mean() * len(obs) + self._correlation.logdet)

    def _sorted(self, vectors: Array) -> Array:
        if self._order is None or vectors.shape[-1] == 1:
            return vectors
        return vectors.take(self._order, axis=-1)

    def _unsorted(self, vectors: Array) -> Array:
        if self._order is None:
            return vectors
        out = np.empty_like(vectors)
        for target, source in zip(out, vectors, strict=True):
            target[self._order] = source
        return out

    def times(self, vectors: Array) -> Array:
        """R applied to each row."""
        out = self._correlation.times(self._sorted(vectors) * self._deviations)
        out *= self._deviations
        return self._unsorted(out)

    def solve(self, vectors: Array) -> Array:
        """inv(R) applied to each row."""
        out = self._correlation.solve(self._sorted(vectors) * self._precisions)
        out *= self._precisions
        return self._unsorted(out)

    def correlate(self, vectors: Array) -> Array:
        """Errors with the covariance R, from independent ones of variance 1."""
        return self._unsorted(self._correlation.correlate(self._sorted(vectors)) * self._deviations)

    def decorrelate(self, vectors: Array) -> Array:
        """The inverse of `correlate`."""
        scaled = self._sorted(vectors) * self._precisions
        return self._unsorted(self._correlation.decorrelate(scaled))

    def change_times(self, direction: Array, vectors: Array) -> Array:
        """The derivative of R along a direction of alpha, applied to each row."""
        design, correlation = self._auxiliary.designs[0], self._correlation
        scaled, psi = self._sorted(vectors) * self._deviations, direction[design.parameters.stop :]
        out = correlation.change_times(psi, scaled) if psi.any() else np.zeros(scaled.shape)
        if direction[design.parameters].any():
            half = self._sorted(0.5 * design.change(direction))
            out += half * correlation.times(scaled) + correlation.times(half * scaled)
        out *= self._deviations
        return self._unsorted(out)

    def gradient(self, left: Array, right: Array, image: Array | None = None) -> Array:
        """The gradient in alpha of trace(R S), where S = left' right is symmetric within units.

        `image` is R applied to `right`, if that is known.
        """
        by_row = np.einsum("kn,kn->n", left, self.times(right) if image is None else image)
        by_psi = self._correlation.logdet_gradient
        if len(by_psi):
            first = self._sorted(left) * self._deviations
            second = first if right is left else self._sorted(right) * self._deviations
            by_psi = self._correlation.gradient(first, second)
        return np.append(self._auxiliary.designs[0].transposed_times(by_row), by_psi)

    def logdet_gradient(self) -> Array:
        """The gradient of `logdet`."""
        by_scale = self._auxiliary.designs[0].transposed_times(np.ones(self._n_rows))
        return np.append(by_scale, self._correlation.logdet_gradient)

    def traces(self) -> Array:
        """trace(inv(R) dR inv(R) dR) for each pair of parameters."""
        columns = self._auxiliary.designs[0].scaled_columns(np.ones(self._n_rows))
        scales = np.ascontiguousarray(self._sorted(columns))
        of_scales, mixed, of_psi = self._correlation.traces(scales)
        return np.block([[0.5 * (of_scales + scales @ scales.T), mixed], [mixed.T, of_psi]])
