"""Responses that are described by a mean and a variance alone.

The variance is the binomial or Poisson one times a ratio c, which is phi or 1 + phi * f.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.beta_binomial import draw_beta_binomial
from sparseglmm.families.binomial import trials_of
from sparseglmm.families.extended import ExtendedFamily
from sparseglmm.families.links import get_link
from sparseglmm.families.negative_binomial import draw_gamma_poisson
from sparseglmm.families.rows import RowFamily

_STEP = 1 / 16
#: The tanh-sinh rule on (0, 1), which copes with a pole just beyond either end.
_GRID = np.arange(-3.0, 3.0 + _STEP / 2, _STEP)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = _STEP * np.pi * np.cosh(_GRID) * _NODES * _NODES[::-1]


@dataclass(frozen=True)
class VarianceForm:
    """How the variance exceeds the nominal one."""

    name: str
    #: Of m - 1 and p (1 - p) in f for proportions; of the mean for counts.
    exponents: tuple[float, ...] = ()
    #: The user's own f.
    function: Callable[..., Array] | None = None

    @property
    def is_constant(self) -> bool:
        """Whether the ratio is phi itself."""
        return self.name == "constant"

    @property
    def depends_on_mean(self) -> bool:
        """False where the ratio is only a weight on each row."""
        return self.function is not None or any(self.exponents[-1:])

    def excess(self, mean: Array, trials: Array | None) -> Array:
        """f, the change of the ratio with phi. `trials` is None for counts."""
        if self.function is not None:
            arguments = [mean.copy()] if trials is None else [mean.copy(), trials.copy()]
            return np.asarray(self.function(*arguments), dtype=float) + np.zeros_like(mean)
        if self.is_constant:
            return np.ones_like(mean)
        if trials is None:
            return mean ** self.exponents[0]
        return (trials - 1) ** self.exponents[0] * (mean * (1 - mean)) ** self.exponents[1]


class Quasi(ExtendedFamily):
    """A variance form on a binomial or Poisson family, with phi estimated unless it is `held`."""

    is_distribution = False

    def __init__(
        self, nominal: RowFamily, form: VarianceForm, dispersion_link: str, held: float | None
    ) -> None:
        self.adopt(nominal, f"quasi_{nominal.name}")
        self.form, self.held = form, held
        self.dispersion_link = dispersion_link  # type: ignore[misc]
        self.auxiliary_names = ("dispersion",) if held is None else ()

    def __repr__(self) -> str:
        return f"Quasi({self.nominal!r}, variance={self.form.name!r})"

    def check_observations(self, obs: Observations) -> None:
        """A constant ratio can be estimated even for a binary response."""
        if self.held is None and not self.form.is_constant:
            super().check_observations(obs)

    def phi(self, auxiliary: Predictors) -> Array:
        """The dispersion of each row, or of all rows."""
        if self.held is not None:
            return np.array([self.held])
        return get_link(self.dispersion_link).inverse(auxiliary[0])

    def excess(self, obs: Observations, mean: Array) -> Array:
        """f in each row; a row of no trials counts as a row of one."""
        if self.support.is_count:
            return self.form.excess(mean, None)
        return self.form.excess(mean, np.maximum(trials_of(obs), np.ones(len(obs))))

    def ratio(self, obs: Observations, mean: Array, phi: Array) -> Array:
        """Each row's variance over the nominal one."""
        return phi * self.excess(obs, mean) + (not self.form.is_constant)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        ratio = self.ratio(obs, self.mean(eta), self.phi(auxiliary))
        return self.nominal.variance(obs, eta, ()) * ratio

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        """Those of the nominal family, with the reciprocal ratios as known weights."""
        ratio = self.ratio(obs, get_link(self.scale).inverse(psi), self.phi(auxiliary))
        return self.nominal.natural_derivatives(obs, psi, ()) / ratio

    def deviance_scale(self, auxiliary: Predictors) -> Array | float:
        return self.phi(auxiliary) if self.form.is_constant else 1.0

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        if self.form.is_constant:
            return self.nominal.unit_deviance(obs, eta, ())
        return self.scaled_deviance(obs, eta, self.phi(auxiliary))

    def scaled_deviance(self, obs: Observations, eta: Array, phi: Array) -> Array:
        """Twice the integral of (y - t) / variance(t) from each row's mean to its response."""
        mean = self.mean(eta)
        ratio = self.ratio(obs, mean, phi)
        deviance = self.nominal.unit_deviance(obs, eta, ()) / ratio
        if not self.form.depends_on_mean:
            return deviance
        # A negative phi can take the variance to zero on the way to an outlying response.
        least = np.where(phi < 0, 0.1 * ratio, 0.0)
        for t, weights in self.path(obs, mean):
            change = 1 / np.maximum(self.ratio(obs, t, phi), least) - 1 / ratio
            deviance += np.where(weights > 0, weights * change, 0.0)
        return np.maximum(deviance, 0.0)

    def path(self, obs: Observations, mean: Array) -> Iterator[tuple[Array, Array]]:
        """Points t from each mean to its response, and their weights in the nominal deviance."""
        difference = np.nan_to_num(self.response(obs) - mean)
        for remaining, weight in zip(_NODES, _WEIGHTS):
            t = mean + difference * (1 - remaining)
            nominal = t if self.support.is_count else t * (1 - t) / trials_of(obs)
            yield t, np.where(nominal > 0, 2 * weight * remaining * difference**2 / nominal, 0.0)

    def excess_at_response(self, obs: Observations) -> Array:
        """f with each response in place of its mean; 0 for a row of no trials."""
        response = self.response(obs)
        return np.where(np.isnan(response), 0.0, self.excess(obs, np.nan_to_num(response)))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        """Gamma or beta mixing gives a ratio above 1; shrinking to the mean gives one below."""
        mean, trials = self.mean(eta), np.ones(len(obs)) * trials_of(obs)
        ratio = self.ratio(obs, mean, self.phi(auxiliary))
        if self.support.is_count:
            draws = draw_gamma_poisson(mean, ratio - 1, rng)
        else:
            draws = draw_beta_binomial(trials, mean, (ratio - 1) / np.maximum(trials - 1, 1), rng)
        centre = trials * mean
        return np.where(ratio < 1, centre + np.sqrt(ratio) * (draws - centre), draws)
