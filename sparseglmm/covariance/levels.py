"""Correlation between the levels of a factor, given by a sparse precision matrix."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from sparseglmm._types import Array


class LevelPrecision(ABC):
    """The precision Q(rho) of the levels; the term's effects have covariance inv(Q) kron G."""

    #: The fixed pattern of Q's lower triangle, diagonal included, without duplicates.
    rows: Array
    columns: Array
    #: The number of unconstrained parameters rho.
    n_parameters: int = 0
    #: The diagonal of inv(Q); None if it is all ones.
    variances: Array | None = None
    #: If the levels are locations, which parts of their labels are coordinates.
    axes: tuple[bool, ...] = ()
    #: If the named parameter is a distance and no correlation, the least and most that it can be.
    range_limits: tuple[float, float] | None = None
    #: Whether the levels may all be one draw, so that the information between rho and the
    #: coefficients, which is zero on average, does not average out.
    is_field: bool = False

    @property
    def typical_variance(self) -> float:
        """The mean of the diagonal of inv(Q)."""
        return 1.0 if self.variances is None else float(self.variances.mean())

    def variances_at(self, rho: Array) -> Array | None:
        """`variances`, for a precision in which they depend on rho."""
        return self.variances

    @abstractmethod
    def values(self, rho: Array) -> Array:
        """Q on its pattern."""

    @abstractmethod
    def logdet(self, rho: Array) -> float:
        """log det Q."""

    def derivatives(self, rho: Array) -> tuple[Array, Array]:
        """The derivatives in rho of the values, (k, entries), and of the log-determinant, (k,)."""
        return np.zeros((0, len(self.rows))), np.zeros(0)

    def covariance_times(self, rho: Array, vectors: Array) -> tuple[Array, list[Array]]:
        """inv(Q) times the columns of a (levels, k) array, and its derivatives in rho."""
        from scipy.sparse.linalg import cg

        def symmetric(values: Array) -> sparse.csr_array:
            halved = np.where(self.rows == self.columns, 0.5, 1.0) * values
            lower = sparse.csr_array((halved, (self.rows, self.columns)), (len(vectors),) * 2)
            return sparse.csr_array(lower + lower.T)

        # Iteration needs no factor, which for a large pedigree may not be affordable.
        def solve(columns: Array) -> Array:
            solutions = [cg(matrix, b, rtol=1e-10, maxiter=300, M=jacobi)[0] for b in columns.T]
            return np.column_stack(solutions)

        matrix = symmetric(self.values(rho))
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        solved = solve(vectors)
        return solved, [-solve(symmetric(slope) @ solved) for slope in self.derivatives(rho)[0]]

    def interpolation(
        self, rho: Array, peers: Array, coordinates: Array
    ) -> tuple[sparse.csr_array, Array]:
        """With `axes`: the (m, levels) weights that predict the effects at new locations.

        Also the share of their variance that is left. `peers` has a level of each one's group.
        """
        raise NotImplementedError

    def is_far_reaching(self, rho: Array) -> bool:
        """Whether the levels are so alike that they amount to only a few independent effects."""
        return False

    def named_parameters(self, rho: Array) -> dict[str, tuple[float, Array]]:
        """Parameters to report, such as a correlation: the value and its gradient in rho."""
        return {}

    def correlations(self, rho: Array) -> list[float]:
        """The sampling coordinates of rho, each of which ranges over (-1, 1)."""
        return []

    def from_coordinates(self, correlations: Array) -> Array:
        """The inverse of `correlations`."""
        return np.zeros(0)

    def start(self) -> Array:
        """Where the search for rho begins."""
        return np.zeros(self.n_parameters)

    def start_from(self, scores: Array) -> Array:
        """As `start`, given the score totals of a fit without random terms, (levels, dim)."""
        return self.start()

    def boundary_curvature(self, rho: Array, gradient: Array) -> Array:
        """The curvature in rho that average information misses, given the gradient in rho."""
        return np.zeros((self.n_parameters, self.n_parameters))


class KnownPrecision(LevelPrecision):
    """A precision matrix with no parameter, from its lower triangle."""

    def __init__(self, lower: sparse.coo_array, logdet: float, variances: Array) -> None:
        self.rows, self.columns = lower.row.astype(np.int64), lower.col.astype(np.int64)
        self._values, self._logdet, self.variances = lower.data, logdet, variances

    def values(self, rho: Array) -> Array:
        return self._values

    def logdet(self, rho: Array) -> float:
        return self._logdet
