"""Counts that cannot be zero. The predictor and the dispersion belong to the whole distribution.

The log-likelihood is that of the whole distribution less log(1 - P0), and the derivatives of
P0 = P(Y = 0) are those of a row whose response is zero.
"""

from abc import abstractmethod

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.extended import VANISHED, ExtendedFamily
from sparseglmm.families.links import POSITIVE_LINKS
from sparseglmm.families.negative_binomial import NegativeBinomial
from sparseglmm.families.poisson import Poisson
from sparseglmm.families.rows import RowFamily, Tails
from sparseglmm.families.support import POSITIVE_COUNT

#: Above this log dispersion, no sample can tell a truncated negative binomial from its limit.
_LOG_SERIES = 9.0


class _Truncated(RowFamily):
    links = POSITIVE_LINKS
    support = POSITIVE_COUNT
    scale = "log"
    mean_is_inverse_link = mean_follows_link = False
    whole_class: type[RowFamily]

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.whole = self.whole_class(self.link.name)

    @abstractmethod
    def _phi(self, auxiliary: Predictors) -> Array:
        """The variance of the gamma mixing."""

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        table = self.whole.natural_derivatives(obs, psi, auxiliary)
        _truncate(*self.whole.natural_derivatives(obs.remember(_zeros), psi, auxiliary), *table)
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        zeros = obs.remember(_zeros)
        table = self.whole.natural_derivatives(zeros, psi, auxiliary)
        found, zero = (self.whole.natural_auxiliary(o, psi, auxiliary) for o in (obs, zeros))
        _truncate_dispersion(*table[:3], _rows(zero), _rows(found))
        return found

    def constant(self, obs: Observations) -> Array:
        return self.whole.constant(obs)

    def start_mean(self, obs: Observations) -> Array:
        return obs.y - 0.5

    def _rate(self, eta: Array, auxiliary: Predictors) -> tuple[Array, Array, Array]:
        """The whole distribution's mean, its variance over that less one, and -log P0."""
        mean = self.link.inverse(eta)
        excess = np.maximum(self._phi(auxiliary) * mean, 1e-300)
        return mean, excess, mean * (np.log1p(excess) / excess)

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        mean, _, rate = self._rate(eta, auxiliary)
        return np.where(mean == 0, 1.0, np.maximum(mean / -np.expm1(-rate), np.sign(mean)))

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return self._variance(eta, auxiliary)

    def _variance(self, eta: Array, auxiliary: Predictors) -> Array:
        mean, excess, rate = self._rate(eta, auxiliary)
        # Nearly every response is 1 where the mean is tiny, and the exact form cancels.
        ratio = np.where(
            mean + excess < 1e-8, 0.5 * (mean + excess), 1 + excess - mean / np.expm1(rate)
        )
        return self.mean(eta, auxiliary) * ratio

    def mean_slope(self, eta: Array, auxiliary: Predictors) -> Array:
        mean, excess, _ = self._rate(eta, auxiliary)
        return self._variance(eta, auxiliary) / (1 + excess) * self.link.inverse_slope(eta) / mean

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        best = self.saturated_loglik(obs, np.log(obs.y - 0.5), auxiliary, obs.y > 1)
        return np.maximum(2 * (best - self.derivatives(obs, eta, auxiliary).loglik), 0.0)

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        rate, whole = self._rate(eta, auxiliary)[2], self.whole.tails(obs, eta, auxiliary)
        at, above = (part / -np.expm1(-rate) for part in whole[1:])
        below = np.where(rate > 1, (whole.below - np.exp(-rate)) / -np.expm1(-rate), 1 - at - above)
        return Tails(np.maximum(below, 0.0) * (obs.y > 1), at, above)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        """The count is that of a process on (0, 1): draw its first event, then those after it."""
        (mean, _, rate), phi = self._rate(eta, auxiliary), np.maximum(self._phi(auxiliary), 1e-30)
        hazard = -np.log1p(rng.random(len(mean)) * np.expm1(-rate))
        spent = np.expm1(phi * hazard) / phi
        mixing = rng.gamma(1 / phi + 1, phi / (1 + phi * spent))
        return 1.0 + rng.poisson(mixing * np.maximum(mean - spent, 0.0))


class TruncatedPoisson(_Truncated):
    """Poisson counts, given that they are not zero.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
        To the mean before truncation.
    """

    name = "truncated_poisson"
    whole_class = Poisson

    def _phi(self, auxiliary: Predictors) -> Array:
        return np.zeros(1)


class TruncatedNegativeBinomial(_Truncated, ExtendedFamily):
    """Counts of variance mu + phi * mu ** 2, given that they are not zero.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
        To mu, the mean before truncation.
    """

    name = "truncated_negative_binomial"
    special_cases = {"truncated_poisson": True}
    whole_class = NegativeBinomial
    nominal_class = TruncatedPoisson

    def _phi(self, auxiliary: Predictors) -> Array:
        return np.exp(np.maximum(auxiliary[0], VANISHED))

    def cautions(self, auxiliary: Predictors) -> list[str]:
        if auxiliary[0].max() < _LOG_SERIES:
            return []
        return [
            "The dispersion has run to infinity, and the mean before truncation to zero: the "
            "counts follow a logarithmic series. Only the product of the two is identified, so "
            "neither the dispersion nor the intercept means anything. Fitted values remain valid."
        ]

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        excess = max(self.variance_ratio(obs, eta) - 1, 0.2)
        return np.log([min(excess / self.link.inverse(eta).mean(), 1.0)])


def _zeros(obs: Observations) -> Observations:
    return Observations(np.zeros(len(obs)))


def _rows(derivatives: AuxiliaryDerivatives) -> tuple[Array, ...]:
    score, cross, slope, information = derivatives
    return score[0], cross[0], slope[0], information[0, 0]


@inline
def _complement(log_p: float) -> tuple[float, float]:
    """p, and 1 - p without cancellation."""
    p, z = exp(log_p), log_p
    tail = 1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040 + z / 40320)))
    return p, -z * (1.0 + z * (0.5 + z * (1 / 6 + z * tail))) if z > -0.05 else 1.0 - p


@kernel
def _truncate(
    log_zero: Array, t0: Array, b0: Array, db0: Array, loglik: Array, t: Array, b: Array, db: Array
) -> None:
    for i in range(len(t)):
        zero, rest = _complement(log_zero[i])
        odds = zero / rest
        u, curved = odds * t0[i], odds * b0[i]
        both = u + t0[i]
        # Where the mean has underflowed, no value can be given.
        loglik[i] = loglik[i] - log(rest) if rest > 1e-300 else np.nan
        t[i] += u
        b[i] += curved - u * both
        db[i] += odds * db0[i] + both * (3.0 * curved - u * (u + both))


@kernel
def _truncate_dispersion(
    log_zero: Array, t0: Array, b0: Array, at_zero: tuple[Array, ...], out: tuple[Array, ...]
) -> None:
    (score0, cross0, slope0, information0), (score, cross, slope, information) = at_zero, out
    for i in range(len(t0)):
        zero, rest = _complement(log_zero[i])
        odds = zero / rest
        u, both, bent = odds * t0[i], (1.0 + odds) * score0[i], odds * cross0[i]
        score[i] += odds * score0[i]
        cross[i] += bent + both * u
        slope[i] += odds * (slope0[i] + both * b0[i]) - 2.0 * (u + t0[i]) * bent
        slope[i] -= both * u * (2.0 * u + t0[i])
        information[i] += odds * (information0[i] - score0[i] * both)
