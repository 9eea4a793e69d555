"""Linearisation over all stages of sampling and all calibrations, from sums over partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.survey import sums
from sparseglmm.survey.strata import Strata, StratumSums
from sparseglmm.survey.sums import Matrix


class LaterStage(NamedTuple):
    """A stage below the first. Its strata lie within the units of the stage above."""

    #: The unit of each row, and the stratum of each unit.
    units: Array
    strata: Array
    #: For each stratum: its units, the share that they are, and the chance of the stages above.
    n_sampled: Array
    fractions: Array
    reached: Array
    #: Whether a stratum with one unit adds nothing. Otherwise it adds that unit's square.
    skips_lonely: bool

    def covariance(self, values: Matrix) -> Array:
        """What the stage adds to the covariance of the column sums."""
        counts = self.n_sampled
        factors = self.reached * (1 - self.fractions) * counts / np.maximum(counts - 1, 1)
        if self.skips_lonely:
            factors = factors * (counts > 1)
        totals = sums.totals_by(self.units, len(self.strata), values)
        by_stratum = sums.totals_by(self.strata, len(counts), totals)
        shares = factors * (counts > 1) / counts
        return sums.scatter_about_means(totals, factors[self.strata], by_stratum, shares)


class Calibrated(NamedTuple):
    """One calibration, on the rows of a partition."""

    #: The variables whose totals are known, and the weights that meet those totals.
    columns: Matrix
    weights: Array
    #: The weights before it, and those over the weights after it.
    before: Array
    shrinkage: Array


class StageSums(NamedTuple):
    """All that the variance needs of one partition. The calibrations' columns follow the values."""

    first: StratumSums
    later: Array | float
    #: For each calibration, both sides of the regression of every column on its own.
    normal_equations: list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Stages:
    """How all the rows of a partition that holds whole PSUs were drawn and calibrated."""

    #: The PSU of each row, and the stratum of each PSU.
    psu: Array
    strata: Array
    later: Sequence[LaterStage]
    calibrations: Sequence[Calibrated]

    def reduce(self, values: Matrix, design: Strata) -> StageSums:
        """From (n, k) values that include the weights."""
        if self.calibrations:
            known = [sums.scaled_rows(each.columns, each.weights) for each in self.calibrations]
            values = sums.side_by_side([values, *known])
        totals = sums.totals_by(self.psu, len(self.strata), values)
        equations = [
            (sums.gram(columns, before), sums.cross(columns, shrinkage, values))
            for columns, _, before, shrinkage in self.calibrations
        ]
        later = sum(stage.covariance(values) for stage in self.later)
        return StageSums(design.add_up(self.strata, totals), later, equations)


def covariance_of_stages(design: Strata, pieces: Sequence[StageSums]) -> Array:
    """The covariance of the column sums of the values that every partition reduced.

    Calibration leaves only the residuals of the values from the known columns. Those residuals
    are dense, so the map to them is applied to the covariance of all columns and not to the rows.
    """
    covariance = design.covariance([piece.first for piece in pieces])
    covariance += sum(piece.later for piece in pieces)
    steps: list[list[Any]] = [
        [sum(side) for side in zip(*step)]
        for step in zip(*(piece.normal_equations for piece in pieces))
    ]
    if not steps:
        return covariance
    stop = len(covariance)
    size = stop - sum(len(left) for left, _ in steps)
    residuals = np.eye(stop, size)
    for left, right in reversed(steps):
        residuals[stop - len(left) : stop] -= sums.solve_gram(left, right @ residuals)
        stop -= len(left)
    return sums.propagate(sparse.csr_array(residuals.T), covariance)
