"""Residuals and influence measures of fitted rows, from their predictors."""

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.rows import RowFamily, Tails
from sparseglmm.linalg.dense import inverse_root
from sparseglmm.linalg.wide.design import Design

KINDS = ("response", "pearson", "deviance", "std_pearson", "std_deviance", "quantile")
#: A row with a leverage this close to 1 is fitted by a coefficient of its own.
_SATURATED = 1e-9


def residuals(
    model: Model, eta: Array, auxiliary: Predictors, kind: str, rng: np.random.Generator
) -> Array:
    """Residuals of one of the `KINDS`: (n,), or (n, K) for categories."""
    family, obs = model.family, model.observations
    if kind == "response":
        return family.response(obs) - family.fitted(obs, eta, auxiliary)
    if kind == "pearson":
        return family.pearson_residuals(obs, eta, auxiliary)
    if kind == "quantile":
        return _quantile_residuals(_tails(model, eta, auxiliary), rng)
    if not isinstance(family, RowFamily):
        raise ModelError(
            f'The {family.name} family has no {kind} residual; use kind="pearson"'
            + (' or "quantile".' if _is_one_ordered(model) else ".")
        )
    if kind == "std_pearson":
        return _standardised(model, eta, auxiliary, family.pearson_residuals(obs, eta, auxiliary))
    # The score points to the saturated mean, which outside the GLMs is not quite the response.
    # A hurdle's zeros have no score.
    sign = np.where(family.natural_derivatives(obs, family.natural(eta), auxiliary)[1] > 0, 1, -1)
    values = sign * np.sqrt(family.unit_deviance(obs, eta, auxiliary))
    if kind == "deviance":
        return values
    return _standardised(model, eta, auxiliary, values / np.sqrt(family.deviance_scale(auxiliary)))


def leverage(model: Model, eta: Array, auxiliary: Predictors) -> Array:
    """The diagonal of the hat matrix; of each one of the rows that a weight stands for."""
    design, weights, root = _weighted_design(model, eta, auxiliary)
    if design.is_coded:
        hat = np.clip(weights * design.quadratic_forms(root @ root.T), 0.0, 1.0)
    else:
        columns = design.combine(root.T)
        hat = np.minimum(weights * np.einsum("kn,kn->n", columns, columns), 1.0)
    return np.where(counted_rows(model.observations), hat, 0.0)


def counted_rows(obs: Observations) -> Array:
    """False for a row of no weight or no trials, which takes no part in the fit."""
    return obs.weighted(np.ones(len(obs)) if obs.trials is None else obs.trials) > 0


def orthonormal_columns(model: Model, eta: Array, auxiliary: Predictors) -> Array:
    """Q', (p, n), such that Q Q' is the hat matrix of the last step of weighted least squares."""
    design, weights, root = _weighted_design(model, eta, auxiliary)
    return design.combine(root.T) * np.sqrt(weights)


def _weighted_design(
    model: Model, eta: Array, auxiliary: Predictors
) -> tuple[Design, Array, Array]:
    """X, the working weights, and a root of the inverse of the information."""
    family, obs = model.family, model.observations
    if model.terms or not isinstance(family, RowFamily):
        kind = "a mixed model" if model.terms else f"the {family.name} family"
        raise ModelError(
            "Leverage, Cook's distance and standardised residuals need a model with one response "
            f"per row and no random terms, not {kind}."
        )
    weights = family.expected_information(obs, eta, auxiliary)
    design = model.whitened.take()
    return design, weights, inverse_root(np.asarray(design.gram(obs.weighted(weights))))


def cooks_distance(model: Model, eta: Array, auxiliary: Predictors) -> Array:
    """The one-step change in the coefficients without each row, in standard errors squared / p."""
    hat = leverage(model, eta, auxiliary)
    squares = model.family.pearson_squares(model.observations, eta, auxiliary)
    return squares * hat / (model.whitening.rank * _remaining(hat) ** 2)


def _remaining(hat: Array) -> Array:
    return np.where(hat < 1 - _SATURATED, 1 - hat, np.nan)


def _standardised(model: Model, eta: Array, auxiliary: Predictors, values: Array) -> Array:
    return values / np.sqrt(_remaining(leverage(model, eta, auxiliary)))


def _is_one_ordered(model: Model) -> bool:
    return model.family.support.is_ordered and not model.family.support.has_trials


def _tails(model: Model, eta: Array, auxiliary: Predictors) -> Tails:
    family, obs = model.family, model.observations
    if isinstance(family, RowFamily):
        return family.tails(obs, eta, auxiliary)
    if not _is_one_ordered(model):
        raise ModelError(
            "Quantile residuals need one independent, ordered response in each row, which this "
            f'{family.name} model does not have. Use kind="pearson".'
        )
    probabilities = family.mean(eta, auxiliary)
    sides = np.sign(np.arange(probabilities.shape[1]) - obs.y[:, None])
    return Tails(*((probabilities * (sides == side)).sum(axis=1) for side in (-1, 0, 1)))


def _quantile_residuals(tails: Tails, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's residuals, each from its smaller tail so that an outlier stays finite."""
    share = rng.random(len(tails.below))
    lower, upper = tails.below + share * tails.at, tails.above + (1 - share) * tails.at
    size = special.ndtri(np.maximum(np.minimum(lower, upper), 1e-300))
    return np.where(lower < upper, size, -size)
