"""Link functions.

A distribution is written once, on its natural scale psi: the logit of a probability, the log of a
positive mean, or the mean itself. A link supplies psi(eta) and its first three derivatives, which
stay accurate far in the tails, where the mean itself would round to 0 or 1.
"""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from scipy import special

from sparseglmm._types import Array

Scale = Literal["logit", "log", "mean"]
#: A function's value and first three derivatives.
Expansion = tuple[Array, Array, Array, Array]

#: The links whose inverse is a distribution function.
LATENT_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
POSITIVE_LINKS = ("log", "identity", "inverse", "sqrt")
PROBABILITY_LINKS = (*LATENT_LINKS, *POSITIVE_LINKS)


class Link(ABC):
    """A map between the mean and the linear predictor."""

    name: str
    #: True if eta has no units, so that an effect of size 1 is large on any data.
    is_unitless = True

    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """eta from the mean."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """The mean from eta."""

    @abstractmethod
    def inverse_slope(self, eta: Array) -> Array:
        """d mean / d eta."""

    @abstractmethod
    def expand(self, scale: Scale, eta: Array) -> Expansion | None:
        """psi(eta) and its derivatives, NaN outside the range; None if psi is eta."""


class Logit(Link):
    """eta = log(p / (1 - p))."""

    name = "logit"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def inverse(self, eta: Array) -> Array:
        return special.expit(eta)

    def inverse_slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def expand(self, scale: Scale, eta: Array) -> None:
        return None


class BoundedLogit(Logit):
    """The logit of a parameter's place between two limits."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.width = low, high - low

    def __call__(self, mean: Array) -> Array:
        return super().__call__((mean - self.low) / self.width)

    def inverse(self, eta: Array) -> Array:
        return self.low + self.width * super().inverse(eta)

    def inverse_slope(self, eta: Array) -> Array:
        return self.width * super().inverse_slope(eta)


class Probit(Link):
    """p = Phi(eta)."""

    name = "probit"

    def __call__(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def inverse(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def inverse_slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def expand(self, scale: Scale, eta: Array) -> Expansion:
        size, sign = np.abs(eta), np.copysign(1.0, eta)
        scaled_tail = 0.5 * special.erfcx(size * np.sqrt(0.5))
        bell = np.exp(-0.5 * size**2)
        body = 1 - scaled_tail * bell
        # Density over the smaller and over the larger of the two probabilities.
        small, large = 1 / (np.sqrt(2 * np.pi) * scaled_tail), bell / (np.sqrt(2 * np.pi) * body)
        d_small, d_large = small * (small - size), -large * (large + size)
        dd_small = d_small * (2 * small - size) - small
        dd_large = -d_large * (2 * large + size) - large
        psi = sign * (np.log(body / scaled_tail) + 0.5 * size**2)
        return psi, small + large, sign * (d_small + d_large), dd_small + dd_large


class CLogLog(Link):
    """p = 1 - exp(-exp(eta))."""

    name = "cloglog"

    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -np.expm1(-np.exp(eta))

    def inverse_slope(self, eta: Array) -> Array:
        return np.exp(eta - np.exp(eta))

    def expand(self, scale: Scale, eta: Array) -> Expansion:
        # Above the cap p is 1 to any precision, and the cube of the slope would overflow.
        eta = np.minimum(eta, 100.0)
        hazard = np.maximum(np.exp(eta), 1e-300)
        ratio = hazard * np.exp(-hazard) / -np.expm1(-hazard)
        d_ratio = ratio * (1 - hazard - ratio)
        dd_ratio = d_ratio * (1 - hazard - ratio) - ratio * (hazard + d_ratio)
        psi = hazard + (eta - np.log(hazard + ratio))
        return psi, hazard + ratio, hazard + d_ratio, hazard + dd_ratio


class LogLog(CLogLog):
    """p = exp(-exp(-eta)), the mirror image of cloglog."""

    name = "loglog"

    def __call__(self, mean: Array) -> Array:
        return -np.log(-np.log(mean))

    def inverse(self, eta: Array) -> Array:
        return np.exp(-np.exp(-eta))

    def inverse_slope(self, eta: Array) -> Array:
        return super().inverse_slope(-eta)

    def expand(self, scale: Scale, eta: Array) -> Expansion:
        psi, first, second, third = super().expand(scale, -eta)
        return -psi, first, -second, third


class Cauchit(Link):
    """p = 1 / 2 + arctan(eta) / pi."""

    name = "cauchit"

    def __call__(self, mean: Array) -> Array:
        return np.tan(np.pi * (mean - 0.5))

    def inverse(self, eta: Array) -> Array:
        return np.arctan2(1.0, -eta) / np.pi

    def inverse_slope(self, eta: Array) -> Array:
        return 1 / (np.pi * (1 + eta**2))

    def expand(self, scale: Scale, eta: Array) -> Expansion:
        p, q, bell = self.inverse(eta), self.inverse(-eta), 1 / (1 + eta**2)
        # The density over each probability, and the slope of its log.
        over_p, over_q, tilt = bell / (np.pi * p), bell / (np.pi * q), -2 * eta * bell
        first, rise = over_p + over_q, tilt - over_p + over_q
        bend = tilt * rise - 2 * bell + over_p**2 + over_q**2
        return np.log(p / q), first, first * rise, first * (rise**2 + bend)


class Log(Link):
    """eta = log(mean)."""

    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    inverse_slope = inverse

    def expand(self, scale: Scale, eta: Array) -> Expansion | None:
        if scale == "log":
            return None
        if scale == "mean":
            mean = np.exp(eta)
            return mean, mean, mean, mean
        zero = np.zeros_like(eta)
        return _logit_from_log((eta, zero + 1, zero, zero))


class Power(Link):
    """mean = eta ** exponent: the identity, inverse and square-root links."""

    is_unitless = False

    def __init__(self, name: str, exponent: int) -> None:
        self.name, self.exponent = name, exponent

    def __call__(self, mean: Array) -> Array:
        return mean ** (1 / self.exponent)

    def inverse(self, eta: Array) -> Array:
        return eta**self.exponent

    def inverse_slope(self, eta: Array) -> Array:
        return self.exponent * eta ** (self.exponent - 1)

    def expand(self, scale: Scale, eta: Array) -> Expansion | None:
        power = self.exponent
        if scale == "mean" and power == 1:
            return None
        reciprocal = 1 / eta
        if scale == "mean":
            first = self.inverse_slope(eta)
            second = (power - 1) * first * reciprocal
            return eta**power, first, second, (power - 2) * second * reciprocal
        first = power * reciprocal
        log_mean = power * np.log(eta), first, -first * reciprocal, 2 * first * reciprocal**2
        return log_mean if scale == "log" else _logit_from_log(log_mean)


def _logit_from_log(log_p: Expansion) -> Expansion:
    value, first, second, third = log_p
    complement = -np.expm1(value)
    slope = 1 / complement
    bend = slope * (slope - 1)
    return (
        value - np.log(complement),
        slope * first,
        bend * first**2 + slope * second,
        bend * ((2 * slope - 1) * first**3 + 3 * first * second) + slope * third,
    )


_LINKS = {
    link.name: link
    for link in (
        *(Logit(), Probit(), CLogLog(), LogLog(), Cauchit(), Log()),
        *(Power("identity", 1), Power("inverse", -1), Power("sqrt", 2)),
    )
}


def get_link(name: str) -> Link:
    """The link of that name."""
    return _LINKS[name]
