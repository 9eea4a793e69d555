"""Gamma mixtures of Poisson counts. The one auxiliary predictor is log(phi)."""

from abc import abstractmethod

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log1p
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.extended import VANISHED, ExtendedFamily
from sparseglmm.families.links import POSITIVE_LINKS
from sparseglmm.families.poisson import Poisson
from sparseglmm.families.rows import Tails, per_row
from sparseglmm.families.sums.rising import log_gap, log_rising
from sparseglmm.families.support import COUNT

#: With less excess variance than this, Poisson tails are the more accurate.
_POISSON = 1e-8


class _GammaMixture(ExtendedFamily):
    links = POSITIVE_LINKS
    support = COUNT
    scale = "log"
    nominal_class = Poisson

    @abstractmethod
    def excess(self, mean: Array, auxiliary: Predictors) -> Array:
        """The variance over the mean, less one."""

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        mean = self.mean(eta)
        return mean * (1 + self.excess(mean, auxiliary))

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        mean = self.mean(eta)
        excess = self.excess(mean, auxiliary)
        shape = mean / excess
        below = np.where(obs.y > 0, special.betainc(shape, obs.y, 1 / (1 + excess)), 0.0)
        above = special.betainc(obs.y + 1, shape, excess / (1 + excess))
        limit = self.nominal.tails(obs, eta, ())
        return Tails(
            np.where(excess < _POISSON, limit.below, below),
            self.probability(obs, eta, auxiliary),
            np.where(excess < _POISSON, limit.above, above),
        )

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        mean = self.mean(eta)
        return draw_gamma_poisson(mean, self.excess(mean, auxiliary), rng)


class NegativeBinomial(_GammaMixture):
    """Counts with variance mu + phi * mu ** 2.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "negative_binomial"
    special_cases = {"poisson": True}

    def excess(self, mean: Array, auxiliary: Predictors) -> Array:
        return np.exp(auxiliary[0]) * mean

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        excess = max(self.variance_ratio(obs, eta) - 1, 0.2)
        return np.log([min(excess / self.mean(eta).mean(), 2.0)])

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        log_phi, table = np.maximum(auxiliary[0], VANISHED), np.empty((4, len(psi)))
        _quadratic(obs.y, psi, per_row(np.exp(log_phi), psi), *table)
        table[:1] += log_rising(obs.y, -log_phi, slice(0, 1))
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        log_phi, table = np.maximum(auxiliary[0], VANISHED), np.empty((4, len(psi)))
        _quadratic_dispersion(obs.y, psi, per_row(np.exp(log_phi), psi), *table)
        table[:2] -= log_rising(obs.y, -log_phi, slice(1, 3))
        return AuxiliaryDerivatives(table[:1], table[2:3], table[3:], {(0, 0): table[1]})

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        y, mean, shape = obs.y, self.mean(eta), np.exp(-np.maximum(auxiliary[0], VANISHED))
        half = special.rel_entr(y, mean) - (y + shape) * np.log1p((y - mean) / (mean + shape))
        return np.maximum(2 * half, 0.0)


class NegativeBinomial1(_GammaMixture):
    """Counts with variance mu * (1 + phi).

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "negative_binomial1"
    special_cases = {"poisson": True}

    def excess(self, mean: Array, auxiliary: Predictors) -> Array:
        return np.broadcast_to(np.exp(auxiliary[0]), mean.shape)

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        excess = max(self.variance_ratio(obs, eta) - 1, 0.2)
        return np.log([min(excess, 2.0 * (1 + obs.y.mean()))])

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        log_phi = np.maximum(auxiliary[0], VANISHED)
        log_ratio = np.log1p(np.exp(log_phi))
        rate = np.exp(psi) * (log_ratio * np.exp(-log_phi))  # -log P(Y = 0)
        table = log_rising(obs.y, psi - log_phi)
        table[0] += obs.y * (psi - log_ratio) - rate
        table[1] += obs.y - rate
        np.subtract(rate, table[2:], out=table[2:])
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        log_phi = np.maximum(auxiliary[0], VANISHED)
        phi, shape = np.exp(log_phi), np.exp(psi - log_phi)
        share, gap = phi / (1 + phi), np.empty_like(phi)
        _log_gaps(phi, gap)
        _, first, second, third = log_rising(obs.y, psi - log_phi)
        fall = shape * gap  # of the rate, with log(phi)
        return AuxiliaryDerivatives(
            (fall - first - obs.y * share)[None],
            (fall - second)[None],
            (third - fall)[None],
            {(0, 0): fall - second + obs.y * (share / (1 + phi)) - shape * share**2},
        )


def draw_gamma_poisson(mean: Array, excess: Array, rng: np.random.Generator) -> Array:
    """Counts with variance mean * (1 + excess)."""
    excess = np.maximum(excess, 1e-30)
    return np.asarray(rng.poisson(rng.gamma(mean / excess, excess)), dtype=float)


@kernel
def _quadratic(
    y: Array, psi: Array, phi: Array, loglik: Array, t: Array, b: Array, db: Array
) -> None:
    for i in range(len(y)):
        mean = exp(psi[i])
        excess, weight = phi[i] * mean, 1.0 + phi[i] * y[i]
        shrink = 1.0 / (1.0 + excess)
        information = mean * shrink * weight * shrink
        loglik[i] = y[i] * psi[i] - weight * log1p(excess) / phi[i]
        t[i] = (y[i] - mean) * shrink
        b[i] = information
        db[i] = information * (1.0 - excess) * shrink


@kernel
def _quadratic_dispersion(
    y: Array, psi: Array, phi: Array, score: Array, information: Array, cross: Array, slope: Array
) -> None:
    for i in range(len(y)):
        mean = exp(psi[i])
        excess = phi[i] * mean
        shrink = 1.0 / (1.0 + excess)
        share, gap = excess * shrink, log_gap(excess) / phi[i]
        score[i] = gap - y[i] * share
        information[i] = gap + (y[i] - mean) * share * shrink
        cross[i] = (mean - y[i]) * share * shrink
        slope[i] = share * shrink * (y[i] - 2.0 * (mean + excess * y[i]) * shrink)


@kernel
def _log_gaps(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = log_gap(x[i])
