"""Sparse rows with few entries each, and the products that a model needs of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array

#: From this many vectors on, a product runs over all of them at each entry.
_FEWEST_LANES = 4


def index_type(n_columns: int) -> type:
    """Unsigned, which spares the kernels a test for negative indices."""
    return np.uint16 if n_columns <= 2**16 else np.uint32


def _pointer_type(n_entries: int) -> type:
    return np.uint32 if n_entries < 2**32 else np.uint64


@dataclass(frozen=True, eq=False)
class Entries:
    """Rows in CSR form, with their columns in any order; `data` is None for all ones."""

    indptr: Array
    indices: Array
    data: Array | None
    n_columns: int

    @classmethod
    def of_codes(cls, codes: Array, data: Array | None, n_columns: int) -> "Entries":
        """From (n, s) columns and values."""
        kind = _pointer_type(codes.size)
        indptr = np.arange(len(codes) + 1, dtype=kind) * kind(codes.shape[1])
        return cls(indptr, codes.ravel(), None if data is None else data.ravel(), n_columns)

    @classmethod
    def of_sparse(cls, matrix: sparse.csr_array) -> "Entries":
        """From a SciPy array without duplicates."""
        indptr = matrix.indptr.astype(_pointer_type(matrix.nnz))
        indices = matrix.indices.astype(index_type(matrix.shape[1]))
        data = None if (matrix.data == 1).all() else matrix.data
        return cls(indptr, indices, data, matrix.shape[1])

    @property
    def arrays(self) -> tuple[Array, Array, Array | None]:
        """What a kernel takes."""
        return self.indptr, self.indices, self.data

    def __len__(self) -> int:
        return len(self.indptr) - 1

    def take(self, rows: Array | slice) -> "Entries":
        """The given rows only; adjacent ones share their memory."""
        if isinstance(rows, slice):
            start, stop, step = rows.indices(len(self))
            if step == 1:
                indptr = self.indptr[start : max(start, stop) + 1]
                kept = slice(int(indptr[0]), int(indptr[-1]))
                data = None if self.data is None else self.data[kept]
                return Entries(indptr - indptr[0], self.indices[kept], data, self.n_columns)
            rows = np.arange(start, stop, step)
        firsts = self.indptr[:-1][rows]
        ends = np.cumsum(self.indptr[1:][rows] - firsts, dtype=np.uint64)
        indptr = np.zeros(len(ends) + 1, _pointer_type(int(ends.max(initial=0))))
        indptr[1:] = ends

        def gather(values: Array) -> Array:
            out = np.empty(indptr[-1], values.dtype)
            _gather(firsts, indptr, values, out)
            return out

        data = None if self.data is None else gather(self.data)
        return Entries(indptr, gather(self.indices), data, self.n_columns)

    def add_combinations(self, coefficients: Array, out: Array) -> None:
        """Add (k, columns) coefficients times the transpose to a (k, n) array of either order."""
        if len(out) >= _FEWEST_LANES and out.flags.f_contiguous:
            _add_lanes(*self.arrays, np.ascontiguousarray(coefficients.T), out.T)
            return
        for row, target in zip(np.ascontiguousarray(coefficients), out, strict=True):
            _add_times(*self.arrays, row, target)

    def project(self, vectors: Array) -> Array:
        """(k, n) vectors of either order times the matrix."""
        if len(vectors) >= _FEWEST_LANES and vectors.flags.f_contiguous:
            lanes = np.zeros((self.n_columns, len(vectors)))
            _add_transposed_lanes(*self.arrays, vectors.T, lanes)
            return lanes.T
        out = np.zeros((len(vectors), self.n_columns))
        for vector, target in zip(np.ascontiguousarray(vectors, dtype=float), out, strict=True):
            _add_transposed(*self.arrays, vector, target)
        return out

    def gram(self, weights: Array) -> Array:
        """S' diag(weights) S, as a dense array."""
        half = np.zeros((self.n_columns, self.n_columns))
        _add_half_gram(*self.arrays, np.ascontiguousarray(weights, dtype=float), half)
        return half + half.T

    def sparse_gram(self, weights: Array) -> sparse.csr_array:
        """S' diag(weights) S, as a sparse array."""
        plain, weighted = self.to_sparse(), self.to_sparse()
        weighted.data = weighted.data * np.repeat(weights, np.diff(weighted.indptr))
        return sparse.csr_array(plain.T.tocsr() @ weighted)

    def quadratic_forms(self, matrix: Array) -> Array:
        """s' matrix s for each row s, with a symmetric matrix."""
        out = np.empty(len(self))
        _quadratic_forms(*self.arrays, np.ascontiguousarray(matrix), out)
        return out

    def totals(self, rows: Array, starts: Array, factors: Array) -> "Entries":
        """For each run of `rows` that `starts` marks, the sum of those rows times `factors`."""
        lengths = np.diff(self.indptr)[rows].sum(dtype=np.int64)
        most = int(min(lengths, (len(starts) - 1) * self.n_columns))
        indptr: Array = np.zeros(len(starts), _pointer_type(most))
        indices, data = np.empty(most, self.indices.dtype), np.zeros(most)
        places = np.full(self.n_columns, -1)
        _totals(*self.arrays, rows, starts, factors, places, indptr, indices, data)
        return Entries(indptr, indices[: indptr[-1]], data[: indptr[-1]], self.n_columns)

    def scatter(self, targets: Array, out: Array) -> None:
        """Write each column into the row of `out` that `targets` names, unless that is -1."""
        _scatter(*self.arrays, targets, out)

    def to_sparse(self) -> sparse.csr_array:
        """As a SciPy array."""
        data = np.ones(len(self.indices)) if self.data is None else self.data.copy()
        kind = np.int32 if len(data) < 2**31 else np.int64
        arrays = data, self.indices.astype(kind), self.indptr.astype(kind)
        return sparse.csr_array(arrays, shape=(len(self), self.n_columns))


@kernel
def _gather(firsts: Array, indptr: Array, values: Array, out: Array) -> None:
    for i in range(len(firsts)):
        first, start = np.int64(firsts[i]), np.int64(indptr[i])
        for k in range(np.int64(indptr[i + 1]) - start):
            out[start + k] = values[first + k]


@kernel
def _scatter(indptr: Array, indices: Array, data: Any, columns: Array, out: Array) -> None:
    for i in range(len(indptr) - 1):
        for a in range(indptr[i], indptr[i + 1]):
            if columns[indices[a]] >= 0:
                out[columns[indices[a]], i] = 1.0 if data is None else data[a]


@kernel
def _add_times(indptr: Array, indices: Array, data: Any, coefficients: Array, out: Array) -> None:
    for i in range(len(out)):
        total = out[i]
        for a in range(indptr[i], indptr[i + 1]):
            total += coefficients[indices[a]] * (1.0 if data is None else data[a])
        out[i] = total


@kernel
def _add_transposed(indptr: Array, indices: Array, data: Any, vector: Array, out: Array) -> None:
    for i in range(len(vector)):
        value = vector[i]
        for a in range(indptr[i], indptr[i + 1]):
            out[indices[a]] += value * (1.0 if data is None else data[a])


@kernel
def _add_lanes(indptr: Array, indices: Array, data: Any, coefficients: Array, out: Array) -> None:
    for i in range(len(out)):
        for a in range(indptr[i], indptr[i + 1]):
            column, value = indices[a], 1.0 if data is None else data[a]
            for lane in range(out.shape[1]):
                out[i, lane] += value * coefficients[column, lane]


@kernel
def _add_transposed_lanes(
    indptr: Array, indices: Array, data: Any, vectors: Array, out: Array
) -> None:
    for i in range(len(vectors)):
        for a in range(indptr[i], indptr[i + 1]):
            column, value = indices[a], 1.0 if data is None else data[a]
            for lane in range(out.shape[1]):
                out[column, lane] += value * vectors[i, lane]


@kernel
def _add_half_gram(indptr: Array, indices: Array, data: Any, weights: Array, half: Array) -> None:
    for i in range(len(weights)):
        for a in range(indptr[i], indptr[i + 1]):
            column, value = indices[a], 1.0 if data is None else data[a]
            left = weights[i] * value
            half[column, column] += 0.5 * left * value
            for b in range(indptr[i], a):
                half[column, indices[b]] += left * (1.0 if data is None else data[b])


@kernel
def _quadratic_forms(indptr: Array, indices: Array, data: Any, matrix: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            column, value = indices[a], 1.0 if data is None else data[a]
            half = 0.5 * matrix[column, column] * value
            for b in range(indptr[i], a):
                half += matrix[column, indices[b]] * (1.0 if data is None else data[b])
            total += 2.0 * half * value
        out[i] = total


@kernel
def _totals(
    indptr: Array,
    indices: Array,
    data: Any,
    rows: Array,
    starts: Array,
    factors: Array,
    places: Array,
    out_indptr: Array,
    out_indices: Array,
    out_data: Array,
) -> None:
    count = 0
    for group in range(len(starts) - 1):
        first = count
        for k in range(starts[group], starts[group + 1]):
            for a in range(indptr[rows[k]], indptr[rows[k] + 1]):
                column = indices[a]
                if places[column] < first:
                    places[column], out_indices[count] = count, column
                    count += 1
                out_data[places[column]] += factors[k] * (1.0 if data is None else data[a])
        out_indptr[group + 1] = count
