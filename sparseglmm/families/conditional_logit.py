"""The exact conditional likelihood of matched sets, given each set's number of cases.

Given its total, a set's case indicators follow an exponential family in eta. So the score is
y less their mean, B is their covariance, and dB / d eta is their third cumulant.
"""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Derivatives, Family, Observations, Predictors
from sparseglmm.families.sums import set_moments
from sparseglmm.families.support import BINARY


class ConditionalLogit(Family):
    """Cases and controls in the matched sets that ``strata()`` names.

    Parameters
    ----------
    link : {"logit"}
    """

    name = "conditional_logit"
    has_latent_response = True
    links = ("logit",)
    support = BINARY
    has_intercept = False
    ratio_name = "Odds ratios"

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> "_Derivatives":
        return _Derivatives(obs, eta)

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        raise TypeError("The probability of being a case depends on the set; use `fitted`.")

    def fitted(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        order = _by_set(obs)
        probabilities = np.empty(len(obs))
        probabilities[order] = _Derivatives(obs.take(order), eta[order]).probabilities
        return probabilities

    def pearson_squares(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        # Scaled so that a set with one case gives the multinomial statistic, on size - 1 df.
        p = self.fitted(obs, eta, auxiliary)
        cases, sizes = (np.bincount(obs.sets, w)[obs.sets] for w in (obs.y, None))  # type: ignore
        share = np.where(cases == 1, 1 - p, np.where(cases == sizes - 1, p, 1 - 1 / sizes))
        return super().pearson_squares(obs, eta, auxiliary) * share

    def degrees_of_freedom(self, obs: Observations) -> float:
        assert obs.sets is not None
        return float(obs.weighted(1 - 1 / np.bincount(obs.sets)[obs.sets]).sum())

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        order = _by_set(obs)
        deviance = np.empty(len(obs))
        deviance[order] = -2 * _Derivatives(obs.take(order), eta[order]).loglik
        return deviance

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        order = _by_set(obs)
        ordered, y = obs.take(order), np.empty(len(obs))
        cases = np.add.reduceat(ordered.y, ordered.unit_starts[:-1])
        y[order] = set_moments.draw(ordered.unit_starts, cases, eta[order], rng.random(len(obs)))
        return y


def _by_set(obs: Observations) -> Array:
    assert obs.sets is not None
    return np.argsort(obs.sets, kind="stable")


class _Derivatives(Derivatives):
    def __init__(self, obs: Observations, eta: Array) -> None:
        self._moments = set_moments.SetMoments(obs.unit_starts, obs.y, eta)
        self.loglik, self.probabilities = self._moments.loglik, self._moments.mean
        self.score = obs.y - self.probabilities

    def times(self, vectors: Array) -> Array:
        out = np.zeros(vectors.shape)
        for k in range(len(vectors)):
            self._moments.add_cumulant(out[k], vectors[k])
        return out

    def slope(self, left: Array, right: Array) -> Array:
        out = np.zeros(len(self.score))
        for first, second in zip(left, right):
            self._moments.add_cumulant(out, first, second)
        return out
