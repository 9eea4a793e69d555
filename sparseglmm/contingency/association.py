"""`sg.contingency_test`."""

from dataclasses import replace
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_count
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.contingency import adjusted, rao_scott
from sparseglmm.contingency import data as reading
from sparseglmm.contingency import statistics as contingency
from sparseglmm.contingency.data import ClusterTables
from sparseglmm.contingency.hypotheses import MODELS, ModelOptions
from sparseglmm.contingency.models import model_test
from sparseglmm.contingency.result import ContingencyResult, Findings
from sparseglmm.design.frames import is_dask_frame
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.request import given
from sparseglmm.survey.design import check_survey, require_units, resolve_survey, survey_row_args

METHODS = ("pearson", "altham", "brier", "rao_scott", *MODELS)
#: The methods that take each argument.
_APPLIES = {
    "cluster": METHODS[1:],
    "survey": ("rao_scott",),
    "correlation": tuple(adjusted.CORRELATIONS),
    "test": tuple(MODELS),
    "estimator": tuple(MODELS),
    "max_iterations": tuple(MODELS),
    "structure": tuple(name for name in MODELS if name != "ordinal"),
    "link": ("ordinal",),
    "row_scores": ("linear_by_linear",),
    "column_scores": ("row_effects", "linear_by_linear"),
}


def contingency_test(
    data: Any,
    row: str,
    column: str,
    *,
    cluster: Any = None,
    counts: Any = None,
    method: str | None = None,
    test: str | None = None,
    estimator: str | None = None,
    correlation: float | None = None,
    survey: Any = None,
    link: str | None = None,
    row_scores: Any = None,
    column_scores: Any = None,
    structure: str | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> ContingencyResult:
    """Test whether two categorical variables are associated, allowing for clustering.

    An argument that does not apply to the chosen method is an error.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per observation, or per cell with `counts`. Incomplete rows are left out.
    row, column : str
        The two variables. `column` is the response of the multinomial and ordinal methods.
    cluster : str, array_like or list of them, optional
        A list gives nested levels, outermost first; labels may repeat across outer clusters.
    counts : str or array_like, optional
        The number of observations that each row stands for. Empty cells need not be listed.
    method : str, optional
        pearson, or its corrections altham, brier and rao_scott, or one of the mixed models
        loglinear, multinomial, ordinal, row_effects and linear_by_linear. The default is
        rao_scott with `cluster` or `survey`, and otherwise pearson.
    test : {"lr", "wald", "robust"}, optional
        For a model; by default the likelihood ratio. Where empty cells leave no Wald statistic,
        the likelihood-ratio test takes its place, with a warning. Both take the association to be
        the same in every cluster, and warn if the data show otherwise. "robust" is a score test
        with a sandwich variance, which holds its level when the association varies.
    estimator : {"laplace", "pql"}, optional
        For a model; by default laplace. Under pql the likelihood ratio is the adjusted-profile one.
    correlation : float, optional
        The intra-cluster correlation of altham and brier, from 0 to 1; by default estimated.
    survey : Survey, optional
        Sampling weights and design, for rao_scott.
    link : {"logit", "probit", "cloglog", "loglog"}, optional
        For the ordinal method.
    row_scores, column_scores : sequence or dict of numbers, optional
        For linear_by_linear, and `column_scores` also for row_effects; by default 1, 2, ...
    structure : {"symmetric", "independent"}, optional
        The random effects of the multinomial and Poisson models. The default, symmetric, does not
        depend on the order of the categories. "independent" gives each category but a reference
        an effect with its own variance, and draws the size of a Poisson cluster at random too.
    max_iterations, threads, progress
        As in `fit`.

    Returns
    -------
    ContingencyResult
        With `statistic`, `df`, `pvalue`, `table` and the `naive` test; it prints them together.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("housing")
    >>> result = sg.contingency_test(
    ...     data, "community", "personal", cluster="neighbourhood", counts="families"
    ... )
    >>> round(result.naive.pvalue, 4), round(result.pvalue, 4)
    (0.0013, 0.0055)
    """
    options = given(test=test, estimator=estimator, link=link, max_iterations=max_iterations)
    options.update(given(row_scores=row_scores, column_scores=column_scores, structure=structure))
    design_args = given(cluster=cluster, survey=survey, correlation=correlation)
    method = _check_arguments(method, {**options, **design_args})
    with computing(threads), progress_bar(progress, "sparseglmm"):
        n_dropped, resolve = None, resolve_survey
        if survey is not None:
            survey, cluster = _with_units(survey, cluster, counts), None
        if is_dask_frame(data):
            add_up = import_module("sparseglmm.contingency.on_dask").add_up_cells
            cells = add_up(data, row, column, cluster, counts, survey, threads)
            data, counts, survey, n_dropped, resolve = cells
        if survey is not None:
            return _test_survey(data, row, column, counts, survey, n_dropped, resolve)
        design = reading.read_rows(data, row, column, cluster, counts, {})
        cells = reading.read_cells(design, reading.read_counts(design))
        tables = reading.cluster_tables(design, cells)
        n_dropped = design.n_dropped if n_dropped is None else n_dropped
        del design, cells
        return analyse_tables(tables, n_dropped, method, correlation, options)


def _check_arguments(method: str | None, arguments: dict[str, Any]) -> str:
    """The method, once the other arguments are known to suit it."""
    has_design = "cluster" in arguments or "survey" in arguments
    if method is None:
        method = "rao_scott" if has_design else "pearson"
    check_choice("method", method, METHODS)
    for name in arguments:
        if method not in _APPLIES[name]:
            raise ModelError(
                f"{name}= does not apply to method={method!r}. It belongs to "
                f"{', '.join(_APPLIES[name])}."
            )
    if not has_design and method not in ("pearson", *MODELS):
        needed = "cluster= or survey=" if method == "rao_scott" else "cluster="
        raise ModelError(f'method={method!r} needs {needed}; without clusters use "pearson".')
    check_choice("test", arguments.get("test", "lr"), ("lr", "wald", "robust"))
    check_choice("structure", arguments.get("structure", "symmetric"), ("symmetric", "independent"))
    if "cluster" not in arguments:
        if arguments.get("test") == "robust":
            raise ModelError('test="robust" needs cluster=.')
        if "structure" in arguments:
            raise ModelError("structure= describes the clusters' effects, so it needs cluster=.")
    check_choice("estimator", arguments.get("estimator", "laplace"), ("laplace", "pql"))
    check_count("max_iterations", arguments.get("max_iterations", 1))
    rho = arguments.get("correlation", 0.0)
    if isinstance(rho, bool) or not isinstance(rho, Real) or not 0 <= float(rho) <= 1:
        raise ModelError(f"correlation must be a number from 0 to 1, not {rho!r}.")
    return method


def analyse_tables(
    tables: ClusterTables,
    n_dropped: int,
    method: str,
    correlation: float | None,
    options: dict[str, Any],
) -> ContingencyResult:
    """Run a method, with checked arguments, on the clusters' tables."""
    pooled, levels = tables.pooled, tables.levels
    reading.check_categorical((tables.rows, tables.columns), pooled.sum())
    counts = tables.counts if method in MODELS else tables.outermost()
    estimates_clustering = levels and method != "rao_scott" and correlation is None
    if estimates_clustering and len(counts) == pooled.sum():
        raise DataError(
            f"Every cluster of '{levels[-1].name}' has one observation, so its effect cannot be "
            "estimated. Leave it out of cluster=."
        )
    if method == "pearson":
        found = adjusted.pearson_test(pooled)
    elif method == "rao_scott":
        covariance = rao_scott.cluster_covariance(counts)
        found = adjusted.rao_scott_test(pooled, covariance, len(counts) - 1)
        found = found._replace(notes=[*found.notes, *adjusted.few_per_category_notes(counts)])
    elif method in MODELS:
        found = model_test(tables, ModelOptions(method, **options))
        pearson = adjusted.classical_tests(pooled, ", ignoring clusters" * bool(levels))[0]
        found = found._replace(tests=[pearson, *found.tests])
    else:
        found = adjusted.deflated_test(counts, method, correlation)
    if levels:
        sizes = [f"{level.name} ({size:,})" for level, size in zip(levels, tables.level_sizes())]
        clusters = " within ".join(reversed(sizes))
        if len(levels) > 1 and method not in MODELS:
            clusters += f"; this method uses the totals of each {levels[0].name}"
        found = found._replace(facts=[*found.facts, ("Clusters", clusters)])
    table = _labelled(pooled.astype(np.int64), tables.rows, tables.columns)
    return _result(method, table, pooled.sum(), n_dropped, found)


def _with_units(survey: Any, cluster: Any, counts: Any) -> Any:
    """The survey, with the clusters as its PSUs if it names none."""
    has_units = check_survey(survey).psu is not None or survey.replicate_weights is not None
    if cluster is not None:
        if has_units or isinstance(cluster, list | tuple):
            raise ModelError(
                "With survey=, the design gives the clusters. Name the outermost ones in "
                "sg.Survey(psu=...), unless it has replicate weights, and leave out cluster=."
            )
        survey = replace(survey, psu=cluster)
    elif counts is not None and not has_units:
        raise ModelError("counts= with survey= needs psu=, since a row is not one sampled unit.")
    require_units(survey)
    return survey


def _test_survey(
    data: Any, row: str, column: str, counts: Any, survey: Any, n_dropped: int | None, resolve: Any
) -> ContingencyResult:
    design = reading.read_rows(data, row, column, None, counts, survey_row_args(survey, data))
    sample, frequencies = resolve(survey, design), reading.read_counts(design)
    cells = reading.read_cells(design, frequencies * sample.weights)
    arrays = cells.row_codes, cells.column_codes, cells.weights
    shape, n = (len(cells.rows.labels), len(cells.columns.labels)), frequencies.sum()
    reading.check_categorical((cells.rows, cells.columns), n)
    totals = contingency.tally(np.zeros(len(frequencies)), *arrays, (1, *shape))[0]
    covariance = rao_scott.survey_covariance(sample, *arrays, shape)
    found = adjusted.rao_scott_test(totals * (n / totals.sum()), covariance, sample.df)
    found = found._replace(facts=[*found.facts, ("Design", sample.description)])
    table = _labelled(totals, cells.rows, cells.columns)
    n_dropped = design.n_dropped if n_dropped is None else n_dropped
    return _result("rao_scott", table, n, n_dropped, found)


def _labelled(table: Array, rows: reading.Margin, columns: reading.Margin) -> pd.DataFrame:
    return pd.DataFrame(table, rows.labels.rename(rows.name), columns.labels.rename(columns.name))


def _result(
    method: str, table: pd.DataFrame, n: float, n_dropped: int, found: Findings
) -> ContingencyResult:
    """Add what every method reports about the sample."""
    size = f"{n:,.0f}" + f" ({n_dropped:,} row{'s' * (n_dropped > 1)} dropped)" * bool(n_dropped)
    values, notes = table.to_numpy(float), list(found.notes)
    expected = contingency.expected_counts(values * (n / values.sum()))
    if np.mean(expected < 5) > 0.2 or expected.min() < 1:
        notes.append(
            f"{np.sum(expected < 5):,} of {expected.size:,} expected counts are below 5 (the least "
            f"is {expected.min():.2g}), so the p-values are rough."
        )
    found = found._replace(facts=[*found.facts, ("Observations", size)], notes=notes)
    return ContingencyResult(method, table, found)
