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


class Wald(NamedTuple):
    """Chi-squared where `df_denominator` is infinite, and otherwise F."""

    statistic: float
    df: int
    df_denominator: float
    pvalue: float


def wald_test(linear: Linear, rows: Array, values: Array) -> Wald:
    """Test `rows @ x = values`, for independent rows."""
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
    chi_squared = float(distance / scale @ np.linalg.solve(correlation, distance / scale))
    df, denominator = len(rows), linear.df(rows)
    if np.isinf(denominator):
        return Wald(chi_squared, df, denominator, float(special.chdtrc(df, chi_squared)))
    ratio = chi_squared / df
    return Wald(ratio, df, denominator, float(special.fdtrc(df, denominator, ratio)))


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
