"""The sampling variance of weighted totals, by linearisation or from replicate weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.survey.stages import Stages, StageSums, covariance_of_stages
from sparseglmm.survey.strata import Strata
from sparseglmm.survey.sums import Matrix, dense, totals_by


@dataclass(frozen=True, eq=False)
class SampleDesign(ABC):
    """How the rows that a model kept were sampled."""

    #: Each row's overall weight; zero outside the subpopulation.
    weights: Array
    #: The design degrees of freedom.
    df: float
    #: For summaries, such as "31 PSUs in 15 strata; linearisation".
    description: str
    #: For each stage whose weights were derived: the unit of each row, and the row's weight in it.
    stage_weights: list[tuple[Array, Array]] = field(default_factory=list, kw_only=True)

    @abstractmethod
    def covariance_of_totals(self, values: Matrix) -> Array:
        """The (k, k) covariance of the column sums of (n, k) values that include the weights."""


class WholeSample(NamedTuple):
    """Every row of the data, which later stages and calibration need."""

    stages: Stages
    strata: Strata
    #: The positions of the kept rows.
    rows: Array

    def covariance(self, values: Matrix) -> Array:
        """As `SampleDesign.covariance_of_totals`."""
        return covariance_of_stages(self.strata, [self.reduce(values)])

    def reduce(self, values: Matrix) -> StageSums:
        """The sums of the kept rows' values, where these are the rows of one partition."""
        kept, n_rows = sparse.csr_array(values), len(self.stages.psu)
        starts = kept.indptr[np.searchsorted(self.rows, np.arange(n_rows + 1))]
        spread = sparse.csr_array((kept.data, kept.indices, starts), shape=(n_rows, kept.shape[1]))
        return self.stages.reduce(spread, self.strata)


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
    #: None if the totals of the PSUs are all that the variance needs.
    whole: WholeSample | None = field(default=None, kw_only=True)

    @property
    def units(self) -> Array:
        """The code of each row among the largest units whose totals give the variance."""
        return self.psu if self.whole is None else np.arange(len(self.psu))

    def unit_totals(self, values: Matrix) -> Matrix:
        """The totals of (n, k) values over `units`."""
        return totals_by(self.psu, len(self.strata), values) if self.whole is None else values

    def covariance_of_totals(self, values: Matrix) -> Array:
        return self.covariance_of_unit_totals(self.unit_totals(values))

    def covariance_of_unit_totals(self, totals: Matrix) -> Array:
        """The covariance of the column sums of totals over `units`."""
        if self.whole is None:
            return self.covariance_of_psu_totals(totals)
        return self.whole.covariance(totals)

    def covariance_of_psu_totals(self, totals: Matrix) -> Array:
        """The first stage's covariance of the column sums of (PSUs, k) totals."""
        strata = Strata(self.n_sampled, self.fractions, self.lonely)
        return strata.covariance([strata.add_up(self.strata, totals)])


class Spread(NamedTuple):
    """How replicate estimates give a covariance."""

    #: What each replicate's squared deviation is multiplied by.
    multipliers: Array
    #: Whether deviations are from the mean of the replicates, not the full-sample estimate.
    about_mean: bool

    def covariance(self, estimate: Array, replicates: Array) -> Array:
        """The covariance of an estimate from its (replicates, k) values."""
        centre = replicates[self.multipliers > 0].mean(axis=0) if self.about_mean else estimate
        deviations = replicates - centre
        return (deviations.T * self.multipliers) @ deviations

    def covariance_where_defined(self, estimate: Array, replicates: Array) -> Array:
        """The same, with nothing from a replicate that has no value, and nothing from rounding."""
        deviations = replicates - estimate
        is_defined = np.isfinite(deviations)
        deviations[~is_defined | (np.abs(deviations) <= 1e-14 * np.abs(estimate))] = 0.0
        if self.about_mean:
            counted = is_defined & (self.multipliers > 0)[:, None]
            deviations -= is_defined * (deviations * counted).sum(axis=0) / counted.sum(axis=0)
        return (deviations.T * self.multipliers) @ deviations


@dataclass(frozen=True, eq=False)
class Replication(SampleDesign):
    """Replicate weights: the variance is a weighted sum of squares of replicate estimates."""

    #: (replicates, n): each replicate weight over the row's overall weight.
    ratios: Array
    #: As in `Spread`.
    multipliers: Array
    about_mean: bool

    @property
    def spread(self) -> Spread:
        """The rule for the covariance, without the weights."""
        return Spread(self.multipliers, self.about_mean)

    def covariance_of_totals(self, values: Matrix) -> Array:
        values = dense(values)
        return self.covariance_of_estimates(values.sum(axis=0), self.ratios @ values)

    def covariance_of_estimates(self, estimate: Array, replicates: Array) -> Array:
        """The covariance of an estimate from its (replicates, k) values."""
        return self.spread.covariance(estimate, replicates)
