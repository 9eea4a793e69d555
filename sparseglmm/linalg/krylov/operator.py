"""Products with the Schur complement S = C - Lb Lb', which is never formed.

Vectors are the columns of (size, k) arrays, so that one instruction serves all of them.
"""

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.krylov.lanes import add_multiple, as_block, dot, load, store, zeros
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
        """The scaled complement times each of at most WIDTH columns."""
        scale, count = self.scale[:, None], vectors.shape[1]
        if count == 1:
            scaled = vectors[:, 0] * self.scale
            out = self._rest @ scaled
            _subtract_gram_vector(*self._columns, self._lower, scaled, out)
            return out[:, None] * scale
        scaled = as_block(vectors * scale)
        out = as_block(self._rest @ scaled)
        _subtract_gram(*self._columns, self._lower, scaled, out)
        return out[:, :count] * scale

    def add_outer(self, left: Array, right: Array, products: Array, entries: Array) -> None:
        """Add M Lb on Lb's pattern and M on C's, for M the symmetric part of left right'.

        The factors have at most WIDTH columns and the unit-diagonal scale; the sums have S's.
        """
        scale, rest = self.scale[:, None], self._pattern
        pair = as_block(0.5 * scale * left), as_block(scale * right)
        _outer_products(*self._columns, self._lower, *pair, products)
        _outer_entries(rest.indptr, rest.indices, *pair, entries)

    def add_diagonal(self, diagonal: Array, products: Array, entries: Array) -> None:
        """Add a diagonal matrix to the M of `add_outer`."""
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
    starts: Array, stops: Array, rows: Array, lower: Array, x: Array, out: Array
) -> None:
    for column in range(len(starts)):
        totals = zeros()
        for a in range(starts[column], stops[column]):
            totals = add_multiple(totals, lower[a], load(x, rows[a]))
        for a in range(starts[column], stops[column]):
            store(out, rows[a], add_multiple(load(out, rows[a]), -lower[a], totals))


@kernel
def _outer_products(
    starts: Array, stops: Array, rows: Array, lower: Array, left: Array, right: Array, out: Array
) -> None:
    for column in range(len(starts)):
        of_left, of_right = zeros(), zeros()
        for a in range(starts[column], stops[column]):
            of_left = add_multiple(of_left, lower[a], load(left, rows[a]))
            of_right = add_multiple(of_right, lower[a], load(right, rows[a]))
        for a in range(starts[column], stops[column]):
            out[a] += dot(load(left, rows[a]), of_right) + dot(load(right, rows[a]), of_left)


@kernel
def _outer_entries(indptr: Array, indices: Array, left: Array, right: Array, out: Array) -> None:
    for column in range(len(left)):
        of_left, of_right = load(left, column), load(right, column)
        for a in range(indptr[column], indptr[column + 1]):
            out[a] += dot(load(left, indices[a]), of_right) + dot(load(right, indices[a]), of_left)
