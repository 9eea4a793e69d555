"""Proportions strictly between 0 and 1. The one auxiliary predictor is logit(phi).

With the precision c = (1 - phi) / phi and F of `stirling.py`, the log-likelihood of the mean p is
F(c p) + F(c (1 - p)) - F(c) - c K, where K is the divergence of y from p as probabilities.
"""

import numpy as np
from scipy import special

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log1p
from sparseglmm.errors import DataError
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.links import LATENT_LINKS
from sparseglmm.families.rows import RowFamily, Tails, per_row
from sparseglmm.families.sums.stirling import gamma_remainder
from sparseglmm.families.support import PROPORTION


class Beta(RowFamily):
    """A proportion with variance phi * mu * (1 - mu).

    The sum of the two shapes, often called the precision, is 1 / phi - 1.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
    """

    name = "beta"
    links = LATENT_LINKS
    support = PROPORTION
    scale = "logit"
    auxiliary_names = ("dispersion",)
    dispersion_link = "logit"

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        size, table = np.exp(-auxiliary[0]), np.empty((4, len(psi)))
        _beta(*obs.remember(_logs), psi, per_row(size, psi), *table)
        table[0] -= _remainders(size)[0]
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        size, table = np.exp(-auxiliary[0]), np.empty((4, len(psi)))
        _beta_dispersion(*obs.remember(_logs), psi, per_row(size, psi), *table)
        table[:2] += _remainders(size)[1:]
        return AuxiliaryDerivatives(table[:1], table[2:3], table[3:], {(0, 0): table[1]})

    def constant(self, obs: Observations) -> Array:
        return -obs.remember(_logs).sum(axis=0)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        psi = self.natural(eta)
        return special.expit(auxiliary[0]) * special.expit(psi) * special.expit(-psi)

    def link_variance(self, eta: Array, auxiliary: Predictors) -> Array | None:
        if self.link.name != "logit":
            return None
        return special.polygamma(1, self._shapes(eta, auxiliary)).sum(axis=0)

    def start_mean(self, obs: Observations) -> Array:
        return 0.9 * obs.y + 0.1 * obs.y.mean()

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        if np.ptp(obs.y) == 0:
            raise DataError("The response does not vary, so its dispersion cannot be estimated.")
        mean = self.mean(eta)
        phi = obs.weighted((obs.y - mean) ** 2).sum() / obs.weighted(mean * (1 - mean)).sum()
        return special.logit([np.clip(phi, 1e-12, 0.8)])

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        best = self.saturated_loglik(obs, special.logit(obs.y), auxiliary)
        return np.maximum(2 * (best - self.derivatives(obs, eta, auxiliary).loglik), 0.0)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        a, b = self._shapes(eta, auxiliary)
        below = special.betainc(a, b, obs.y)
        return Tails(
            below, 0.0, np.where(below < 0.999, 1 - below, special.betainc(b, a, 1 - obs.y))
        )

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        # With small shapes a draw can round to an end of the range, where it has no likelihood.
        return np.clip(rng.beta(*self._shapes(eta, auxiliary)), 1e-300, np.nextafter(1.0, 0.0))

    def _shapes(self, eta: Array, auxiliary: Predictors) -> Array:
        psi = self.natural(eta)
        return np.maximum(special.expit([psi, -psi]) * np.exp(-auxiliary[0]), 1e-300)


def _logs(obs: Observations) -> Array:
    return np.array([np.log(obs.y), np.log1p(-obs.y)])


def _remainders(size: Array) -> Array:
    table = np.empty((3, len(size)))
    _fill_remainders(size, *table)
    return table


@kernel
def _fill_remainders(size: Array, value: Array, first: Array, second: Array) -> None:
    for i in range(len(size)):
        value[i], first[i], second[i], _ = gamma_remainder(size[i])


@inline
def _divergence(log_y: float, log_rest: float, psi: float) -> tuple[float, float, float, float]:
    """p, 1 - p, K, and psi less the logit of y."""
    odds = exp(-abs(psi))
    large, gap = 1.0 / (1.0 + odds), psi - (log_y - log_rest)
    p, q = (large, odds * large) if psi > 0 else (odds * large, large)
    return p, q, (-q * gap - log_y if psi > 0 else p * gap - log_rest) - log1p(odds), gap


@kernel
def _beta(
    log_y: Array,
    log_rest: Array,
    psi: Array,
    size: Array,
    loglik: Array,
    t: Array,
    b: Array,
    db: Array,
) -> None:
    for i in range(len(psi)):
        p, q, divergence, gap = _divergence(log_y[i], log_rest[i], psi[i])
        f, g = gamma_remainder(size[i] * p), gamma_remainder(size[i] * q)
        weight, bend, tilt = size[i] * p * q, p * q * (f[1] + g[1]), q - p
        third = p * p * (p * g[3] - 3.0 * q * g[2]) - q * q * (q * f[3] - 3.0 * p * f[2])
        loglik[i] = f[0] + g[0] - size[i] * divergence
        t[i] = q * f[1] - p * g[1] - weight * gap
        b[i] = bend - q * q * f[2] - p * p * g[2] + weight * (1.0 + tilt * gap)
        db[i] = third + tilt * bend + weight * (tilt * (2.0 + tilt * gap) - 2.0 * p * q * gap)


@kernel
def _beta_dispersion(
    log_y: Array,
    log_rest: Array,
    psi: Array,
    size: Array,
    score: Array,
    information: Array,
    cross: Array,
    slope: Array,
) -> None:
    for i in range(len(psi)):
        p, q, divergence, gap = _divergence(log_y[i], log_rest[i], psi[i])
        f, g = gamma_remainder(size[i] * p), gamma_remainder(size[i] * q)
        weight, bend = size[i] * p * q, p * q * (f[2] + g[2])
        score[i] = size[i] * divergence - f[1] - g[1]
        information[i] = size[i] * divergence - f[2] - g[2]
        cross[i] = p * g[2] - q * f[2] + weight * gap
        slope[i] = q * q * f[3] + p * p * g[3] - bend - weight * (1.0 + (q - p) * gap)
