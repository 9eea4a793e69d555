"""The parameter vector x: whitened coefficients, extra parameters, then each term's variances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.structures import Structure


class Parameters(NamedTuple):
    """A parameter vector, taken apart."""

    beta: Array  #: (M, p)
    alpha: Array
    factors: list[Array]  #: Lambda of each term
    factor_derivatives: list[Array]
    rho: list[Array]


class Layout:
    """The slices of x. It holds no per-row data."""

    def __init__(
        self,
        beta_shape: tuple[int, int],
        n_auxiliary: int,
        structures: Sequence[Structure] = (),
        precisions: Sequence[LevelPrecision | None] = (),
        *,
        auxiliary_is_location: bool = False,
    ) -> None:
        self.beta_shape, self.structures, self.precisions = beta_shape, structures, precisions
        self.size = 0
        self.beta = self._next(beta_shape[0] * beta_shape[1])
        self.alpha = self._next(n_auxiliary)
        self.theta = [self._next(structure.n_parameters) for structure in structures]
        self.rho = [self._next(0 if Q is None else Q.n_parameters) for Q in precisions]
        #: beta and alpha together, and all that follows them.
        self.fixed, self.random = slice(0, self.alpha.stop), slice(self.alpha.stop, self.size)
        #: The parameters that shift eta: beta, and thresholds.
        self.location = self.fixed if auxiliary_is_location else self.beta

    def _next(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def unpack(self, x: Array) -> Parameters:
        """The parts of x, with each term's covariance factor."""
        pairs = list(zip(self.structures, self.theta, strict=True))
        return Parameters(
            x[self.beta].reshape(self.beta_shape),
            x[self.alpha],
            [structure.factor(x[theta]) for structure, theta in pairs],
            [structure.derivatives(x[theta]) for structure, theta in pairs],
            [x[rho] for rho in self.rho],
        )

    def step_limits(self, x: Array, deviations: Sequence[Array]) -> Array:
        """How far each parameter may move at once, given each term's typical deviations."""
        limits = np.full(self.size, 3.0)
        limits[self.beta] = np.inf
        for structure, theta, typical in zip(self.structures, self.theta, deviations, strict=True):
            limits[theta] = structure.step_limits(x[theta], typical)
        return limits
