"""Rao and Scott's second-order correction of Pearson's test for a complex sample."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.contingency.statistics import tally
from sparseglmm.survey.sums import from_slots
from sparseglmm.survey.variance import Linearisation, Replication, SampleDesign


class Correction(NamedTuple):
    """X2 / `trace` is about chi-squared on `df` degrees of freedom, over `df`."""

    trace: float  #: the sum of the generalised design effects
    df: float


def correction(proportions: Array, covariance: Array, n: float) -> Correction:
    """Compare the covariance of the log odds ratios with that in a simple random sample of n.

    An empty cell is left out of both, as in R's svychisq. Contrasts that lie wholly in empty cells
    still count in X2, so they are given the mean design effect of the others.
    """
    n_rows, n_columns = proportions.shape
    contrasts = np.kron(np.diff(np.eye(n_rows)), np.diff(np.eye(n_columns)))
    cells = proportions.reshape(-1, 1)
    slopes = np.where(cells > 0, contrasts / cells, 0.0)
    simple, rank = pinvh(contrasts.T @ slopes / n, rtol=1e-13, return_rank=True)
    effects = simple @ slopes.T @ covariance @ slopes
    trace = np.trace(effects)
    df = trace**2 / np.sum(effects * effects.T)
    return Correction(float(trace * len(simple) / rank), float(df))


def cluster_covariance(tables: Array) -> Array:
    """The covariance of the pooled cell proportions, for clusters drawn with replacement."""
    count = len(tables)
    design = Linearisation(
        weights=np.ones(count),
        df=count - 1,
        description="",
        psu=np.arange(count),
        strata=np.zeros(count, np.intp),
        n_sampled=np.array([count]),
        fractions=np.zeros(1),
        lonely="certainty",
    )
    return _linearised(design, tables)


def survey_covariance(
    design: SampleDesign, rows: Array, columns: Array, weights: Array, shape: tuple[int, int]
) -> Array:
    """The covariance of the weighted cell proportions, from each data row's cell and weight."""
    if isinstance(design, Linearisation) and design.whole is not None:
        return _from_rows(design, rows * shape[1] + columns, weights, shape)
    if isinstance(design, Linearisation):
        totals = tally(design.psu, rows, columns, weights, (len(design.strata), *shape))
        return _linearised(design, totals)
    assert isinstance(design, Replication)
    _require_memory(shape)
    together = np.zeros(len(rows), np.int32)

    def proportions(row_weights: Array) -> Array:
        return tally(together, rows, columns, row_weights, (1, *shape)).ravel() / row_weights.sum()

    replicates = np.array([proportions(weights * ratios) for ratios in design.ratios])
    return design.covariance_of_estimates(proportions(weights), replicates)


def _from_rows(design: SampleDesign, cells: Array, weights: Array, shape: tuple[int, int]) -> Array:
    """For later stages and calibration, which need more than the PSUs' tables."""
    _require_memory(shape)
    size, shares = shape[0] * shape[1], weights / weights.sum()
    values = from_slots(cells[:, None], shares[:, None], np.arange(len(cells)), (len(cells), size))
    slopes = np.eye(size) - np.bincount(cells, shares, size)[:, None]
    return slopes @ design.covariance_of_totals(values) @ slopes.T


def _linearised(design: Linearisation, tables: Array) -> Array:
    _require_memory(tables.shape[1:])
    shares = tables.reshape(len(tables), -1) / tables.sum()
    shares -= np.outer(shares.sum(axis=1), shares.sum(axis=0))
    return design.covariance_of_psu_totals(shares)


def _require_memory(shape: tuple[int, ...]) -> None:
    what = f"The covariance of a {shape[0]:,} x {shape[1]:,} table"
    require_memory(64.0 * (shape[0] * shape[1]) ** 2, what, "Merge categories.")
