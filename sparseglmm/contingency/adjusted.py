"""Tests of association in the pooled table: Pearson's, and its corrections for clustering."""

import math

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.contingency import rao_scott
from sparseglmm.contingency import statistics as contingency
from sparseglmm.contingency.result import Findings, chi_squared
from sparseglmm.errors import BoundaryWarning, warn
from sparseglmm.results.hypothesis import TestResult

#: How each method estimates the intra-cluster correlation.
CORRELATIONS = {
    "altham": contingency.agreement_correlation,
    "brier": contingency.dirichlet_correlation,
}
#: With fewer whole clusters in a category, Rao and Scott's 5% test rejects about 7% or more.
_ENOUGH_PER_CATEGORY = 15
_NO_VARIANCE = (
    "The odds ratios do not vary between clusters, as happens when the association is perfect, "
    "so their design effects cannot be estimated and there is no Rao-Scott test."
)


def classical_tests(table: Array, suffix: str = "", divisor: float = 1.0) -> list[TestResult]:
    """X2 and G2."""
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    return [
        chi_squared("Pearson X2" + suffix, contingency.pearson_statistic(table) / divisor, df),
        chi_squared("G2" + suffix, contingency.likelihood_ratio_statistic(table) / divisor, df),
    ]


def pearson_test(table: Array) -> Findings:
    """The test for a simple random sample."""
    tests = classical_tests(table)
    return Findings(tests[0], tests[0], tests, [("Method", "Pearson; independent observations")])


def deflated_test(tables: Array, method: str, correlation: float | None) -> Findings:
    """Divide by the design effect of one correlation that all cells share."""
    source, notes = "given", []
    if correlation is None:
        source, correlation = "estimated", CORRELATIONS[method](tables)
        if not 0 <= correlation <= 1:
            notes.append(f"The estimated correlation, {correlation:.3g}, was moved into 0 to 1.")
            correlation = min(max(correlation, 0.0), 1.0)
    effect, pooled = contingency.design_effect(tables, correlation), tables.sum(axis=0)
    naive = classical_tests(pooled, ", ignoring clusters")
    deflated = classical_tests(pooled, ", deflated", effect)
    facts = [
        ("Method", f"{method.capitalize()}'s deflation"),
        ("Correlation", f"{correlation:.4f} ({source}); design effect {effect:.4f}"),
    ]
    tests = [*naive, *deflated]
    return Findings(
        deflated[0], naive[0], tests, facts, notes, design_effect=effect, correlation=correlation
    )


def rao_scott_test(table: Array, covariance: Array, design_df: float) -> Findings:
    """The F test, from a table that adds up to the sample size and its proportions' covariance."""
    naive = classical_tests(table, ", ignoring the design")[0]
    trace, df = rao_scott.correction(table / table.sum(), covariance, table.sum())
    notes = []
    if not trace > 1e-10:
        trace = df = math.nan
        notes.append(_NO_VARIANCE)
        warn(_NO_VARIANCE, BoundaryWarning)
    n_contrasts = int(np.prod(np.subtract(table.shape, 1)))
    statistic, effect = naive.statistic / trace, trace / n_contrasts
    pvalue = special.fdtrc(df, df * design_df, statistic)
    if math.isinf(design_df):
        pvalue = special.chdtrc(df, df * statistic)
    second = TestResult(statistic, df, pvalue, df_denominator=df * design_df, title="Rao-Scott F")
    first = chi_squared("Rao-Scott X2, first order", naive.statistic / effect, n_contrasts)
    facts = [
        ("Method", "Rao and Scott's second-order correction"),
        ("Design effect", f"{effect:.4f}"),
    ]
    return Findings(second, naive, [naive, first, second], facts, notes, design_effect=effect)


def few_per_category_notes(tables: Array) -> list[str]:
    """A caution if whole clusters make up the rows, or the columns, and one has few of them."""
    for axis in (2, 1):
        is_present = tables.sum(axis=axis) > 0
        fewest = int(is_present.sum(axis=0).min())
        if is_present.sum(axis=1).max() == 1 and fewest < _ENOUGH_PER_CATEGORY:
            return [
                f"Each cluster lies in one category, and one category has only {fewest} clusters, "
                'so this test rejects somewhat too often. Check a close result with test="robust" '
                'and method="loglinear".'
            ]
    return []
