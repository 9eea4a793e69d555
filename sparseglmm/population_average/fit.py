"""`sg.gee`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_count
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor, as_frame, code_factor
from sparseglmm.design.columns import clean
from sparseglmm.design.context import with_context
from sparseglmm.design.frames import row_argument, row_error
from sparseglmm.design.labels import show
from sparseglmm.design.times import time_values
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import BoundaryWarning, DataError, ModelError, warn
from sparseglmm.families.base import Family
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.finish import warn_about
from sparseglmm.fitting.request import Request, given, resolve_family
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.population_average import correlation as working
from sparseglmm.population_average import equations, sampled
from sparseglmm.population_average.ordinal import OrdinalEquations
from sparseglmm.population_average.result import FEW_CLUSTERS, Clustering, GeeResult
from sparseglmm.results.cautions import few_clusters
from sparseglmm.survey.design import survey_row_args

_IN_TIME = ("ar1", "unstructured")
_MOST_TIMES = 200
_SHRUNK = (
    "The estimated working correlation was not a possible correlation matrix, so it was shrunk "
    "towards independence and held there. Robust standard errors remain valid."
)


def gee(
    formula: str,
    data: Any,
    groups: Any,
    family: str | Family = "gaussian",
    *,
    correlation: str = "independence",
    time: Any = None,
    se: str = "robust",
    link: str | None = None,
    trials: Any = None,
    offset: Any = None,
    freq_weights: None = None,
    survey: Any = None,
    context: Mapping[str, Any] | None = None,
    max_iterations: int = 200,
    threads: int | None = None,
    progress: bool | None = None,
) -> GeeResult:
    """Fit a population-averaged model by generalized estimating equations.

    Parameters
    ----------
    formula : str
        With no random term.
    data : pandas or polars DataFrame, or dict of arrays
        In any row order. Rows with a missing value in anything that the model uses are left out.
    groups : str or array_like
        The cluster of each row. Clusters are taken as independent.
    family : str or object from `sparseglmm.families`
        gaussian, binomial, poisson, gamma, exponential, inverse_gaussian or ordinal.
    correlation : {"independence", "exchangeable", "ar1", "unstructured"}
        The working correlation within a cluster; for an ordinal response, that of the rows' scores.
    time : str or array_like, optional
        For ar1 and unstructured: numbers, dates (counted in days) or ordered categories. By
        default a cluster's rows are at times 1, 2, ... in the order of the data.
    se : {"robust", "kauermann_carroll", "mancl_derouen", "model"}
        The sandwich, one of its corrections for few clusters (with t tests), or the standard
        errors that trust the working correlation.
    link, trials, offset, context, max_iterations, threads, progress
        As in `fit`.
    freq_weights : None
        Refused, since a count could stand for rows of one cluster or for whole clusters.
    survey : Survey, optional
        Sampling weights and design, which the standard errors then follow. The clusters are the
        sampling units, unless it names larger ones.

    Returns
    -------
    GeeResult
        A `FitResult` that also has `correlation`, `qic`, `qicu`, `cic` and `n_groups`.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> model = sg.gee("cured ~ treated", data, "clinic", "binomial", trials="patients")
    >>> round(float(model.params["treated"]), 2)
    0.4
    """
    check_choice("correlation", correlation, ("independence", "exchangeable", *_IN_TIME))
    check_choice("se", se, (*equations.SANDWICHES, "model"))
    check_count("max_iterations", max_iterations)
    if freq_weights is not None:
        raise ModelError(
            "gee takes no freq_weights=, since a count could stand for rows of one cluster or for "
            "whole clusters. Repeat the rows, and give each copy of a cluster its own label."
        )
    if groups is None:
        raise ModelError("groups= must give the cluster of each row.")
    if time is not None and correlation not in _IN_TIME:
        raise ModelError(
            f"time= applies to the ar1 and unstructured correlations, not {correlation}."
        )
    if survey is not None and se != "robust":
        raise ModelError("se= does not apply with survey=, whose errors follow the design.")
    resolved = resolve_family(family, link).for_empirical_variance()
    request = Request(resolved, row_args=given(trials=trials, offset=offset))
    is_ordinal = resolved.support.is_ordered
    if not (resolved.is_glm or is_ordinal):
        raise ModelError(
            f"gee does not take the {request.family.name} family. It estimates a dispersion for "
            "poisson and binomial; for other families use sg.fit, and then sg.robust_se."
        )
    formula = with_context(formula, context, data)
    with computing(threads), progress_bar(progress, "sparseglmm"):
        row_args = given(groups=groups, time=time)
        if survey is not None:
            survey, data = sampled.with_default_units(survey, groups), as_frame(data)
            row_args |= survey_row_args(survey, data)
        model, labels = read_model(formula, data, request, row_args)
        design = labels.design
        assert design is not None
        if model.terms:
            raise ModelError(
                "gee takes no random term: name the clusters in groups=, or use sg.fit for a "
                "mixed model."
            )
        if is_ordinal and model.observations.trials is not None:
            raise ModelError(
                "gee takes one ordinal response in each row, not counts of the categories."
            )
        factor = code_factor(str(design.row_args["groups"].name), [design.row_args["groups"]])
        times = _times(design, factor, groups) if correlation in _IN_TIME else None
        order, starts = _arrange(model, factor, times)
        structure, codes, names = _structure(correlation, design, factor, times, order, starts)
        kind = OrdinalEquations if is_ordinal else equations.Equations
        arrangement = equations.Arrangement(order, working.Clusters(starts, codes), structure, kind)
        options = {"se": se, "arrangement": arrangement}
        settings = Settings(equations.METHOD, max_iterations=max_iterations, options=options)
        if survey is None:
            estimate, of_design = equations.estimate(model, settings), None
        else:
            model, sample = sampled.weighted(survey, model, design, factor)
            estimate, of_design = sampled.estimate(model, settings, sample, factor)

    notes = list(estimate.notes)
    if correlation in _IN_TIME and time is None:
        notes.append("With no time=, a cluster's rows are at times 1, 2, ... in the data's order.")
    if estimate.is_shrunk:
        notes.append(_SHRUNK)
        warn(_SHRUNK, BoundaryWarning)
    sizes = np.diff(starts)
    value = _labelled(structure, estimate.correlation, names)
    few = few_clusters(len(sizes), sizes, FEW_CLUSTERS)
    result = GeeResult(
        model,
        labels,
        settings,
        replace(estimate, notes=tuple(notes)),
        Clustering(factor.name, len(sizes), (sizes.min(), sizes.max()), correlation, value, few),
        of_design,
    )
    warn_about(result)
    return result


def _times(design: Design, factor: Factor, groups: Any) -> Array:
    """The time of each row as a number."""
    if "time" not in design.row_args:
        # Incomplete rows are counted too, so that they leave a gap.
        labels = factor.codes
        if design.n_dropped:
            labels = pd.factorize(clean(row_argument(design.frame, groups, "groups")))[0]
        return pd.Series(labels).groupby(labels).cumcount().to_numpy()[design.rows] + 1.0
    return time_values(design.row_args["time"], "time", design.index)


def _arrange(model: Model, factor: Factor, times: Array | None) -> tuple[Array, Array]:
    """The rows that hold a response, by cluster and time, and where each cluster starts."""
    order = np.arange(len(factor.codes)) if times is None else np.argsort(times)
    if model.observations.trials is not None:
        order = order[model.observations.trials[order] > 0]
    order, starts = sort_by_key(factor.codes, len(factor.labels), order)
    starts = starts[np.diff(starts, prepend=-1) > 0]
    if len(starts) < 3:
        raise DataError(f"'{factor.name}' has one cluster in the rows used; gee needs several.")
    if not 0 < model.layout.location.stop < len(order):
        raise DataError("gee needs at least one coefficient, and more rows than coefficients.")
    return order, starts


def _structure(
    name: str, design: Design, factor: Factor, times: Array | None, order: Array, starts: Array
) -> tuple[working.WorkingCorrelation, Array, pd.Index | None]:
    """The working correlation, the codes that it reads, and the labels of its times."""
    if name != "independence" and len(starts) > len(order):
        raise DataError(
            f"Every cluster of '{factor.name}' has one row, so there is no correlation to "
            'estimate. Use correlation="independence".'
        )
    if times is None:
        kind = working.Independence if name == "independence" else working.Exchangeable
        return kind(), np.zeros(len(order), np.intp), None
    ordered = times[order]
    lags = np.diff(ordered, prepend=0.0)
    lags[starts[:-1]] = np.inf
    if (repeated := lags == 0).any():
        cluster = show(factor.labels[factor.codes[order[repeated.argmax()]]])
        problem = f"Cluster {cluster} of '{factor.name}' has two rows at the same time"
        raise row_error(
            problem, repeated, design.row_args["time"].array[order], design.index[order]
        )
    if name == "ar1":
        codes, distinct = pd.factorize(lags)
        return working.Autoregressive(distinct, np.median(lags[lags < np.inf])), codes, None
    codes, distinct = pd.factorize(ordered, sort=True)
    if len(distinct) > _MOST_TIMES:
        raise DataError(
            f"An unstructured correlation has a parameter for each pair of times, and there are "
            f'{len(distinct):,} times. Group them into visits, or use correlation="ar1".'
        )
    if "time" not in design.row_args:
        return working.Unstructured(len(distinct)), codes, pd.Index(distinct.astype(int))
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = order
    return (
        working.Unstructured(len(distinct)),
        codes,
        pd.Index(design.row_args["time"].iloc[examples]),
    )


def _labelled(
    structure: working.WorkingCorrelation, parameters: Array, times: pd.Index | None
) -> float | pd.DataFrame:
    if isinstance(structure, working.Autoregressive):
        return structure.per_unit_time(parameters)
    if isinstance(structure, working.Unstructured):
        return pd.DataFrame(parameters + np.eye(len(parameters)), index=times, columns=times)
    return float(parameters.sum())
