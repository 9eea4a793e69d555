"""Sums over the rows of a matrix that is dense, or sparse with a few entries in each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from sparseglmm._groups import group_totals
from sparseglmm._jit import kernel
from sparseglmm._types import Array

#: An (n, k) array, or a CSR array with no repeated entry.
Matrix = Any
#: Sparse values give dense totals up to this many entries.
_DENSE_TOTALS = 1 << 22
#: A difference below this share of its terms is rounding.
_ROUNDING = 1e-12


def from_slots(columns: Array, values: Array, rows: Array, shape: tuple[int, int]) -> Matrix:
    """The matrix that has the (len(rows), slots) values in some ascending rows."""
    index_type = np.int32 if values.size < 2**31 - 1 else np.int64
    starts = np.zeros(shape[0] + 1, index_type)
    starts[1:][rows] = values.shape[1]
    np.cumsum(starts, out=starts)
    arrays = values.ravel(), columns.ravel().astype(index_type, copy=False), starts
    return sparse.csr_array(arrays, shape=shape)


def scaled_rows(values: Matrix, factors: Array) -> Matrix:
    """Each row of a sparse matrix times its factor."""
    data = np.repeat(factors, np.diff(values.indptr))
    data *= values.data
    return sparse.csr_array((data, values.indices, values.indptr), shape=values.shape)


def dense(values: Matrix) -> Array:
    """As an array."""
    return values.toarray() if sparse.issparse(values) else values


def totals_by(codes: Array, n_groups: int, values: Matrix) -> Matrix:
    """The (groups, k) totals, which stay sparse if they are many."""
    if not sparse.issparse(values):
        return group_totals(codes, n_groups, values.T)
    if n_groups * values.shape[1] <= _DENSE_TOTALS:
        totals = np.zeros((n_groups, values.shape[1]))
        _add_by_group(values.indptr, values.indices, values.data, codes, totals)
        return totals
    starts = np.arange(len(codes) + 1, dtype=codes.dtype)
    members = sparse.csc_array((np.ones(len(codes)), codes, starts), shape=(n_groups, len(codes)))
    return members.tocsr() @ values


def gram(values: Matrix, weights: Array) -> Array:
    """values' diag(weights) values."""
    if not sparse.issparse(values):
        return (values.T * weights) @ values
    half = np.zeros((values.shape[1], values.shape[1]))
    _add_products(values.indptr, values.indices, values.data, weights, half)
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole


def cross(left: Matrix, weights: Array, right: Matrix) -> Array:
    """left' diag(weights) right, for sparse matrices."""
    out = np.zeros((left.shape[1], right.shape[1]))
    arrays = (array for side in (left, right) for array in (side.indptr, side.indices, side.data))
    _add_cross(*arrays, weights, out)
    return out


def scatter_about_means(totals: Matrix, weights: Array, sums: Matrix, shares: Array) -> Array:
    """gram(totals, weights) - gram(sums, shares), for totals that are too sparse to centre."""
    squares = gram(totals, weights)
    return _without_rounding(squares - gram(sums, shares), squares.diagonal())


def propagate(slopes: Matrix, covariance: Array) -> Array:
    """The covariance of linear functions, in which a variance that cancels is exactly zero."""
    sizes = (abs(slopes) @ np.sqrt(np.abs(covariance.diagonal()))) ** 2
    return _without_rounding(slopes @ (slopes @ covariance).T, sizes)


def _without_rounding(covariance: Array, sizes: Array) -> Array:
    is_zero = covariance.diagonal() <= _ROUNDING * sizes
    covariance[is_zero] = covariance[:, is_zero] = 0.0
    return covariance


def add_weighted(values: Matrix, rows: slice, weights: Array, totals: Array) -> None:
    """Add the (k, sets) totals of some rows of a sparse matrix under (sets, rows) weights."""
    starts = values.indptr[rows.start : rows.stop + 1]
    _add_weighted(starts, values.indices, values.data, np.ascontiguousarray(weights), totals)


def solve_gram(matrix: Array, right: Array) -> Array:
    """One solution of a consistent system whose matrix is positive semi-definite."""
    diagonal = matrix.diagonal()
    scales = np.divide(1.0, np.sqrt(np.abs(diagonal)), np.zeros(len(matrix)), where=diagonal != 0)
    scales = scales.reshape(-1, *[1] * (right.ndim - 1))
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return scales**2 * right
    unit = matrix * np.outer(scales, scales)
    factor, order, rank, _ = lapack.dpstrf(unit, tol=1e-11)
    kept, solution = order[:rank] - 1, np.zeros(right.shape)
    solution[kept] = cho_solve((factor[:rank, :rank], False), (scales * right)[kept])
    return scales * solution


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    """One sparse matrix with the columns of all."""
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


@kernel
def _add_by_group(starts: Array, columns: Array, data: Array, codes: Array, out: Array) -> None:
    for i in range(len(codes)):
        totals = out[codes[i]]
        for a in range(starts[i], starts[i + 1]):
            totals[columns[a]] += data[a]


@kernel
def _add_products(starts: Array, columns: Array, data: Array, weights: Array, out: Array) -> None:
    for i in range(len(weights)):
        # Unsigned positions spare the test for a negative index.
        stop = np.uint64(starts[i + 1])
        for a in range(np.uint64(starts[i]), stop):
            value, products = weights[i] * data[a], out[columns[a]]
            for b in range(a, stop):
                products[np.uint64(columns[b])] += value * data[b]


@kernel
def _add_cross(
    starts: Array,
    columns: Array,
    data: Array,
    right_starts: Array,
    right_columns: Array,
    right_data: Array,
    weights: Array,
    out: Array,
) -> None:
    for i in range(len(weights)):
        for a in range(starts[i], starts[i + 1]):
            value, products = weights[i] * data[a], out[columns[a]]
            for b in range(np.uint64(right_starts[i]), np.uint64(right_starts[i + 1])):
                products[np.uint64(right_columns[b])] += value * right_data[b]


@kernel
def _add_weighted(starts: Array, columns: Array, data: Array, weights: Array, out: Array) -> None:
    own = np.empty(len(weights))
    for i in range(len(starts) - 1):
        for r in range(len(own)):
            own[r] = weights[r, i]
        for a in range(starts[i], starts[i + 1]):
            value, totals = data[a], out[columns[a]]
            for r in range(len(own)):
                totals[r] += value * own[r]
