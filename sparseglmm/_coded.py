"""A model matrix that holds its factors as codes, and never writes out their dummies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from sparseglmm._entries import Entries
from sparseglmm._memory import require_memory
from sparseglmm._types import Array

#: Codes pay once they spare this many dense columns, and this many dense entries.
FEWEST_COLUMNS, FEWEST_ENTRIES = 12, 200_000
#: A column with a smaller share of entries is faster in sparse form.
_SPARSE_SHARE = 0.15
#: How many rows show which columns of a dense matrix are sparse.
_SAMPLE = 2_000


def codes_pay(n_rows: int, n_spared: float) -> bool:
    """Whether to keep codes in place of dummies, which would take `n_spared` more columns."""
    return n_spared >= FEWEST_COLUMNS and n_rows * n_spared >= FEWEST_ENTRIES


@dataclass(frozen=True, eq=False)
class CodedMatrix(NDArrayOperatorsMixin):
    """An (n, p) matrix with some dense columns and many sparse ones.

    Products with it and selections of rows or columns stay compact. In any other use NumPy sees
    the dense matrix.
    """

    n_columns: int
    #: (k, n), and the column that each of them is.
    dense: Array
    dense_columns: Array
    entries: Entries
    #: The column that each of those of `entries` is; -1 for a level that has none.
    sparse_columns: Array

    ndim = 2
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p)."""
        return len(self), self.n_columns

    @property
    def size(self) -> int:
        """n p."""
        return len(self) * self.n_columns

    @property
    def T(self) -> "_Transposed":
        """The transpose."""
        return _Transposed(self)

    def __len__(self) -> int:
        return len(self.entries)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.toarray(), name)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if not (isinstance(rows, slice) or np.ndim(rows) == 1):
            return self.of_rows(np.ravel(rows)).toarray().reshape(*np.shape(rows), -1)[..., columns]
        if isinstance(columns, slice) and columns == slice(None):
            return self.of_rows(rows)
        if not isinstance(rows, slice) and not isinstance(columns, slice) and np.ndim(columns):
            return self.toarray()[key]
        chosen = np.arange(self.n_columns)[columns]
        if len(np.unique(chosen)) < chosen.size:
            return self.toarray()[key]
        selected = self.of_rows(rows).select(np.atleast_1d(chosen))
        return selected if chosen.ndim else selected.toarray()[:, 0]

    def of_rows(self, rows: Array | slice) -> "CodedMatrix":
        """The given rows only."""
        if not isinstance(rows, slice):
            rows = np.asarray(rows)
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        dense = self.dense[:, rows] if isinstance(rows, slice) else self.dense.take(rows, axis=1)
        return replace(self, dense=dense, entries=self.entries.take(rows))

    def select(self, columns: Array) -> "CodedMatrix":
        """The given columns only, each at most once."""
        renumber = np.full(self.n_columns + 1, -1)
        renumber[columns] = np.arange(len(columns))
        dense_columns = renumber[self.dense_columns]
        return replace(
            self,
            n_columns=len(columns),
            dense=self.dense[dense_columns >= 0],
            dense_columns=dense_columns[dense_columns >= 0],
            sparse_columns=renumber[self.sparse_columns],
        )

    def combine(self, coefficients: Array) -> Array:
        """(k, p) coefficients times the transpose."""
        out = coefficients[:, self.dense_columns] @ self.dense
        padded = np.concatenate([coefficients, np.zeros((len(coefficients), 1))], axis=1)
        self.entries.add_combinations(padded[:, self.sparse_columns], out)
        return out

    def project(self, vectors: Array) -> Array:
        """(k, n) vectors times the matrix."""
        out = np.empty((len(vectors), self.n_columns + 1))
        out[:, self.sparse_columns] = self.entries.project(vectors)
        out[:, self.dense_columns] = vectors @ self.dense.T
        return out[:, :-1]

    def toarray(self) -> Array:
        """The dense matrix, in Fortran order."""
        require_dense(*self.shape)
        out = np.zeros((self.n_columns, len(self)))
        out[self.dense_columns] = self.dense
        self.entries.scatter(self.sparse_columns, out)
        return out.T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = inputs
            if left is self and np.ndim(right) in (1, 2):
                return np.transpose(_along_last(self.combine, np.transpose(right), self.n_columns))
            if right is self:
                return _along_last(self.project, left, len(self))
        return _on_dense(ufunc, method, inputs, options)


@dataclass(frozen=True, eq=False)
class _Transposed(NDArrayOperatorsMixin):
    T: CodedMatrix

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or name == "T":
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.T, dtype).T

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not options:
            left, right = inputs
            if left is self and np.ndim(right) in (1, 2):
                return np.transpose(_along_last(self.T.project, np.transpose(right), len(self.T)))
            if right is self:
                return _along_last(self.T.combine, left, self.T.n_columns)
        return _on_dense(ufunc, method, inputs, options)


#: A model matrix in either form.
Matrix = Array | CodedMatrix


def compact(matrix: Any) -> Matrix:
    """A dense or a SciPy matrix, with its mostly zero columns as entries if that pays."""
    n_rows, n_columns = matrix.shape
    if isinstance(matrix, CodedMatrix):
        return matrix
    if sparse.issparse(matrix):
        shares = np.bincount(matrix.indices, minlength=n_columns) / max(n_rows, 1)
    elif codes_pay(n_rows, n_columns):
        shares = (matrix[:: n_rows // _SAMPLE + 1] != 0).mean(axis=0)
    else:
        return matrix
    (few,), (many,) = np.nonzero(shares < _SPARSE_SHARE), np.nonzero(shares >= _SPARSE_SHARE)
    if not codes_pay(n_rows, len(few) - shares[few].sum()):
        return matrix.toarray(order="F") if sparse.issparse(matrix) else matrix
    if sparse.issparse(matrix):
        dense, rest = matrix[:, many].toarray(order="F").T, matrix[:, few]
    else:
        matrix = np.asarray(matrix)
        rows = [np.flatnonzero(matrix[:, j]) for j in few]
        data = np.concatenate([matrix[found, j] for found, j in zip(rows, few, strict=True)])
        arrays = data, np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        dense, rest = matrix.T[many], sparse.csc_array(arrays, shape=(n_rows, len(few))).tocsr()
    return CodedMatrix(n_columns, dense, many, Entries.of_sparse(rest), few)


def require_dense(n_rows: int, n_columns: int) -> None:
    """Raise unless the dummies, and one working copy of them, fit in memory."""
    require_memory(
        16.0 * n_rows * n_columns,
        f"Writing out the {n_rows:,} x {n_columns:,} model matrix, as this computation must,",
        "A factor with many levels takes little memory as a random term.",
    )


def _along_last(product: Any, vectors: Any, length: int) -> Array:
    vectors = np.asarray(vectors, dtype=float)
    if vectors.shape[-1] != length:
        raise ValueError(f"matmul: expected {length} entries, not {vectors.shape[-1]}")
    out = product(vectors.reshape(int(np.prod(vectors.shape[:-1])), length))
    return out.reshape(*vectors.shape[:-1], out.shape[1])


def _on_dense(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    dense = (np.asarray(a) if isinstance(a, CodedMatrix | _Transposed) else a for a in inputs)
    return getattr(ufunc, method)(*dense, **options)
