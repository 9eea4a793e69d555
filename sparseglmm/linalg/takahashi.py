"""The selected inverse from a sparse Cholesky factor in any ordering.

The factor's last columns, where the fill gathers, form a dense core that is inverted in blocks.
The columns before it, the head, follow from Takahashi's recurrences on the factor's pattern.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sparseglmm._jit import kernel
from sparseglmm._memory import total_memory
from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.linalg.leading import ONE
from sparseglmm.linalg.pattern import Pattern, sort_by_key

#: For each entry of the factor, and for each entry of the matrix, its copies and its indices.
_BYTES_PER_ENTRY, _BYTES_PER_INPUT = 56.0, 40.0
#: How many BLAS multiply-adds take the time of one step of the sparse recurrence.
_DENSE_ADVANTAGE = 25.0
#: The most columns of the core that one thread computes at a time.
_PANEL = 512


def is_full(pattern: Pattern) -> bool:
    """True if every entry is present, so that the order does not matter."""
    return 2 * len(pattern.indices) == pattern.size * (pattern.size + 1)


class Layout(NamedTuple):
    """One array for a factor or its inverse: the head by columns, then the core, transposed."""

    indptr: Array
    indices: Array
    core_size: int
    #: Where each entry of the original pattern lies.
    positions: Array

    @property
    def n_stored(self) -> int:
        """The length of the array."""
        return len(self.indices) + self.core_size**2

    def split(self, stored: Array) -> tuple[Array, Array]:
        """Views of the head and of the core."""
        n_head = len(self.indices)
        return stored[:n_head], stored[n_head:].reshape(self.core_size, self.core_size)

    def store(self, lower: sparse.csc_array) -> Array:
        """A library's factor in this layout."""
        stored, work = np.zeros(self.n_stored), np.zeros(lower.shape[0])
        theirs = lower.indptr, lower.indices, lower.data
        _load(*theirs, self.indptr, self.indices, *self.split(stored), work)
        return stored

    def invert(self, stored: Array) -> Array:
        """The inverse on the original pattern, from a factor that is overwritten."""
        head, core = self.split(stored)
        _invert_core(core)
        if len(head):
            _recur(self.indptr, self.indices, head, core, np.empty(len(self.indptr) + len(core)))
        return stored.take(self.positions)


class FactorStructure:
    """The pattern of the Cholesky factor of a permuted matrix, split into head and core.

    It is derived here because libraries drop entries that happen to be zero. Counting stops
    once the factor is known to exceed the memory or `most_work`, and the sizes are then too low.
    """

    def __init__(self, pattern: Pattern, permutation: Array, most_work: float = np.inf) -> None:
        self.size = size = pattern.size
        #: The inverse of the permutation.
        self.rank = rank = np.empty(size, np.int64)
        rank[permutation] = np.arange(size)
        first, second = rank[pattern.indices], rank[pattern.columns]
        self._rows, self._columns = np.maximum(first, second), np.minimum(first, second)
        if is_full(pattern):
            self.counts = np.arange(size, 0, -1)
        else:
            self._count(min(np.sqrt(most_work * size), total_memory() / _BYTES_PER_ENTRY))

        head_cost = np.concatenate([[0.0], np.cumsum(self.counts.astype(float) ** 2)])
        #: The floating-point operations of one factorisation.
        self.work = float(head_cost[-1])
        cost = head_cost + np.arange(size, -1.0, -1.0) ** 3 / (3 * _DENSE_ADVANTAGE)
        self.head_size = 0 if is_full(pattern) else int(np.argmin(cost))
        self.core_size = size - self.head_size
        #: The time of one selected inverse, in steps of the sparse recurrence.
        self.cost = float(cost[self.head_size])

    @property
    def n_bytes(self) -> float:
        """The memory for the factor, its copies and the selected inverse."""
        entries = _BYTES_PER_ENTRY * float(self.counts.sum()) + _BYTES_PER_INPUT * len(self._rows)
        return entries + 8.0 * self.core_size**2

    def _count(self, most_entries: float) -> None:
        size = self.size
        order, self._row_starts = sort_by_key(self._rows, size)
        self._row_entries = self._columns[order]
        self._parent, self.counts = np.full(size, size), np.ones(size, np.int64)
        _elimination_tree(self._row_starts, self._row_entries, self._parent, np.full(size, size))
        self._walk_rows(size, self.counts, np.zeros(0, np.uint32), float(most_entries))

    def _walk_rows(
        self, limit: int, cursors: Array, indices: Array, budget: float = np.inf
    ) -> None:
        tree = self._row_starts, self._row_entries, self._parent
        _walk_rows(*tree, limit, np.full(self.size, -1), cursors, indices, budget)

    @cached_property
    def layout(self) -> Layout:
        """Made on first use, since a structure may be examined only to be found too large."""
        head = self.head_size
        indptr = np.concatenate([[0], np.cumsum(self.counts[:head])])
        indices = np.empty(indptr[-1], np.uint32)
        positions = len(indices) + (self._columns - head) * self.core_size + self._rows - head
        if head:
            indices[indptr[:-1]] = np.arange(head)
            self._walk_rows(head, indptr[:-1] + 1, indices)
            head_keys = np.repeat(np.arange(head), self.counts[:head]) * self.size + indices
            in_head = self._columns < head
            keys = self._columns[in_head] * self.size + self._rows[in_head]
            positions[in_head] = np.searchsorted(head_keys, keys)
        return Layout(indptr.astype(np.uint64), indices, self.core_size, positions)


def _invert_core(core: Array) -> None:
    """Replace the upper triangle U by the inverse of U' U, last rows first.

    Nearly all the work is matrix products, which share our threads in fixed panels. BLAS's own
    threads would spin on a busy machine, and make the rounding depend on their number.
    """
    for block in reversed(row_chunks(len(core), 112 if len(core) < 2500 else 256)):
        _invert_rows(core[block.start :, block.start :], block.stop - block.start)


def _invert_rows(core: Array, count: int) -> None:
    """Extend the inverse in the trailing block to the first `count` rows and columns."""
    root = lapack.dtrtri(np.triu(core[:count, :count]))[0]
    upper, known = core[:count, count:].copy(), core[count:, count:]
    beside, below = core[:count, count:], core[count:, :count]

    def fill(panel: slice) -> Array:
        product = upper @ known[:, panel]
        np.matmul(-root, product, out=beside[:, panel])
        below[panel] = beside[:, panel].T
        return product @ upper[:, panel].T

    n_panels = 1 if len(known) < _PANEL // 2 else 2 * -(-len(known) // (2 * _PANEL))
    pieces = parallel_map(fill, row_chunks(len(known), len(known) // n_panels + 1))
    core[:count, :count] = root @ sum(pieces, np.eye(count)) @ root.T


@kernel
def _elimination_tree(starts: Array, entries: Array, parent: Array, ancestor: Array) -> None:
    for row in range(len(parent)):
        for node in entries[starts[row] : starts[row + 1]]:
            while node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == len(parent):
                    parent[node] = row
                node = above


@kernel
def _walk_rows(
    starts: Array,
    entries: Array,
    parent: Array,
    limit: int,
    marks: Array,
    cursors: Array,
    indices: Array,
    budget: float,
) -> None:
    """Count the factor's entries in the columns before `limit`; list them if there is room."""
    count = 0
    for row in range(len(parent)):
        if count > budget:
            return
        for node in entries[starts[row] : starts[row + 1]]:
            while node < min(row, limit) and marks[node] != row:
                marks[node] = row
                if len(indices):
                    indices[cursors[node]] = row
                cursors[node] += 1
                count += 1
                node = parent[node]


@kernel
def _load(
    their_indptr: Array,
    their_indices: Array,
    their_values: Array,
    indptr: Array,
    indices: Array,
    head: Array,
    core: Array,
    work: Array,
) -> None:
    head_size = len(indptr) - 1
    for column in range(len(their_indptr) - 1):
        start, stop = their_indptr[column], their_indptr[column + 1]
        if column >= head_size:
            target = core[column - head_size]
            for a in range(start, stop):
                target[np.uint64(their_indices[a] - head_size)] = their_values[a]
            continue
        for a in range(start, stop):
            work[their_indices[a]] = their_values[a]
        for a in range(indptr[column], indptr[column + 1]):
            head[a] = work[indices[a]]
        for a in range(start, stop):
            work[their_indices[a]] = 0.0


@kernel
def _recur(indptr: Array, indices: Array, head: Array, core: Array, totals: Array) -> None:
    """Replace the head of the factor by that of the inverse, last column first."""
    head_size = np.uint64(len(indptr) - 1)
    for column in range(len(indptr) - 2, -1, -1):
        top, stop = indptr[column], indptr[column + 1]
        for a in range(top, stop):
            totals[a - top] = 0.0
        scale = diagonal = 1.0 / head[top]
        for a in range(top + ONE, stop):
            row, weight = indices[a], head[a]
            if row >= head_size:
                source = core[row - head_size]
                total = totals[a - top] + source[row - head_size] * weight
                for b in range(a + ONE, stop):
                    entry = source[indices[b] - head_size]
                    total += entry * head[b]
                    totals[b - top] += entry * weight
            else:
                cursor = indptr[row]
                total = totals[a - top] + head[cursor] * weight
                for b in range(a + ONE, stop):
                    cursor += ONE
                    while indices[cursor] != indices[b]:
                        cursor += ONE
                    entry = head[cursor]
                    total += entry * head[b]
                    totals[b - top] += entry * weight
            head[a] = total = -scale * total
            diagonal -= total * weight
        head[top] = diagonal * scale
