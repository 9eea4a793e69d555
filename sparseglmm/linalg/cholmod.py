"""CHOLMOD through scikit-sparse, whose releases 0.4 and 0.5 have different interfaces."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._threads import notice_new_libraries, serial_openmp
from sparseglmm._types import Array
from sparseglmm.linalg.direct import DirectSolver
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.takahashi import is_full


@cache
def load_cholmod() -> Any:
    """The scikit-sparse module, or None where it does not import."""
    try:
        from sksparse import cholmod
    except (ImportError, ValueError):  # ValueError: built against another NumPy
        return None
    notice_new_libraries()
    # CHOLMOD copies its factor on every call. Once glibc has freed one large block it keeps
    # smaller ones, where it would otherwise fetch fresh pages from the system each time.
    np.empty(31 << 20, np.uint8)
    return cholmod


class CholmodSolver(DirectSolver):
    """One symbolic analysis, then any number of numeric factorisations."""

    name = "cholmod"

    def __init__(self, pattern: Pattern, most_work: float = np.inf) -> None:
        self._library = load_cholmod()
        self._is_old = hasattr(self._library, "analyze")
        self._matrix = sparse.csc_matrix(pattern.lower(np.ones(len(pattern.indices))))
        # 64-bit indices, since the factor can outgrow 32 bits long before the matrix does.
        self._matrix.indptr, self._matrix.indices = pattern.indptr, pattern.indices
        # By default CHOLMOD also tries METIS, which is slow on crossed designs and gains little.
        order = "natural" if is_full(pattern) else "amd"
        if self._is_old:
            self._factor = self._library.analyze(self._matrix, ordering_method=order, use_long=True)
            permutation = self._factor.P()
        else:
            self._symbolic = self._library.CholeskyFactor(self._matrix, lower=True, order=order)
            permutation = self._symbolic.perm
        super().__init__(pattern, permutation, most_work)

    def factor(self, values: Array) -> bool:
        self._matrix.data = values
        try:
            with serial_openmp():
                if self._is_old:
                    self._factor.cholesky_inplace(self._matrix)
                else:
                    # Release 0.5.0 leaves a factor simplicial, and so slow to factorise again.
                    self._factor = self._symbolic.copy()
                    self._factor.factorize(self._matrix, ldl=False)
        except self._library.CholmodNotPositiveDefiniteError:
            return False
        except self._library.CholmodOutOfMemoryError as error:
            raise MemoryError("CHOLMOD could not hold its factor.") from error
        # A simplicial LDL' accepts an indefinite matrix silently, so the pivots are checked.
        self._logdet = np.log(self._factor.D()).sum() if self._is_old else self._factor.logdet()
        return bool(np.isfinite(self._logdet))

    def solve(self, rhs: Array) -> Array:
        solve = self._factor.solve_A if self._is_old else self._factor.solve
        return np.ascontiguousarray(solve(rhs.T).T)

    def logdet(self) -> float:
        return float(self._logdet)

    def lower_factor(self) -> sparse.csc_array:
        return self._factor.L() if self._is_old else self._factor.get_factor("LL", lower=True)
