"""The interface of a solver for symmetric positive definite matrices of one pattern."""

from abc import ABC, abstractmethod

from sparseglmm._types import Array
from sparseglmm.linalg.pattern import Pattern


class Solver(ABC):
    """Analyses a pattern once, then factors any number of matrices that have it."""

    name: str
    #: True if a factorisation costs much more than a solve, so that an old one is worth reusing.
    is_costly = False

    #: The standard error of `logdet`, for a solver that estimates it.
    logdet_error = 0.0
    #: The number of random vectors behind such an estimate.
    n_probes = 0

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def draw_probes(self, seed: int) -> None:  # noqa: B027
        """Switch to other random vectors, if there are any; a new solver has those of seed 0."""

    @abstractmethod
    def factor(self, values: Array) -> bool:
        """Factor the matrix, which may overwrite `values`; False if not positive definite."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Solve for one vector, or for each row of a (k, size) array."""

    @abstractmethod
    def logdet(self) -> float:
        """The log-determinant."""

    @abstractmethod
    def selected_inverse(self) -> Array:
        """The entries of the inverse that lie on the pattern."""
