"""The covariance G = Lambda Lambda' of the d effects of one level.

The parameters theta are unconstrained, and a zero variance is an ordinary point.
"""

from abc import ABC, abstractmethod

import numpy as np

from sparseglmm._types import Array


class Structure(ABC):
    """A map from theta to the factor Lambda."""

    dim: int
    n_parameters: int

    @abstractmethod
    def factor(self, theta: Array) -> Array:
        """Lambda, (d, d)."""

    @abstractmethod
    def derivatives(self, theta: Array) -> Array:
        """d Lambda / d theta, (k, d, d)."""

    @abstractmethod
    def start(self, deviations: Array) -> Array:
        """theta for independent effects with about these standard deviations."""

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

    def covariance(self, theta: Array, scaling: Array) -> tuple[Array, Array]:
        """G on the user's scale, and its derivatives in theta, (k, d, d)."""
        factor = scaling @ self.factor(theta)
        half = scaling @ self.derivatives(theta) @ factor.T
        return factor @ factor.T, half + half.transpose(0, 2, 1)


class _FreeEntries(Structure):
    """theta lists some entries of Lambda; the others are zero."""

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

    def vanishing(self) -> Array:
        return np.ones(self.n_parameters, dtype=bool)

    def scaling(self, moments: Array) -> Array:
        squares = np.diag(moments)
        return np.diag(1 / np.sqrt(np.where(squares > 0, squares, 1.0)))


class Independent(_FreeEntries):
    """Uncorrelated effects, each with its own variance."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, np.arange(dim), np.arange(dim))


class Unstructured(_FreeEntries):
    """Any covariance matrix, by its Cholesky factor."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, *np.tril_indices(dim))

    def scaling(self, moments: Array) -> Array:
        scale = super().scaling(moments)
        # The ridge keeps T finite when columns are collinear.
        lower = np.linalg.cholesky(scale @ moments @ scale + 1e-13 * np.eye(self.dim))
        return scale @ np.linalg.inv(lower).T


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
