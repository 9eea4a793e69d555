"""The binomial family."""

import copy

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log1p
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.links import PROBABILITY_LINKS
from sparseglmm.families.rows import RowFamily, Tails
from sparseglmm.families.support import BINOMIAL, SHARE


class Binomial(RowFamily):
    """Successes out of trials, or a binary response.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit", "log", "identity", "inverse", "sqrt"}
    """

    name = "binomial"
    has_latent_response = True
    links = PROBABILITY_LINKS
    support = BINOMIAL
    scale = "logit"
    is_glm = True

    def for_empirical_variance(self) -> "Binomial":
        family = copy.copy(self)
        family.support = SHARE
        return family

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        table = np.empty((4, len(psi)))
        _binomial(obs.y, obs.trials, psi, *table)
        return table

    def constant(self, obs: Observations) -> Array:
        if obs.trials is None:
            return np.zeros(len(obs))
        return -np.log1p(obs.trials) - special.betaln(obs.y + 1, obs.trials - obs.y + 1)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        psi = self.natural(eta)
        return special.expit(psi) * special.expit(-psi) / trials_of(obs)

    def start_mean(self, obs: Observations) -> Array:
        return (obs.y + 0.5) / (trials_of(obs) + 1)

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        loglik = self.derivatives(obs, eta, auxiliary).loglik
        if obs.trials is None and self.support == BINOMIAL:
            return -2 * loglik
        trials = trials_of(obs)
        saturated = special.rel_entr(obs.y, trials) + special.rel_entr(trials - obs.y, trials)
        return np.maximum(2 * (saturated - loglik), 0.0)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        self.require_whole(obs)
        psi, y, failures = self.natural(eta), obs.y, trials_of(obs) - obs.y
        below = np.where(y > 0, special.betainc(failures + 1, y, special.expit(-psi)), 0.0)
        above = np.where(failures > 0, special.betainc(y + 1, failures, special.expit(psi)), 0.0)
        return Tails(below, self.probability(obs, eta, auxiliary), above)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        trials = np.asarray(trials_of(obs)).astype(np.int64)
        return np.asarray(rng.binomial(trials, self.mean(eta)), dtype=float)


def trials_of(obs: Observations) -> Array | float:
    """The trials of each row: 1 for binary rows."""
    return 1.0 if obs.trials is None else obs.trials


@kernel
def _binomial(
    y: Array, trials: Array | None, psi: Array, loglik: Array, t: Array, b: Array, db: Array
) -> None:
    # In one loop, each row's log would wait for its exp.
    for i in range(len(y)):
        t[i] = exp(-abs(psi[i]))
    for i in range(len(y)):
        loglik[i] = log1p(t[i])
    for i in range(len(y)):
        m = 1.0 if trials is None else trials[i]
        x, odds = psi[i], t[i]
        larger = 1.0 / (1.0 + odds)
        smaller = odds * larger
        p = larger if x > 0 else smaller
        q = smaller if x > 0 else larger
        loglik[i] = (y[i] - m if x > 0 else y[i]) * x - m * loglik[i]
        t[i] = y[i] * q - (m - y[i]) * p
        b[i] = m * p * q
        db[i] = m * p * q * (q - p)
