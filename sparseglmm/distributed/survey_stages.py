"""Single-level fits to a Dask frame whose survey has stages, calibration or replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparseglmm._groups import per_group
from sparseglmm._progress import advance
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.design import as_frame
from sparseglmm.distributed import tasks
from sparseglmm.distributed.coding import Blueprint, Coded
from sparseglmm.distributed.placement import Placement
from sparseglmm.distributed.problem import RemoteProblem, Shard
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.glm import maximise_fixed
from sparseglmm.engine.model import Model
from sparseglmm.inference import sandwich
from sparseglmm.survey.design import Survey, needs_whole_sample
from sparseglmm.survey.fit_variance import report_replicates, undetermined
from sparseglmm.survey.layout import Census, Layout
from sparseglmm.survey.on_dask import DaskParts
from sparseglmm.survey.parts import Parts
from sparseglmm.survey.sample import Sample, read_layouts
from sparseglmm.survey.stages import StageSums, covariance_of_stages
from sparseglmm.survey.strata import Strata
from sparseglmm.survey.variance import Spread, WholeSample


def needs_whole_plan(survey: Survey) -> bool:
    """Whether the totals of the PSUs under the given weights are not enough."""
    return needs_whole_sample(survey) or survey.replicate_weights is not None


@dataclass(frozen=True, eq=False)
class _Kept:
    """A partition's sample, and its model of some of those rows, without weights."""

    sample: Sample
    rows: Array
    model: Model | None
    mean_weight: float

    def weighted(self, number: int) -> Model:
        """Under the full sample's weights (0), or a replicate's."""
        assert self.model is not None
        weights = self.sample.weight_sets(np.array([number])).weights[0, self.rows]
        observations = replace(self.model.observations, weights=weights / self.mean_weight)
        return replace(self.model, observations=observations)


@dataclass(frozen=True, eq=False)
class WholePlan:
    """What all partitions together say about the sample."""

    survey: Survey
    census: Census
    blueprint: Blueprint
    #: For linearisation, or for replicates.
    rule: Strata | Spread
    #: The samples of partitions with no row of the fit, which still count in a calibration.
    idle: Parts
    mean_weight: float
    df: float
    description: str

    def __getstate__(self) -> dict[str, Any]:
        # The plan goes to the workers, which have no use for other partitions' tasks.
        return {**vars(self), "idle": Parts([])}

    def apply(self, coded: Coded, model: Model) -> tuple[Model, Any]:
        """A partition's weighted model, and what its variance needs."""
        layout = Layout.read(coded.design.frame, self.survey)
        assert layout is not None
        sample = Sample(layout, self.census, adjusts=False)
        kept = _Kept(sample, coded.design.rows, model, self.mean_weight)
        return kept.weighted(0), kept if isinstance(self.rule, Spread) else replace(
            kept, model=None
        )

    def covariance(
        self, problem: RemoteProblem, settings: Settings, estimate: Estimate
    ) -> tuple[Array, Sequence[str]]:
        """The design-based covariance of all parameters, and the notes of the summary."""
        if isinstance(self.rule, Strata):
            pieces = problem.on_shards(_scores, settings, estimate, self.rule)
            pieces += self.idle.map(_no_scores, len(estimate.x), self.rule)
            bread = sandwich.bread(problem, settings, estimate)
            return bread @ covariance_of_stages(self.rule, pieces) @ bread, []
        replicates, lost, unsound = [], [], []
        for position in range(len(self.rule.multipliers)):
            shards = tasks.persist(_replicate, problem.shards, position + 1, settings.solver)
            replicate = RemoteProblem(problem.model, shards, problem.total_weight)
            fit = maximise_fixed(replicate, settings.max_iterations, estimate.x)
            replicates.append(fit.x)
            products = np.sum(replicate.on_shards(_products), axis=0)
            lost.append(undetermined(problem.model, products))
            if fit.failure or len(fit.unbounded) > len(estimate.unbounded):
                unsound.append(position)
            advance("replicates")
        notes = report_replicates(
            problem.model, self.blueprint.coding.witness, np.array(lost), unsound
        )
        return self.rule.covariance(estimate.x, np.array(replicates)), notes


def _scores(shard: Shard, settings: Settings, estimate: Estimate, strata: Strata) -> StageSums:
    kept: _Kept = shard.units
    (scores,) = sandwich.score_totals(shard.problem, settings, estimate, [np.arange(shard.n_rows)])
    return WholeSample(kept.sample.stages, strata, kept.rows).reduce(scores)


def _no_scores(sample: Sample, size: int, strata: Strata) -> StageSums:
    return WholeSample(sample.stages, strata, np.zeros(0, int)).reduce(np.zeros((0, size)))


def _replicate(shard: Shard | None, number: int, solver: str) -> Shard | None:
    if shard is None:
        return None
    model = shard.units.weighted(number)
    found, kept = Shard(model, solver, [], shard.problem.model), model.observations.weights != 0
    rows, size = np.flatnonzero(kept), model.whitening.rank
    pieces = (model.whitening.apply(model.X, rows[chunk]) for chunk in row_chunks(len(rows)))
    found.units = sum((columns @ columns.T for columns in pieces), np.zeros((size, size)))
    return found


def _products(shard: Shard) -> Array:
    return shard.units


def plan_whole_sample(survey: Survey, placement: Placement, blueprint: Blueprint) -> WholePlan:
    """Count the PSUs of each stratum, check the calibrations, and find the weights' scale."""
    layouts = DaskParts(placement.partitions).derive(as_frame).derive(Layout.read, survey)
    reading = read_layouts(survey, layouts)
    n_given = 0 if survey.replicate_weights is None else reading.n_replicates
    n_rows, total, n_weighted, *ratio_sums = reading.samples.sum(
        _count, blueprint, len(reading.census.labels), n_given
    )
    df, description = (
        reading.describe_given(ratio_sums) if n_given else reading.describe(n_weighted)
    )
    rule = reading.spread or reading.strata(n_weighted)
    idle = reading.samples.derive(_if_idle, blueprint)
    return WholePlan(survey, reading.census, blueprint, rule, idle, total / n_rows, df, description)


def _if_idle(sample: Sample, blueprint: Blueprint) -> Sample | None:
    return None if len(blueprint.coding.reading.complete_rows(sample.frame)[0]) else sample


def _count(sample: Sample, blueprint: Blueprint, n_strata: int, n_given: int) -> Any:
    if (coded := blueprint.coding.read(sample.frame)) is None:
        return None
    weights = sample.weights[coded.design.rows]
    is_used = per_group(coded.design.rows, len(sample.frame), weights != 0)
    ratio_sums = sample.ratio_sums(is_used, n_given) if n_given else ()
    return len(weights), weights.sum(), sample.count_psus(is_used, n_strata), *ratio_sums
