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
        traits = ("name", "link", "support", "auxiliary_names", "auxiliary_is_location")
        for trait in (*traits, "predictor_names"):
            setattr(self, trait, getattr(family, trait))

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return self.family.mean(eta, auxiliary)


def working_derivatives(
    loglik: Array, score: Array, weights: Array, elasticity: Array | float = 1.0
) -> RowDerivatives:
    """Rows of a linear model with precisions `weights`.

    `elasticity` is the slope of their log variance in each auxiliary predictor. The derivatives
    in those predictors are those of a normal residual, and so give Pearson's estimate.
    """

    def by_dispersion() -> AuxiliaryDerivatives:
        half_square = 0.5 * score**2 / np.where(weights > 0, weights, np.inf)
        each = np.atleast_2d(elasticity)
        slopes = np.array([half_square - 0.5, -score, -weights])[:, None] * each
        pairs = [(j, k) for j in range(len(each)) for k in range(j + 1)]
        information = {(j, k): half_square * each[j] * each[k] for j, k in pairs}
        return AuxiliaryDerivatives(slopes[0], slopes[1], slopes[2], information)

    table: Any = (loglik, score, weights, np.zeros(1))
    return RowDerivatives(table, by_dispersion)


class FisherWeights(StandIn):
    """An exponential family with its expected information in place of the observed."""

    family: RowFamily

    def constant(self, obs: Observations) -> Array:
        return self.family.constant(obs)

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        exact = self.family.derivatives(obs, eta, auxiliary)
        if (self.name, self.link.name) in _CANONICAL:
            return exact
        weights = self.family.expected_information(obs, eta, auxiliary)
        return working_derivatives(exact.loglik, exact.score, weights)


class Tangent(StandIn):
    """The linear model with the score and weights `at` the predictor `origin`."""

    def __init__(self, family: Family, origin: Array, at: Derivatives) -> None:
        super().__init__(family)
        self._origin, self._at = origin, at

    @property
    def is_quadratic(self) -> bool:
        return True

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        return _Tangent(self._at, eta - self._origin)

    def pearson_squares(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        gain = self.derivatives(obs, eta, auxiliary).loglik
        return self.family.pearson_squares(obs, self._origin, auxiliary) - 2 * gain


class _Tangent(Derivatives):
    def __init__(self, at: Derivatives, change: Array) -> None:
        self._at, self._change = at, change
        self.score = at.score - at.times(change[None])[0]
        gain = (0.5 * change * (at.score + self.score)).reshape(-1, len(at.loglik)).sum(axis=0)
        self.loglik = np.where(np.isfinite(at.loglik), gain, np.nan)

    def times(self, vectors: Array) -> Array:
        return self._at.times(vectors)

    def slope(self, left: Array, right: Array) -> Array:
        return np.zeros_like(self.score)

    def auxiliary(self) -> AuxiliaryDerivatives:
        at = self._at.auxiliary()
        return at._replace(score=at.score + at.cross * self._change)


class RowTangent(Tangent):
    """A `Tangent` for independent rows, whose working residuals estimate any dispersion."""

    _at: RowDerivatives

    def __init__(
        self, family: Family, origin: Array, at: RowDerivatives, elasticity: Array | float = 1.0
    ) -> None:
        super().__init__(family, origin, at)
        self._elasticity = elasticity

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        moved = super().derivatives(obs, eta, auxiliary)
        weights = self._at.information
        return working_derivatives(moved.loglik, moved.score, weights, self._elasticity)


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
