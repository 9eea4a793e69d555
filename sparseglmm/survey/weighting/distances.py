"""How calibration turns a row's linear predictor into the factor of its weight."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.errors import ModelError


class Distance(NamedTuple):
    """One of Deville and Särndal's distances, with bounds on the factors."""

    method: str
    lower: float
    upper: float

    @property
    def is_bounded(self) -> bool:
        """Whether bounds were given."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    def factors(self, u: Array) -> Array:
        """1 where u is 0."""
        if self.method == "logit":
            return self.lower + (self.upper - self.lower) * expit(self._logits(u))
        free = np.exp(u) if self.method == "raking" else 1 + u
        return np.clip(free, self.lower, self.upper) if self.is_bounded else free

    def slopes(self, factors: Array) -> Array:
        """Their derivatives in u, kept above zero so that a row at a bound can leave it."""
        lower, upper = self.lower, self.upper
        if self.method == "logit":
            slopes = (factors - lower) * (upper - factors) / ((1 - lower) * (upper - 1))
            return np.maximum(slopes, 1e-9)
        slopes = factors if self.method == "raking" else np.ones(factors.shape)
        if self.is_bounded:
            return np.where((factors > lower) & (factors < upper), slopes, 1e-4)
        return slopes

    def integrals(self, u: Array, factors: Array) -> Array:
        """Their integrals in u, whose weighted sum the multipliers minimise."""
        if self.method == "logit":
            width = (1 - self.lower) * (self.upper - 1)
            return self.lower * u + width * np.logaddexp(0.0, self._logits(u))
        if self.method == "linear":
            return factors * u - (factors - 1) ** 2 / 2
        return factors * (u + 1) - xlogy(factors, factors) if self.is_bounded else factors

    def _logits(self, u: Array) -> Array:
        below, above = 1 - self.lower, self.upper - 1
        return (below + above) / (below * above) * u + np.log(below / above)


def read_distance(method: Any, bounds: Any) -> Distance:
    """From the arguments of `Survey.calibrate`."""
    check_choice("method", method, ("raking", "linear", "logit"))
    pair = (None, None) if bounds is None else bounds
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if not (is_pair and all(isinstance(bound, Real | None) for bound in pair)):
        raise ModelError(f"bounds must be a pair of numbers such as (0.5, 2), not {bounds!r}.")
    lower = -np.inf if pair[0] is None else float(pair[0])
    upper = np.inf if pair[1] is None else float(pair[1])
    if not lower < 1 < upper:
        raise ModelError(
            "bounds limit the ratio of each new weight to its old one, so they must lie on both "
            f"sides of 1, unlike {bounds!r}. To limit the weights themselves, use trim()."
        )
    if method == "logit" and np.isinf([lower, upper]).any():
        raise ModelError('method="logit" needs finite bounds=, such as (0.5, 2).')
    return Distance(method, lower, upper)
