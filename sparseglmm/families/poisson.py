"""The Poisson family."""

import copy

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.links import POSITIVE_LINKS
from sparseglmm.families.rows import RowFamily, Tails
from sparseglmm.families.support import AMOUNT, COUNT

_LOG_FACTORIALS = special.gammaln(np.arange(1.0, 1025.0))


class Poisson(RowFamily):
    """Counts whose variance equals their mean.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    """

    name = "poisson"
    links = POSITIVE_LINKS
    support = COUNT
    scale = "log"
    is_glm = True

    def for_empirical_variance(self) -> "Poisson":
        family = copy.copy(self)
        family.support = AMOUNT
        return family

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        table = np.empty((4, len(psi)))
        _poisson(obs.y, psi, *table)
        return table

    def constant(self, obs: Observations) -> Array:
        if self.support == COUNT and obs.y.max() < len(_LOG_FACTORIALS):
            return -_LOG_FACTORIALS[obs.y.astype(np.intp)]
        return -special.gammaln(obs.y + 1)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return self.link.inverse(eta)

    def start_mean(self, obs: Observations) -> Array:
        return obs.y + 0.5

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return np.maximum(2 * special.kl_div(obs.y, self.link.inverse(eta)), 0.0)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        self.require_whole(obs)
        mean = self.mean(eta)
        below = np.where(obs.y > 0, special.gammaincc(obs.y, mean), 0.0)
        above = special.gammainc(obs.y + 1, mean)
        return Tails(below, self.probability(obs, eta, auxiliary), above)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return np.asarray(rng.poisson(self.mean(eta)), dtype=float)


@kernel
def _poisson(y: Array, psi: Array, loglik: Array, t: Array, b: Array, db: Array) -> None:
    for i in range(len(y)):
        mean = exp(psi[i])
        loglik[i] = y[i] * psi[i] - mean
        t[i] = y[i] - mean
        b[i] = mean
        db[i] = mean
