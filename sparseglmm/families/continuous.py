"""Exponential dispersion families: l = -d(y, mu) / (2 phi) + c(phi) + k(y).

The one auxiliary predictor is log(phi).
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log
from sparseglmm.errors import DataError
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.links import POSITIVE_LINKS
from sparseglmm.families.rows import RowFamily, Tails
from sparseglmm.families.support import POSITIVE, REAL


class DispersionFamily(RowFamily):
    """A family with variance phi * mu ** variance_power."""

    auxiliary_names: tuple[str, ...] = ("dispersion",)
    is_glm = True
    variance_power: ClassVar[int]

    @abstractmethod
    def unit_table(self, y: Array, psi: Array) -> Array:
        """The (4, n) table of -d / 2 and its derivatives."""

    def normaliser(self, log_phi: Array) -> tuple[Array, Array, Array]:
        """c and its first two derivatives in log(phi)."""
        zero = np.zeros_like(log_phi)
        return -0.5 * (log_phi + np.log(2 * np.pi)), zero - 0.5, zero

    def log_phi(self, auxiliary: Predictors) -> Array:
        """The log dispersion of each row, or of all rows."""
        return auxiliary[0] if self.auxiliary_names else np.zeros(1)

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        log_phi = self.log_phi(auxiliary)
        table = self.unit_table(obs.y, psi)
        table *= np.exp(-log_phi)
        table[0] += self.normaliser(log_phi)[0]
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        log_phi = self.log_phi(auxiliary)
        slopes = self.unit_table(obs.y, psi)[:3] * -np.exp(-log_phi)
        _, first, second = self.normaliser(log_phi)
        information = {(0, 0): slopes[0] - second}
        return AuxiliaryDerivatives(slopes[:1] + first, slopes[1:2], slopes[2:], information)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return np.exp(self.log_phi(auxiliary)) * self.mean(eta) ** self.variance_power

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return np.maximum(-2 * self.unit_table(obs.y, self.natural(eta))[0], 0.0)

    def deviance_scale(self, auxiliary: Predictors) -> Array:
        return np.exp(self.log_phi(auxiliary))

    def start_mean(self, obs: Observations) -> Array:
        return obs.y

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        if not self.auxiliary_names:
            return np.zeros(0)
        deviance = np.average(self.unit_deviance(obs, eta, ()), weights=obs.weights)
        rounding = 1e-29 * np.mean(np.abs(obs.y) ** (2 - self.variance_power))
        if deviance <= rounding:
            raise DataError(
                "The fixed effects fit the response exactly, so its dispersion cannot be "
                "estimated. Check that the response varies and that rows outnumber coefficients."
            )
        return np.log([deviance])


class Gaussian(DispersionFamily):
    """A normal response with variance phi.

    Parameters
    ----------
    link : {"identity", "log", "inverse", "sqrt"}
    """

    name = "gaussian"
    has_residual_variance = True
    links = ("identity", "log", "inverse", "sqrt")
    support = REAL
    scale = "mean"
    variance_power = 0

    @property
    def is_quadratic(self) -> bool:
        return self.link.name == "identity"

    def unit_table(self, y: Array, psi: Array) -> Array:
        table = np.empty((4, len(psi)))
        _gaussian(y, psi, *table)
        return table

    def start_mean(self, obs: Observations) -> Array:
        return obs.y if self.is_quadratic else np.maximum(obs.y, 0.1 * np.abs(obs.y).mean())

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        z = self.pearson_residuals(obs, eta, auxiliary)
        return Tails(special.ndtr(z), 0.0, special.ndtr(-z))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return np.asarray(rng.normal(self.mean(eta), np.exp(0.5 * self.log_phi(auxiliary))))


class Gamma(DispersionFamily):
    """A positive response with variance phi * mu ** 2.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "gamma"
    special_cases = {"exponential": False}
    links = POSITIVE_LINKS
    support = POSITIVE
    scale = "log"
    variance_power = 2

    def unit_table(self, y: Array, psi: Array) -> Array:
        table = np.empty((4, len(psi)))
        _gamma(y, psi, *table)
        return table

    def normaliser(self, log_phi: Array) -> tuple[Array, Array, Array]:
        shape = np.exp(-log_phi)
        value = -shape * (log_phi + 1) - special.gammaln(shape)
        first = shape * (log_phi + special.digamma(shape))
        second = shape - first - shape**2 * special.zeta(2, shape)
        # Stirling's series, where the exact forms cancel.
        large, small_term = shape > 1e3, 1 / (12 * shape)
        normal = super().normaliser(log_phi)[0]
        return (
            np.where(large, normal - small_term + 1 / (360 * shape**3), value),
            np.where(large, -0.5 - small_term + 1 / (120 * shape**3), first),
            np.where(large, -small_term + 1 / (40 * shape**3), second),
        )

    def constant(self, obs: Observations) -> Array:
        return -np.log(obs.y)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        shape = np.exp(-self.log_phi(auxiliary))
        scaled = shape * obs.y / self.mean(eta)
        return Tails(special.gammainc(shape, scaled), 0.0, special.gammaincc(shape, scaled))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        phi = np.exp(self.log_phi(auxiliary))
        return np.asarray(rng.gamma(1 / phi, self.mean(eta) * phi))


class Exponential(Gamma):
    """The gamma family with phi fixed at 1.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "exponential"
    special_cases = {}
    auxiliary_names = ()


class InverseGaussian(DispersionFamily):
    """A positive response with variance phi * mu ** 3.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "inverse_gaussian"
    links = POSITIVE_LINKS
    support = POSITIVE
    scale = "log"
    variance_power = 3

    def unit_table(self, y: Array, psi: Array) -> Array:
        table = np.empty((4, len(psi)))
        _inverse_gaussian(y, psi, *table)
        return table

    def constant(self, obs: Observations) -> Array:
        return -1.5 * np.log(obs.y)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        ratio, root = obs.y / self.mean(eta), np.sqrt(np.exp(-self.log_phi(auxiliary)) / obs.y)
        z = root * (ratio - 1)
        mirrored = 0.5 * special.erfcx(root * (ratio + 1) / np.sqrt(2)) * np.exp(-0.5 * z**2)
        return Tails(special.ndtr(z) + mirrored, 0.0, np.maximum(special.ndtr(-z) - mirrored, 0.0))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return np.asarray(rng.wald(self.mean(eta), np.exp(-self.log_phi(auxiliary))))


@kernel
def _gaussian(y: Array, psi: Array, loglik: Array, t: Array, b: Array, db: Array) -> None:
    for i in range(len(y)):
        residual = y[i] - psi[i]
        loglik[i] = -0.5 * residual * residual
        t[i] = residual
        b[i] = 1.0
        db[i] = 0.0


@kernel
def _gamma(y: Array, psi: Array, loglik: Array, t: Array, b: Array, db: Array) -> None:
    for i in range(len(y)):
        ratio = y[i] * exp(-psi[i])
        loglik[i] = log(ratio) - (ratio - 1.0)
        t[i] = ratio - 1.0
        b[i] = ratio
        db[i] = -ratio


@kernel
def _inverse_gaussian(y: Array, psi: Array, loglik: Array, t: Array, b: Array, db: Array) -> None:
    for i in range(len(y)):
        reciprocal = exp(-psi[i])
        ratio = y[i] * reciprocal
        loglik[i] = -0.5 * (ratio - 1.0) ** 2 / y[i]
        t[i] = reciprocal * (ratio - 1.0)
        b[i] = reciprocal * (2.0 * ratio - 1.0)
        db[i] = reciprocal * (1.0 - 4.0 * ratio)
