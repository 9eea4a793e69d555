"""Products with the Schur complement S = C - Lb Lb', which is never formed.

Vectors are the columns of C-ordered (size, k) arrays, so the innermost loops vectorise.
"""

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.leading import ONE, Leading


class Complement:
    """S scaled to a unit diagonal, which is Jacobi's preconditioner. `scale` may hold NaN."""

    def __init__(self, leading: Leading, lower: Array, rest: Array) -> None:
        self._pattern, self._lower = leading.rest, lower
        self._columns = leading.starts, leading.indptr[1:], leading.rows
        diagonal = rest[self._pattern.diagonal]
        _subtract_squares(*self._columns, lower, diagonal)
        self.scale = np.where((diagonal > 0) & (diagonal < np.inf), diagonal, np.nan) ** -0.5
        self._rest = sparse.csr_array(self._pattern.symmetric(rest))

    def times(self, vectors: Array) -> Array:
        """The scaled complement times each column."""
        scaled = np.multiply(vectors, self.scale[:, None], order="C")
        out = self._rest @ scaled
        if scaled.shape[1] == 1:
            _subtract_gram_vector(*self._columns, self._lower, scaled[:, 0], out[:, 0])
        else:
            _subtract_gram(*self._columns, self._lower, scaled, out, np.empty(scaled.shape[1]))
        out *= self.scale[:, None]
        return out

    def outer_products(self, left: Array, right: Array) -> tuple[Array, Array]:
        """M Lb on the pattern of Lb, and M on that of C, for M = (left right' + right left') / 2.

        The arguments are on the scaled complement's scale, and the results on that of S.
        """
        scale, rest = self.scale[:, None], self._pattern
        products, entries = np.zeros_like(self._lower), np.empty(len(rest.indices))
        both = np.ascontiguousarray(np.hstack([left * scale, right * scale]))
        _outer_products(*self._columns, self._lower, both, products, np.empty(both.shape[1]))
        _outer_entries(rest.indptr, rest.indices, both, entries)
        return products, entries

    def add_diagonal(self, diagonal: Array, products: Array, entries: Array) -> None:
        """Add a diagonal matrix to the M of `outer_products`."""
        diagonal = diagonal * self.scale**2
        entries[self._pattern.diagonal] += diagonal
        _add_scaled_rows(*self._columns, self._lower, diagonal, products)


@kernel
def _subtract_squares(starts: Array, stops: Array, rows: Array, lower: Array, out: Array) -> None:
    for column in range(len(starts)):
        for a in range(starts[column], stops[column]):
            out[rows[a]] -= lower[a] * lower[a]


@kernel
def _add_scaled_rows(
    starts: Array, stops: Array, rows: Array, lower: Array, diagonal: Array, out: Array
) -> None:
    for column in range(len(starts)):
        for a in range(starts[column], stops[column]):
            out[a] += diagonal[rows[a]] * lower[a]


@kernel
def _subtract_gram_vector(
    starts: Array, stops: Array, rows: Array, lower: Array, x: Array, out: Array
) -> None:
    for column in range(len(starts)):
        total, a, stop = 0.0, starts[column], stops[column]
        while a < stop:
            total += lower[a] * x[rows[a]]
            a += ONE
        a = starts[column]
        while a < stop:
            out[rows[a]] -= lower[a] * total
            a += ONE


@kernel
def _subtract_gram(
    starts: Array, stops: Array, rows: Array, lower: Array, x: Array, out: Array, totals: Array
) -> None:
    for column in range(len(starts)):
        for k in range(len(totals)):
            totals[k] = 0.0
        for a in range(starts[column], stops[column]):
            weight, row = lower[a], rows[a]
            for k in range(len(totals)):
                totals[k] += weight * x[row, k]
        for a in range(starts[column], stops[column]):
            weight, row = lower[a], rows[a]
            for k in range(len(totals)):
                out[row, k] -= weight * totals[k]


@kernel
def _outer_products(
    starts: Array, stops: Array, rows: Array, lower: Array, both: Array, out: Array, totals: Array
) -> None:
    half = np.uint64(len(totals) // 2)
    for column in range(len(starts)):
        for k in range(len(totals)):
            totals[k] = 0.0
        for a in range(starts[column], stops[column]):
            weight, row = lower[a], rows[a]
            for k in range(len(totals)):
                totals[k] += weight * both[row, k]
        for a in range(starts[column], stops[column]):
            first, second, row = 0.0, 0.0, rows[a]
            for j in range(half):
                first += both[row, j] * totals[half + j]
                second += both[row, half + j] * totals[j]
            out[a] = 0.5 * (first + second)


@kernel
def _outer_entries(indptr: Array, indices: Array, both: Array, out: Array) -> None:
    half = both.shape[1] // 2
    for column in range(len(both)):
        for a in range(indptr[column], indptr[column + 1]):
            total, row = 0.0, indices[a]
            for k in range(half):
                total += both[row, k] * both[column, half + k]
                total += both[row, half + k] * both[column, k]
            out[a] = 0.5 * total
