"""From a design to the arrays of a model, and the labels that its results will carry."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sparseglmm._types import Array
from sparseglmm.design import CodedResponse, Design, ModelMatrix, build_design, code_response
from sparseglmm.design.frames import row_error
from sparseglmm.engine.model import Auxiliary, AuxiliaryDesign, Model
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.families.base import Family, Observations
from sparseglmm.fitting.request import Request
from sparseglmm.fitting.terms import TermSource, build_terms, term_sources
from sparseglmm.linalg.whitening import Whitening, whiten
from sparseglmm.results.labels import Columns, Labels

#: Whitens some matrices side by side, centred or not. "" names the fixed matrix.
Whitener = Callable[[Sequence[str], bool], Whitening]

#: Responses whose units span rows have their own way from a design to a model.
_BUILDERS = {"binary": "sparseglmm.fitting.matched", "survival": "sparseglmm.fitting.survival"}


def read_model(
    formula: str, data: Any, request: Request, row_args: Mapping[str, Any] | None = None
) -> tuple[Model, Labels]:
    """The model of a formula. Further `row_args` share the row mask, and end up in the design."""
    request = replace(request, row_args={**request.row_args, **(row_args or {})})
    design = read_design(formula, data, request)
    if builder := _BUILDERS.get(request.family.response_kind):
        return import_module(builder).build(design, request)
    refuse_strata(design, request.family)
    return build_model(design, request, code_response(design, request.family.response_kind))


def refuse_strata(design: Design, family: Family) -> None:
    """Raise if the formula has strata(), for a family whose units are rows."""
    if design.strata is not None:
        raise ModelError(
            f"strata() does not apply to the {family.name} family. Use it with "
            "conditional_logit or cox, or give the sets a random term such as (1 | set)."
        )


def read_design(formula: str, data: Any, request: Request) -> Design:
    """Evaluate the formula, and the request's per-row arguments, on the complete rows."""
    return build_design(
        formula,
        data,
        row_args=request.row_args,
        side_formulas=request.side_formulas,
        implicit_intercept=not request.family.has_intercept,
        positive_weight="freq_weights",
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
    model, labels = assemble(request, response, obs, fixed, design.offset, sources, design.side)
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
    side: Mapping[str, ModelMatrix],
    whitener: Whitener | None = None,
) -> tuple[Model, Labels]:
    """Standardise the designs, drop collinear columns, and put the model together.

    A `whitener` speaks for larger data, of which these are some rows.
    """
    family = request.family.for_categories(response.categories or ())
    if offset is not None and family.n_predictors > 1:
        raise ModelError(f"An offset does not apply to the {family.name} family's several logits.")
    if obs.y.ndim == 2 and family.response_kind == "nominal":
        obs = replace(obs, trials=obs.y.sum(axis=1))
    used = informative_rows(obs)
    if used is not None and not used.any():
        raise DataError("Every row has zero trials or zero weight, so there is nothing to fit.")
    whitener = whitener or partial(_whiten, {"": fixed, **side}, used)
    family.check_observations(obs)
    whitening = whitener([""], not family.has_intercept)
    _warn_of_dropped(fixed, whitening, "the formula")
    auxiliary, auxiliary_columns = _auxiliary(family, side, whitening, whitener)
    terms = build_terms(sources, family, obs, request.fix_variance)
    model = Model(family, obs, fixed.values, whitening, offset, terms, auxiliary)
    _check_identified(model, fixed, side, whitener)
    labels = Labels(
        response=replace(response, y=np.zeros(0), trials=None),
        fixed=Columns(fixed.names, fixed.terms, whitening.kept),
        terms=tuple(source.labels for source in sources),
        auxiliary=auxiliary_columns,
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


def _warn_of_dropped(matrix: ModelMatrix, whitening: Whitening, where: str) -> None:
    if not whitening.kept.all():
        names = [name for name, kept in zip(matrix.names, whitening.kept) if not kept]
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        warn(
            f"Dropped from {where}, as constant or collinear with earlier columns: {shown}.",
            DataWarning,
        )


def _auxiliary(
    family: Family, side: Mapping[str, ModelMatrix], fixed: Whitening, whitener: Whitener
) -> tuple[Auxiliary, tuple[Columns, ...]]:
    """Each auxiliary predictor is a constant, or follows the formula given under its name."""
    if not family.auxiliary_names:
        return Auxiliary(), ()
    prepared: dict[str, tuple[Array | None, Array, Array, Columns]] = {}
    for name in dict.fromkeys(family.auxiliary_names):
        matrix = side.get(name)
        if matrix is None or matrix.names == ("Intercept",):
            constant = Columns(("Intercept",), ("Intercept",), np.ones(1, dtype=bool))
            prepared[name] = None, np.ones((1, 1)), np.ones((1, 1)), constant
            continue
        if family.auxiliary_is_location and "Intercept" not in matrix.names:
            raise ModelError(f"{name}= must keep its intercept, which stands for the thresholds.")
        whitening = whitener([name], False)
        _warn_of_dropped(matrix, whitening, f"{name}=")
        if not whitening.rank:
            raise ModelError(f'{name}= has no columns; write "~ 1" for a constant.')
        columns = Columns(matrix.names, matrix.terms, whitening.kept)
        start = (whitening.means @ whitening.transform)[:, None]
        prepared[name] = (
            whitening.apply(matrix.values).T,
            start,
            whitening.transform[whitening.kept],
            columns,
        )

    matrices, starts, transforms, labels = zip(*(prepared[name] for name in family.auxiliary_names))
    bounds = np.cumsum([0, *map(len, starts)])
    designs = tuple(map(AuxiliaryDesign, matrices, map(slice, bounds, bounds[1:])))
    shift = None
    if family.auxiliary_is_location:  # the thresholds took up the means of the centred X
        shift = np.zeros((bounds[-1], fixed.rank))
        shift[bounds[:-1]] = fixed.means @ fixed.transform
    return Auxiliary(designs, block_diag(*starts), block_diag(*transforms), shift), labels


def _check_identified(
    model: Model, fixed: ModelMatrix, side: Mapping[str, ModelMatrix], whitener: Whitener
) -> None:
    family = model.family
    if not model.layout.size and not model.terms:
        raise ModelError("The model has no parameter to estimate; add a term or an intercept.")
    if family.auxiliary_is_location and side:
        (name, matrix), kept = next(iter(side.items())), model.whitening.kept
        both = whitener([name, ""], False)
        repeated = np.array(fixed.names)[kept & ~both.kept[len(matrix.names) :]]
        if len(repeated):
            raise ModelError(
                f"{', '.join(repeated)} cannot be both in the formula and in {name}=, which "
                "already gives it an effect at every threshold. Take it out of the formula."
            )
