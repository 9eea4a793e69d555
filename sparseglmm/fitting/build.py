"""From a design to the arrays of a model, and the labels that its results will carry."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.design import CodedResponse, Design, ModelMatrix, build_design, code_response
from sparseglmm.design.frames import row_error
from sparseglmm.design.spec import SideMatrix
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Family, Observations
from sparseglmm.fitting.auxiliary import (
    Whitener,
    build_auxiliary,
    check_identified,
    origin_notes,
    whiten_fixed,
)
from sparseglmm.fitting.request import Request
from sparseglmm.fitting.row_variances import with_row_variances
from sparseglmm.fitting.terms import TermSource, build_terms, term_sources
from sparseglmm.linalg.whitening import Whitening, whiten
from sparseglmm.results.labels import Columns, Labels

#: Responses whose units span rows have their own way from a design to a model.
_BUILDERS = {"binary": "sparseglmm.fitting.matched", "survival": "sparseglmm.fitting.survival"}


def read_model(
    formula: str,
    data: Any,
    request: Request,
    row_args: Mapping[str, Any] | None = None,
    *,
    lend: bool = False,
) -> tuple[Model, Labels]:
    """The model of a formula. Further `row_args` share the row mask, and end up in the design.

    With `lend`, the model may read the user's data until it has been through `owned`.
    """
    request = replace(request, row_args={**request.row_args, **(row_args or {})})
    builder = _BUILDERS.get(request.family.response_kind)
    design = read_design(formula, data, request, lend=lend and builder is None)
    if builder:
        return import_module(builder).build(design, request)
    refuse_strata(design, request.family)
    return build_model(design, request, code_response(design, request.family.response_kind))


def owned(model: Model, labels: Labels) -> tuple[Model, Labels]:
    """A model and its labels with their own copy of whatever the user's data lent them."""
    assert labels.design is not None
    design = labels.design.owned()
    if model.X is labels.design.fixed.values is not design.fixed.values:
        model = replace(model, X=design.fixed.values)
    return model, replace(labels, design=design)


def refuse_strata(design: Design, family: Family) -> None:
    """Raise if the formula has strata(), for a family whose units are rows."""
    if design.strata is not None:
        raise ModelError(
            f"strata() does not apply to the {family.name} family. Use it with "
            "conditional_logit or cox, or give the sets a random term such as (1 | set)."
        )


def read_design(formula: str, data: Any, request: Request, *, lend: bool = False) -> Design:
    """Evaluate the formula, and the request's per-row arguments, on the complete rows."""
    return build_design(
        formula,
        data,
        row_args=request.row_args,
        side_formulas=request.side_formulas,
        implicit_intercept=not request.family.has_intercept,
        positive_weight="freq_weights",
        lend=lend,
    )


def build_model(
    design: Design, request: Request, response: CodedResponse, sets: Array | None = None
) -> tuple[Model, Labels]:
    """The model of a design whose response has been coded, given the sums within any sets."""
    weights = None
    if "freq_weights" in design.row_args:
        weights = check_frequencies(design.numeric("freq_weights"), design.index)
    if request.covariance is None:
        sources = term_sources(design)
    else:
        related = import_module("sparseglmm.fitting.related.sources")
        design, sources = related.related_sources(design, request.covariance)
    obs = Observations(response.y, response.trials, weights, sets)
    fixed = design.fixed
    if sets is not None:
        fixed = replace(fixed, values=within_sets(fixed.values, sets))
    side = with_row_variances(design)
    model, labels = assemble(request, response, obs, fixed, design.offset, sources, side)
    return model, replace(labels, index=design.index, design=design)


def within_sets(values: Array, sets: Array) -> Array:
    """Each row less one row of its set, so that a column constant within sets is exactly zero."""
    member = np.empty(sets.max() + 1, np.intp)
    member[sets] = np.arange(len(sets))
    return values - values.T.take(member[sets], axis=1).T


def check_frequencies(weights: Array, index: Any) -> Array:
    """Return the weights if they are counts."""
    if (bad := (np.abs(weights - np.rint(weights)) > 1e-8) | (weights < 0)).any():
        error = row_error("freq_weights must hold counts of identical rows", bad, weights, index)
        raise DataError(f"{error} For sampling weights, use survey=sg.Survey(weights=...).")
    return weights


def assemble(
    request: Request,
    response: CodedResponse,
    obs: Observations,
    fixed: ModelMatrix,
    offset: Array | None,
    sources: Sequence[TermSource],
    side: Mapping[str, SideMatrix],
    whitener: Whitener | None = None,
) -> tuple[Model, Labels]:
    """Standardise the designs, drop collinear columns, and put the model together.

    A `whitener` speaks for larger data, of which these are some rows.
    """
    family = request.family.for_categories(response.categories or ())
    if offset is not None and family.n_predictors > 1:
        raise ModelError(f"An offset does not apply to the {family.name} family's several logits.")
    if obs.y.ndim == 2 and family.support.has_categories:
        family, obs = family.for_counts(), replace(obs, trials=obs.y.sum(axis=1))
    used = informative_rows(obs)
    if used is not None and not used.any():
        raise DataError("Every row has zero trials or zero weight, so there is nothing to fit.")
    whitener = whitener or partial(_whiten, {"": fixed, **side}, used)
    family.check_observations(obs)
    whitening = whiten_fixed(family, fixed, side, whitener)
    auxiliary, auxiliary_columns = build_auxiliary(family, side, whitening, whitener)
    is_known = "dispersion" in side and not side["dispersion"].names
    terms = build_terms(sources, family, obs, request.fix_variance, is_residual_known=is_known)
    model = Model(family, obs, fixed.values, whitening, offset, terms, auxiliary)
    check_identified(model)
    labels = Labels(
        response=replace(response, y=np.zeros(0), trials=None),
        fixed=Columns(fixed.names, fixed.terms, whitening.kept),
        terms=tuple(source.labels for source in sources),
        auxiliary=auxiliary_columns,
        notes=origin_notes(family, auxiliary),
    )
    return model, labels


def informative_rows(obs: Observations) -> Array | None:
    """Which rows have a weight and trials; None if neither is given."""
    counts = [column > 0 for column in (obs.weights, obs.trials) if column is not None]
    return np.logical_and.reduce(counts) if counts else None


def _whiten(
    matrices: Mapping[str, ModelMatrix], used: Array | None, names: Sequence[str], centred: bool
) -> Whitening:
    values = [matrices[name].values for name in names]
    return whiten(np.hstack(values) if values[1:] else values[0], centred=centred, used=used)
