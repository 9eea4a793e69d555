"""A direct solver for the Schur complement that the largest crossed factor leaves.

A sparse library would treat each level of that factor as a tiny dense problem, and spend most of
its time on their overhead.
"""

from collections.abc import Callable

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.direct import DirectSolver, require_room
from sparseglmm.linalg.leading import ONE, Leading, SchurSolver
from sparseglmm.linalg.pattern import Pattern, sort_by_key

#: From this share of entries on, no ordering saves work and the complement is taken as full.
_FULL = 0.5


def fills_in(leading: Leading) -> bool:
    """True if the complement is well filled, and not just by a few long columns."""
    if leading.size < leading.rest.size:
        return False
    degrees = np.minimum(leading.degrees, np.quantile(leading.degrees, 0.98))
    return bool(10 * (degrees @ degrees) >= leading.rest.size**2)


class CondensedSolver(SchurSolver):
    """Forms the complement, and has a solver made by `direct` factor it."""

    def __init__(self, leading: Leading, direct: Callable[[Pattern], DirectSolver]) -> None:
        super().__init__(leading)
        rest, size = leading.rest, leading.rest.size
        require_room(self.pattern.size, 16.0 * size**2)
        in_rest = np.flatnonzero(leading.indices >= leading.size)
        order, row_starts = sort_by_key(leading.rows[in_rest], size)
        stops = np.repeat(leading.indptr[1:], leading.degrees)
        #: B by rows: where each row starts, and each entry's position and the end of its column.
        self._by_row = row_starts, in_rest[order].astype(np.uint64), stops[order], leading.rows

        indptr = np.concatenate([[0], np.cumsum(np.arange(size, 0, -1))])
        rows = np.concatenate([np.arange(column, size) for column in range(size)])
        self._structure = indptr.view(np.uint64), rows.astype(np.uint32)
        self._of_rest = indptr[rest.columns] + rest.indices - rest.columns
        is_entry = self._complement(np.ones(leading.n_entries), -np.ones(len(rest.indices))) < 0
        if is_entry.mean() < _FULL:
            before = np.concatenate([[0], np.cumsum(is_entry)])
            indptr, rows, self._of_rest = before[indptr], rows[is_entry], before[self._of_rest]
            self._structure = indptr.view(np.uint64), rows.astype(np.uint32)
        self.direct = direct(Pattern(indptr, rows))
        self.name = self.direct.name
        self.is_costly = self.direct.structure.cost > 30 * len(self.pattern.indices)

    def _complement(self, lower: Array, rest: Array) -> Array:
        values, work = np.empty(len(self._structure[1])), np.zeros(self.leading.rest.size)
        _negative_gram(*self._by_row, lower, *self._structure, values, work)
        values[self._of_rest] += rest
        return values

    def factor_rest(self, rest: Array) -> bool:
        return self.direct.factor(self._complement(self.lower, rest))

    def solve_rest(self, rhs: Array) -> Array:
        return self.direct.solve(rhs)

    def logdet_rest(self) -> float:
        return self.direct.logdet()

    def invert_rest(self, products: Array) -> Array:
        inverse, work = self.direct.selected_inverse(), np.empty(self.leading.rest.size)
        _add_products(*self._by_row, self.lower, *self._structure, inverse, work, products)
        return inverse[self._of_rest]


@kernel
def _negative_gram(
    row_starts: Array,
    entries: Array,
    stops: Array,
    rows: Array,
    lower: Array,
    indptr: Array,
    indices: Array,
    out: Array,
    work: Array,
) -> None:
    """-Lb Lb' on the pattern (indptr, indices), one column at a time so that it stays in cache."""
    for column in range(len(work)):
        for k in range(row_starts[column], row_starts[column + 1]):
            b, stop = entries[k], stops[k]
            weight = lower[b]
            while b < stop:
                work[rows[b]] -= weight * lower[b]
                b += ONE
        for a in range(indptr[column], indptr[column + 1]):
            out[a] = work[indices[a]]
        work[column:] = 0.0


@kernel
def _add_products(
    row_starts: Array,
    entries: Array,
    stops: Array,
    rows: Array,
    lower: Array,
    indptr: Array,
    indices: Array,
    symmetric: Array,
    work: Array,
    out: Array,
) -> None:
    """Add to `out` the entries of `symmetric` Lb that lie on the pattern of Lb."""
    for column in range(len(work)):
        for a in range(indptr[column], indptr[column + 1]):
            work[indices[a]] = symmetric[a]
        for k in range(row_starts[column], row_starts[column + 1]):
            a, stop = entries[k], stops[k]
            weight, b = lower[a], a + ONE
            total = work[column] * weight
            while b < stop:
                entry = work[rows[b]]
                total += entry * lower[b]
                out[b] += entry * weight
                b += ONE
            out[a] += total
