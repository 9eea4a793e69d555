"""The fixed sparsity pattern of a symmetric matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array


@dataclass(frozen=True)
class Pattern:
    """A lower triangle by columns, rows ascending, so each column starts at its diagonal."""

    indptr: Array
    indices: Array

    @property
    def size(self) -> int:
        """The order of the matrix."""
        return len(self.indptr) - 1

    @property
    def diagonal(self) -> Array:
        """The position of each diagonal entry."""
        return self.indptr[:-1]

    @property
    def columns(self) -> Array:
        """The column of each entry."""
        return np.repeat(np.arange(self.size), np.diff(self.indptr))

    def lower(self, values: Array) -> sparse.csc_array:
        """The lower triangle with these values."""
        return sparse.csc_array((values, self.indices, self.indptr), shape=(self.size,) * 2)

    def symmetric(self, values: Array) -> sparse.csc_array:
        """The whole matrix with these values."""
        lower = self.lower(values)
        return sparse.csc_array(lower + sparse.tril(lower, -1).T)


def build_pattern(size: int, first: Array, second: Array) -> tuple[Pattern, Array]:
    """The pattern of the diagonal and the entries (first, second), and where each entry lies."""
    if not len(first):
        return Pattern(np.arange(size + 1), np.arange(size)), np.zeros(0, np.uint32)
    first, second = (np.asarray(index, dtype=np.uint32) for index in (first, second))
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    order = np.arange(len(rows))
    for keys in (rows, columns):
        order = sort_by_key(keys, size, order)[0]
    indptr, indices = np.empty(size + 1, np.int64), np.empty(size + len(rows), np.int64)
    positions = np.empty(len(rows), np.uint32 if len(indices) < 2**32 else np.uint64)
    _merge_duplicates(rows, columns, order, indptr, indices, positions)
    return Pattern(indptr, indices[: indptr[-1]].copy()), positions


def sort_by_key(keys: Array, n_keys: int, order: Array | None = None) -> tuple[Array, Array]:
    """Sort `order` stably by its keys in linear time; also return where each key starts."""
    if order is None:
        order = np.arange(len(keys))
    starts, result = np.zeros(n_keys + 2, np.int64), np.empty(len(order), np.int64)
    _counting_sort(np.asarray(keys, dtype=np.uint32), order, starts, result)
    return result, starts[:-1]


@kernel
def _counting_sort(keys: Array, order: Array, starts: Array, result: Array) -> None:
    for item in order:
        starts[keys[item] + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for item in order:
        slot = keys[item] + 1
        result[starts[slot]] = item
        starts[slot] += 1


@kernel
def _merge_duplicates(
    rows: Array, columns: Array, order: Array, indptr: Array, indices: Array, positions: Array
) -> None:
    count = cursor = 0
    for column in range(len(indptr) - 1):
        indptr[column] = count
        indices[count] = column
        count += 1
        while cursor < len(order) and columns[order[cursor]] == column:
            entry = order[cursor]
            if rows[entry] != indices[count - 1]:
                indices[count] = rows[entry]
                count += 1
            positions[entry] = count - 1
            cursor += 1
    indptr[len(indptr) - 1] = count
