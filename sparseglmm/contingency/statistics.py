"""Two-way tables, one per cluster: the classical statistics and their deflation for clustering."""

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._memory import require_memory
from sparseglmm._types import Array


def tally(
    clusters: Array, rows: Array, columns: Array, weights: Array, shape: tuple[int, int, int]
) -> Array:
    """The total weight in each cell of each cluster's table, (clusters, rows, columns)."""
    require_memory(
        24.0 * shape[0] * shape[1] * shape[2],
        f"A {shape[1]:,} x {shape[2]:,} table for each of {shape[0]:,} clusters",
        "Merge categories.",
    )
    tables = np.zeros(shape)
    codes = (labels.astype(np.int32, copy=False) for labels in (clusters, rows, columns))
    _tally(*codes, weights, tables)
    return tables


@kernel
def _tally(clusters: Array, rows: Array, columns: Array, weights: Array, tables: Array) -> None:
    for i in range(len(weights)):
        tables[clusters[i], rows[i], columns[i]] += weights[i]


def expected_counts(table: Array) -> Array:
    """The table that has the same margins and no association."""
    return np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum())


def pearson_statistic(table: Array) -> float:
    """X2, with no continuity correction."""
    expected = expected_counts(table)
    return float(np.sum((table - expected) ** 2 / expected))


def likelihood_ratio_statistic(table: Array) -> float:
    """G2."""
    return float(2 * special.kl_div(table, expected_counts(table)).sum())


def design_effect(tables: Array, correlation: float) -> float:
    """1 + (m - 1) correlation, where m is the size of the average member's cluster."""
    sizes = tables.sum(axis=(1, 2))
    return float(1 + (sizes @ sizes / sizes.sum() - 1) * correlation)


def agreement_correlation(tables: Array) -> float:
    """The correlation in Altham's model, in which a pair is identical or else independent.

    Two members of one cluster differ 1 - correlation times as often as two of different clusters.
    """
    sizes, pooled = tables.sum(axis=(1, 2)), tables.sum(axis=0)
    total, pairs, alike = sizes.sum(), sizes @ sizes, np.vdot(tables, tables)
    differ_within = (pairs - alike) / (pairs - total)
    differ_between = 1 - (np.vdot(pooled, pooled) - alike) / (total**2 - pairs)
    return float(1 - differ_within / differ_between)


def dirichlet_correlation(tables: Array) -> float:
    """The correlation in Brier's Dirichlet-multinomial model, by the method of moments.

    It equates Pearson's statistic for differences between the clusters to its expectation.
    """
    sizes, pooled = tables.sum(axis=(1, 2)), tables.sum(axis=0)
    total, n_free, occupied = sizes.sum(), len(sizes) - 1, pooled > 0
    squares = np.einsum("kij,kij,k->ij", tables, tables, 1 / sizes)
    between = total * (np.sum(squares[occupied] / pooled[occupied]) - 1)
    excess = between / (occupied.sum() - 1) - n_free
    return float(excess / (total - sizes @ sizes / total - n_free))
