"""Products with a whitened matrix whose original columns are mostly dummies.

Whitening fills the zeros in, so the products go through the original columns instead.
"""

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.linalg.whitening import Whitening

#: A column with a smaller share of entries is faster in sparse form.
_SPARSE_SHARE = 0.15
#: With fewer sparse columns than this, the extra steps cost more than they save.
_FEWEST_COLUMNS = 16


class MostlyZero:
    """The matrix `whitening.apply(X, rows)`, from `columns`, the transpose of X[rows]."""

    def __init__(self, whitening: Whitening, columns: Array, is_sparse: Array) -> None:
        means, transform = whitening.means, whitening.transform
        self._dense = columns[~is_sparse] - means[~is_sparse, None]
        self._sparse = sparse.csr_array(columns[is_sparse])
        self._of_dense, self._of_sparse = transform[~is_sparse], transform[is_sparse]
        self._level = -means[is_sparse] @ self._of_sparse
        if not whitening.centred:
            self._level += means @ transform

    def combine(self, weights: Array) -> Array:
        """(k, rank) weights times the matrix."""
        out = (weights @ self._of_dense.T) @ self._dense + (weights @ self._level)[:, None]
        for target, sparse_weights in zip(out, weights @ self._of_sparse.T):
            target += sparse_weights @ self._sparse
        return out

    def project(self, vectors: Array) -> Array:
        """(k, rows) vectors times the transpose of the matrix."""
        out = (vectors @ self._dense.T) @ self._of_dense + np.outer(
            vectors.sum(axis=1), self._level
        )
        for target, vector in zip(out, vectors):
            target += (self._sparse @ vector) @ self._of_sparse
        return out


def mostly_zero(whitening: Whitening, X: Array, rows: Array | slice) -> MostlyZero | None:
    """The sparse form of some rows of X, if it is worth having."""
    if X.shape[1] < _FEWEST_COLUMNS:
        return None
    columns = X.T[:, rows] if isinstance(rows, slice) else X.T.take(rows, axis=1)
    is_sparse = np.count_nonzero(columns, axis=1) < _SPARSE_SHARE * columns.shape[1]
    return MostlyZero(whitening, columns, is_sparse) if is_sparse.sum() >= _FEWEST_COLUMNS else None
