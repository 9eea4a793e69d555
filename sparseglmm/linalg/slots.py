"""Products with a sparse matrix that has the same number of entries, or slots, in every row.

`index[s, i]` and `values[s, i]` are the column and value of slot s in row i. Rows are few entries
wide, so loops over the slots are either unrolled or kept outside those over the rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._threads import even_ranges, parallel_map
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import build_pattern

#: One item per slot. A tuple's length is a constant for the compiler, an array's is not.
Width = tuple[int, ...] | Array
_MOST_UNROLLED = 3
#: The first row and the end. Unsigned, which spares the kernels a test for negative indices.
Rows = tuple[Any, Any]


class Slots:
    """The structure of a matrix Z, and the pattern of Z' B Z that follows from it.

    B may couple rows only if they have the same column in every slot. A row may repeat a column
    only with the value zero. `extra` adds (row, column) entries to the pattern.
    """

    def __init__(
        self, index: Array, n_columns: int, extra: tuple[Array, Array] | None = None
    ) -> None:
        self.index, self.n_columns = index, n_columns
        width, n_rows = index.shape
        self.width: Width = (0,) * width if width <= _MOST_UNROLLED else np.zeros(width)
        upper, lower = np.triu_indices(width, 1)
        first, second = index[upper].ravel(), index[lower].ravel()
        n_pairs = len(first)
        if extra is not None:
            first, second = np.concatenate([first, extra[0]]), np.concatenate([second, extra[1]])
        self.pattern, found = build_pattern(n_columns, first, second)
        self.extra_positions = found[n_pairs:].copy()
        diagonal = self.pattern.diagonal.astype(found.dtype)
        self.pairs = np.concatenate([np.tile(np.arange(width), (2, 1)), [upper, lower]], axis=1)
        #: Where the product of each pair of slots lands in the pattern, (pairs, rows).
        self.positions = np.concatenate([diagonal[index], found[:n_pairs].reshape(-1, n_rows)])
        self._ranges = [(np.uint64(start), np.uint64(stop)) for start, stop in even_ranges(n_rows)]

    def over_rows(
        self, function: Callable[..., None], *arguments: Any, totals: tuple[Any, ...] = ()
    ) -> list[Array]:
        """Run `function(rows, *arguments, *sums)` on ranges of rows, which may share threads.

        The kernel adds to arrays of the shapes `totals`; their sums over the ranges are returned.
        """

        def run(rows: Rows) -> list[Array]:
            sums = [np.zeros(shape) for shape in totals]
            function(rows, *arguments, *sums)
            return sums

        if len(self._ranges) == 1:
            return run(self._ranges[0])
        sums, *others = parallel_map(run, self._ranges)
        for other in others:
            for total, addend in zip(sums, other, strict=True):
                total += addend
        return sums

    def times(self, values: Array, vector: Array, base: Array | None = None) -> Array:
        """base + Z vector."""
        out = np.zeros(self.index.shape[1]) if base is None else np.empty(len(base))
        base = out if base is None else base
        self.over_rows(_add_product, self.width, self.index, values, vector, base, out)
        return out

    def transposed_times(self, values: Array, vector: Array) -> Array:
        """Z' vector."""
        arguments = self.width, self.index, values, vector
        return self.over_rows(_add_transposed_product, *arguments, totals=(self.n_columns,))[0]

    def gram(self, left: Array, right: Array) -> Array:
        """The symmetric matrix left' right, on the pattern."""
        arguments = self.pairs, self.positions, left, right
        return self.over_rows(_add_gram, *arguments, totals=(len(self.pattern.indices),))[0]

    def times_symmetric(self, values: Array, symmetric: Array) -> Array:
        """The entries of Z S that lie in Z's slots, for S given on the pattern."""
        out = np.zeros_like(values)
        self.over_rows(_add_symmetric_product, self.pairs, self.positions, values, symmetric, out)
        return out

    def add_outer(self, out: Array, per_row: Array, per_column: Array) -> None:
        """Add to `out` the entries of an outer product that lie in Z's slots."""
        self.over_rows(_add_outer, self.index, per_row, per_column, out)

    def to_sparse(self, values: Array) -> sparse.csr_array:
        """Z as a SciPy array."""
        width, n_rows = self.index.shape
        arrays = values.T.ravel(), self.index.T.ravel(), np.arange(n_rows + 1) * width
        return sparse.csr_array(arrays, shape=(n_rows, self.n_columns), copy=True)


def gather_blocks(
    Z: sparse.bsr_array,
    rows: Array,
    unit_starts: Array | None,
    renumber: Array,
    one_per_row: bool = False,
) -> tuple[Array, Array]:
    """Lay out some rows of a matrix of 1 x d blocks, so that a unit's rows share their slots.

    `one_per_row` promises that every row has exactly one block. Returns the renumbered block
    columns, (w, rows), and their values, (w, d, rows).
    """
    data = Z.data[:, 0, :]
    if unit_starts is None and one_per_row:
        columns = renumber.take(Z.indices.take(rows)).astype(np.uint32)
        # `take` is faster, but first writes out an array that repeats one row.
        values = data.take(rows, axis=0) if data.strides[0] else data[: len(rows)]
        return columns[None], np.ascontiguousarray(values.T)[None]
    data = np.ascontiguousarray(data)
    starts = np.arange(len(rows) + 1) if unit_starts is None else unit_starts
    slot_of = np.full(int(renumber.max(initial=0)) + 1, -1)
    width = 1
    while True:
        columns = np.zeros((width, len(rows)), np.uint32)
        values = np.zeros((width, data.shape[1], len(rows)))
        needed = _fill(Z.indptr, Z.indices, data, rows, starts, renumber, slot_of, columns, values)
        if needed <= width:
            return columns, values
        width = needed


@kernel
def _fill(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    starts: Array,
    renumber: Array,
    slot_of: Array,
    columns: Array,
    values: Array,
) -> int:
    """Fill the slots that there is room for, and return the width that is needed."""
    width, widest = len(columns), 0
    seen = np.zeros(len(slot_of) + 1, np.int64)
    for unit in range(len(starts) - 1):
        used = 0
        seen[0] = 0
        for i in range(starts[unit], starts[unit + 1]):
            for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
                column = renumber[indices[entry]]
                if slot_of[column] < 0:
                    slot_of[column] = used
                    seen[used] = column
                    used += 1
                if slot_of[column] < width:
                    for j in range(data.shape[1]):
                        values[slot_of[column], j, i] += data[entry, j]
        for slot in range(width):
            for i in range(starts[unit], starts[unit + 1]):
                columns[slot, i] = seen[slot if slot < used else 0]
        for slot in range(used):
            slot_of[seen[slot]] = -1
        widest = max(widest, used)
    return widest


@kernel
def _add_product(
    rows: Rows, width: Width, index: Array, values: Array, vector: Array, base: Array, out: Array
) -> None:
    for i in range(rows[0], rows[1]):
        total = base[i]
        for slot in range(len(width)):
            total += values[slot, i] * vector[index[slot, i]]
        out[i] = total


@kernel
def _add_transposed_product(
    rows: Rows, width: Width, index: Array, values: Array, vector: Array, out: Array
) -> None:
    for i in range(rows[0], rows[1]):
        for slot in range(len(width)):
            out[index[slot, i]] += values[slot, i] * vector[i]


@kernel
def _add_gram(
    rows: Rows, pairs: Array, positions: Array, left: Array, right: Array, out: Array
) -> None:
    for pair in range(len(positions)):
        where, a, b = positions[pair], left[pairs[0, pair]], right[pairs[1, pair]]
        for i in range(rows[0], rows[1]):
            out[where[i]] += a[i] * b[i]


@kernel
def _add_symmetric_product(
    rows: Rows, pairs: Array, positions: Array, values: Array, symmetric: Array, out: Array
) -> None:
    for pair in range(len(positions)):
        where, a, b = positions[pair], pairs[0, pair], pairs[1, pair]
        from_a, from_b, to_a, to_b = values[a], values[b], out[a], out[b]
        if a == b:
            for i in range(rows[0], rows[1]):
                to_a[i] += from_a[i] * symmetric[where[i]]
        else:
            for i in range(rows[0], rows[1]):
                entry = symmetric[where[i]]
                to_a[i] += from_b[i] * entry
                to_b[i] += from_a[i] * entry


@kernel
def _add_outer(rows: Rows, index: Array, per_row: Array, per_column: Array, out: Array) -> None:
    for slot in range(len(index)):
        columns, target = index[slot], out[slot]
        for i in range(rows[0], rows[1]):
            target[i] += per_row[i] * per_column[columns[i]]
