"""SciPy's SuperLU in symmetric mode, for installations without CHOLMOD."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from sparseglmm._types import Array
from sparseglmm.linalg.direct import DirectSolver
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.takahashi import is_full

_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class SuperLUSolver(DirectSolver):
    """LU without pivoting, which for a positive definite matrix is L D L'."""

    name = "superlu"

    def __init__(self, pattern: Pattern, most_work: float = np.inf) -> None:
        super().__init__(pattern, _minimum_degree_order(pattern), most_work)
        self._permutation = self.permutation
        numbered = pattern.symmetric(np.arange(1.0, len(pattern.indices) + 1))
        self._matrix = sparse.csc_array(numbered[self._permutation][:, self._permutation])
        self._matrix.sort_indices()
        self._matrix.indptr = self._matrix.indptr.astype(np.intc)
        self._matrix.indices = self._matrix.indices.astype(np.intc)
        self._source = self._matrix.data.astype(np.int64) - 1

    def factor(self, values: Array) -> bool:
        self._matrix.data = values[self._source]
        try:
            self._lu = splu(self._matrix, permc_spec="NATURAL", **_SYMMETRIC)
        except RuntimeError:  # exactly singular
            return False
        self._pivots = self._lu.U.diagonal()
        unpivoted = np.array_equal(self._lu.perm_r, np.arange(self.pattern.size))
        return bool(unpivoted and np.all((self._pivots > 0) & (self._pivots < np.inf)))

    def solve(self, rhs: Array) -> Array:
        solution = np.empty(rhs.shape)
        solution[..., self._permutation] = self._lu.solve(rhs[..., self._permutation].T).T
        return solution

    def logdet(self) -> float:
        return float(np.log(self._pivots).sum())

    def lower_factor(self) -> sparse.csc_array:
        unit = self._lu.L
        values = unit.data * np.repeat(np.sqrt(self._pivots), np.diff(unit.indptr))
        return sparse.csc_array((values, unit.indices, unit.indptr), shape=unit.shape)


def _minimum_degree_order(pattern: Pattern) -> Array:
    """SciPy gives the ordering only with a factor, so ask for one that drops every entry."""
    if is_full(pattern):
        return np.arange(pattern.size)
    values = np.full(len(pattern.indices), 1e-12)
    values[pattern.diagonal] = 1.0
    matrix = pattern.symmetric(values)
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc)
    dropped = spilu(matrix, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC)
    return np.argsort(dropped.perm_c)
