"""A problem whose parts stay on the workers. Only parameters and sums travel."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import KEY, label_frame
from sparseglmm.distributed.remote import without_rows
from sparseglmm.distributed.tasks import Delayed
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem, add_up


class Shard:
    """The parts of one partition.

    A part remembers its last mode and factor. Dask may copy a shard, spill it or make it anew, so
    the calls are numbered, and a shard that has missed one does not trust what it remembers.
    """

    def __init__(self, model: Model, solver: str, depths: Sequence[int], empty: Model) -> None:
        self.problem = Problem(model, solver, make_part=partial(_ranked_part, depths))
        self.n_rows = len(model.observations)
        # The parts have their own copies of the rows.
        self.problem.model = without_rows(empty, self.n_rows, self.problem.total_weight)
        #: For each grouping factor: its terms, its labels, and the shuffle key of each level.
        self.factors: dict[str, tuple[list[int], pd.Index, Array]] = {}
        #: The sampling units or clusters of its rows, for standard errors.
        self.units: Any = None
        self._last_call, self._lock = 0, threading.Lock()

    def run(self, call: int, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """`function(self, *arguments)`, as the call with this number."""
        with self._lock:
            if call != self._last_call + 1:
                for part in self.problem.parts:
                    part.is_factored = False
            self._last_call = call
            return function(self, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        # A twin has no solver, whose factor may not be picklable.
        problem = object.__new__(Problem)
        vars(problem).update(vars(self.problem), parts=[p.twin() for p in self.problem.parts])
        return {**vars(self), "problem": problem, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __sizeof__(self) -> int:
        """By this Dask decides what to spill, and what is too costly to move."""
        return sum(_array_bytes(part, 3) for part in self.problem.parts)


def _array_bytes(value: Any, depth: int) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    members = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return sum(_array_bytes(member, depth - 1) for member in list(members)) if depth else 0


def _ranked_part(depths: Sequence[int], model: Model, *plan: Any) -> Part:
    """A part orders its terms by their numbers of levels, which can tie in a small partition."""
    terms = []
    for term, depth in zip(model.terms, depths, strict=True):
        Z = term.Z
        shape = Z.shape[0], Z.shape[1] + depth * Z.blocksize[1]
        wider = sparse.bsr_array((Z.data, Z.indices, Z.indptr), shape=shape)
        terms.append(replace(term, Z=wider))
    return Part(replace(model, terms=tuple(terms)), *plan)


class RemoteProblem(Problem):
    """The shards of all partitions. A partition without complete rows has None."""

    def __init__(
        self,
        model: Model,
        shards: Sequence[Delayed],
        total_weight: float,
        level_counts: Sequence[int] = (),
    ) -> None:
        self.model, self.family, self.layout = model, model.family, model.layout
        self.total_weight, self.level_counts = total_weight, list(level_counts)
        self.shards, self._n_calls = shards, 0
        #: For each shard, the frames of `_modes`, once an estimator has asked for them.
        self.modes: list[Delayed] = []

    def _next_call(self) -> int:
        self._n_calls += 1
        return self._n_calls

    def on_shards(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(shard, *arguments)` for every shard."""
        outputs = tasks.compute(_call, self.shards, self._next_call(), function, arguments)
        return [output[0] for output in outputs if output]

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [result for found in self.on_shards(_map, function, arguments) for result in found]

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return add_up(self.on_shards(_sum, function, arguments))

    def on_sample(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return max(self.on_shards(_sample, function, arguments), key=lambda sample: sample[0])[1]

    def collect_rows(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return np.zeros(0)

    def collect_modes(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        call = self._next_call()
        self.modes = tasks.persist(_call, self.shards, call, _modes, (function, arguments))
        solvers = set().union(*tasks.compute(_solvers, self.modes))
        return {"eta": np.zeros(0), "solver": " and ".join(sorted(solvers))}


def _call(
    shard: Shard | None, call: int, function: Callable[..., Any], arguments: Any
) -> list[Any]:
    return [] if shard is None else [shard.run(call, function, arguments)]


def _map(shard: Shard, function: Callable[..., Any], arguments: Any) -> list[Any]:
    return shard.problem.map(function, *arguments)


def _sum(shard: Shard, function: Callable[..., Any], arguments: Any) -> Any:
    return shard.problem.sum(function, *arguments)


def _sample(shard: Shard, function: Callable[..., Any], arguments: Any) -> tuple[int, Any]:
    return shard.n_rows, shard.problem.on_sample(function, *arguments)


def _modes(shard: Shard, function: Callable[..., Any], arguments: Any) -> dict[str, Any]:
    """The deviance, the solvers' names, and for each factor its modes and their deviations."""
    problem = shard.problem
    etas, modes, covariances, solvers = zip(*problem.map(function, *arguments), strict=True)
    modes, covariances = problem.join_levels(modes), problem.join_levels(covariances)
    deviations = [
        np.sqrt(np.maximum(np.einsum("laa->la", covariance), 0.0)) for covariance in covariances
    ]
    frames = {}
    for name, (terms, labels, keys) in shard.factors.items():
        values = [np.hstack([by_term[t] for t in terms]) for by_term in (modes, deviations)]
        frames[name] = effect_frame(labels, keys, *values)
    alpha = arguments[0].alpha
    deviance = sum(part_deviance(part, eta, alpha) for part, eta in zip(problem.parts, etas))
    return {"frames": frames, "solvers": set(solvers), "deviance": deviance}


def _solvers(found: list[dict[str, Any]]) -> set[str]:
    return found[0]["solvers"] if found else set()


def effect_frame(labels: pd.Index, keys: Array, modes: Array, deviations: Array) -> pd.DataFrame:
    """The levels of one factor in one partition."""
    columns = {KEY: keys}
    for kind, values in (("mode", modes), ("deviation", deviations)):
        columns.update({f"{kind} {j}": column for j, column in enumerate(values.T)})
    return label_frame(labels).assign(**columns)


def part_deviance(part: Part, eta: Array, alpha: Array) -> float:
    """A part's share of the residual deviance."""
    units = part.family.unit_deviance(part.obs, eta, part.auxiliary.predictors(alpha))
    return float(part.obs.weighted(units).sum())
