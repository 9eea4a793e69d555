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
    vary_within,
)
from sparseglmm.contingency.result import Findings, chi_squared
from sparseglmm.contingency.robust import association_positions, cluster_scores
from sparseglmm.errors import ConvergenceWarning, DataError, DataWarning, SeparationWarning, warn
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.finish import labelled
from sparseglmm.fitting.request import Request
from sparseglmm.methods.linearised.result import adjusted_profile
from sparseglmm.results.fit import FitResult
from sparseglmm.results.hypothesis import TestResult

_NO_WALD = (
    "Empty cells make an association parameter infinite, so there is no Wald statistic. The "
    "likelihood-ratio test is valid"
)
_COMMON = (
    "The model takes the association to be the same in every cluster. If it varies between "
    'clusters this test rejects too often; test="robust" does not assume that.'
)
#: With fewer clusters, a 5% test of a variable that belongs to the cluster rejects 7% or more.
_FEW_CLUSTERS = 50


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
        "lr" if options.test == "robust" else options.test,
        ", ignoring clusters" * bool(tables.levels),
    )
    test = options.test if options.test in naive.tests else "lr"
    found, notes = naive, []
    if tables.levels:
        pair = hypotheses(tables, options, scores)
        found = _compare(pair, test, ", with cluster effects")
        test = test if test in found.tests else "lr"
        if options.test == "robust":
            found, test = _with_robust_test(found, pair), "robust"
            if test not in found.tests:
                raise DataError(
                    f"The {pair.clusters.max() + 1:,} clusters of '{tables.levels[0].name}' are "
                    f"too few or too alike for a robust test of {pair.df:,} parameters. "
                    'Merge or score the categories, or use method="rao_scott".'
                )
        else:
            found, caution = _check_common_association(found, pair, tables)
            notes.append(caution)
    if "wald" not in found.tests and test != "robust":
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


def _with_robust_test(found: Comparison, pair: Hypotheses) -> Comparison:
    """Add the score test, if the clusters allow one. It needs variances fitted under the null."""
    null = found.null
    if null is None or null._estimate.loglik is None:
        null = _fit(pair.null, pair.frame, pair.request)
    robust = cluster_scores(found.full, null, pair.df, pair.clusters).robust_test()
    tests = found.tests if robust is None else {**found.tests, "robust": robust}
    return Comparison(found.full, null, tests)


def _check_common_association(
    found: Comparison, pair: Hypotheses, tables: ClusterTables
) -> tuple[Comparison, str]:
    """The comparison, with the robust test where the others mislead, and a note."""
    counts, name = tables.outermost(), tables.levels[0].name
    if not all(vary_within(counts)) and len(counts) < _FEW_CLUSTERS:
        return found, (
            f"One variable is constant within each {name}. With only {len(counts)} of them this "
            'test rejects too often; test="robust" holds its level.'
        )
    scores = cluster_scores(found.full, found.full, pair.df, pair.clusters)
    effect = scores.excess_variation(counts.sum(axis=(1, 2)))
    if effect is None:
        return found, _COMMON
    found = found._replace(tests=_with_robust_test(found, pair).tests)
    advice = 'Use method="rao_scott".'
    if "robust" in found.tests:
        advice = f'Use test="robust", which gives p = {found.tests["robust"].pvalue:.2g}.'
    note = (
        f"The association varies between the clusters of '{name}': its estimate has {effect:.1f} "
        f"times the variance that the model allows, so this test rejects too often. {advice}"
    )
    warn(note, DataWarning)
    return found, note


def _compare(pair: Hypotheses, test: str, suffix: str) -> Comparison:
    frame, full_formula, null_formula, request, df, _ = pair
    full, null, tests = _fit(full_formula, frame, request), None, {}
    wald = _wald_statistic(full, df)
    if test == "lr" or wald is None:
        is_adjusted = full._estimate.loglik is None
        if is_adjusted:  # the statistic is chi-squared for given variances
            request = replace(request, fix_variance=full.cov_re)
        null = _fit(null_formula, frame, request)
        name = "Adjusted-profile G2" if is_adjusted else "Model G2"
        gain = adjusted_profile(full._estimate) - adjusted_profile(null._estimate)
        tests["lr"] = chi_squared(name + suffix, max(2 * gain, 0.0), df)
    if wald is not None:
        tests["wald"] = chi_squared("Wald" + suffix, wald, df)
    return Comparison(full, null, tests)


def _fit(formula: str, frame: pd.DataFrame, request: Request) -> FitResult:
    """As `sg.fit`, but silent: an infinite coefficient is no fault in a likelihood-ratio test."""
    model, labels = read_model(formula, frame, request)
    settings = request.settings(has_terms=bool(model.terms))
    return labelled(model, labels, settings, settings.run(model))


def _wald_statistic(fit: FitResult, df: int) -> float | None:
    tested = association_positions(fit, df)
    values = fit._values[tested]
    if not np.isfinite(values).all():
        return None
    return float(values @ np.linalg.solve(fit._covariance[np.ix_(tested, tested)], values))
