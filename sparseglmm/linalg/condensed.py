"""A direct solver for the Schur complement that the largest crossed factor leaves.

A sparse library would treat each level of that factor as a tiny dense problem, and spend most of
its time on their overhead.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.linalg.direct import DirectSolver, require_room
from sparseglmm.linalg.leading import ONE, SHORT_LOOP, Leading, SchurSolver
from sparseglmm.linalg.pattern import Pattern, build_pattern, sort_by_key

#: From this share of entries on, no ordering saves work and the complement is taken as full.
_FULL = 0.5
#: Leading columns about this short make too little fill for their place in the order to matter.
_SHORT = 30.0
#: The fewest products that are worth a task of their own, and the most tasks.
_TASK_PRODUCTS, _MOST_TASKS = 50_000, 8


def fills_in(leading: Leading) -> bool:
    """True if the complement is well filled, and not just by a few long columns."""
    if not leading.is_large:
        return False
    degrees = np.minimum(leading.degrees, np.quantile(leading.degrees, 0.98))
    return bool(10 * (degrees @ degrees) >= leading.rest.size**2)


def filled_bytes(leading: Leading) -> float:
    """The memory for laying out and analysing a complement that fills in."""
    return 36.0 * leading.rest.size**2


def is_worth_condensing(leading: Leading) -> bool:
    """True if eliminating the leading columns first costs little more than the best order."""
    degrees = leading.degrees.astype(float)
    are_short = degrees @ degrees**2 <= _SHORT**2 * leading.n_entries
    return bool(leading.is_large and are_short) or fills_in(leading)


class CondensedSolver(SchurSolver):
    """Forms the complement, and has a solver made by `direct` factor it."""

    def __init__(self, leading: Leading, direct: Callable[[Pattern], DirectSolver]) -> None:
        super().__init__(leading)
        size = leading.rest.size
        in_rest = np.flatnonzero(leading.indices >= leading.size)
        stops = np.repeat(leading.indptr[1:], leading.degrees)
        lengths = np.minimum(stops.view(np.int64) - in_rest, SHORT_LOOP)
        by_length = sort_by_key(lengths, SHORT_LOOP + 1)[0]
        order, row_starts = sort_by_key(leading.rows[in_rest], size, by_length)
        #: B by rows: where each row starts, and each entry's position and the end of its column.
        self._by_row = row_starts, in_rest[order].astype(np.uint64), stops[order], leading.rows
        self._tasks = _share_out(row_starts, self._by_row[2] - self._by_row[1])

        complement = self._filled_pattern() if fills_in(leading) else self._sparse_pattern()
        self.direct = direct(complement)
        self.name = self.direct.name
        self.permutation = np.r_[: leading.size, leading.size + self.direct.permutation]
        self.is_costly = self.direct.structure.cost > 30 * len(self.pattern.indices)

    def _filled_pattern(self) -> Pattern:
        """Lay the complement out by trying every entry."""
        rest, size = self.leading.rest, self.leading.rest.size
        require_room(self.pattern.size, filled_bytes(self.leading))
        indptr = np.concatenate([[0], np.cumsum(np.arange(size, 0, -1))])
        rows = np.concatenate([np.arange(column, size) for column in range(size)])
        self._structure = indptr.view(np.uint64), rows.astype(np.uint32)
        self._of_rest = indptr[rest.columns] + rest.indices - rest.columns
        ones = np.ones(self.leading.n_entries)
        is_entry = self._complement(ones, -np.ones(len(rest.indices))) < 0
        if is_entry.mean() < _FULL:
            before = np.concatenate([[0], np.cumsum(is_entry)])
            indptr, rows, self._of_rest = before[indptr], rows[is_entry], before[self._of_rest]
            self._structure = indptr.view(np.uint64), rows.astype(np.uint32)
        return Pattern(indptr, rows)

    def _sparse_pattern(self) -> Pattern:
        """Lay the complement out from the pattern of B B'."""
        leading, rest = self.leading, self.leading.rest
        require_room(self.pattern.size, 40.0 * float(leading.degrees @ leading.degrees))
        rows = leading.rows[leading.indices >= leading.size]
        arrays = np.ones(len(rows), bool), rows, np.concatenate([[0], np.cumsum(leading.degrees)])
        links = sparse.csc_array(arrays, shape=(rest.size, leading.size))
        fill = sparse.tril(links @ links.T, -1)
        first, second = np.r_[rest.indices, fill.row], np.r_[rest.columns, fill.col]
        pattern, positions = build_pattern(rest.size, first, second)
        self._structure = pattern.indptr.view(np.uint64), pattern.indices.astype(np.uint32)
        self._of_rest = positions[: len(rest.indices)].astype(np.int64)
        return pattern

    def _complement(self, lower: Array, rest: Array) -> Array:
        values, size = np.empty(len(self._structure[1])), self.leading.rest.size
        arguments = *self._by_row, lower, *self._structure, values
        parallel_map(lambda task: _negative_gram(*task, *arguments, np.zeros(size)), self._tasks)
        values[self._of_rest] += rest
        return values

    def factor_rest(self, rest: Array) -> bool:
        return self.direct.factor(self._complement(self.lower, rest))

    def solve_rest(self, rhs: Array) -> Array:
        return self.direct.solve(rhs)

    def logdet_rest(self) -> float:
        return self.direct.logdet()

    def invert_rest(self, products: Array) -> Array:
        inverse, size = self.direct.selected_inverse(), self.leading.rest.size
        arguments = *self._by_row, self.lower, *self._structure, inverse

        def share(task: tuple[int, int]) -> Array:
            out = np.zeros_like(products)
            _add_products(*task, *arguments, np.empty(size), out)
            return out

        for piece in parallel_map(share, self._tasks):
            products += piece
        return inverse[self._of_rest]

    def lower_factor(self) -> sparse.csc_array:
        """L, with L L' the whole matrix in the order of `permutation`."""
        leading, rank = self.leading, np.argsort(self.permutation)
        arrays = self.lower, rank[leading.indices], leading.indptr.view(np.int64)
        first = sparse.csc_array(arrays, shape=(self.pattern.size, leading.size))
        above = sparse.csc_array((leading.size, leading.rest.size))
        last = sparse.vstack([above, self.direct.lower_factor()], format="csc")
        return sparse.csc_array(sparse.hstack([first, last], format="csc"))


def _share_out(row_starts: Array, lengths: Array) -> list[tuple[int, int]]:
    """Ranges of columns with about the same number of products."""
    before = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])[row_starts]
    # Each task adds up an array with a place for every entry, which must not outweigh its work.
    most = np.clip(before[-1] // (4 * len(lengths) + 1) * 2, 2, _MOST_TASKS)
    n_tasks = int(np.clip(before[-1] // (2 * _TASK_PRODUCTS) * 2, 1, most))
    bounds = np.searchsorted(before, np.arange(n_tasks) * before[-1] / n_tasks).tolist()
    return list(zip(bounds, [*bounds[1:], len(before) - 1], strict=True))


@kernel
def _negative_gram(
    first: int,
    last: int,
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
    for column in range(first, last):
        for k in range(row_starts[column], row_starts[column + 1]):
            b, stop = entries[k], stops[k]
            weight = lower[b]
            while b < stop:
                work[rows[b]] -= weight * lower[b]
                b += ONE
        for a in range(indptr[column], indptr[column + 1]):
            out[a], work[indices[a]] = work[indices[a]], 0.0


@kernel
def _add_products(
    first: int,
    last: int,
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
    for column in range(first, last):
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
