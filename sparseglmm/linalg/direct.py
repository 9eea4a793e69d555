"""What the general sparse factorisations share."""

from abc import abstractmethod

from scipy import sparse

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.solver import Solver
from sparseglmm.linalg.takahashi import FactorStructure


class DirectSolver(Solver):
    """A library's Cholesky factorisation in a fill-reducing order, with our selected inverse."""

    def __init__(self, pattern: Pattern, permutation: Array) -> None:
        super().__init__(pattern)
        self.structure = FactorStructure(pattern, permutation)
        self.is_costly = self.structure.cost > 30 * len(pattern.indices)

    def require_room(self) -> None:
        """Refuse a factor that cannot fit in memory."""
        require_memory(
            self.structure.n_bytes,
            f"The Cholesky factor for {self.pattern.size:,} random effects",
            "Treat a crossed factor as fixed, merge its levels or leave it out.",
        )

    @abstractmethod
    def lower_factor(self) -> sparse.csc_array:
        """L, with L L' the permuted matrix."""

    def selected_inverse(self) -> Array:
        return self.structure.selected_inverse(self.lower_factor())
