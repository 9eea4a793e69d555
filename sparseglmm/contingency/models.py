"""Tests of association that compare two mixed models of the clusters' tables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm.contingency.data import ClusterTables
from sparseglmm.contingency.hypotheses import (
    MODELS,
    Hypotheses,
    ModelOptions,
    hypotheses,
    read_scores,
)
from sparseglmm.contingency.result import Findings, chi_squared
from sparseglmm.errors import ConvergenceWarning, SeparationWarning, warn
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.request import Request
from sparseglmm.methods.linearised.equations import LinearisedEstimate
from sparseglmm.results.fit import FitResult
from sparseglmm.results.hypothesis import TestResult

_NO_WALD = (
    "Empty cells make an association parameter infinite, so there is no Wald statistic. The "
    "likelihood-ratio test is valid"
)
_COMMON = (
    "The model takes the association to be the same in every cluster. If it varies between "
    'clusters this test rejects too often; method="rao_scott" does not assume that.'
)


class Comparison(NamedTuple):
    """The fits, and each test that was made from them."""

    full: FitResult
    null: FitResult | None
    tests: dict[str, TestResult]


def model_test(tables: ClusterTables, options: ModelOptions) -> Findings:
    """Test with the clusters' random effects, and also without them."""
    scores = read_scores(tables, options)
    pooled = replace(tables, counts=tables.pooled[None], levels=())
    naive = _compare(
        hypotheses(pooled, options, scores),
        options.test,
        ", ignoring clusters" * bool(tables.levels),
    )
    test = options.test if options.test in naive.tests else "lr"
    found, notes = naive, []
    if tables.levels:
        found = _compare(hypotheses(tables, options, scores), test, ", with cluster effects")
        test = test if test in found.tests else "lr"
        notes.append(_COMMON)
    if "wald" not in found.tests:
        notes.append(_NO_WALD + ".")
        if options.test == "wald":
            warn(_NO_WALD + ", and is given in its place.", SeparationWarning)
    for name, fit in (("with", found.full), ("without", found.null)):
        if fit is not None and not fit.converged:
            notes.append(f"The fit {name} association did not converge: {fit._estimate.failure}.")
            warn(notes[-1], ConvergenceWarning)

    link = f", {found.full.family.link.name} link" if options.method == "ordinal" else ""
    facts = [("Method", f"{MODELS[options.method][1]}{link}; {found.full._estimate.description}")]
    for name, values in scores.items():
        facts.append((f"Scores of {name}", ", ".join(f"{value:g}" for value in values)))
    return Findings(
        chosen=found.tests[test],
        naive=naive.tests[test if test in naive.tests else "lr"],
        tests=[*naive.tests.values(), *(found.tests.values() if tables.levels else ())],
        facts=facts,
        notes=notes,
        test=test,
        model=found.full,
        null_model=found.null,
    )


def _compare(pair: Hypotheses, test: str, suffix: str) -> Comparison:
    frame, full_formula, null_formula, request, df = pair
    full, null, tests = _fit(full_formula, frame, request), None, {}
    wald = _wald_statistic(full, df)
    if test == "lr" or wald is None:
        is_adjusted = full._estimate.loglik is None
        if is_adjusted:  # the statistic is chi-squared for given variances
            request = replace(request, fix_variance=full.cov_re)
        null = _fit(null_formula, frame, request)
        name = "Adjusted-profile G2" if is_adjusted else "Model G2"
        tests["lr"] = chi_squared(name + suffix, max(2 * (_loglik(full) - _loglik(null)), 0.0), df)
    if wald is not None:
        tests["wald"] = chi_squared("Wald" + suffix, wald, df)
    return Comparison(full, null, tests)


def _fit(formula: str, frame: pd.DataFrame, request: Request) -> FitResult:
    """As `sg.fit`, but silent: an infinite coefficient is no fault in a likelihood-ratio test."""
    model, labels = read_model(formula, frame, request)
    settings = request.settings(has_terms=bool(model.terms))
    return FitResult(model, labels, settings, settings.run(model))


def _loglik(fit: FitResult) -> float:
    """The log-likelihood, or under PQL the adjusted profile h-likelihood."""
    estimate = fit._estimate
    if estimate.loglik is not None:
        return estimate.loglik
    assert isinstance(estimate, LinearisedEstimate)
    return float(estimate.penalised_loglik - 0.5 * estimate.logdet_random)


def _wald_statistic(fit: FitResult, df: int) -> float | None:
    n_predictors = fit.family.n_predictors
    positions = np.arange(len(fit._values)).reshape(n_predictors, -1)
    tested = positions[:, -(df // n_predictors) :].ravel()
    values = fit._values[tested]
    if not np.isfinite(values).all():
        return None
    return float(values @ np.linalg.solve(fit._covariance[np.ix_(tested, tested)], values))
