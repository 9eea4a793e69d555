"""Extra zeros on top of a family that has zeros of its own.

The last auxiliary predictor is the logit of an extra zero. Where y is zero, the log-likelihood is
that of a two-part mixture, whose derivatives are cumulants of the part that y came from.
"""

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.families.base import AuxiliaryDerivatives, Family, Observations, Predictors
from sparseglmm.families.extended import VANISHED, ExtendedFamily
from sparseglmm.families.rows import RowFamily, Tails


class ExtraZeros(ExtendedFamily):
    """With probability pi a zero, and otherwise a draw from `family`.

    The linear predictor belongs to that draw, so the mean is (1 - pi) times its mean.
    """

    mean_is_inverse_link = False

    def __init__(self, family: RowFamily, name: str) -> None:
        self.adopt(family, name)
        for trait in ("shape_links", "fixed_shapes", "mean_follows_link"):
            setattr(self, trait, getattr(family, trait))
        self.auxiliary_names = (*family.auxiliary_names, "zero_inflation")

    @property
    def without_extra_zeros(self) -> Family:
        return self.nominal

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.nominal!r})"

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return special.expit(-auxiliary[-1]) * self.nominal.mean(eta, auxiliary[:-1])

    def mean_slope(self, eta: Array, auxiliary: Predictors) -> Array:
        return special.expit(-auxiliary[-1]) * self.nominal.mean_slope(eta, auxiliary[:-1])

    def moments(self, obs: Observations, eta: Array, auxiliary: Predictors) -> tuple[Array, Array]:
        mean, variance = self.nominal.moments(obs, eta, auxiliary[:-1])
        pi, rest = _posterior(auxiliary[-1])
        return rest * mean, rest * (variance + pi * mean**2)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return self.moments(obs, eta, auxiliary)[1]

    def deviance_scale(self, auxiliary: Predictors) -> Array | float:
        return self.nominal.deviance_scale(auxiliary[:-1])

    def cautions(self, auxiliary: Predictors) -> list[str]:
        return self.nominal.cautions(auxiliary[:-1])

    def drawn_tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        """The tails of the responses in the distribution of the draw."""
        return self.nominal.tails(obs, eta, auxiliary[:-1])

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        below, at, above = self.drawn_tails(obs, eta, auxiliary)
        pi, rest = _posterior(auxiliary[-1])
        return Tails(rest * below + pi * (obs.y > 0), rest * at + pi * (obs.y == 0), rest * above)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        drawn = self.nominal.simulate(obs, eta, auxiliary[:-1], rng)
        return np.where(rng.random(len(drawn)) < special.expit(auxiliary[-1]), 0.0, drawn)


class ZeroInflated(ExtraZeros):
    """Extra zeros where the draw from `family` can be zero too."""

    def __init__(self, family: RowFamily) -> None:
        super().__init__(family, f"zero_inflated_{family.name}")

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        table = self.nominal.natural_derivatives(obs, psi, auxiliary[:-1])
        logit, zeros = np.maximum(auxiliary[-1], VANISHED), np.flatnonzero(obs.y == 0)
        zero_logit = logit if len(logit) == 1 else logit[zeros]
        loglik, t, b, db = table.take(zeros, axis=1)
        drawn, extra = _posterior(loglik - zero_logit)
        spread = drawn * extra * t
        table[0, zeros] = np.maximum(loglik, zero_logit) - np.log(np.maximum(drawn, extra))
        table[1, zeros] = drawn * t
        table[2, zeros] = drawn * b - spread * t
        table[3, zeros] = drawn * db + 3 * spread * b - (extra - drawn) * spread * t * t
        table[0] -= np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        loglik, t, b, _ = self.nominal.natural_derivatives(obs, psi, auxiliary[:-1])
        logit, last = np.maximum(auxiliary[-1], VANISHED), len(auxiliary) - 1
        drawn, extra = _posterior(np.where(obs.y == 0, loglik - logit, np.inf))
        pi, rest = _posterior(logit)
        spread = drawn * extra
        # The changes of t and B with the log odds that the zero was drawn.
        by_t, by_b = spread * t, spread * b - (extra - drawn) * spread * t * t
        rows, information = [], {(last, last): pi * rest - spread}
        if last:
            inner = self.nominal.natural_auxiliary(obs, psi, auxiliary[:-1])
            for j, (score, cross, slope) in enumerate(zip(*inner[:3])):
                slope = drawn * slope + by_b * score - 2 * by_t * cross
                rows.append((drawn * score, drawn * cross + by_t * score, slope))
                information[last, j] = spread * score
                for k in range(j + 1):
                    own = inner.information.get((j, k), 0.0)
                    information[j, k] = drawn * own - information[last, j] * inner.score[k]
        rows.append((extra - pi, -by_t, -by_b))
        score, cross, slope = map(np.array, zip(*rows))
        return AuxiliaryDerivatives(score, cross, slope, information)

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        share = np.clip(0.5 * np.average(obs.y == 0, weights=obs.weights), 0.02, 0.5)
        return np.append(self.nominal.start_auxiliary(obs, eta), special.logit(share))

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        at_zero = np.maximum(-2 * self.derivatives(obs, eta, auxiliary).loglik, 0.0)
        drawn = self.nominal.unit_deviance(obs, eta, auxiliary[:-1])
        return np.where(obs.y == 0, at_zero * self.deviance_scale(auxiliary), drawn)


def _posterior(log_odds: Array) -> tuple[Array, Array]:
    """A probability and its complement, each accurate near zero."""
    odds = np.exp(np.clip(log_odds, -700.0, 700.0))
    complement = 1 / (1 + odds)
    return odds * complement, complement
