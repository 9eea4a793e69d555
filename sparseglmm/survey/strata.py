"""The variance between primary sampling units (PSUs) within strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.survey.sums import Matrix, dense, scatter_about_means, totals_by


def renumber(codes: Array, n_levels: int) -> tuple[Array, Array]:
    """Codes without gaps, and the old code of each."""
    is_present = np.bincount(codes, minlength=n_levels) > 0
    return (np.cumsum(is_present, dtype=np.int32) - 1)[codes], np.flatnonzero(is_present)


class StratumSums(NamedTuple):
    """All that the variance needs of some PSUs, such as those of one partition."""

    #: The strata that they lie in, and for each their number and the sum of their totals.
    strata: Array
    counts: Array
    sums: Array
    #: Their scatter about those means, each stratum's times its factor.
    scatter: Array


@dataclass(frozen=True, eq=False)
class Strata:
    """How each stratum enters the variance. The fields are those of `Linearisation`."""

    n_sampled: Array
    fractions: Array
    lonely: str
    #: A stratum that has no part in an estimate is left out of its variance.
    is_used: Array | bool = True

    @property
    def _is_lonely(self) -> Array:
        return (self.n_sampled == 1) & (self.fractions < 1) & self.is_used

    @property
    def factors(self) -> Array:
        """What the scatter of each stratum's PSU totals is multiplied by."""
        counts = self.n_sampled
        factors = self.is_used * (1 - self.fractions) * counts / np.maximum(counts - 1, 1)
        if self.lonely == "average":
            n_used = np.broadcast_to(self.is_used, len(counts)).sum()
            factors *= n_used / (n_used - self._is_lonely.sum())
        return factors

    def centres(self, sums: Array) -> Array:
        """What the scatter is taken about, from the (strata, k) sums of the totals."""
        means = sums / self.n_sampled[:, None]
        if self.lonely == "adjust":
            means[self._is_lonely] = sums.sum(axis=0) / (self.n_sampled * self.is_used).sum()
        return means

    def add_up(self, strata: Array, totals: Matrix) -> StratumSums:
        """Reduce the (PSUs, k) totals of some PSUs, given the stratum of each."""
        codes, present = renumber(strata, len(self.n_sampled))
        counts = np.bincount(codes)
        sums, factors = dense(totals_by(codes, len(present), totals)), self.factors
        if sparse.issparse(totals):
            scatter = scatter_about_means(totals, factors[strata], sums, factors[present] / counts)
            return StratumSums(present, counts, sums, scatter)
        deviations = (totals - (sums / counts[:, None])[codes]) * np.sqrt(factors)[strata, None]
        return StratumSums(present, counts, sums, deviations.T @ deviations)

    def covariance(self, pieces: Sequence[StratumSums]) -> Array:
        """The sum over strata of (1 - f) n / (n - 1) times the scatter of the PSUs' totals."""
        factors, n_empty = self.factors, self.n_sampled.astype(float)
        sums = np.zeros((len(factors), len(pieces[0].scatter)))
        for piece in pieces:
            sums[piece.strata] += piece.sums
            n_empty[piece.strata] -= piece.counts
        centres = self.centres(sums)
        covariance = (centres.T * (factors * n_empty)) @ centres  # a PSU without rows totals zero
        for strata, counts, piece_sums, scatter in pieces:
            gaps = piece_sums / counts[:, None] - centres[strata]
            covariance += scatter + (gaps.T * (factors[strata] * counts)) @ gaps
        return covariance
