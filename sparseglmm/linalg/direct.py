"""What the general sparse factorisations share."""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.solver import Solver
from sparseglmm.linalg.takahashi import FactorStructure


def require_room(n_effects: int, n_bytes: float) -> None:
    """Refuse a factor that cannot fit in memory."""
    require_memory(
        n_bytes,
        f"The Cholesky factor for {n_effects:,} random effects",
        'Use solver="krylov", which needs no factor.',
    )


class DirectSolver(Solver):
    """A Cholesky factorisation in a fill-reducing order, with our selected inverse."""

    def __init__(self, pattern: Pattern, permutation: Array, most_work: float = np.inf) -> None:
        super().__init__(pattern)
        self.permutation = np.array(permutation, np.int64)
        self.structure = FactorStructure(pattern, permutation, most_work)
        self.is_costly = self.structure.cost > 30 * len(pattern.indices)

    @abstractmethod
    def lower_factor(self) -> sparse.csc_array:
        """L, with L L' the permuted matrix."""

    def stored_factor(self) -> Array:
        """A copy of L in the structure's layout."""
        return self.structure.layout.store(self.lower_factor())

    def selected_inverse(self) -> Array:
        return self.structure.layout.invert(self.stored_factor())
