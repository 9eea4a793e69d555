"""A tall model matrix whose columns stay in the user's frame until the fit is over.

A fit works on a whitened copy of X, and its result keeps X itself. Making the second only once
the first is gone halves what the columns add to the peak of memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparseglmm._types import Array

#: A matrix with fewer entries is not worth the wait.
FEWEST_ENTRIES = 2**24


class LentMatrix:
    """An (n, p) matrix of separate columns of any numeric type. Indexing writes out a piece."""

    def __init__(self, columns: Sequence[Array]) -> None:
        self._columns = list(columns)
        self.shape = len(columns[0]), len(columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Array | slice) -> Array:
        """The given rows, in Fortran order."""
        return np.array([column[rows] for column in self._columns], dtype=float).T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[:], dtype)

    def mean(self, axis: int) -> Array:
        """The column means."""
        assert axis == 0
        return np.array([np.ascontiguousarray(column, float).mean() for column in self._columns])

    def written_out(self) -> Array:
        """The whole matrix, after which nothing here depends on the user's frame."""
        matrix = self[:]
        self._columns = list(matrix.T)
        return matrix
