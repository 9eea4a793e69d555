"""Structures in which one correlation links all the effects of a level.

G = D C D. theta holds the common standard deviation in D, or the square roots of d separate ones,
and then an angle. The angle zero makes the correlation 1.
"""

import math
from abc import abstractmethod

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.structures import Structure

#: Keeps a scoring step finite when zero variances leave the angle undetermined.
_RIDGE = 1e-3


class Patterned(Structure):
    """A correlation matrix with one parameter, and equal or unequal variances."""

    name: str

    def __init__(self, dim: int, *, equal_variances: bool) -> None:
        self.dim = dim
        #: Takes the standard deviations in theta to those of the effects.
        self._sharing = np.ones((1, dim)) if equal_variances else np.eye(dim)
        self.n_parameters = len(self._sharing) + 1
        # A negative deviation among several would flip its correlations, so those are squares.
        self._power = 1 if equal_variances else 2

    @abstractmethod
    def _root(self, angle: float) -> tuple[Array, Array]:
        """A root of C, and its derivative in the angle."""

    @abstractmethod
    def _lowest(self) -> float:
        """The correlation at the angle pi."""

    def position(self, theta: Array) -> float:
        """Where the correlation lies in its range, from -1 to 1."""
        return math.cos(theta[-1])

    def parameters_at(self, deviations: Array, position: float) -> Array:
        """theta from the standard deviations in it and a `position`."""
        return np.append(deviations ** (1 / self._power), math.acos(position))

    @property
    def n_deviations(self) -> int:
        return self.n_parameters - 1

    def correlation_shapes(self, lkj: float) -> list[float]:
        return [1.0]

    def correlations(self, theta: Array, scaling: Array) -> list[float]:
        return [self.position(theta)]

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        return self.parameters_at(deviations, correlations[0])

    def factor(self, theta: Array) -> Array:
        return (theta[:-1] ** self._power @ self._sharing)[:, None] * self._root(theta[-1])[0]

    def derivatives(self, theta: Array) -> Array:
        root, slope = self._root(theta[-1])
        by_angle = (theta[:-1] ** self._power @ self._sharing)[:, None] * slope
        growth = self._power * theta[:-1, None] ** (self._power - 1) * self._sharing
        return np.concatenate([growth[:, :, None] * root, by_angle[None]])

    def start(self, deviations: Array) -> Array:
        return self.parameters_at(self._sharing @ deviations / self._sharing.sum(axis=1), 0.3)

    def step_limits(self, theta: Array, deviations: Array) -> Array:
        largest = np.abs(theta[:-1]).max(initial=deviations.max() ** (1 / self._power))
        return np.append(np.full(len(theta) - 1, largest / self._power), 0.6)

    def factor_curvature(self, theta: Array, gradient: Array) -> Array:
        slopes = np.divide(gradient, theta, out=np.zeros(len(theta)), where=theta != 0)
        bends = np.append((1 - self._power) * slopes[:-1], _RIDGE)
        return np.diag(np.maximum(bends, 0.0))

    def vanishing(self) -> Array:
        return np.ones(self.n_parameters, dtype=bool)

    def named_parameters(self, theta: Array) -> dict[str, tuple[float, Array]]:
        reach, gradient = 0.5 * (1 - self._lowest()), np.zeros(len(theta))
        if 1 - abs(self.position(theta)) > 1e-8:
            gradient[-1] = -reach * math.sin(theta[-1])
        return {self.name: (1 - reach * (1 - self.position(theta)), gradient)}


class AutoregressiveEffects(Patterned):
    """Effects i and j have correlation r ** |i - j|."""

    name = "ar1"

    def _lowest(self) -> float:
        return -1.0

    def _root(self, angle: float) -> tuple[Array, Array]:
        cosine, sine, steps = math.cos(angle), math.sin(angle), np.arange(self.dim)
        lags = np.abs(steps[:, None] - steps)
        powers = np.tril(cosine**lags)
        slopes = np.tril(-sine * lags * cosine ** np.maximum(lags - 1, 0))
        innovations = np.where(steps, sine, 1.0)
        return powers * innovations, slopes * innovations + powers * np.where(steps, cosine, 0.0)


class ExchangeableEffects(Patterned):
    """Any two effects have the same correlation."""

    name = "cs"

    def _lowest(self) -> float:
        return -1 / (self.dim - 1)

    def _root(self, angle: float) -> tuple[Array, Array]:
        average = np.full((self.dim, self.dim), 1 / self.dim)
        common = math.sqrt(self.dim) * average
        contrasts = math.sqrt(self.dim / (self.dim - 1)) * (np.eye(self.dim) - average)
        cosine, sine = math.cos(angle / 2), math.sin(angle / 2)
        return cosine * common + sine * contrasts, 0.5 * (cosine * contrasts - sine * common)
