"""A survey's weights and linearised covariance, from partitions that hold whole PSUs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._types import Array
from sparseglmm.design import Factor, as_frame, code_factor
from sparseglmm.design.frames import Table
from sparseglmm.design.spec import Source
from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Blueprint, Coded
from sparseglmm.distributed.placement import Placement
from sparseglmm.distributed.problem import RemoteProblem, Shard
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.inference import sandwich
from sparseglmm.survey import units as survey_units
from sparseglmm.survey.arguments import stages
from sparseglmm.survey.design import Survey, overall_weights
from sparseglmm.survey.levels import Weighting, read_weighting, warn_if_unweighted
from sparseglmm.survey.strata import Strata, StratumSums, renumber


def psu_grouping(survey: Survey | None) -> Grouping | None:
    """The PSUs, if the survey names them. Their labels may repeat across strata."""
    if survey is None or (first := stages(survey)[0]).psu is None:
        return None
    return Grouping.of_columns(first.psu, filter(None, [first.strata, first.psu]))


class Units(NamedTuple):
    """The PSU of each of a partition's complete rows, and the stratum of each of those PSUs."""

    psu: Array
    strata: Array


class Sample(NamedTuple):
    """Reads the survey's columns of a partition."""

    survey: Survey
    top: Grouping | None
    #: The grouping factors from the outermost.
    order: Sequence[str]

    def whole(self, frame: pd.DataFrame) -> tuple[Table, Factor, Factor]:
        """The rows of known stratum and PSU, with those."""
        variables = () if self.top is None else self.top.variables
        default = tuple(Source(variable, variable.columns(frame), {}) for variable in variables)
        return survey_units.whole_sample(self.survey, frame, default)

    def units(self, coded: Coded, whole: tuple[Table, Factor, Factor]) -> Units:
        """With strata as positions among the labels in `whole`."""
        (table, strata, psu), design = whole, coded.design
        kept = design.rows if table.complete else np.searchsorted(table.rows, design.rows)
        codes, present = renumber(psu.codes[kept], len(psu.labels))
        units = Factor("psu", codes, pd.RangeIndex(len(present)))
        survey_units.check_nesting(design, units, self.survey)
        return Units(codes, per_group(codes, len(present), strata.codes[kept]))

    def weighting(self, coded: Coded, model: Model) -> Weighting:
        """With the outermost weights scaled as if there were no other partition."""
        overall = overall_weights(self.survey, coded.design)
        return read_weighting(self.survey, model, coded.design, overall, self.order)


class Plan(NamedTuple):
    """What all partitions together say about the sample."""

    sample: Sample
    #: The strata that have complete rows.
    labels: pd.Index
    strata: Strata
    mean_weight: float
    df: float
    description: str
    notes: Sequence[str]

    def apply(self, coded: Coded, model: Model) -> tuple[Model, Units]:
        """A partition's weighted model, and its PSUs with strata as positions in `labels`."""
        whole = self.sample.whole(coded.design.frame)
        units = self.sample.units(coded, whole)
        positions = self.labels.get_indexer(whole[1].labels)
        weighting = replace(self.sample.weighting(coded, model), mean=self.mean_weight)
        return weighting.apply(), units._replace(strata=positions[units.strata])

    def covariance(
        self, problem: RemoteProblem, settings: Settings, estimate: Estimate
    ) -> tuple[Array, Sequence[str]]:
        """The design-based covariance of all parameters, and the notes of the summary."""
        pieces = problem.on_shards(_scores, settings, estimate, self.strata)
        bread = sandwich.bread(problem, settings, estimate)
        return bread @ self.strata.covariance(pieces) @ bread, self.notes


class _Weights(NamedTuple):
    """Of one partition; the ranges are pairs of the least and the greatest."""

    outermost_sum: float
    outermost_count: int
    outermost_range: list[float]
    overall_range: list[float]
    flat_within: str | None
    notes: Sequence[str]


def plan_sample(placement: Placement, blueprint: Blueprint, order: Sequence[str]) -> Plan:
    """Count the PSUs of each stratum, and find the scale of the weights."""
    survey = blueprint.coding.reading.survey
    assert survey is not None
    sample = Sample(survey, placement.top, order)
    tables, found = zip(*tasks.compute(_count, placement.partitions, sample, blueprint))
    table = pd.concat([piece for piece in tables if piece is not None])
    strata = code_factor("strata", [table["_stratum"]])
    n_sampled, n_present = (
        np.bincount(strata.codes, table[name]).astype(int) for name in ("_sampled", "_present")
    )
    fractions = survey_units.sampled_fractions(survey, Table(table), strata, n_sampled)
    used = n_present > 0
    labels, n_sampled, fractions = strata.labels[used], n_sampled[used], fractions[used]
    df, description = survey_units.describe_strata(
        survey, labels, n_sampled, fractions, n_present[used], int(n_present.sum())
    )

    weights = [summary for summary in found if summary is not None]
    is_flat = all(summary.flat_within for summary in weights)
    ranges = (
        [summary.outermost_range for summary in weights],
        [summary.overall_range for summary in weights],
    )
    warn_if_unweighted(weights[0].flat_within if is_flat else None, *map(np.concatenate, ranges))
    mean = sum(summary.outermost_sum for summary in weights) / sum(
        summary.outermost_count for summary in weights
    )
    design = Strata(n_sampled, fractions, survey.lonely)
    return Plan(sample, labels, design, mean, df, description, weights[0].notes)


def _count(
    frame: pd.DataFrame, sample: Sample, blueprint: Blueprint
) -> tuple[pd.DataFrame | None, _Weights | None]:
    """One row for each stratum and value of the fpc column, and a summary of the weights."""
    frame, survey = as_frame(frame), sample.survey
    named = [column for column in (survey.strata, survey.psu) if isinstance(column, str)]
    named += [] if sample.top is None else sample.top.columns(frame)
    if not len(Table.without_missing(frame, [frame[name] for name in named])):
        return None, None
    table, strata, psu = whole = sample.whole(frame)
    size, coded = len(strata.labels), blueprint.coding.read(frame)
    sampled = np.bincount(per_group(psu.codes, len(psu.labels), strata.codes), minlength=size)
    present = np.zeros(size, int)
    if coded is not None:
        present = np.bincount(sample.units(coded, whole).strata, minlength=size)

    fpc = {survey.fpc: table.take(frame[survey.fpc]).array} if isinstance(survey.fpc, str) else {}
    rows = pd.DataFrame({"_code": strata.codes, **fpc}, index=table.index).drop_duplicates()
    codes, is_first = rows["_code"].to_numpy(), ~rows["_code"].duplicated().to_numpy()
    rows = rows.assign(
        _stratum=strata.labels.take(codes).array,
        _sampled=sampled[codes] * is_first,
        _present=present[codes] * is_first,
    )
    if coded is None:
        return rows, None
    weighting = sample.weighting(coded, blueprint.model_of(coded))
    top, overall = weighting.levels.weights[0], overall_weights(survey, coded.design)
    ranges = [top.min(), top.max()], [overall.min(), overall.max()]
    return rows, _Weights(top.sum(), len(top), *ranges, weighting.flat_within, weighting.notes)


def _scores(shard: Shard, settings: Settings, estimate: Estimate, strata: Strata) -> StratumSums:
    (totals,) = sandwich.score_totals(shard.problem, settings, estimate, [shard.units.psu])
    return strata.add_up(shard.units.strata, totals)
