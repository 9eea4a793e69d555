"""The whitened columns of some rows, as an operator that is dense or keeps factors as codes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._coded import CodedMatrix, Matrix, compact, require_dense
from sparseglmm._entries import Entries
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.linalg.whitening import Whitening
from sparseglmm.linalg.wide.gram import Basis, Gram, Symmetric
from sparseglmm.linalg.wide.raw import RawColumns, dense_totals

#: Whitening after the sums multiplies their rounding by the square of a factor up to this.
_MOST_CANCELLATION = 3e4


@dataclass(frozen=True, eq=False)
class DenseDesign:
    """Whitened columns that are written out, (rank, n)."""

    columns: Array
    is_coded = False

    @property
    def rank(self) -> int:
        """The number of columns."""
        return len(self.columns)

    @property
    def raw(self) -> RawColumns:
        """The columns whose cross-products `of_raw` takes."""
        nothing = np.zeros((self.columns.shape[1], 0), np.uint16)
        return RawColumns(self.columns, Entries.of_codes(nothing, None, 0))

    @property
    def basis(self) -> Basis:
        """The whitened columns as combinations of the raw ones."""
        return Basis(np.eye(self.rank))

    def of_raw(self, gram: Any) -> Symmetric:
        """A sum of products of the raw columns, as one of the whitened columns."""
        return gram.toarray() if sparse.issparse(gram) else gram

    def take(self, rows: Array | slice) -> "DenseDesign":
        """The given rows only."""
        return DenseDesign(self.columns[:, rows])

    def combine(self, coefficients: Array) -> Array:
        """(k, n) from (k, rank) coefficients, or (n,) from (rank,)."""
        return coefficients @ self.columns

    def project(self, vectors: Array) -> Array:
        """(k, rank) products with (k, n) vectors, or (rank,) with (n,)."""
        return vectors @ self.columns.T

    def gram(self, weights: Array | None = None) -> Symmetric:
        """X' diag(weights) X. `Problem.sum` or `np.asarray` makes an array of it."""
        return (self.columns if weights is None else self.columns * weights) @ self.columns.T

    def totals(self, codes: Array, factors: Array, n_groups: int) -> "DenseDesign":
        """A row for each group: the sum of the rows that have its code, each times its factor.

        Codes and factors are (n,), or (s, n) if each row enters s groups.
        """
        out = dense_totals(self.columns, codes, factors, n_groups)
        return DenseDesign(out)

    def quadratic_forms(self, matrix: Array) -> Array:
        """x' matrix x for each row x, with a symmetric (rank, rank) matrix."""
        return np.einsum("kn,kn->n", matrix @ self.columns, self.columns)


@dataclass(frozen=True, eq=False)
class CodedDesign:
    """The same operations on the raw columns, with the whitening applied to their results."""

    raw: RawColumns
    basis: Basis
    is_coded = True

    @property
    def rank(self) -> int:
        return self.basis.rank

    @property
    def columns(self) -> Array:
        """The whitened columns written out, which the codes are there to avoid."""
        require_dense(len(self.raw), self.rank)
        out = np.empty((self.rank, len(self.raw)))
        for rows in row_chunks(len(self.raw), max(2**20 // self.raw.n_columns, 1)):
            out[:, rows] = self.basis.to_white(self.raw.take(rows).toarray().T).T
        return out

    def of_raw(self, gram: Any) -> Symmetric:
        return Gram(gram, self.basis)

    def take(self, rows: Array | slice) -> "CodedDesign":
        return CodedDesign(self.raw.take(rows), self.basis)

    def combine(self, coefficients: Array) -> Array:
        out = self.raw.combine(self.basis.to_raw(np.atleast_2d(coefficients)))
        return out if coefficients.ndim > 1 else out[0]

    def project(self, vectors: Array) -> Array:
        out = self.basis.to_white(self.raw.project(np.atleast_2d(vectors)))
        return out if vectors.ndim > 1 else out[0]

    def gram(self, weights: Array | None = None) -> Symmetric:
        return self.of_raw(self.raw.gram(np.ones(len(self.raw)) if weights is None else weights))

    def totals(self, codes: Array, factors: Array, n_groups: int) -> "CodedDesign":
        return CodedDesign(self.raw.totals(codes, factors, n_groups), self.basis)

    def quadratic_forms(self, matrix: Array) -> Array:
        raw, width = self.basis.to_raw(self.basis.to_raw(matrix).T), len(self.raw.dense)
        pulled = self.raw.combine(np.hstack([raw[:width, :width], 2 * raw[:width, width:]]))
        within = self.raw.entries.quadratic_forms(raw[width:, width:])
        return np.einsum("kn,kn->n", pulled, self.raw.dense) + within


Design = DenseDesign | CodedDesign


class Whitened:
    """X T, from which parts take their rows. It copies nothing that is already coded."""

    def __init__(self, X: Matrix, whitening: Whitening) -> None:
        self._X, self._whitening = compact(X), whitening

    @property
    def is_coded(self) -> bool:
        """Whether its rows keep factors as codes."""
        return isinstance(self._X, CodedMatrix) and self._coding is not None

    def take(self, rows: Array | slice = slice(None)) -> Design:
        """The given rows, coded where that is possible and accurate."""
        X, whitening = self._X, self._whitening
        if not isinstance(X, CodedMatrix) or self._coding is None:
            return DenseDesign(whitening.apply(X, rows))
        varies, basis = self._coding
        return CodedDesign(RawColumns.of(X.of_rows(rows), whitening.means, varies), basis)

    @cached_property
    def _coding(self) -> tuple[Array, Basis] | None:
        """Which dense columns are not constant, and the basis; None if it would cancel badly."""
        X, whitening = self._X, self._whitening
        assert isinstance(X, CodedMatrix)
        means, present = whitening.means, X.sparse_columns >= 0
        pairs = zip(X.dense, means[X.dense_columns], strict=True)
        varies = np.array([(column != mean).any() for column, mean in pairs], dtype=bool)
        dense, coded = X.dense_columns[varies], X.sparse_columns[present]
        # The constant takes up the dense columns' means, or takes the other columns' means away.
        levels = means.copy()
        levels[coded] = 0.0
        levels -= whitening.centred * means
        n_raw = 1 + len(dense) + len(present)
        places = np.r_[1 : 1 + len(dense), 1 + len(dense) + np.flatnonzero(present)]
        (shifted,) = np.nonzero(levels)
        data = np.r_[levels[shifted], np.ones(len(places))]
        where = np.r_[np.zeros(len(shifted), int), places], np.r_[shifted, dense, coded]
        lift = sparse.csr_array((data, where), shape=(n_raw, X.n_columns))

        n_full = whitening.rank - whitening.n_short
        full, short = lift @ whitening.transform[:, :n_full], None
        if whitening.n_short:
            short = sparse.csc_array(lift @ sparse.csc_array(whitening.transform[:, n_full:]))
        sizes = np.ones(n_raw)
        sizes[places] = np.r_[whitening.spreads[dense], whitening.sizes[coded]]
        if (np.abs(full) * sizes[:, None]).max(initial=0.0) > _MOST_CANCELLATION:
            return None
        return varies, Basis(full, short)
