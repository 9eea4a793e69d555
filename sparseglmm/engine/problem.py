"""A model split into parts, over which functions are mapped on all threads."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Observations
from sparseglmm.linalg.components import connected_components
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.linalg.wide.gram import written_out

Output = TypeVar("Output")

#: Large enough that threads seldom meet on the GIL, small enough for the processor's cache.
PART_ROWS = 64_000


class Problem:
    """The parts of a model. How it is split depends on the data alone, never on the machine.

    Estimators reach the data only through `map`, with functions defined at module level.
    """

    def __init__(
        self,
        model: Model,
        solver: str = "auto",
        parts: Sequence[Part] = (),
        make_part: Callable[..., Part] = Part,
    ) -> None:
        self.model, self.family, self.layout = model, model.family, model.layout
        self.total_weight = model.observations.total_weight
        self.level_counts = [term.n_levels for term in model.terms]
        self.parts = list(parts) or parallel_map(
            lambda plan: make_part(model, solver, *plan), _split(model)
        )

    def with_observations(self, obs: Observations) -> "Problem":
        """A problem with the same designs and another response, safe to use on another thread."""
        other = copy.copy(self)
        other.parts = [part.twin() for part in self.parts]
        other.set_observations(obs)
        return other

    def with_level_weights(self, model: Model) -> "Problem":
        """A problem with the same designs, and the weights that a model gives to its levels."""
        other = copy.copy(self)
        other.model = model
        other.parts = [part.with_level_weights(model) for part in self.parts]
        return other

    def set_observations(self, obs: Observations) -> None:
        """Change the response or the weights, keeping the modes and the solvers' analyses."""
        self.model, self.total_weight = replace(self.model, observations=obs), obs.total_weight
        self.map(Part.set_observations, obs)

    def map(self, function: Callable[..., Output], *arguments: Any) -> list[Output]:
        """`function(part, *arguments)` for every part."""
        return parallel_map(lambda part: function(part, *arguments), self.parts)

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of `map`, field by field for tuples; None if any part gives None."""
        return add_up(self.map(function, *arguments))

    def on_sample(self, function: Callable[..., Output], *arguments: Any) -> Output:
        """`function(part, *arguments)` for the largest part, as a sample of the data."""
        return function(max(self.parts, key=lambda part: len(part.obs)), *arguments)

    def collect_rows(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """The per-row output of `map`, in the model's row order."""
        return self.join_rows(self.map(function, *arguments))

    def collect_modes(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The fields of an `Estimate` from each part's eta, modes, covariances and solver name."""
        eta = np.empty((self.family.n_predictors, len(self.model.observations)))

        def placed(part: Part) -> list[Any]:  # so that the pieces of eta are never all held
            piece, *rest = function(part, *arguments)
            eta[:, part.rows] = piece.reshape(len(eta), -1)
            return rest

        modes, covariances, solvers = zip(*self.map(placed), strict=True)
        return {
            "eta": eta.ravel(),
            "effects": self.join_levels(modes),
            "effect_covariances": self.join_levels(covariances),
            "solver": " and ".join(sorted(set(solvers))),
        }

    def join_rows(self, pieces: Sequence[Array]) -> Array:
        """Put per-part arrays with a last axis of n or N back into the model's row order."""
        n_rows, first = len(self.model.observations), pieces[0]
        copies = first.shape[-1] // len(self.parts[0].obs)
        joined = np.empty((first.size // len(self.parts[0].obs), n_rows), first.dtype)
        for part, piece in zip(self.parts, pieces, strict=True):
            for target, source in zip(joined, piece.reshape(len(joined), -1), strict=True):
                target[part.rows] = source
        return joined.reshape(*first.shape[:-1], copies * n_rows)

    def join_levels(self, pieces: Sequence[Sequence[Array]]) -> tuple[Array, ...]:
        """Put arrays over the levels of each part's blocks into the model's order, term by term."""
        joined: dict[int, Array] = {}
        for part, arrays in zip(self.parts, pieces, strict=True):
            for block, array in zip(part.blocks, arrays, strict=True):
                if block.term not in joined:
                    joined[block.term] = np.empty((self.level_counts[block.term], *array.shape[1:]))
                joined[block.term][block.levels] = array[: len(block.levels)]
        return tuple(joined[term] for term in range(len(joined)))


def add_up(outputs: Sequence[Any]) -> Any:
    """The sum, field by field for tuples; None if any output is None."""
    if any(output is None for output in outputs):
        return None
    if isinstance(outputs[0], tuple):
        totals = [add_up(column) for column in zip(*outputs, strict=True)]
        return getattr(outputs[0], "_make", tuple)(totals)
    return written_out(outputs[0] if len(outputs) == 1 else sum(outputs))


def count_parts(n_rows: int) -> int:
    """Into how many parts the rows are divided. An even count keeps two cores equally busy."""
    return 1 if n_rows < PART_ROWS // 4 else 2 * -(-n_rows // (2 * PART_ROWS))


def _split(model: Model) -> list[tuple[Any, ...]]:
    """The rows, levels and cluster numbers of each part."""
    n_rows, sets = len(model.observations), model.observations.sets
    n_parts = count_parts(n_rows)
    by_set = None if sets is None else sort_by_key(sets, int(sets.max()) + 1)[0]
    if not model.terms:
        if sets is not None:
            return [(rows,) for rows in _deal(sets, n_parts, by_set) if len(rows)]
        bounds = np.linspace(0, n_rows, n_parts + 1).astype(int)
        return [(slice(start, stop),) for start, stop in zip(bounds, bounds[1:], strict=False)]

    if any(term.precision is not None for term in model.terms):
        clusters = np.zeros(n_rows, np.int32)
        n_clusters, of_levels = 1, [np.zeros(term.n_levels, np.int32) for term in model.terms]
    else:
        n_clusters, clusters, of_levels = connected_components([t.Z for t in model.terms], sets)
    n_parts = min(n_parts, n_clusters)
    if n_parts == 1:
        everything = np.arange(n_rows) if by_set is None else by_set
        return [
            (
                everything,
                [np.arange(len(level_clusters)) for level_clusters in of_levels],
                clusters[everything],
            )
        ]
    rows, *levels = parallel_map(
        lambda job: _deal(job[0], n_parts, job[1]),
        [(clusters, by_set), *((level_clusters, None) for level_clusters in of_levels)],
    )
    filled = [k for k in range(n_parts) if len(rows[k])]
    for k in set(range(n_parts)).difference(filled):  # it drew only levels without data
        for by_part in levels:
            by_part[filled[0]] = np.union1d(by_part[filled[0]], by_part[k])
    return parallel_map(
        lambda k: (rows[k], [by_part[k] for by_part in levels], clusters[rows[k]] // n_parts),
        filled,
    )


def _deal(clusters: Array, n_parts: int, order: Array | None) -> list[Array]:
    """Deal clusters out to the parts in turn, so that each part resembles the whole."""
    members, starts = sort_by_key(clusters - clusters // n_parts * n_parts, n_parts, order)
    return np.split(members.astype(np.int32 if len(members) < 2**31 else np.int64), starts[1:-1])
