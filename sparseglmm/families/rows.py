"""Families whose unit is one row with one predictor, so that B is diagonal."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.families.base import (
    AuxiliaryDerivatives,
    Derivatives,
    Family,
    Observations,
    Predictors,
)
from sparseglmm.families.links import Scale


class RowDerivatives(Derivatives):
    """Derivatives held as a (4, n) table of l, t, B and dB/d eta."""

    def __init__(self, table: Array, auxiliary: Callable[[], AuxiliaryDerivatives]) -> None:
        self.loglik, self.score, self.information, self.third = table
        self._auxiliary = auxiliary

    def times(self, vectors: Array) -> Array:
        return vectors * self.information

    def positive_times(self, vectors: Array) -> Array:
        return vectors * np.abs(self.information)

    def slope(self, left: Array, right: Array) -> Array:
        return self.third * np.einsum("kn,kn->n", left, right)

    def auxiliary(self) -> AuxiliaryDerivatives:
        return self._auxiliary()


class Tails(NamedTuple):
    """The probabilities of a response below, at and above the observed one."""

    below: Array
    at: Array | float
    above: Array


class RowFamily(Family):
    """A distribution written on its natural scale psi; the link enters by the chain rule."""

    scale: ClassVar[Scale]

    @abstractmethod
    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        """A new (4, n) table of l, t, B and dB, with derivatives taken in psi."""

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        """Derivatives in the auxiliary predictors, with t and B taken in psi."""
        raise NotImplementedError

    @abstractmethod
    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """The variance of each row's response per trial, y / trials."""

    @abstractmethod
    def start_mean(self, obs: Observations) -> Array:
        """The response per trial, moved inside the range of the mean."""

    def natural(self, eta: Array) -> Array:
        """psi at eta."""
        expansion = self.link.expand(self.scale, eta)
        return eta if expansion is None else expansion[0]

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> RowDerivatives:
        expansion = self.link.expand(self.scale, eta)
        psi = eta if expansion is None else expansion[0]
        table = self.natural_derivatives(obs, psi, auxiliary)
        if expansion is not None:
            _chain_rule(table, *expansion[1:])

        def auxiliary_derivatives() -> AuxiliaryDerivatives:
            natural = self.natural_auxiliary(obs, psi, auxiliary)
            if expansion is None:
                return natural
            _, first, second, _ = expansion
            slope = natural.slope * first**2 - natural.cross * second
            return natural._replace(cross=natural.cross * first, slope=slope)

        return RowDerivatives(table, auxiliary_derivatives)

    def start_eta(self, obs: Observations) -> Array:
        return self.link(self.start_mean(obs))

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return self.link.inverse(eta)

    def mean_slope(self, eta: Array, auxiliary: Predictors) -> Array:
        """d mean / d eta."""
        return self.link.inverse_slope(eta)

    def moments(self, obs: Observations, eta: Array, auxiliary: Predictors) -> tuple[Array, Array]:
        """The exact mean and variance of each row's response per trial."""
        return self.mean(eta, auxiliary), self.variance(obs, eta, auxiliary)

    def probability(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """The probability, or the density, of each row's response."""
        return np.exp(self.derivatives(obs, eta, auxiliary).loglik + self.constant(obs))

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        """Where each response lies in its distribution, accurately in both tails."""
        raise ModelError(
            f"Quantile residuals need a distribution, and the {self.name} family has none. "
            'Use kind="deviance" or "pearson".'
        )

    def require_whole(self, obs: Observations) -> None:
        """Raise if a response has a fraction, and so no place in a distribution of counts."""
        if any((column % 1).any() for column in (obs.y, obs.trials) if column is not None):
            raise ModelError(
                f"Quantile residuals of the {self.name} family need whole numbers, and this "
                'response has fractions. Use kind="deviance" or "pearson".'
            )

    def saturated_loglik(
        self, obs: Observations, psi: Array, auxiliary: Predictors, inside: Array | bool = True
    ) -> Array:
        """Each row's largest log-likelihood over its own psi, by Newton steps from that given.

        A response that is not `inside` lies at an end of its range, and can be made certain.
        """
        for _ in range(100):
            best, score, information, _ = self.natural_derivatives(obs, psi, auxiliary)
            step = np.where(inside, score / np.abs(information), 0.0)
            if not (step * score > 1e-12).any():
                break
            reach = np.maximum(1.0, 0.25 * np.abs(psi))
            psi = psi + np.clip(step, -reach, reach)
        return np.where(inside, best, -self.constant(obs))

    def deviance_scale(self, auxiliary: Predictors) -> Array | float:
        """The dispersion that `unit_deviance` leaves out."""
        return 1.0

    def expected_information(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """The working weights of iterative least squares, without `obs.weights`."""
        weights = self.mean_slope(eta, auxiliary) ** 2 / self.variance(obs, eta, auxiliary)
        # A mean that has rounded to the end of its range carries no information.
        return np.where(np.isfinite(weights), weights, 0.0)

    def pearson_residuals(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """Response minus mean, over its standard deviation, without `obs.weights`."""
        mean, variance = self.moments(obs, eta, auxiliary)
        residuals = (self.response(obs) - mean) / np.sqrt(variance)
        return np.where(np.isnan(residuals), 0.0, residuals)


def per_row(values: Array, psi: Array) -> Array:
    """An auxiliary predictor with an entry for every row, as kernels take it."""
    return values if len(values) == len(psi) else np.full(len(psi), values[0])


@kernel
def _chain_rule(table: Array, first: Array, second: Array, third: Array) -> None:
    for i in range(table.shape[1]):
        t, b, a = table[1, i], table[2, i], first[i]
        table[1, i] = t * a
        table[2, i] = b * a * a - t * second[i]
        table[3, i] = table[3, i] * a * a * a + 3.0 * b * a * second[i] - t * third[i]
