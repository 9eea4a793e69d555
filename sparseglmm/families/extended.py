"""What the families that add a parameter to the binomial or the Poisson share."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import DataError
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.binomial import trials_of
from sparseglmm.families.rows import RowFamily

#: A log dispersion below this is no overdispersion to any precision.
VANISHED = -200.0


class ExtendedFamily(RowFamily):
    """A family that contains `nominal` as a special or limiting case."""

    auxiliary_names: tuple[str, ...] = ("dispersion",)
    nominal_class: type[RowFamily]

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.nominal = self.nominal_class(self.link.name)

    def adopt(self, nominal: RowFamily, name: str) -> None:
        """Take the link and the traits of a family that this one wraps."""
        self.nominal = nominal
        for trait in ("link", "links", "support", "scale", "dispersion_link"):
            setattr(self, trait, getattr(nominal, trait))
        self.name = name  # type: ignore[misc]

    def check_observations(self, obs: Observations) -> None:
        if self.support.has_trials and np.max(trials_of(obs)) < 2:
            raise DataError(
                f"The {self.name} family needs rows of two or more trials: the mean of a binary "
                "response fixes its whole distribution. Add up the rows of each cluster and give "
                "trials=, or use the binomial family with a random term such as (1 | cluster)."
            )
        if not obs.weighted(obs.y).any():
            raise DataError(
                f"The response is zero in every row, so the {self.name} family cannot be fitted."
            )

    def constant(self, obs: Observations) -> Array:
        return self.nominal.constant(obs)

    def start_mean(self, obs: Observations) -> Array:
        return self.nominal.start_mean(obs)

    def variance_ratio(self, obs: Observations, eta: Array) -> float:
        """The mean squared Pearson residual of the nominal family."""
        return float(np.average(self.nominal.pearson_squares(obs, eta, ()), weights=obs.weights))

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """The saturated model has a mean for each row, and the fitted dispersion."""
        inside = obs.y > 0 if obs.trials is None else (obs.y > 0) & (obs.y < obs.trials)
        best = self.saturated_loglik(obs, self.nominal_class().start_eta(obs), auxiliary, inside)
        return np.maximum(2 * (best - self.derivatives(obs, eta, auxiliary).loglik), 0.0)
