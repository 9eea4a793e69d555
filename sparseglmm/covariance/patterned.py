"""Structures in which the correlations of the effects of a level follow a pattern.

G = D C D. theta holds the common standard deviation in D, or the square roots of d separate ones,
and then the angles that give C.
"""

import math
from abc import abstractmethod

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.structures import Structure

#: Keeps a scoring step finite when zero variances leave the angle undetermined.
_RIDGE = 1e-3


class Patterned(Structure):
    """A correlation matrix that follows from some angles, and equal or unequal variances."""

    def __init__(self, dim: int, *, equal_variances: bool, n_angles: int = 1) -> None:
        self.dim, self._n_angles = dim, n_angles
        #: Takes the standard deviations in theta to those of the effects.
        self._sharing = np.ones((1, dim)) if equal_variances else np.eye(dim)
        self.n_parameters = len(self._sharing) + n_angles
        # A negative deviation among several would flip its correlations, so those are squares.
        self._power = 1 if equal_variances else 2

    @abstractmethod
    def _root(self, angles: Array) -> tuple[Array, Array]:
        """A root of C, and its derivatives in the angles, (k, d, d)."""

    @property
    def n_deviations(self) -> int:
        return len(self._sharing)

    def correlation_shapes(self, lkj: float) -> list[float]:
        return [1.0] * self._n_angles

    def correlations(self, theta: Array, scaling: Array) -> list[float]:
        return list(np.cos(theta[self.n_deviations :]))

    def from_coordinates(self, deviations: Array, correlations: Array, scaling: Array) -> Array:
        return np.append(deviations ** (1 / self._power), np.arccos(correlations))

    def factor(self, theta: Array) -> Array:
        sizes, angles = np.split(theta, [self.n_deviations])
        return (sizes**self._power @ self._sharing)[:, None] * self._root(angles)[0]

    def derivatives(self, theta: Array) -> Array:
        sizes, angles = np.split(theta, [self.n_deviations])
        root, slopes = self._root(angles)
        by_angle = (sizes**self._power @ self._sharing)[:, None] * slopes
        growth = self._power * sizes[:, None] ** (self._power - 1) * self._sharing
        return np.concatenate([growth[:, :, None] * root, by_angle])

    def start(self, deviations: Array) -> Array:
        typical = self._sharing @ deviations / self._sharing.sum(axis=1)
        return self.from_coordinates(typical, 0.3 * np.eye(self._n_angles)[0], np.eye(self.dim))

    def step_limits(self, theta: Array, deviations: Array) -> Array:
        sizes = np.abs(theta[: self.n_deviations])
        largest = sizes.max(initial=deviations.max() ** (1 / self._power))
        return np.repeat([largest / self._power, 0.6], [len(sizes), self._n_angles])

    def factor_curvature(self, theta: Array, gradient: Array) -> Array:
        slopes = np.divide(gradient, theta, out=np.zeros(len(theta)), where=theta != 0)
        bends = (1 - self._power) * slopes
        bends[self.n_deviations :] = _RIDGE
        return np.diag(np.maximum(bends, 0.0))

    def vanishing(self) -> Array:
        return np.ones(self.n_parameters, dtype=bool)


class _OneCorrelation(Patterned):
    """The angle zero makes the correlation 1."""

    name: str

    @abstractmethod
    def _lowest(self) -> float:
        """The correlation at the angle pi."""

    def named_parameters(self, theta: Array) -> dict[str, tuple[float, Array]]:
        reach, gradient = 0.5 * (1 - self._lowest()), np.zeros(len(theta))
        position = math.cos(theta[-1])
        if 1 - abs(position) > 1e-8:
            gradient[-1] = -reach * math.sin(theta[-1])
        return {self.name: (1 - reach * (1 - position), gradient)}


class AutoregressiveEffects(_OneCorrelation):
    """Effects i and j have correlation r ** |i - j|."""

    name = "ar1"

    def _lowest(self) -> float:
        return -1.0

    def _root(self, angles: Array) -> tuple[Array, Array]:
        cosine, sine, steps = math.cos(angles[0]), math.sin(angles[0]), np.arange(self.dim)
        lags = np.abs(steps[:, None] - steps)
        powers = np.tril(cosine**lags)
        slopes = np.tril(-sine * lags * cosine ** np.maximum(lags - 1, 0))
        innovations = np.where(steps, sine, 1.0)
        slope = slopes * innovations + powers * np.where(steps, cosine, 0.0)
        return powers * innovations, slope[None]


class ExchangeableEffects(_OneCorrelation):
    """Any two effects have the same correlation."""

    name = "cs"

    def _lowest(self) -> float:
        return -1 / (self.dim - 1)

    def _root(self, angles: Array) -> tuple[Array, Array]:
        average = np.full((self.dim, self.dim), 1 / self.dim)
        common = math.sqrt(self.dim) * average
        contrasts = math.sqrt(self.dim / (self.dim - 1)) * (np.eye(self.dim) - average)
        cosine, sine = math.cos(angles[0] / 2), math.sin(angles[0] / 2)
        return cosine * common + sine * contrasts, 0.5 * (cosine * contrasts - sine * common)[None]
