"""The beta mixture of binomials. The one auxiliary predictor is logit(phi).

With c = (1 - phi) / phi, the log-likelihood is the binomial one plus
G(y, c p) + G(m - y, c (1 - p)) - G(m, c), where G is `log_rising`.
"""

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.binomial import Binomial
from sparseglmm.families.extended import VANISHED, ExtendedFamily
from sparseglmm.families.links import PROBABILITY_LINKS
from sparseglmm.families.rows import Tails
from sparseglmm.families.sums.rising import log_rising
from sparseglmm.families.support import BINOMIAL


class BetaBinomial(ExtendedFamily):
    """Successes out of m trials with variance m p (1 - p) (1 + (m - 1) phi).

    phi is the correlation between two trials of one row.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit", "log", "identity", "inverse", "sqrt"}
    """

    name = "beta_binomial"
    special_cases = {"binomial": True}
    links = PROBABILITY_LINKS
    support = BINOMIAL
    scale = "logit"
    dispersion_link = "logit"
    nominal_class = Binomial

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        log_size = _log_size(auxiliary)
        p, q, a, b = _mixing_terms(obs, psi, log_size)
        table, bend = self.nominal.natural_derivatives(obs, psi, ()), p * q * (a[1] + b[1])
        table[0] += a[0] + b[0] - log_rising(_trials(obs), log_size, slice(0, 1))[0]
        table[1] += q * a[1] - p * b[1]
        table[2] -= q * q * a[2] + p * p * b[2] - bend
        table[3] -= q * q * (q * a[3] - 3 * p * a[2]) - p * p * (p * b[3] - 3 * q * b[2])
        table[3] += (q - p) * bend
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        log_size = _log_size(auxiliary)
        p, q, a, b = _mixing_terms(obs, psi, log_size)
        score, information = log_rising(_trials(obs), log_size, slice(1, 3)) - a[1:3] - b[1:3]
        cross = p * b[2] - q * a[2]
        slope = q * q * a[3] + p * p * b[3] - p * q * (a[2] + b[2])
        return AuxiliaryDerivatives(score[None], cross[None], slope[None], {(0, 0): information})

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        excess = max(self.variance_ratio(obs, eta) - 1, 0.2)
        return special.logit([min(excess / max(_trials(obs).mean() - 1, 1.0), 0.5)])

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        ratio = 1 + np.maximum(_trials(obs) - 1, 0) * special.expit(auxiliary[0])
        return self.nominal.variance(obs, eta, ()) * ratio

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        psi, size = self.natural(eta), np.exp(_log_size(auxiliary))
        shapes = size * special.expit(psi), size * special.expit(-psi)
        above, below = np.empty((2, len(obs)))
        _odds_above(obs.y, _trials(obs), *shapes, above)
        _odds_above(_trials(obs) - obs.y, _trials(obs), *shapes[::-1], below)
        total = below + 1 + above
        return Tails(below / total, 1 / total, above / total)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return draw_beta_binomial(_trials(obs), self.mean(eta), special.expit(auxiliary[0]), rng)


def draw_beta_binomial(
    trials: Array, probability: Array, correlation: Array, rng: np.random.Generator
) -> Array:
    """Successes among trials that have this common correlation."""
    if not ((probability >= 0) & (probability <= 1)).all():
        raise ValueError("A probability lies outside 0 to 1.")
    size = 1 / np.clip(correlation, 1e-30, 1 - 1e-12) - 1
    shapes = np.maximum([size * probability, size * (1 - probability)], 1e-100)
    return np.asarray(rng.binomial(trials.astype(np.int64), rng.beta(*shapes)), dtype=float)


def _trials(obs: Observations) -> Array:
    return np.ones(len(obs)) if obs.trials is None else obs.trials


def _log_size(auxiliary: Predictors) -> Array:
    return -np.maximum(auxiliary[0], VANISHED)


def _mixing_terms(obs: Observations, psi: Array, log_size: Array) -> tuple[Array, ...]:
    """p, 1 - p, and the tables of G for the successes and for the failures."""
    spread = np.log1p(np.exp(-np.abs(psi)))
    log_p, log_q = np.minimum(psi, 0) - spread, np.minimum(-psi, 0) - spread
    successes = log_rising(obs.y, log_size + log_p)
    failures = log_rising(_trials(obs) - obs.y, log_size + log_q)
    return np.exp(log_p), np.exp(log_q), successes, failures


@kernel
def _odds_above(y: Array, trials: Array, a: Array, b: Array, out: Array) -> None:
    """P(Y > y) / P(Y = y), from the ratios of neighbouring probabilities."""
    for i in range(len(y)):
        m, k, term, total = trials[i], y[i], 1.0, 0.0
        # With b >= 1 the probabilities never rise again once they fall.
        while k < m and total < 1e300 and not (b[i] >= 1.0 and term < 1e-20 * total):
            term *= (m - k) * (a[i] + k) / ((k + 1.0) * (b[i] + (m - k - 1.0)))
            total += term
            k += 1.0
        out[i] = min(total, 1e300)
