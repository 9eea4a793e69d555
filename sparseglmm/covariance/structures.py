"""The covariance G = Lambda Lambda' of the d effects of one level.

The parameters theta are unconstrained, and a zero variance is an ordinary point.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from sparseglmm._types import Array


class Structure(ABC):
    """A map from theta to the factor Lambda."""

    dim: int
    n_parameters: int
    #: Whether G is a sum of its free variances and covariances, each times a known matrix.
    is_linear = False
    #: Whether G can be any covariance matrix.
    is_free = False
    #: Whether G can be any covariance matrix of its `rank`, and is reported by its `loadings`.
    has_loadings = False

    @property
    def rank(self) -> int:
        """The rank of G away from any boundary."""
        return self.dim

    @abstractmethod
    def factor(self, theta: Array) -> Array:
        """Lambda, (d, d)."""

    @abstractmethod
    def derivatives(self, theta: Array) -> Array:
        """d Lambda / d theta, (k, d, d)."""

    @abstractmethod
    def start(self, deviations: Array) -> Array:
        """theta for independent effects with about these standard deviations."""

    def start_from(self, deviations: Array, correlations: Array) -> Array:
        """As `start`, given also rough (d, d) correlations, which may not be positive definite."""
        return self.start(deviations)

    def is_singular(self, factor: Array) -> bool:
        """Whether estimated parameters give Lambda less than its usual rank."""
        return bool(self.n_parameters and np.linalg.matrix_rank(factor) < self.rank)

    def step_limits(self, theta: Array, deviations: Array) -> Array:
        """How far each parameter may move in one step, given typical standard deviations."""
        return np.full(self.n_parameters, np.abs(theta).max(initial=deviations.max()))

    def factor_curvature(self, theta: Array, gradient: Array) -> Array:
        """What a search should add to its metric because Lambda is not linear in theta."""
        return np.zeros((self.n_parameters, self.n_parameters))

    def vanishing(self) -> Array:
        """Which parameters make G singular when they are zero."""
        return np.zeros(self.n_parameters, dtype=bool)

    def scaling(self, moments: Array) -> Array:
        """A matrix T that standardises the design, z T, and keeps the structure.

        `moments` is the mean of z z'. Effects on the user's scale are T times the fitted ones.
        """
        return np.eye(self.dim)

    def named_parameters(self, theta: Array) -> dict[str, tuple[float, Array]]:
        """Parameters to report, such as a correlation: the value and its gradient in theta."""
        return {}

    def loadings(self, theta: Array, scaling: Array) -> Array:
        """A (d, rank) root of G on the user's scale, with zeros above its diagonal."""
        return triangular(scaling @ self.factor(theta)[:, : self.rank])

    def covariance(self, theta: Array, scaling: Array) -> tuple[Array, Array]:
        """G on the user's scale, and its derivatives in theta, (k, d, d)."""
        factor = scaling @ self.factor(theta)
        half = scaling @ self.derivatives(theta) @ factor.T
        return factor @ factor.T, half + half.transpose(0, 2, 1)

    def contains(self, other: "Structure") -> bool:
        """Whether this structure can take every value of another, on the same or more effects."""
        return other.n_parameters <= 1 or type(other) is type(self)

    # Sampling coordinates: standard deviations, and correlations that each range over (-1, 1).

    @property
    def n_deviations(self) -> int:
        """How many standard deviations are free."""
        return min(self.dim, self.n_parameters)

    def correlation_shapes(self, lkj: float) -> list[float]:
        """For each correlation c, the power of 1 - c^2 in the prior density of arctanh(c)."""
        return []

    def correlations(self, theta: Array, scaling: Array) -> list[float]:
        """The correlations at theta."""
        return []

    @abstractmethod
    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        """theta from standard deviations on the user's scale, and correlations."""

    def log_volume(self, theta: Array) -> float:
        """With `has_loadings`: the log of the volume of all rotations of these loadings."""
        return 0.0

    def mean_parameters(self, draws: Callable[[], Iterable[Array]]) -> Array | None:
        """theta at the mean of G over draws of theta; None if the mean coordinates give it."""
        return None


class FreeEntries(Structure):
    """theta lists some entries of Lambda; the others are zero."""

    is_linear = True

    def __init__(self, dim: int, rows: Array, columns: Array) -> None:
        self.dim, self.n_parameters = dim, len(rows)
        self._rows, self._columns = rows, columns
        self._basis = np.zeros((len(rows), dim, dim))
        self._basis[np.arange(len(rows)), rows, columns] = 1.0

    def factor(self, theta: Array) -> Array:
        factor = np.zeros((self.dim, self.dim))
        factor[self._rows, self._columns] = theta
        return factor

    def derivatives(self, theta: Array) -> Array:
        return self._basis

    def start(self, deviations: Array) -> Array:
        return np.diag(deviations)[self._rows, self._columns]

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        return deviations / scaling.diagonal()

    def vanishing(self) -> Array:
        return np.ones(self.n_parameters, dtype=bool)

    def scaling(self, moments: Array) -> Array:
        return _unit_scaling(moments)


class Independent(FreeEntries):
    """Uncorrelated effects, each with its own variance."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, np.arange(dim), np.arange(dim))

    def contains(self, other: Structure) -> bool:
        return other.dim == 1 or super().contains(other)


class Unstructured(FreeEntries):
    """Any covariance matrix, by its Cholesky factor. Its coordinates are partial correlations."""

    is_free = True

    def __init__(self, dim: int) -> None:
        super().__init__(dim, *np.tril_indices(dim))
        self._pairs = np.tril_indices(dim, -1)

    def scaling(self, moments: Array) -> Array:
        return whitening(moments)

    def contains(self, other: Structure) -> bool:
        return True

    def correlation_shapes(self, lkj: float) -> list[float]:
        return list(lkj + 0.5 * (self.dim - 2 - self._pairs[1]))

    def correlations(self, theta: Array, scaling: Array) -> list[float]:
        lower = triangular(scaling @ self.factor(theta))
        remaining = np.sqrt(np.cumsum(lower[:, ::-1] ** 2, axis=1))[:, ::-1]
        return list(np.nan_to_num(lower[self._pairs] / remaining[self._pairs]))

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        if self.dim == 1:
            return super().from_coordinates(deviations, correlations, scaling)
        partial = np.eye(self.dim)
        partial[self._pairs] = correlations
        root = partial * deviations[:, None]
        root[:, 1:] *= np.sqrt(np.cumprod(1 - partial**2, axis=1))[:, :-1]
        return triangular(np.linalg.solve(scaling, root))[self._rows, self._columns]

    def mean_parameters(self, draws: Callable[[], Iterable[Array]]) -> Array | None:
        if self.dim == 1:
            return None
        roots = [self.factor(theta) for theta in draws()]
        return triangular(np.hstack(roots) / np.sqrt(len(roots)))[self._rows, self._columns]


def _unit_scaling(moments: Array) -> Array:
    squares = np.diag(moments)
    return np.diag(1 / np.sqrt(np.where(squares > 0, squares, 1.0)))


def whitening(moments: Array) -> Array:
    """A matrix T that makes the columns of z T orthonormal."""
    scale = _unit_scaling(moments)
    # The ridge keeps T finite when columns are collinear.
    lower = np.linalg.cholesky(scale @ moments @ scale + 1e-13 * np.eye(len(scale)))
    return scale @ np.linalg.inv(lower).T


def triangular(root: Array) -> Array:
    """The Cholesky factor of root root', which may be singular."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.copysign(1.0, upper.diagonal())


class Fixed(Structure):
    """A covariance matrix that is given, not estimated."""

    n_parameters = 0

    def __init__(self, covariance: Array) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.dim = len(covariance)
        self._factor = vectors * np.sqrt(np.maximum(values, 0.0))

    def factor(self, theta: Array) -> Array:
        return self._factor

    def derivatives(self, theta: Array) -> Array:
        return np.zeros((0, self.dim, self.dim))

    def start(self, deviations: Array) -> Array:
        return np.zeros(0)

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        return np.zeros(0)
