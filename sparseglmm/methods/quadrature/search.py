"""Fitting by quadrature, with a given number of nodes or with as many as it takes."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sparseglmm._checks import check_count
from sparseglmm._types import Array
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Optimum
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start, find_start
from sparseglmm.errors import ModelError, TooLargeError
from sparseglmm.families.base import Family
from sparseglmm.methods.quadrature import likelihood
from sparseglmm.methods.quadrature.likelihood import Rule
from sparseglmm.methods.quadrature.objective import QuadratureObjective, usable_inverse
from sparseglmm.methods.quadrature.tiers import hierarchy_of

#: The counts that are tried in turn. Beyond the last, the outer weights underflow.
_LADDER = (3, 5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 201, 301)
_MAX_POINTS = 100_000
#: Choosing the count needs room for at least this many nodes.
_FEWEST_TO_CHOOSE = 7
#: A grid with more points than this is worth a first search on a coarse one.
_COSTLY_POINTS = 30
#: More nodes must move the estimates by less than this many standard errors.
_STILL = 0.01


def quadrature_method(name: str, *, adaptive: bool) -> Method:
    """The record of adaptive or of plain quadrature."""
    return Method(
        name,
        partial(estimate, adaptive=adaptive),
        options={"nodes": None},
        estimate_problem=partial(estimate_problem, adaptive=adaptive),
        make_objective=partial(make_objective, adaptive=adaptive),
        row_scores=partial(row_scores, adaptive=adaptive),
        approximation=partial(_approximation, adaptive=adaptive),
        takes_survey=True,
        weights_groups=True,
    )


def _approximation(family: Family, settings: Settings, *, adaptive: bool) -> str | None:
    name, nodes = settings.method.name, settings.options["nodes"]
    if adaptive and family.is_quadratic:
        return None
    if adaptive and nodes == 1:
        return "laplace"
    return name if nodes is None else f"{name} with {nodes} nodes"


def estimate(model: Model, settings: Settings, *, adaptive: bool) -> Estimate:
    """Fit a model whose random terms are nested."""
    return estimate_problem(Problem(model, settings.solver), settings, adaptive=adaptive)


def estimate_problem(problem: Problem, settings: Settings, *, adaptive: bool) -> Estimate:
    """Fit a model that is already split into parts."""
    if not problem.level_counts:
        return glm.estimate(problem, settings)
    nodes, dim = settings.options.get("nodes"), _dimension(problem)
    if nodes is None and adaptive and problem.family.is_quadratic:
        nodes = 1  # which is exact
    if nodes is None:
        _check_grid(_FEWEST_TO_CHOOSE, dim)
    else:
        nodes = _checked_nodes(nodes, dim, adaptive)
    problem.map(_check_nested)
    search = _Search(problem, find_start(problem), settings, adaptive)
    notes: list[str] = []
    if nodes is None:
        optimum, notes = search.raise_nodes([k for k in _LADDER if k**dim <= _MAX_POINTS])
    else:
        if adaptive and nodes > _LADDER[0] and nodes**dim > _COSTLY_POINTS:
            search.run(_LADDER[0], measure=False)
        optimum = search.run(nodes, measure=True)
    count = search.objective.rule.nodes
    name = "adaptive quadrature" if adaptive else "Gauss-Hermite quadrature"
    description = f"maximum likelihood ({name}, {count} node{'s' * (count != 1)})"
    found = search.objective.estimate(optimum, description, nodes=count)
    return replace(found, notes=(*found.notes, *notes))


def make_objective(
    problem: Problem, start: Start, settings: Settings, *, adaptive: bool
) -> QuadratureObjective:
    """The log-likelihood with ``settings.options["nodes"]`` nodes."""
    nodes = _checked_nodes(settings.options["nodes"], _dimension(problem), adaptive)
    return QuadratureObjective(problem, start, Rule(nodes, adaptive))


def row_scores(part: Part, x: Array, settings: Settings, *, adaptive: bool) -> Array:
    """(parameters, n) weighted shares of the gradient, which add up within top-level clusters."""
    if not part.blocks:
        return laplace.row_scores(part, x, settings)
    return likelihood.row_scores(part, x, Rule(settings.options["nodes"], adaptive, x))


class _Search:
    """Searches with more and more nodes, each from the end of the last."""

    def __init__(self, problem: Problem, start: Start, settings: Settings, adaptive: bool) -> None:
        self._problem, self._start, self._adaptive = problem, start, adaptive
        self._max_iterations, self._used = settings.max_iterations, 0
        self._x: Array | None = None
        self._inverse: Array | None = None

    def _objective(self, nodes: int) -> QuadratureObjective:
        return QuadratureObjective(self._problem, self._start, Rule(nodes, self._adaptive))

    def run(self, nodes: int, *, measure: bool) -> Optimum:
        self.objective = self._objective(nodes)
        optimum = self.objective.maximise(
            self._max_iterations, self._x, self._inverse, measure=measure
        )
        self._used += optimum.n_iterations
        self._x, self._inverse = optimum.x, usable_inverse(optimum)
        return optimum._replace(n_iterations=self._used)

    def raise_nodes(self, counts: list[int]) -> tuple[Optimum, list[str]]:
        """Stop at the first count whose estimates the next count would leave alone."""
        for nodes, more in zip(counts, counts[1:]):
            rough = self.run(nodes, measure=False)
            if "max_iterations" in (rough.failure or "") or np.isnan(rough.covariance).any():
                return rough, []  # more nodes would not mend this
            if not self._is_confirmed(rough, more):
                continue
            optimum = self.run(nodes, measure=True)
            # Only the measured search can leave a saddle, such as a false zero variance.
            has_moved = np.abs(optimum.x - rough.x) > _STILL * np.sqrt(np.diag(optimum.covariance))
            if not has_moved.any() or self._is_confirmed(optimum, more):
                return optimum, [
                    f"{nodes} nodes were chosen: {more} would move no estimate by {_STILL} "
                    "standard errors."
                ]
        optimum = self.run(counts[-1], measure=True)
        if optimum.failure is None and not self._is_confirmed(optimum, counts[-2]):
            advice = "give nodes= to accept a count" if self._adaptive else 'use method="agq"'
            failure = f"the estimates still moved between {counts[-2]} and {counts[-1]} nodes; "
            optimum = optimum._replace(failure=failure + advice)
        return optimum, []

    def _is_confirmed(self, optimum: Optimum, nodes: int) -> bool:
        """Whether another count gives the same maximum and log-likelihood."""
        current = self.objective.evaluate(optimum.x, 1e-8)
        other = self._objective(nodes).evaluate(optimum.x, 1e-8)
        if current is None or other is None:
            return False
        change = other.gradient - current.gradient
        distance = math.sqrt(abs(change @ optimum.covariance @ change))
        # Likelihood-ratio tests need the log-likelihood to a fixed precision, however large it is.
        allowed = min(max(1e-6 * abs(current.value), 1e-3), 0.02) + current.noise + other.noise
        return distance < _STILL and abs(other.value - current.value) < allowed


def _dimension(problem: Problem) -> int:
    return sum(structure.dim for structure in problem.layout.structures)


def _check_nested(part: Part) -> None:
    hierarchy_of(part)


def _checked_nodes(nodes: int, dim: int, adaptive: bool) -> int:
    nodes = check_count("nodes", nodes)
    if nodes > _LADDER[-1]:
        raise ModelError(f"nodes must be at most {_LADDER[-1]}, not {nodes:,}.")
    if nodes == 1 and not adaptive:
        raise ModelError(
            'method="ghq" needs at least 2 nodes: a single one ignores the random effects.'
        )
    _check_grid(nodes, dim)
    return nodes


def _check_grid(nodes: int, dim: int) -> None:
    if nodes**dim > _MAX_POINTS:
        most = int(_MAX_POINTS ** (1 / dim) + 1e-9)
        fewer = f", or nodes={most} or fewer" if most > 1 else ""
        raise TooLargeError(
            f"Quadrature with {nodes} nodes for each of a row's {dim} random effects needs a grid "
            f'of {nodes**dim:,} points, and the limit is {_MAX_POINTS:,}. Use method="laplace"'
            f"{fewer}."
        )
