"""The raw columns of a coded matrix: a constant, its dense columns centred, and its entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._coded import CodedMatrix
from sparseglmm._entries import Entries
from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.linalg.wide.gram import MOST_DENSE, require_square

#: How many multiply-adds of BLAS take the time of one that is scattered.
_DENSE_ADVANTAGE = 30


@dataclass(frozen=True, eq=False)
class RawColumns:
    """Some (k, n) dense columns, followed by sparse ones."""

    dense: Array
    entries: Entries

    @classmethod
    def of(cls, X: CodedMatrix, means: Array, varies: Array) -> "RawColumns":
        """The constant, those dense columns that `varies` marks less their means, and the rest."""
        dense = np.ones((1 + varies.sum(), len(X)))
        for out, j in zip(dense[1:], np.flatnonzero(varies), strict=True):
            np.subtract(X.dense[j], means[X.dense_columns[j]], out=out)
        return cls(dense, X.entries)

    @property
    def n_columns(self) -> int:
        """The number of columns."""
        return len(self.dense) + self.entries.n_columns

    def __len__(self) -> int:
        return len(self.entries)

    def take(self, rows: Array | slice) -> "RawColumns":
        """The given rows only."""
        return RawColumns(np.ascontiguousarray(self.dense[:, rows]), self.entries.take(rows))

    def combine(self, coefficients: Array, *, by_row: bool = False) -> Array:
        """(k, columns) coefficients times the transpose; in Fortran order if `by_row`."""
        of_dense, of_entries = np.split(coefficients, [len(self.dense)], axis=1)
        out = (self.dense.T @ of_dense.T).T if by_row else of_dense @ self.dense
        self.entries.add_combinations(of_entries, out)
        return out

    def project(self, vectors: Array) -> Array:
        """(k, n) vectors times the columns."""
        return np.hstack([vectors @ self.dense.T, self.entries.project(vectors)])

    def gram(self, weights: Array) -> Any:
        """The weighted cross-products; a sparse array if there are many columns."""
        strip, width = self.project(self.dense * weights), len(self.dense)
        within = _gram(self.entries, weights)
        blocks = [[strip[:, :width], strip[:, width:]], [strip[:, width:].T, within]]
        return (
            sparse.block_array(blocks, format="csr")
            if sparse.issparse(within)
            else np.block(blocks)
        )

    def totals(self, codes: Array, factors: Array, n_groups: int) -> "RawColumns":
        """A row for each group: the sum of the rows with its code, times their factors."""
        codes, factors = np.atleast_2d(codes), np.atleast_2d(factors)
        order, starts = sort_by_key(codes.ravel(), n_groups)
        rows = order % len(self) if len(codes) > 1 else order
        dense = dense_totals(self.dense, codes, factors, n_groups)
        return RawColumns(dense, self.entries.totals(rows, starts, factors.ravel()[order]))

    def toarray(self) -> Array:
        """All the columns, (columns, n)."""
        out = np.zeros((self.n_columns, len(self)))
        out[: len(self.dense)] = self.dense
        self.entries.scatter(np.arange(len(self.dense), self.n_columns), out)
        return out


def dense_totals(columns: Array, codes: Array, factors: Array, n_groups: int) -> Array:
    """(k, groups) sums of (k, n) columns, as in `RawColumns.totals`."""
    out = np.zeros((len(columns), n_groups))
    for some_codes, some_factors in zip(np.atleast_2d(codes), np.atleast_2d(factors), strict=True):
        some_codes = np.ascontiguousarray(some_codes, dtype=np.uint32)
        for total, column in zip(out, columns, strict=True):
            _add_by_code(some_codes, some_factors, column, total)
    return out


@kernel
def _add_by_code(codes: Array, factors: Array, column: Array, out: Array) -> None:
    for i in range(len(codes)):
        out[codes[i]] += factors[i] * column[i]


def _gram(entries: Entries, weights: Array) -> Any:
    size, lengths = entries.n_columns, np.diff(entries.indptr).astype(float)
    work = lengths @ lengths
    if _DENSE_ADVANTAGE * work > 4 * len(entries) * size**2 and len(entries) * size < 2**24:
        columns = np.zeros((size, len(entries)))
        entries.scatter(np.arange(size), columns)
        return (columns * weights) @ columns.T
    if size > MOST_DENSE and work < size**2:
        return entries.sparse_gram(weights)
    require_square(size, 4)
    full = entries.gram(weights)
    return (
        sparse.csr_array(full)
        if size > MOST_DENSE and 8 * np.count_nonzero(full) < size**2
        else full
    )
