"""`sg.robust_se` for a fit from a Dask frame."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.labels import show
from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Blueprint
from sparseglmm.distributed.problem import RemoteProblem, Shard
from sparseglmm.distributed.result import DistributedFit
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.problem import add_up
from sparseglmm.errors import ModelError
from sparseglmm.inference import sandwich
from sparseglmm.results.corrected import RobustFit, model_based
from sparseglmm.results.labels import Labels
from sparseglmm.standard_errors import robust
from sparseglmm.standard_errors.groups import check_groups
from sparseglmm.standard_errors.on_dask.regroup import (
    counted_factor,
    factor_of,
    read_groupings,
    regroup,
)


class DistributedRobustFit(DistributedFit, RobustFit):
    """A fit from a Dask frame, with cluster-robust standard errors."""


def robust_se(fit: DistributedFit, groups: Any, kind: str) -> RobustFit:
    """Shuffle by each factor and each combination in turn, and add up the clusters' scores."""
    groupings = read_groupings(groups, fit._design.remote)
    check_groups([counted_factor(grouping.name, 2) for grouping in groupings])
    robust.check_kind(fit, len(groupings), kind)
    arguments = fit._settings, model_based(fit._estimate)
    meat, factors = np.zeros((fit.n_parameters,) * 2), []
    for subset in robust.factor_subsets(groupings):
        variables = dict.fromkeys(
            variable for grouping in subset for variable in grouping.variables
        )
        problem = _problem(
            fit, Grouping(":".join(grouping.name for grouping in subset), tuple(variables))
        )
        sums = sandwich.ScoreSums(*add_up(problem.on_shards(_score_sums, *arguments)))
        if len(subset) == 1:
            factors += check_groups([counted_factor(subset[0].name, sums.n_clusters)])
        meat += (-1) ** (len(subset) + 1) * sums.meat(small_sample=kind != "CR0")
    reduce_bias = partial(_reduce_bias, problem, *arguments)
    return robust.robust_fit(DistributedRobustFit, fit, factors, kind, problem, meat, reduce_bias)


def _problem(fit: DistributedFit, grouping: Grouping) -> RemoteProblem:
    remote, labels = fit._design.remote, fit._portable._labels
    partitions = regroup(remote, [grouping], _shared_error).partitions
    shards = tasks.persist(_shard, partitions, remote.blueprint, labels, fit._settings, grouping)
    counts = [len(term.levels) for term in labels.terms]
    return RemoteProblem(remote.blueprint.model, shards, fit.nobs, counts)


def _shared_error(top: Grouping, other: Grouping, label: Any) -> ModelError:
    return ModelError(
        f"The level {show(label)} of '{other.name}' is shared between groups of '{top.name}'. "
        "Every random term and matched set must be nested within groups."
    )


def _shard(
    frame: pd.DataFrame, blueprint: Blueprint, labels: Labels, settings: Settings, top: Grouping
) -> Shard | None:
    if (coded := blueprint.coding.read(frame)) is None:
        return None
    model, factor = blueprint.model_of(coded), factor_of(coded.design, top)
    robust.check_nesting(model, labels, factor)
    shard = Shard(model, settings.solver, [0] * len(model.terms), blueprint.model)
    shard.units = factor.codes, int(robust.used_groups(coded.obs, factor).sum())
    return shard


def _score_sums(shard: Shard, settings: Settings, estimate: Estimate) -> sandwich.ScoreSums:
    codes, n_used = shard.units
    (totals,) = sandwich.score_totals(shard.problem, settings, estimate, [codes])
    return sandwich.ScoreSums.of(totals, n_used)


def _reduce_bias(
    problem: RemoteProblem, settings: Settings, estimate: Estimate, inverse: Array, contrasts: Array
) -> tuple[Array, Array]:
    root = sandwich.rotation(inverse)
    sums = add_up(problem.on_shards(_reduced_sums, settings, estimate, root, contrasts))
    return sandwich.from_reduced_sums(sandwich.ReducedSums(*sums), root)


def _reduced_sums(
    shard: Shard, settings: Settings, estimate: Estimate, root: Array, contrasts: Array
) -> sandwich.ReducedSums:
    problem, codes = shard.problem, shard.units[0]
    scores = sandwich.score_totals(problem, settings, estimate, [codes])[0][:, problem.layout.beta]
    return sandwich.cluster_sums(problem, estimate.x, root, codes, scores, contrasts)
