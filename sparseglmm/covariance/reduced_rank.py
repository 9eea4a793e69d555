"""Effects that are combinations of a few latent factors: G = L L', with d x r loadings L."""

from collections.abc import Callable, Iterable

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.structures import FreeEntries, Structure, triangular, whitening


class ReducedRank(FreeEntries):
    """Lambda is L beside d - r columns of zeros. Zeros above its diagonal fix a rotation."""

    is_linear = False
    has_loadings = True

    def __init__(self, dim: int, rank: int) -> None:
        super().__init__(dim, *np.tril_indices(dim, m=rank))
        self._rank = rank

    @property
    def rank(self) -> int:
        return self._rank

    def scaling(self, moments: Array) -> Array:
        return whitening(moments)

    def start(self, deviations: Array) -> Array:
        steps = np.arange(self.dim)
        return self.start_from(deviations, 0.6 ** np.abs(steps[:, None] - steps))

    def start_from(self, deviations: Array, correlations: Array) -> Array:
        # A rank below d has several maxima, and the principal components lie near the highest.
        return self._nearest(correlations * np.outer(deviations, deviations), 0.02)

    def _nearest(self, covariance: Array, least_share: float = 0.0) -> Array:
        values, vectors = np.linalg.eigh(covariance)
        sizes = np.sqrt(np.maximum(values[-self.rank :], least_share * values[-1]))
        return triangular(vectors[:, -self.rank :] * sizes)[self._rows, self._columns]

    def contains(self, other: Structure) -> bool:
        return other.rank <= self.rank

    # The sampling coordinates are the loadings themselves.

    @property
    def n_deviations(self) -> int:
        return 0

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        raise NotImplementedError("Deviations and correlations do not describe a reduced rank.")

    def log_volume(self, theta: Array) -> float:
        on_diagonal = np.abs(theta[self._rows == self._columns])
        return float(np.arange(self.rank - 1, 0, -1) @ np.log(on_diagonal[:-1]))

    def mean_parameters(self, draws: Callable[[], Iterable[Array]]) -> Array:
        thetas = np.array(list(draws()))
        roots = np.hstack([self.factor(theta)[:, : self.rank] for theta in thetas])
        nearest = self._nearest(roots @ roots.T / len(thetas))
        # Each factor takes the sign that it has in the draws, whose covariance goes with this.
        agreement = np.bincount(self._columns, nearest * thetas.mean(axis=0))
        return nearest * np.copysign(1.0, agreement)[self._columns]
