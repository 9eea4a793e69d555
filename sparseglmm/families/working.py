"""Stand-ins for a family, through which the linearised methods see it."""

from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import (
    AuxiliaryDerivatives,
    Derivatives,
    Family,
    Observations,
    Predictors,
)
from sparseglmm.families.rows import RowDerivatives, RowFamily

#: Here the two informations agree, and there is no dispersion to estimate.
_CANONICAL = (("binomial", "logit"), ("poisson", "log"))


class StandIn(Family):
    """Has the traits of another family."""

    def __init__(self, family: Family) -> None:
        self.family = family
        traits = ("name", "link", "response_kind", "auxiliary_names", "auxiliary_is_location")
        for trait in (*traits, "predictor_names"):
            setattr(self, trait, getattr(family, trait))

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return self.family.mean(eta, auxiliary)


def working_derivatives(loglik: Array, score: Array, weights: Array) -> RowDerivatives:
    """Rows of a linear model with precisions `weights`, which are proportional to 1 / phi.

    The derivatives in log(phi) are those of a normal residual, and so give Pearson's estimate.
    """

    def by_dispersion() -> AuxiliaryDerivatives:
        half_square = 0.5 * score**2 / np.where(weights > 0, weights, np.inf)
        by_phi = half_square - 0.5
        return AuxiliaryDerivatives(
            by_phi[None], -score[None], -weights[None], {(0, 0): half_square}
        )

    table: Any = (loglik, score, weights, np.zeros(1))
    return RowDerivatives(table, by_dispersion)


class FisherWeights(StandIn):
    """An exponential family with its expected information in place of the observed."""

    family: RowFamily

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        exact = self.family.derivatives(obs, eta, auxiliary)
        if (self.name, self.link.name) in _CANONICAL:
            return exact
        weights = self.family.expected_information(obs, eta, auxiliary)
        return working_derivatives(exact.loglik, exact.score, weights)


class WeightsOnly(StandIn):
    """A fixed B and no data, so that only the log-determinants remain of a likelihood."""

    def __init__(self, family: Family, at: Derivatives, n_rows: int) -> None:
        super().__init__(family)
        self._derivatives = _WeightsOnly(at, n_rows)

    @property
    def is_quadratic(self) -> bool:
        return True

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        return self._derivatives


class _WeightsOnly(Derivatives):
    def __init__(self, at: Derivatives, n_rows: int) -> None:
        self._at, self.loglik, self.score = at, np.zeros(n_rows), np.zeros_like(at.score)

    def times(self, vectors: Array) -> Array:
        return self._at.times(vectors)

    def slope(self, left: Array, right: Array) -> Array:
        return self.score

    def auxiliary(self) -> AuxiliaryDerivatives:
        return self._at.auxiliary()
