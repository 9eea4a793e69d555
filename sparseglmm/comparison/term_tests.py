"""Wald and likelihood-ratio tests of each fixed term, given those that do not contain it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.comparison import rao_scott, type_three
from sparseglmm.comparison.result import TermTests
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.model import Model
from sparseglmm.engine.refit import settled
from sparseglmm.errors import ConvergenceWarning, ModelError, warn
from sparseglmm.inference import linear
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.inference.residuals import counted_rows
from sparseglmm.linalg.whitening import whiten
from sparseglmm.pooling.result import PooledFit
from sparseglmm.results.support import covariance_kind, require_likelihood, require_model_based

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def _terms(fit: "FitResult") -> dict[str, tuple[Array, Array]]:
    """For each term, masks of its own kept columns and of those of the terms that contain it."""
    fixed, design = fit._labels.fixed, fit._labels.design
    variables: dict[str, set[object]] = {label: {label} for label in fixed.terms}
    if design is not None:
        variables = {label: set() for label in fixed.terms}
        for label, product in zip(design.spec.fixed.terms, design.spec.fixed.products):
            variables[label].update(variable.expression for variable, _ in product)
    labels, found = np.array(fixed.kept_terms, dtype=object), {}
    for label in dict.fromkeys(fixed.kept_terms):
        if label != "Intercept":
            above = [
                other
                for other, other_variables in variables.items()
                if other_variables > variables[label]
            ]
            found[label] = (
                labels == label,
                np.array([column_label in above for column_label in labels]),
            )
    if not found:
        raise ModelError("The model has no fixed term to test. To test others, give two fits.")
    return found


def _table(rows: dict[str, tuple[float, ...]], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def _type_three(fit: "FitResult", notes: list[str]) -> dict[str, Array]:
    """Each term's hypothesis over the kept columns, with a note if the data lack a part of it."""
    hypotheses, found = type_three.hypotheses(fit._fitted), {}
    for label in _terms(fit):
        found[label], size = hypotheses[label]
        if len(found[label]) < size:
            notes.append(
                f"Empty cells or collinear columns leave {len(found[label])} of the {size} "
                f"contrasts of {label} to be tested."
            )
    return found


def wald_tests(
    result: "FitResult | PooledFit", adjust: bool | None = None, kind: int = 2
) -> TermTests:
    """With the fit's own covariance and degrees of freedom."""
    fit = result._results[0] if isinstance(result, PooledFit) else result
    system, copies = result._linear(), fit.family.n_predictors
    if adjust and not system.is_empirical:
        raise ModelError("adjust=True applies only to survey and cluster-robust covariances.")
    rows: dict[str, tuple[float, ...]] = {}
    notes: list[str] = []
    hypotheses = _type_three(fit, notes) if kind == 3 else {}
    for label, masks in _terms(fit).items():
        tested, above = (system.matrix[np.tile(mask, copies)] for mask in masks)
        if hypotheses:
            tested, above = np.kron(np.eye(copies), hypotheses[label]) @ system.matrix, above[:0]
        rows[label] = (math.nan, len(tested), math.nan, math.nan)
        if not len(tested):
            continue
        if is_unbounded(np.vstack([tested, above]), system.unbounded).any():
            notes.append(f'{label} involves an infinite coefficient; use test="lr".')
            continue
        adjusted = linear.adjusted_rows(tested, above, system.covariance)
        try:
            rows[label] = test = linear.wald_test(system, adjusted, np.zeros(len(tested)), adjust)
            notes += linear.few_cluster_notes(system, test, adjust)
        except ModelError as error:
            notes.append(f"{label}: {error}")
    table = _table(rows, ["statistic", "df", "df_denominator", "p_value"])
    is_f = bool(adjust or np.isfinite(result._df).any())
    if (source := covariance_kind(fit._fitted)) != "model":
        notes.append(f"The tests use the fit's {source} covariance.")
    table = table if is_f else table.drop(columns="df_denominator")
    return TermTests(
        table, "Wald tests", "F" if is_f else "Chi-squared", list(dict.fromkeys(notes)), kind
    )


def likelihood_ratio_tests(fit: "FitResult", kind: int = 2) -> TermTests:
    """By refitting the model without each term."""
    what = "A likelihood-ratio test of each term"
    require_model_based(fit._fitted, what)
    require_likelihood(fit._fitted, what, 'Use test="wald".')
    with_columns = _refitter(fit)

    def loglik(kept: Array) -> float:
        value = with_columns(kept)[1].loglik
        return math.nan if value is None else value

    rows: dict[str, tuple[float, ...]] = {}
    notes = ["The models were refitted by maximum likelihood."] * fit.reml
    hypotheses = _type_three(fit, notes) if kind == 3 else {}
    for label, (in_term, above) in _terms(fit).items():
        if not hypotheses:
            gain, size = loglik(~above) - loglik(~above & ~in_term), int(in_term.sum())
        elif size := len(hypotheses[label]):
            gain = loglik(np.ones_like(above)) - _restricted_loglik(fit, hypotheses[label])
        else:
            rows[label] = (math.nan, 0, math.nan)
            continue
        statistic, df = max(2 * gain, 0.0), size * fit.family.n_predictors
        rows[label] = (statistic, df, linear.likelihood_ratio_pvalue(statistic, df))
    table = _table(rows, ["statistic", "df", "p_value"])
    return TermTests(table, "Likelihood-ratio tests", "Chi-squared", notes, kind)


def rao_scott_tests(fit: "FitResult") -> TermTests:
    """The same refits for a survey fit."""
    rao_scott.require_survey(fit)
    with_columns = _refitter(fit)
    rows = {
        label: rao_scott.compare_models(with_columns(~above & ~in_term), with_columns(~above), fit)
        for label, (in_term, above) in _terms(fit).items()
    }
    table = _table(rows, rao_scott.COLUMNS)
    return TermTests(table, "Rao-Scott likelihood-ratio tests", "Working LR", [rao_scott.NOTE])


def _refitter(fit: "FitResult") -> Callable[[Array], tuple[Model, Estimate]]:
    """Gives the maximum-likelihood fit with some of the kept columns, by their mask."""
    columns = np.flatnonzero(fit._labels.fixed.kept)

    @cache
    def refit(kept: tuple[int, ...]) -> tuple[Model, Estimate]:
        is_same = not fit.reml and len(kept) == len(columns)
        return _refit(fit, None if is_same else fit._model.X[:, list(kept)])

    return lambda mask: refit(tuple(columns[mask]))


def _restricted_loglik(fit: "FitResult", hypothesis: Array) -> float:
    kept = fit._labels.fixed.kept
    combinations = type_three.restricted_columns(hypothesis, fit._model.whitening.sizes[kept])
    X = np.asarray(fit._model.X[:, list(np.flatnonzero(kept))]) @ combinations
    loglik = _refit(fit, X)[1].loglik
    return math.nan if loglik is None else loglik


def _refit(fit: "FitResult", X: Array | None) -> tuple[Model, Estimate]:
    """The maximum-likelihood fit with other columns, or the fit itself."""
    model, estimate = fit._model, fit._estimate
    if X is not None:
        whitening = whiten(
            X, centred=model.whitening.centred, used=counted_rows(model.observations)
        )
        model = replace(model, X=X, whitening=whitening)
        estimate = replace(settled(fit._settings, estimate), reml=False).run(model)
    if estimate.failure:
        warn(f"A fit behind these tests did not converge: {estimate.failure}.", ConvergenceWarning)
    return model, estimate
