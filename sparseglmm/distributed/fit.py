"""The steps of a fit from a Dask frame: agree, shuffle, add up, estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.design import as_frame, code_response
from sparseglmm.design.labels import show
from sparseglmm.distributed import clusters, tasks
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Blueprint, Coding
from sparseglmm.distributed.placement import Placement, place, select, with_types
from sparseglmm.distributed.problem import RemoteProblem, Shard, part_deviance
from sparseglmm.distributed.reading import Reading
from sparseglmm.distributed.remote import Remote, RemoteDesign, without_rows
from sparseglmm.distributed.result import DistributedFit, DistributedSurveyFit
from sparseglmm.distributed.survey import Plan, plan_sample, psu_grouping
from sparseglmm.distributed.survey_stages import WholePlan, needs_whole_plan, plan_whole_sample
from sparseglmm.distributed.tasks import DaskFrame
from sparseglmm.distributed.totals import Totals, add_up_partitions, make_blueprint
from sparseglmm.distributed.transforms import learn_transforms
from sparseglmm.distributed.witness import Census, take_census, witness_design
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.identification import with_ridges
from sparseglmm.engine.part import Part
from sparseglmm.engine.refit import reported_parameters
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting import matched
from sparseglmm.fitting.build import refuse_strata
from sparseglmm.fitting.finish import warn_about
from sparseglmm.results.fit import FitResult
from sparseglmm.survey.fit import design_based, survey_settings
from sparseglmm.survey.units import spanning_error

_INFORMATIVE = "_sparseglmm_informative"


def fit(data: DaskFrame, reading: Reading, notes: Sequence[str] = ()) -> FitResult:
    """Fit a model whose arguments are known to suit a Dask frame."""
    survey, family, psu = reading.survey, reading.request.family, psu_grouping(reading.survey)
    narrow = select(data, reading.columns(data._meta))
    partitions = narrow.to_delayed()
    reading = learn_transforms(partitions, reading, narrow._meta)
    census = take_census(partitions, reading, [*reading.groupings, *filter(None, [psu])])
    coding = Coding(reading, witness_design(reading, census.witnesses))
    if family.support.has_matched_sets:
        matched.check_design(coding.witness)
    else:
        refuse_strata(coding.witness, family)
    response = code_response(coding.witness, family.response_kind)
    advance("shuffling")

    placement = _place(narrow, coding, census)
    totals = add_up_partitions(placement.partitions, coding)
    if totals.n_uninformative_sets:
        return _fit_informative_sets(data, coding, census, placement, totals)
    blueprint, labels = make_blueprint(coding, response, totals)
    model, request = blueprint.model, reading.request
    if survey is None:
        settings = request.settings(has_terms=bool(model.terms))
    else:
        settings = survey_settings(request, model, survey)
    sizes = {term.group: len(term.levels) for term in labels.terms}
    order = sorted(sizes, key=sizes.__getitem__)
    plan: Plan | WholePlan | None = None
    if survey is not None and needs_whole_plan(survey):
        plan = plan_whole_sample(survey, placement, blueprint)
    elif survey is not None:
        plan = plan_sample(placement, blueprint, order)
    # Predictions find their effects by the model's own clusters, where PSUs are larger.
    home = placement.top
    if psu is not None:
        home = next(
            (grouping for grouping in reading.groupings if grouping.name in order[:1]), None
        )
        home = _outermost_with_sets(reading, home, sizes, totals)
    shards = tasks.persist(_shard, placement.partitions, blueprint, settings, order, home, plan)
    is_at_home = home == placement.top
    del placement  # so that Dask frees each partition once its shard is made
    problem = RemoteProblem(model, shards, totals.total_weight, totals.level_counts.tolist())
    problem.total_weight, n_responses = problem.sum(_weights)
    advance("estimating")

    assert settings.method.estimate_problem is not None
    estimate = replace(settings.method.estimate_problem(problem, settings), n_responses=n_responses)
    settings = settings.of(estimate)
    remote = Remote(data, blueprint, problem.modes, home, is_at_home)
    design = RemoteDesign(
        coding.witness, census.n_rows - totals.n_rows, totals.nesting, _deviance(problem, estimate)
    )
    if totals.n_sets:
        notes = (f"Matched sets used: {totals.n_sets:,}.", *notes)
    labels = replace(labels, design=design.holding(remote), notes=(*labels.notes, *notes))
    empty = without_rows(model, totals.n_rows, problem.total_weight)
    estimate = with_ridges(empty, settings, estimate, problem)
    result: FitResult = DistributedFit(empty, labels, settings, estimate)
    if survey is not None and plan is not None:
        covariance, notes = plan.covariance(problem, settings, estimate)
        estimate = design_based(result, survey, covariance, plan.df, notes)
        result = DistributedSurveyFit(result, estimate, plan.description)
    warn_about(result)
    return result


def _outermost_with_sets(
    reading: Reading, outermost: Grouping | None, sizes: dict[str, int], totals: Totals
) -> Grouping | None:
    """The matched sets, if they are fewer than the groups of the outermost factor."""
    if totals.n_sets and (outermost is None or totals.n_sets < sizes[outermost.name]):
        return reading.groupings[-1]
    return outermost


def _place(data: DaskFrame, coding: Coding, census: Census) -> Placement:
    survey, inner = coding.reading.survey, coding.reading.groupings
    if survey is not None and (psu := psu_grouping(survey)) is not None:
        return place(
            data, coding, census, [psu], inner, lambda _, b, at: spanning_error(survey, b.name, at)
        )
    candidates = clusters.outermost_candidates(census.sketches) if inner else []
    return place(data, coding, census, candidates, inner, crossed_error)


def crossed_error(top: Grouping, other: Grouping, label: Any) -> ModelError:
    """Says that two factors are crossed."""
    return ModelError(
        f"With a Dask frame all groups must nest in one outermost factor, but '{other.name}' is "
        f"crossed with '{top.name}': its level {show(label)} occurs in several of those. If its "
        f"labels are only reused, write {top.name}/{other.name}. Crossed factors need the data in "
        "memory: call .compute() first."
    )


def _fit_informative_sets(
    data: DaskFrame, coding: Coding, census: Census, placement: Placement, totals: Totals
) -> FitResult:
    """Start again without the other sets, whose rows must not shape the coding."""
    reading, top = coding.reading, placement.top
    assert top is not None and coding.witness.strata is not None
    if totals.n_uninformative_sets == totals.n_sets:
        raise DataError(
            f"No level of '{coding.witness.strata.name}' has both a case and a control."
        )
    shuffled = clusters.shuffle(with_types(data, census.witnesses), top, len(placement.partitions))
    meta = shuffled._meta.assign(**{_INFORMATIVE: 0.0})
    marked = tasks.as_dask(tasks.each(_mark, shuffled.to_delayed(), coding), meta)
    row_args = {**reading.request.row_args, matched.INFORMATIVE: _INFORMATIVE}
    reading = Reading(reading.formula, replace(reading.request, row_args=row_args), reading.survey)
    return fit(marked, reading, [matched.dropped_note(totals.n_uninformative_sets)])


def _mark(frame: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    marks = np.zeros(len(frame))
    if (coded := coding.read(frame)) is not None and (sets := coded.obs.sets) is not None:
        marks[coded.design.rows[~matched.informative_sets(sets, coded.obs.y)[sets]]] = np.nan
    return frame.assign(**{_INFORMATIVE: marks})


def _shard(
    frame: pd.DataFrame,
    blueprint: Blueprint,
    settings: Settings,
    order: Sequence[str],
    home: Grouping | None,
    plan: Plan | WholePlan | None,
) -> Shard | None:
    if (coded := blueprint.coding.read(frame)) is None:
        return None
    model, units, terms = blueprint.model_of(coded), None, coded.design.random
    if plan is not None:
        model, units = plan.apply(coded, model)
    depths = [order.index(term.factor.name) for term in terms]
    shard = Shard(model, settings.solver, depths, blueprint.model)
    shard.units = units
    if home is not None and terms:
        keys = home.keys(as_frame(frame))[coded.design.rows]
        for name in order:
            positions = [t for t, term in enumerate(terms) if term.factor.name == name]
            codes, labels = terms[positions[0]].factor.codes, terms[positions[0]].factor.labels
            shard.factors[name] = positions, labels, per_group(codes, len(labels), keys)
    return shard


def _weights(part: Part) -> tuple[float, float]:
    """The total weight, and that of the trials."""
    obs, total = part.obs, part.obs.total_weight
    return total, total if obs.trials is None else float(obs.weighted(obs.trials).sum())


def _deviance(problem: RemoteProblem, estimate: Estimate) -> float:
    if problem.level_counts:
        return float(sum(tasks.compute(_deviance_at_modes, problem.modes)))
    return float(problem.sum(_fixed_deviance, reported_parameters(problem.model, estimate)))


def _deviance_at_modes(found: list[dict[str, Any]]) -> float:
    return found[0]["deviance"] if found else 0.0


def _fixed_deviance(part: Part, x: Array) -> float:
    return part_deviance(part, glm.fixed_predictors(part, x)[0], x[part.layout.alpha])
