"""Correlation between the levels of a factor, given by a sparse precision matrix."""

from abc import ABC, abstractmethod

import numpy as np

from sparseglmm._types import Array


class LevelPrecision(ABC):
    """The precision Q(rho) of the levels; the term's effects have covariance inv(Q) kron G."""

    #: The fixed pattern of Q's lower triangle, diagonal included, without duplicates.
    rows: Array
    columns: Array
    #: The number of unconstrained parameters rho.
    n_parameters: int = 0

    @abstractmethod
    def values(self, rho: Array) -> Array:
        """Q on its pattern."""

    @abstractmethod
    def logdet(self, rho: Array) -> float:
        """log det Q."""

    def derivatives(self, rho: Array) -> tuple[Array, Array]:
        """The derivatives in rho of the values, (k, entries), and of the log-determinant, (k,)."""
        return np.zeros((0, len(self.rows))), np.zeros(0)

    def named_parameters(self, rho: Array) -> dict[str, tuple[float, Array]]:
        """Parameters to report, such as a correlation: the value and its gradient in rho."""
        return {}

    def start(self) -> Array:
        """Where the search for rho begins."""
        return np.zeros(self.n_parameters)
