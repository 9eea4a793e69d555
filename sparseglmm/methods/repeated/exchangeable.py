"""One correlation between any two rows of a subject, at a cost linear in the rows."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import Correlation


class Exchangeable(Correlation):
    """C has one eigenvalue for a subject's mean, and another for the deviations from that."""

    def __init__(self, starts: Array, rho: float, slope: float) -> None:
        self._firsts, self._sizes, self._rho, self._slope = starts[:-1], np.diff(starts), rho, slope
        others = self._sizes - 1
        self._of_mean, self._of_rest = 1 + others * rho, 1 - rho
        self.logdet = float(np.log(self._of_mean).sum() + others.sum() * np.log(self._of_rest))
        self.logdet_gradient = np.array([slope * others @ (1 / self._of_mean - 1 / self._of_rest)])

    def _totals(self, vectors: Array) -> Array:
        return np.add.reduceat(vectors, self._firsts, axis=1)

    def _scaled(self, vectors: Array, of_mean: Array, of_rest: float) -> Array:
        shifts = self._totals(vectors) * ((of_mean - of_rest) / self._sizes)
        return of_rest * vectors + np.repeat(shifts, self._sizes, axis=1)

    def _power(self, vectors: Array, power: float) -> Array:
        return self._scaled(vectors, self._of_mean**power, np.float64(self._of_rest) ** power)

    def times(self, vectors: Array) -> Array:
        return self._power(vectors, 1.0)

    def solve(self, vectors: Array) -> Array:
        return self._power(vectors, -1.0)

    def correlate(self, vectors: Array) -> Array:
        return self._power(vectors, 0.5)

    def decorrelate(self, vectors: Array) -> Array:
        return self._power(vectors, -0.5)

    def change_times(self, direction: Array, vectors: Array) -> Array:
        change = self._slope * direction[0]
        return self._scaled(vectors, change * (self._sizes - 1), -change)

    def traces(self, scales: Array) -> tuple[Array, Array, Array]:
        rho, others, totals = self._rho, self._sizes - 1, self._totals(scales)
        shared = rho / (
            self._of_mean * self._of_rest
        )  # minus each entry of inv(C) off its diagonal
        own = np.repeat(1 / self._of_rest - shared * (1 - rho), self._sizes)
        of_rho = others @ (others / self._of_mean**2 + 1 / self._of_rest**2)
        return (
            (scales * own) @ scales.T - (totals * (rho * shared)) @ totals.T,
            -self._slope * totals @ (shared * others)[:, None],
            np.array([[self._slope**2 * of_rho]]),
        )
