"""The sampling variance of weighted totals, by linearisation or from replicate weights."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparseglmm._groups import group_totals
from sparseglmm._types import Array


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

    @property
    def _is_lonely(self) -> Array:
        return (self.n_sampled == 1) & (self.fractions < 1)

    @property
    def factors(self) -> Array:
        """What the scatter of each stratum's PSU totals is multiplied by."""
        counts = self.n_sampled
        factors = (1 - self.fractions) * counts / np.maximum(counts - 1, 1)
        if self.lonely == "average":
            factors *= len(counts) / (len(counts) - self._is_lonely.sum())
        return factors

    def centres(self, sums: Array) -> Array:
        """What the scatter is taken about, from the (strata, k) sums of the totals."""
        means = sums / self.n_sampled[:, None]
        if self.lonely == "adjust":
            means[self._is_lonely] = sums.sum(axis=0) / self.n_sampled.sum()
        return means

    def add_up(self, strata: Array, totals: Array) -> StratumSums:
        """Reduce the (PSUs, k) totals of some PSUs, given the stratum of each."""
        present, codes, counts = np.unique(strata, return_inverse=True, return_counts=True)
        sums = group_totals(codes, len(present), totals.T)
        deviations = (totals - (sums / counts[:, None])[codes]) * np.sqrt(self.factors)[
            strata, None
        ]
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


@dataclass(frozen=True, eq=False)
class SampleDesign(ABC):
    """How the rows that a model kept were sampled."""

    #: Each row's overall weight; zero outside the subpopulation.
    weights: Array
    #: The design degrees of freedom.
    df: float
    #: For summaries, such as "31 PSUs in 15 strata; linearisation".
    description: str

    @abstractmethod
    def covariance_of_totals(self, values: Array) -> Array:
        """The (k, k) covariance of the column sums of (n, k) values that include the weights."""


@dataclass(frozen=True, eq=False)
class Linearisation(SampleDesign):
    """Primary sampling units (PSUs) drawn independently within strata."""

    #: The PSU of each row, and the stratum of each PSU that has rows.
    psu: Array
    strata: Array
    #: For each stratum, the PSUs in the whole sample, with or without rows here.
    n_sampled: Array
    #: For each stratum, the share of its PSUs that was sampled.
    fractions: Array
    #: What a stratum with one PSU adds: "certainty", "adjust" or "average".
    lonely: str

    def covariance_of_totals(self, values: Array) -> Array:
        return self.covariance_of_psu_totals(group_totals(self.psu, len(self.strata), values.T))

    def covariance_of_psu_totals(self, totals: Array) -> Array:
        """The covariance of the column sums of (PSUs, k) totals."""
        strata = Strata(self.n_sampled, self.fractions, self.lonely)
        return strata.covariance([strata.add_up(self.strata, totals)])


@dataclass(frozen=True, eq=False)
class Replication(SampleDesign):
    """Replicate weights: the variance is a weighted sum of squares of replicate estimates."""

    #: (replicates, n): each replicate weight over the row's overall weight.
    ratios: Array
    #: What each replicate's squared deviation is multiplied by.
    multipliers: Array
    #: Whether deviations are from the mean of the replicates, not the full-sample estimate.
    about_mean: bool

    def covariance_of_totals(self, values: Array) -> Array:
        return self.covariance_of_estimates(values.sum(axis=0), self.ratios @ values)

    def covariance_of_estimates(self, estimate: Array, replicates: Array) -> Array:
        """The covariance of an estimate from its (replicates, k) values."""
        centre = replicates[self.multipliers > 0].mean(axis=0) if self.about_mean else estimate
        deviations = replicates - centre
        return (deviations.T * self.multipliers) @ deviations
