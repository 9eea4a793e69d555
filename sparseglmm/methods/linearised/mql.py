"""Marginal quasi-likelihood: the model is linearised about X beta, with the effects at zero."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.errors import ModelError
from sparseglmm.families.base import AuxiliaryDerivatives, Family, Observations, Predictors
from sparseglmm.families.binomial import trials_of
from sparseglmm.families.rows import RowDerivatives, RowFamily
from sparseglmm.families.working import RowTangent, Tangent, working_derivatives
from sparseglmm.methods.linearised import equations as linearised
from sparseglmm.methods.linearised.result import LinearisedResult

_NOTE = (
    "MQL's coefficients describe the mean over all groups, not the effect within one, and its "
    "variances are too small unless they are near zero."
)
_STEP = 1e-4


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit by MQL, with ML or REML variance components."""
    family = model.family
    if not family.mean_is_inverse_link and family.auxiliary_names:
        raise ModelError(
            'method="mql" needs a family whose mean follows from the predictor alone, which that '
            f'of the {family.name} family does not. Use method="laplace" or method="pql".'
        )
    found = linearised.estimate(model, settings, working_family, "marginal quasi-likelihood (MQL)")
    is_marginal = bool(model.terms) and family.link.name != "identity"
    notes = found.notes + (_NOTE,) * is_marginal
    return replace(found, notes=notes, is_marginal=is_marginal)


def working_family(family: Family, part: Part, parameters: Parameters) -> Family:
    """The linear model that has the family's mean and variance at X beta."""
    obs, origin = part.obs, part.fixed_predictor(parameters.beta)
    auxiliary = part.auxiliary.predictors(parameters.alpha)
    if isinstance(family, RowFamily):
        return _row_tangent(family, obs, origin, auxiliary)
    if family.auxiliary_is_location:
        return Tangent(family, origin, _expected_ordinal(family, obs, origin, auxiliary))
    # The other families have canonical links, so their observed information is the expected.
    return Tangent(family, origin, family.derivatives(obs, origin, auxiliary))


def _row_tangent(family: RowFamily, obs: Observations, eta: Array, auxiliary: Predictors) -> Family:
    exact = family.derivatives(obs, eta, auxiliary)
    weights = family.expected_information(obs, eta, auxiliary)
    if family.is_glm:
        return RowTangent(family, eta, working_derivatives(exact.loglik, exact.score, weights))
    residuals = family.pearson_residuals(obs, eta, auxiliary)
    score = residuals * np.sqrt(weights) * np.sign(family.link.inverse_slope(eta))

    def log_variance(j: int, step: float) -> Array:
        moved = [values + step * (k == j) for k, values in enumerate(auxiliary)]
        return np.log(family.variance(obs, eta, moved))

    changes = [log_variance(j, _STEP) - log_variance(j, -_STEP) for j in range(len(auxiliary))]
    elasticity = np.nan_to_num(changes) / (2 * _STEP)
    return RowTangent(family, eta, working_derivatives(exact.loglik, score, weights), elasticity)


def _expected_ordinal(
    family: Family, obs: Observations, eta: Array, thresholds: Predictors
) -> RowDerivatives:
    """The scores of the observed categories, with second derivatives averaged over all."""
    weights, cross = np.zeros(len(obs)), np.zeros((len(thresholds), len(obs)))
    information: dict[tuple[int, int], Array] = {}
    for category, probability in enumerate(family.mean(eta, thresholds).T):
        at_category = family.derivatives(
            Observations(np.full(len(obs), float(category))), eta, thresholds
        )
        share, extra = _share(probability * trials_of(obs)), at_category.auxiliary()
        weights += share(at_category.times(np.ones((1, len(obs))))[0])
        cross += share(extra.cross)
        for pair, values in extra.information.items():
            information[pair] = information.get(pair, 0.0) + share(values)
    seen = family.derivatives(obs, eta, thresholds)
    expected = AuxiliaryDerivatives(seen.auxiliary().score, cross, 0 * cross, information)
    table = np.array([seen.loglik, seen.score, weights, np.zeros(len(obs))])
    return RowDerivatives(table, lambda: expected)


def _share(probability: Array) -> Callable[[Array], Array]:
    # Where a probability has rounded to zero, the derivatives need not be finite.
    return lambda values: np.where(probability > 0, probability * values, 0.0)


METHOD = Method(
    "mql", estimate, reml="all", options=linearised.OPTIONS, result_class=LinearisedResult
)
