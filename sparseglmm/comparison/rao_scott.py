"""Rao and Scott's likelihood-ratio tests of the fixed effects of survey fits."""

import math

import numpy as np
from scipy.linalg import null_space

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.inference.working_ratio import design_effects, weighted_f_tail
from sparseglmm.results.corrected import model_based
from sparseglmm.results.fit import FitResult
from sparseglmm.results.support import is_survey

NOTE = (
    "The statistic is the working likelihood ratio. Its p-value allows for the design effects of "
    "the tested coefficients, and for the degrees of freedom of the design (Rao and Scott)."
)
COLUMNS = ["statistic", "df", "df_denominator", "design_effect", "p_value"]


def require_survey(fit: FitResult) -> None:
    """Raise unless the fit has a pseudo-likelihood and a design."""
    if not is_survey(fit._fitted) or fit._estimate.loglik is None:
        raise ModelError('test="rao_scott" is for fits by sg.fit with survey=.')
    if fit._is_distributed:
        raise ModelError('test="rao_scott" needs the rows in memory. Use Wald tests.')


def compare_models(
    small: tuple[Model, Estimate], large: tuple[Model, Estimate], full: FitResult
) -> tuple[float, ...]:
    """The `COLUMNS` for two models within `full`, whose covariances give the design effects."""
    (inner, inner_estimate), (outer, outer_estimate) = small, large
    assert inner_estimate.loglik is not None and outer_estimate.loglik is not None
    statistic = 2 * (outer_estimate.loglik - inner_estimate.loglik)
    working, layout = model_based(full._estimate), full._model.layout
    if working.dispersion is not None:
        # A generalized linear model compares deviances, all over one dispersion.
        statistic = (_deviance(*small) - _deviance(*large)) / working.dispersion
    # The tested coefficients are those of the larger model, adjusted for any beyond it.
    beyond, tested = (_restrictions(model, full._model) for model in (outer, inner))
    covariance = working.covariance[layout.beta, layout.beta]
    if len(beyond):
        tested = null_space(beyond @ covariance @ tested.T).T @ tested
    rows = np.pad(tested, ((0, 0), (0, layout.size - layout.beta.stop)))
    if is_unbounded(rows, working.unbounded).any():
        return max(statistic, 0.0), len(rows), math.nan, math.nan, math.nan
    effects = design_effects(rows, working.covariance, full._estimate.covariance)
    df = full._estimate.df + 1 - layout.location.stop
    df = df if df >= 1 else full._estimate.df
    statistic = max(statistic, 0.0)
    return statistic, len(rows), df, effects.mean(), weighted_f_tail(statistic, effects, df)


def compare_fits(small: FitResult, large: FitResult) -> dict[str, float]:
    """The test of one fit against a larger one that nests it."""
    a, b = small._model, large._model
    if a.layout.size - a.layout.beta.stop != b.layout.size - b.layout.beta.stop:
        raise ModelError(
            "Rao and Scott's test compares fixed effects, so the fits must have the same family, "
            "random terms and other formulas."
        )
    weights = [
        [model.observations.weights, *(term.level_weights for term in model.terms)]
        for model in (a, b)
    ]
    if not all(x is y or np.allclose(x, y) for x, y in zip(*weights, strict=True)):  # type: ignore[arg-type]
        raise ModelError("The fits have different weights. Give both the same survey=.")
    found = compare_models((a, small._estimate), (b, large._estimate), large)
    return dict(zip(COLUMNS, found, strict=True))


def _deviance(model: Model, estimate: Estimate) -> float:
    obs, alpha = model.observations, estimate.x[model.layout.alpha]
    unit = model.family.unit_deviance(obs, estimate.eta, model.auxiliary.predictors(alpha))
    return float(obs.weighted(unit).sum())


def _restrictions(inner: Model, outer: Model) -> Array:
    """Rows that are zero on the outer model's coefficients wherever the inner model holds."""
    products = np.zeros((inner.whitening.rank, outer.whitening.rank))
    for rows in row_chunks(len(outer.X), 16_384):
        products += inner.whitening.apply(inner.X, rows) @ outer.whitening.apply(outer.X, rows).T
    complement = (
        np.linalg.svd(products)[2][len(products) :]
        if len(products)
        else np.eye(outer.whitening.rank)
    )
    return np.kron(np.eye(outer.family.n_predictors), complement)
