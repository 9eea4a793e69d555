"""`sg.adjust_se` for a fit from a Dask frame."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Blueprint
from sparseglmm.distributed.fit import crossed_error
from sparseglmm.distributed.reading import named_columns
from sparseglmm.distributed.result import DistributedFit
from sparseglmm.distributed.tasks import Delayed
from sparseglmm.engine.problem import add_up
from sparseglmm.errors import ModelError
from sparseglmm.standard_errors import adjust
from sparseglmm.standard_errors.groups import FittedRows, check_groups
from sparseglmm.standard_errors.moments import MomentSums, level_sizes, moment_sums
from sparseglmm.standard_errors.on_dask.regroup import (
    counted_factor,
    factor_of,
    read_groupings,
    regroup,
)
from sparseglmm.standard_errors.result import AdjustedFit
from sparseglmm.standard_errors.rows import ModelRows
from sparseglmm.standard_errors.totals import ClusterTotals


class DistributedAdjustedFit(DistributedFit, AdjustedFit):
    """A fit from a Dask frame, with adjusted standard errors."""


def adjust_se(
    fit: DistributedFit, groups: Any, variance: Any, kind: str, slopes: Any, pinned: Array
) -> DistributedAdjustedFit:
    """Shuffle by the outermost groups, and keep each partition's cluster totals on its worker."""
    remote = fit._design.remote
    groupings = read_groupings(groups, remote)
    names = [grouping.name for grouping in groupings]
    slopes = adjust.check_slopes(slopes, names)
    covariances = adjust.given_covariances(variance, names, fit.family.n_predictors)
    extra = named_columns(
        {f"slopes[{k!r}]": slope for k, slope in slopes.items()}, remote.data._meta
    )
    partitions = regroup(remote, groupings, crossed_error, extra).partitions
    totals: Any = RemoteTotals(
        tasks.persist(_totals, partitions, remote.blueprint, fit._x, groupings, slopes),
        fit.family.n_predictors,
    )
    factors = check_groups(list(map(counted_factor, names, totals.level_counts)))
    has_sets = fit.family.support.has_matched_sets
    if has_sets or slopes:
        adjust.check_informative(totals, names, totals.mean_squares, has_sets=has_sets)
    how = adjust.adjustment(totals, factors, covariances, kind, pinned, totals.moment_sums)
    return DistributedAdjustedFit(fit, how)


def _totals(
    frame: pd.DataFrame,
    blueprint: Blueprint,
    x: Array,
    groupings: Sequence[Grouping],
    slopes: Mapping[str, Any],
) -> ClusterTotals | None:
    if (coded := blueprint.coding.read(frame)) is None:
        return None
    factors = [factor_of(coded.design, grouping) for grouping in groupings]
    terms = adjust.read_terms(factors, slopes, FittedRows(coded.design.column))
    return ClusterTotals(ModelRows(blueprint.model_of(coded), x), terms)


class RemoteTotals:
    """What an adjustment asks of `ClusterTotals`, added up over partitions."""

    def __init__(self, pieces: Sequence[Delayed], dim: int) -> None:
        self._pieces, self.dim = pieces, dim
        sums, largest = zip(*self._map(_outline), strict=True)
        self.information, n_rows, counts, sizes, squares, information = add_up(sums)
        self.level_counts, self.mean_squares = counts.tolist(), squares / n_rows
        self._typical, self._sizes = sizes / counts, (information, np.max(largest, axis=0))

    def _map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        if not self._pieces:
            raise ModelError("A copied or pickled fit from a Dask frame has left its data behind.")
        found = tasks.compute(_unless_empty, self._pieces, function, arguments)
        return [totals for totals in found if totals is not None]

    def information_sizes(self) -> tuple[Array, Array]:
        """As for `ClusterTotals`."""
        return self._sizes

    def absorbed(self, covariances: Sequence[Array]) -> Array:
        """As for `ClusterTotals`."""
        return add_up(self._map(ClusterTotals.absorbed, covariances))

    def spread(self, covariances: Sequence[Array]) -> Array:
        """As for `ClusterTotals`."""
        return add_up(self._map(ClusterTotals.spread, covariances))

    def moment_sums(self, root: Array) -> MomentSums:
        """The sums behind the moment estimates of the variances."""
        return MomentSums(*add_up(self._map(moment_sums, root, self._typical)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pieces": ()}


def _unless_empty(
    totals: ClusterTotals | None, function: Callable[..., Any], arguments: Any
) -> Any:
    return None if totals is None else function(totals, *arguments)


def _outline(totals: ClusterTotals) -> tuple[tuple[Any, ...], Array]:
    n_rows, (information, largest) = totals.source.n_rows, totals.information_sizes()
    sizes = np.array([per_level.sum() for per_level in level_sizes(totals)])
    squares = np.array([np.mean(term.squares) * n_rows for term in totals.terms])
    counts = np.array(totals.level_counts)
    return (totals.information, n_rows, counts, sizes, squares, information), largest
