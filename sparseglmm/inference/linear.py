"""Tests of linear hypotheses and of likelihood ratios."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.errors import ModelError


class Linear(NamedTuple):
    """Named estimates `matrix @ x`, where x is on a scale that keeps the algebra accurate."""

    matrix: Array
    x: Array
    covariance: Array
    #: Directions of x, as rows, in which the estimates are infinite.
    unbounded: Array
    #: The denominator degrees of freedom of a joint test of some rows, each a function of x.
    df: Callable[[Array], float]
    #: Whether the covariance is a scatter of clusters or replicates, and so is itself noisy.
    is_empirical: bool = False
    #: The degrees of freedom of that scatter, where single tests take them as infinite.
    cluster_df: float = np.inf
    #: A test that takes the place of Wald's, from (rows, values, adjust).
    test: Callable[[Array, Array, bool | None], "Wald"] | None = None


class Wald(NamedTuple):
    """Chi-squared where `df_denominator` is infinite, and otherwise F."""

    statistic: float
    df: int
    df_denominator: float
    pvalue: float


def wald_test(linear: Linear, rows: Array, values: Array, adjust: bool | None = None) -> Wald:
    """Test `rows @ x = values`, for independent rows.

    A scatter on d degrees of freedom makes the statistic of k restrictions Hotelling's, and
    (d - k + 1) / (d k) times that is F on k and d - k + 1. `adjust` says whether to allow for this.
    """
    if adjust and not linear.is_empirical:
        raise ModelError("adjust=True applies only to survey and cluster-robust covariances.")
    if linear.test is not None:
        return linear.test(rows, values, adjust)
    chi_squared, df, denominator = wald_statistic(linear, rows, values), len(rows), linear.df(rows)
    if is_adjusted(linear, denominator, adjust):
        total = min(denominator, linear.cluster_df)
        if (denominator := total - df + 1) <= 0:
            raise ModelError(
                f"These {df} restrictions cannot be tested together, because their covariance has "
                f"only {total:.3g} degrees of freedom. Test fewer at a time; adjust=False gives a "
                "test that rejects far too often."
            )
        chi_squared *= denominator / total if np.isfinite(total) else 1.0
    return referred(chi_squared, df, denominator)


def is_adjusted(linear: Linear, denominator: float, adjust: bool | None) -> bool:
    """By default the adjustment goes with t tests, so that the two agree on one restriction."""
    return linear.is_empirical and bool(np.isfinite(denominator)) if adjust is None else adjust


def referred(chi_squared: float, df: int, denominator: float) -> Wald:
    """The test of a quadratic form, by chi-squared or by F."""
    if np.isinf(denominator):
        return Wald(chi_squared, df, denominator, float(special.chdtrc(df, chi_squared)))
    ratio = chi_squared / df
    return Wald(ratio, df, denominator, float(special.fdtrc(df, denominator, ratio)))


def few_cluster_notes(linear: Linear, test: Wald, adjust: bool | None) -> list[str]:
    """What to say of a joint test whose covariance rests on the scatter of clusters."""
    if not linear.is_empirical or test.df < 2 or linear.test is not None:
        return []
    if is_adjusted(linear, test.df_denominator, adjust):
        return ["F is adjusted for the degrees of freedom of the covariance matrix."]
    total = min(test.df_denominator, linear.cluster_df)
    # Beyond this, a nominal 5% test rejects more than about 7% of the time.
    if total > 20 * test.df:
        return []
    return [
        f"The covariance has only {total:,.4g} degrees of freedom, so an unadjusted joint test "
        "rejects too often. Use adjust=True."
    ]


def wald_statistic(linear: Linear, rows: Array, values: Array) -> float:
    """The squared distance of `rows @ x` from the values, in the metric of its covariance."""
    basis, triangle = np.linalg.qr(rows.T)
    distance = np.linalg.solve(triangle.T, rows @ linear.x - values)
    used = rows.any(axis=0)
    covariance = basis[used].T @ linear.covariance[np.ix_(used, used)] @ basis[used]
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-11:
        raise ModelError(
            f"These {len(rows)} restrictions cannot be tested together, because their covariance "
            "matrix is singular or missing. Robust and survey covariances need more clusters "
            "than restrictions."
        )
    return float(distance / scale @ np.linalg.solve(correlation, distance / scale))


def adjusted_rows(rows: Array, others: Array, covariance: Array) -> Array:
    """The rows less their regression on `others`: the hypothesis if the others were zero."""
    if not len(others):
        return rows
    used = rows.any(axis=0) | others.any(axis=0)
    basis, used_covariance = np.linalg.qr(others[:, used].T)[0], covariance[np.ix_(used, used)]
    adjusted = rows.copy()
    adjusted[:, used] -= (
        rows[:, used]
        @ used_covariance
        @ basis
        @ np.linalg.pinv(basis.T @ used_covariance @ basis)
        @ basis.T
    )
    return adjusted


def independent_rows(matrix: Array, values: Array) -> Array:
    """The positions of the restrictions that do not follow from earlier ones."""
    kept: list[int] = []
    for position in range(len(matrix)):
        rows = [*kept, position]
        if _rank(matrix[rows]) > len(kept):
            kept.append(position)
        elif _rank(np.column_stack([matrix[rows], values[rows]])) > len(kept):
            raise ModelError(f"Restriction {position + 1} of the hypothesis can never hold.")
    if not kept:
        raise ModelError("The hypothesis does not restrict any coefficient.")
    return np.array(kept)


def _rank(matrix: Array) -> int:
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    return int(np.linalg.matrix_rank(matrix, tol=1e-10))


def likelihood_ratio_pvalue(statistic: float, df: int, *, on_boundary: bool = False) -> float:
    """From chi-squared, or on a boundary from the even mixture with df - 1 and df."""
    if statistic <= 0:
        return 1.0
    tail = float(special.chdtrc(df, statistic))
    if not on_boundary:
        return tail
    return 0.5 * (tail + (float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0))
