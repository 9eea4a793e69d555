"""Roots of a coded matrix's cross-products, in which collinear columns are exactly so."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._coded import CodedMatrix
from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.linalg.wide.gram import require_square
from sparseglmm.linalg.wide.raw import RawColumns

#: A smaller eigenvalue of the scaled cross-products has lost too many digits to be used.
_SMALLEST = 1e-8
#: In its direction the rows must then vanish to this share of their size.
_VANISHES = 1e-9
#: Columns that never share a row are whitened one by one, if there are this many.
FEWEST_SEPARATE = 100
_CHUNK = 65_536


class Separated(NamedTuple):
    """Columns E that never share a row, and what the other columns O add to them."""

    separate: Array
    #: The root mean square of each of E.
    scales: Array
    others: Array
    #: (E, O): the regression of O on E.
    slopes: Array
    #: R with R'R the mean cross-products of its residuals.
    root: Array


def column_means(X: CodedMatrix) -> Array:
    """The mean of each column."""
    means = X.project(np.ones((1, len(X))))[0] / len(X)
    means[X.dense_columns] = X.dense.mean(axis=1)
    return means


class Moments:
    """The mean cross-products of the raw columns."""

    def __init__(self, X: CodedMatrix, means: Array) -> None:
        self._X, self._means = X, means
        self._width = width = 1 + len(X.dense)
        total: Any = sum(self._map(lambda raw: raw.gram(np.ones(len(raw)))))
        self._gram = total / len(X)
        present = X.sparse_columns >= 0
        #: The raw column of each column.
        self._places = np.empty(X.n_columns, np.intp)
        self._places[X.dense_columns] = np.arange(1, width)
        self._places[X.sparse_columns[present]] = width + np.flatnonzero(present)
        self._squares = self._gram.diagonal()
        self._is_dense = self._places < width
        variances = self._squares[self._places] - np.where(self._is_dense, 0.0, means**2)
        #: The standard deviation of each column.
        self.spreads = np.sqrt(np.maximum(variances, 0.0))

    def centred_root(self) -> Array | None:
        """R with R'R the covariance of the columns; None if that needs the rows themselves."""
        require_square(len(self._places), 8)
        found = self._residual_root(np.zeros(1, np.intp), self._places)
        return None if found is None else found[1]

    def separated(self) -> Separated | None:
        """The widest factor's columns and the others; None if there is no such factor."""
        separate = self._separate_columns()
        if len(separate) < FEWEST_SEPARATE:
            return None
        others = np.setdiff1d(np.arange(len(self._places)), separate)
        found = self._residual_root(self._places[separate], np.r_[0, self._places[others]])
        if found is None:
            return None
        levels = np.where(self._is_dense, self._means, 0.0)[others]
        slopes, root = (matrix[:, 1:] + matrix[:, :1] * levels for matrix in found)
        return Separated(
            separate, np.sqrt(self._squares[self._places[separate]]), others, slopes, root
        )

    def _separate_columns(self) -> Array:
        (coded,) = np.nonzero(~self._is_dense & (self._squares[self._places] > 0))
        if len(coded) < FEWEST_SEPARATE:
            return coded[:0]
        places = self._places[coded]
        links = sparse.csr_array(self._gram)[places][:, places]
        is_free, is_chosen = np.ones(len(coded), bool), np.zeros(len(coded), bool)
        for j in np.argsort(np.diff(links.indptr), kind="stable"):
            if is_free[j]:
                is_chosen[j] = True
                is_free[links.indices[links.indptr[j] : links.indptr[j + 1]]] = False
        return coded[is_chosen]

    def _residual_root(self, given: Array, places: Array) -> tuple[Array, Array] | None:
        """The slopes of some raw columns on orthogonal ones, and the root for the residuals."""
        columns = self._gram[:, places]
        columns = columns.toarray() if sparse.issparse(columns) else columns
        slopes = columns[given] / self._squares[given, None]
        (varies,) = np.nonzero(self._squares[places])
        sizes = np.sqrt(self._squares[places[varies]])
        residual = (columns[places] - columns[given].T @ slopes)[np.ix_(varies, varies)]
        values, vectors = np.linalg.eigh(residual / np.outer(sizes, sizes))
        is_null = values < _SMALLEST
        if is_null.any():
            # One mixture of the directions vanishes in every row only if each of them does.
            mixture = np.random.default_rng(0).uniform(1, 2, is_null.sum())
            weights = np.zeros((1, len(self._squares)))
            weights[0, places[varies]] = vectors[:, is_null] @ mixture / sizes
            weights[0, given] = -slopes @ weights[0, places]
            squares = sum(self._map(lambda raw: (raw.combine(weights) ** 2).sum()))
            if not squares < len(self._X) * _VANISHES**2 * len(mixture):
                return None
        root = np.zeros((len(values) - is_null.sum(), len(places)))
        root[:, varies] = (vectors[:, ~is_null] * np.sqrt(values[~is_null])).T * sizes
        # What is left of a column that the given ones span is rounding, and must not look new.
        root[:, np.linalg.norm(root, axis=0) < _VANISHES * np.sqrt(self._squares[places])] = 0.0
        return slopes, root

    def _map(self, function: Callable[[RawColumns], Any]) -> list[Any]:
        X, every = self._X, np.ones(len(self._X.dense), bool)
        return parallel_map(
            lambda rows: function(RawColumns.of(X.of_rows(rows), self._means, every)),
            row_chunks(len(X), max(_CHUNK, X.n_columns**2 // 16 if X.n_columns < 2048 else 2**18)),
        )
