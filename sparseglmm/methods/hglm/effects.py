"""The conjugate distributions of the random effects of an h-likelihood.

An effect v = sigma s has the density exp(-rho(v) / sigma^2 - tilt v), up to a constant, where
rho(v) is v^2 / 2 near zero. So sigma^2 is about the variance of v, and s stays defined at zero.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from sparseglmm._types import Array
from sparseglmm.families.base import Observations

#: Below this size of v, ratios such as rho(v) / v^2 come from Taylor's series.
_SMALL = 0.02
_POWERS = np.arange(2, 9)


class Gamma(NamedTuple):
    """A factor Gamma(rows' total + shift + shape / sigma^2) ** sign of a level's integral."""

    sign: int
    shape: float
    #: What each row adds to the total.
    counts: Array
    shift: float = 0.0


class Slopes(NamedTuple):
    """Derivatives of each effect's penalty, of its pull and of its curvature."""

    penalty_by_sigma: Array
    pull_by_sigma: Array
    curvature_by_sigma: Array
    curvature_by_effect: Array


class Conjugate(ABC):
    """The distribution of the effects that goes with one family and link."""

    name: ClassVar[str]
    link: ClassVar[str] = "log"
    #: What the variance and the effects mean, for the summary.
    meaning: ClassVar[str]
    tilt: ClassVar[float] = 0.0
    #: The sigma beyond which the distribution hardly widens, so that an estimate can run off.
    saturation: ClassVar[float] = math.inf
    #: The coefficients of v^2 to v^8 in rho.
    series: ClassVar[Array]

    @abstractmethod
    def rho(self, v: Array) -> tuple[Array, Array, Array, Array]:
        """rho and its first three derivatives."""

    @abstractmethod
    def gammas(self, obs: Observations, precisions: Array) -> list[Gamma]:
        """The gamma functions in a level's integral, given each row's weight over phi."""

    def penalty(self, sigma: Array, effects: Array) -> tuple[float, Array]:
        """Minus the log-density of the spherical effects without its constant, and its gradient."""
        v = sigma * effects
        rho, first, _, _ = self.rho(v)
        value = effects**2 @ self._ratio(rho, v, 1, 2) + self.tilt * v.sum()
        return float(value), effects * self._ratio(first * v, v, _POWERS, 2) + self.tilt * sigma

    def slopes(self, sigma: Array, effects: Array) -> Slopes:
        """What the gradient of Laplace's approximation needs."""
        v, squares = sigma * effects, effects**2
        rho, first, second, third = self.rho(v)
        of_penalty = self._ratio(v * first - 2 * rho, v, _POWERS - 2, 3)
        of_pull = self._ratio(v * (v * second - first), v, _POWERS * (_POWERS - 2), 3)
        return Slopes(
            effects * (squares * of_penalty + self.tilt),
            squares * of_pull + self.tilt,
            effects * third,
            sigma * third,
        )

    def _ratio(self, values: Array, v: Array, multipliers: Array | int, power: int) -> Array:
        """values / v^power, for a function whose series is rho's times the multipliers."""
        ratio, small = values / (v * v if power == 2 else v * v * v), np.abs(v) < _SMALL
        ratio[small] = polyval(v[small], (self.series * multipliers)[power - 2 :])
        return ratio


class LogGamma(Conjugate):
    """For Poisson counts."""

    name = "log-gamma"
    meaning = "exp(effect) has a gamma distribution with mean 1 and the reported variance."
    series = 1 / special.factorial(_POWERS)

    def rho(self, v: Array) -> tuple[Array, Array, Array, Array]:
        excess = np.expm1(v)
        return excess - v, excess, np.exp(v), excess + 1

    def gammas(self, obs: Observations, precisions: Array) -> list[Gamma]:
        return [Gamma(1, 1.0, precisions * obs.y)]


class LogInverseGamma(Conjugate):
    """For gamma and exponential responses."""

    name = "log-inverse-gamma"
    meaning = (
        "exp(effect) has an inverse gamma distribution with mean 1 and shape 1 + 1 / v, where v "
        "is the reported variance."
    )
    tilt = 1.0
    saturation = 2.0
    series = (-1.0) ** _POWERS / special.factorial(_POWERS)

    def rho(self, v: Array) -> tuple[Array, Array, Array, Array]:
        excess = np.expm1(-v)
        return excess + v, -excess, np.exp(-v), -excess - 1

    def gammas(self, obs: Observations, precisions: Array) -> list[Gamma]:
        return [Gamma(1, 1.0, precisions, 1.0)]


class LogitBeta(Conjugate):
    """For binomial responses."""

    name = "logit-beta"
    link = "logit"
    meaning = (
        "the inverse logit of an effect has a Beta(2 / v, 2 / v) distribution, where v is the "
        "reported variance."
    )
    series = np.array([1 / 2, 0, -1 / 48, 0, 1 / 720, 0, -17 / 161280])

    def rho(self, v: Array) -> tuple[Array, Array, Array, Array]:
        slope = np.tanh(0.5 * v)
        bend = 1 - slope**2
        return 4 * np.log1p(2 * np.sinh(0.25 * v) ** 2), 2 * slope, bend, -slope * bend

    def gammas(self, obs: Observations, precisions: Array) -> list[Gamma]:
        successes = precisions * obs.y
        trials = precisions if obs.trials is None else precisions * obs.trials
        return [Gamma(1, 2.0, successes), Gamma(1, 2.0, trials - successes), Gamma(-1, 4.0, trials)]


CONJUGATES: dict[str, Conjugate] = {
    "poisson": LogGamma(),
    "binomial": LogitBeta(),
    "gamma": LogInverseGamma(),
    "exponential": LogInverseGamma(),
}


def stirling_remainders(
    gammas: Sequence[Gamma], totals: Sequence[Array], sigma: float
) -> tuple[float, float, Array]:
    """What Laplace's approximation omits from the gamma functions of some levels' integrals.

    Returns its sum, the derivative in sigma, and that in each level's first total.
    """
    precision = 1 / max(sigma**2, 1e-100)
    value, by_precision, by_totals = 0.0, 0.0, []
    for gamma, total in zip(gammas, totals):
        given, given_slope = _remainder(total + gamma.shift + gamma.shape * precision)
        prior, prior_slope = _remainder(np.full(1, gamma.shape * precision))
        value += gamma.sign * float((given - prior).sum())
        by_precision += gamma.sign * gamma.shape * float((given_slope - prior_slope).sum())
        by_totals.append(gamma.sign * given_slope)
    return value, -2 * sigma * precision**2 * by_precision, by_totals[0]


def _remainder(x: Array) -> tuple[Array, Array]:
    """log Gamma(x) less Stirling's formula, and its derivative."""
    r = 1 / (x * x)
    value = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
    slope = -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
    small = x < 20
    small_x, logs = x[small], np.log(x[small])
    value[small] = (
        special.gammaln(small_x) - (small_x - 0.5) * logs + small_x - 0.5 * math.log(2 * math.pi)
    )
    slope[small] = special.digamma(small_x) - logs + 0.5 / small_x
    return value, slope
