"""Efron's double exponential families, exactly normalised. The auxiliary predictor is log(phi).

The probability of y is proportional to f(y; mu) ** (1 / phi) * f(y; y) ** (1 - 1 / phi), so the
variance is about phi times the nominal one, and phi may be below 1.
"""

from abc import abstractmethod

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.binomial import Binomial, trials_of
from sparseglmm.families.extended import ExtendedFamily
from sparseglmm.families.links import POSITIVE_LINKS, PROBABILITY_LINKS
from sparseglmm.families.poisson import Poisson
from sparseglmm.families.rows import Tails
from sparseglmm.families.sums.double_sums import fill_draws, fill_moments, fill_tail
from sparseglmm.families.support import BINOMIAL, COUNT


class _Double(ExtendedFamily):
    @abstractmethod
    def _log_means(self, obs: Observations, psi: Array) -> tuple[Array | float, ...]:
        """The trials, and the logs of the nominal means of y and of trials - y."""

    def _rows(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        rows = np.empty((6, len(psi)))
        rows[0], rows[3], rows[4] = self._log_means(obs, psi)
        rows[1:3], rows[5] = np.exp(rows[3:5]), np.exp(-auxiliary[0])
        return rows

    def _cumulants(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        out = np.empty((8, len(psi)))
        fill_moments(obs.y, self._rows(obs, psi, auxiliary), out)
        return out

    def constant(self, obs: Observations) -> Array:
        return np.zeros(len(obs))

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        table = self._cumulants(obs, psi, auxiliary)[:4]
        table[1] = obs.y - table[1]
        for order in (1, 2, 3):
            table[order] *= np.exp(-order * auxiliary[0])
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        _, mean, variance, _, tilt, joint, coskew, spread = self._cumulants(obs, psi, auxiliary)
        power = np.exp(-auxiliary[0])
        cross, slope = power * (joint + mean - obs.y), -(power**2) * (2 * variance + coskew)
        return AuxiliaryDerivatives(-tilt[None], cross[None], slope[None], {(0, 0): spread - tilt})

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        deviance = np.average(self.nominal.unit_deviance(obs, eta, ()), weights=obs.weights)
        return np.log([max(deviance, 0.1)])

    def moments(self, obs: Observations, eta: Array, auxiliary: Predictors) -> tuple[Array, Array]:
        mean, variance = self._cumulants(obs, self.natural(eta), auxiliary)[1:3]
        return mean / trials_of(obs), variance / trials_of(obs) ** 2

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return self.moments(obs, eta, auxiliary)[1]

    def expected_information(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        expansion = self.link.expand(self.scale, eta)
        information = self.natural_derivatives(obs, self.natural(eta), auxiliary)[2]
        return information if expansion is None else information * expansion[1] ** 2

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        rows = self._rows(obs, self.natural(eta), auxiliary)
        below, above = np.empty((2, len(obs)))
        fill_tail(obs.y, rows, -1.0, below)
        fill_tail(obs.y, rows, 1.0, above)
        return Tails(below, self.probability(obs, eta, auxiliary), above)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        draws = np.empty(len(obs))
        fill_draws(rng.random(len(obs)), self._rows(obs, self.natural(eta), auxiliary), draws)
        if np.isnan(draws).any():
            raise ValueError("A mean lies outside its range.")
        return draws


class DoublePoisson(_Double):
    """Counts with variance about phi * mu. Fitted values are exact means, which are close to mu.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "double_poisson"
    special_cases = {"poisson": False}
    mean_is_inverse_link = mean_follows_link = False
    links = POSITIVE_LINKS
    support = COUNT
    scale = "log"
    nominal_class = Poisson

    def _log_means(self, obs: Observations, psi: Array) -> tuple[Array | float, ...]:
        return np.inf, psi, 0.0

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return self.moments(Observations(np.zeros(len(eta))), eta, auxiliary)[0]


class DoubleBinomial(_Double):
    """Successes out of m trials with variance about phi * m p (1 - p).

    Fitted values are p. The exact mean proportion is close to p, but depends on m.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit", "log", "identity", "inverse", "sqrt"}
    """

    name = "double_binomial"
    special_cases = {"binomial": False}
    mean_is_inverse_link = False
    links = PROBABILITY_LINKS
    support = BINOMIAL
    scale = "logit"
    nominal_class = Binomial

    def _log_means(self, obs: Observations, psi: Array) -> tuple[Array | float, ...]:
        trials = trials_of(obs)
        shared = np.log(np.maximum(trials, 1e-300)) - np.log1p(np.exp(-np.abs(psi)))
        return trials, shared + np.minimum(psi, 0), shared + np.minimum(-psi, 0)
