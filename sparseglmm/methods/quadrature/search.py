"""Fitting by quadrature, with a given number of nodes or with as many as it takes."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Evaluation, Optimum
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start, find_start
from sparseglmm.families.base import Family
from sparseglmm.methods.quadrature import likelihood
from sparseglmm.methods.quadrature.counts import (
    LADDER,
    MAX_POINTS,
    Chosen,
    checked_counts,
    n_points,
    next_count,
)
from sparseglmm.methods.quadrature.likelihood import Rule
from sparseglmm.methods.quadrature.objective import QuadratureObjective, usable_inverse
from sparseglmm.methods.quadrature.tiers import hierarchy_of

#: Choosing the count needs room for at least this many nodes.
_FEWEST_TO_CHOOSE = 7
#: A grid with more points than this is worth a first search on a coarse one.
_COSTLY_POINTS = 30
#: More nodes must move the estimates by less than this many standard errors.
_STILL = 0.01
#: The Newton decrement that ends a search whose only use is to start the next.
_COARSE_DECREMENT = 1e-2
#: Counts that were confirmed at one point hold within this share of a step limit around it.
_NEAR = 0.02
#: The rungs that a count may climb before the estimates, which may be far off, are found again.
_MOST_RUNGS = 3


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
    return name if nodes is None or isinstance(nodes, Chosen) else f"{name} with {nodes} nodes"


def estimate(model: Model, settings: Settings, *, adaptive: bool) -> Estimate:
    """Fit a model whose random terms are nested."""
    return estimate_problem(Problem(model, settings.solver), settings, adaptive=adaptive)


def estimate_problem(
    problem: Problem, settings: Settings, *, adaptive: bool, start: Start | None = None
) -> Estimate:
    """Fit a model that is already split into parts, from any `start` such as Laplace's estimate."""
    if not problem.level_counts:
        return glm.estimate(problem, settings)
    nodes, layout = settings.options.get("nodes"), problem.layout
    if nodes is None and adaptive and problem.family.is_quadratic:
        nodes = 1  # which is exact
    counts = checked_counts(_FEWEST_TO_CHOOSE if nodes is None else nodes, layout, adaptive)
    tiers = max(problem.map(_terms_by_tier), key=len)
    search = _Search(problem, start or find_start(problem), settings, adaptive)
    notes: list[str] = []
    if nodes is None:
        groups = tiers if adaptive else [list(range(len(counts)))]
        optimum, notes = search.choose_counts(groups)
        nodes = counts = search.objective.rule.nodes
    else:
        if adaptive and min(counts) > LADDER[0] and n_points(counts, layout) > _COSTLY_POINTS:
            search.run_coarse((LADDER[0],) * len(counts))
        optimum = search.run(counts)
    name = "adaptive quadrature" if adaptive else "Gauss-Hermite quadrature"
    description = f"maximum likelihood ({name}, {_describe(counts, tiers)})"
    found = search.objective.estimate(optimum, description, nodes=nodes)
    return replace(found, notes=(*found.notes, *notes))


def make_objective(
    problem: Problem, start: Start, settings: Settings, *, adaptive: bool
) -> QuadratureObjective:
    """The log-likelihood with ``settings.options["nodes"]`` nodes."""
    counts = checked_counts(settings.options["nodes"], problem.layout, adaptive)
    return QuadratureObjective(problem, start, Rule(counts, adaptive))


def row_scores(part: Part, x: Array, settings: Settings, *, adaptive: bool) -> Array:
    """(parameters, n) weighted shares of the gradient, which add up within top-level clusters."""
    if not part.blocks:
        return laplace.row_scores(part, x, settings)
    counts = checked_counts(settings.options["nodes"], part.layout, adaptive)
    return likelihood.row_scores(part, x, Rule(counts, adaptive, x))


class _Search:
    """Searches with more and more nodes, each from the end of the last."""

    def __init__(self, problem: Problem, start: Start, settings: Settings, adaptive: bool) -> None:
        self._problem, self._start, self._adaptive = problem, start, adaptive
        self._max_iterations, self._used = settings.max_iterations, 0
        self._x: Array | None = None
        self._inverse: Array | None = None

    def _objective(self, counts: tuple[int, ...]) -> QuadratureObjective:
        return QuadratureObjective(self._problem, self._start, Rule(counts, self._adaptive))

    def run(self, counts: tuple[int, ...]) -> Optimum:
        self.objective = self._objective(counts)
        return self._maximise(measure=True)

    def run_coarse(self, counts: tuple[int, ...]) -> Optimum:
        self.objective = self._objective(counts)
        self.objective.rough_decrement = _COARSE_DECREMENT
        return self._maximise(measure=False)

    def _maximise(self, *, measure: bool) -> Optimum:
        optimum = self.objective.maximise(
            self._max_iterations, self._x, self._inverse, measure=measure
        )
        self._used += optimum.n_iterations
        self._x, self._inverse = optimum.x, usable_inverse(optimum)
        return optimum._replace(n_iterations=self._used)

    def choose_counts(self, groups: list[list[int]]) -> tuple[Optimum, list[str]]:
        """Give each group of terms, innermost first, the first count that the next leaves alone."""
        counts = Chosen([LADDER[0]] * len(self._problem.level_counts))
        if self._adaptive and len(groups) > 1:  # the innermost levels are the least normal
            counts = self._raised(counts, groups[0]) or counts
        optimum, is_measured = self.run_coarse(counts), False
        while True:
            if "max_iterations" in (optimum.failure or "") or np.isnan(optimum.covariance).any():
                return optimum, []  # more nodes would not mend this
            at, (needed, is_enough) = optimum.x, self._needed(optimum, counts, groups)
            if needed == counts and is_measured:
                break
            is_measured, counts = is_enough or needed == counts, needed
            optimum = self.run(counts) if is_measured else self.run_coarse(counts)
            is_near = (np.abs(optimum.x - at) < _NEAR * self.objective.step_limits(at)).all()
            if is_enough and is_near and optimum.failure is None:
                break
        if is_enough:
            order = ", from the innermost grouping outwards" * (len(set(counts)) > 1)
            return optimum, [
                f"{_describe(counts, groups)} were chosen{order}: more would move no estimate by "
                f"{_STILL} standard errors."
            ]
        if optimum.failure is None:
            advice = "give nodes= to accept a count" if self._adaptive else 'use method="agq"'
            failure = f"the estimates still moved on reaching {_describe(counts, groups)}; {advice}"
            optimum = optimum._replace(failure=failure)
        return optimum, []

    def _needed(
        self, optimum: Optimum, counts: Chosen, groups: list[list[int]]
    ) -> tuple[Chosen, bool]:
        """The counts after raising those that are too low here, and whether they now suffice."""

        @cache
        def evaluate(trial: Chosen) -> Evaluation | None:
            return self._objective(trial).evaluate(optimum.x, 1e-8)

        def agree(first: Chosen, second: Chosen) -> bool:
            return _agree(evaluate(first), evaluate(second), optimum.covariance)

        is_enough = True
        for group in groups:
            for _ in range(_MOST_RUNGS if self._adaptive else 1):
                if (more := self._raised(counts, group)) is None:
                    # No larger grid is allowed, so the next smaller one is the only witness.
                    fewer = max((k for k in LADDER if k < counts[group[0]]), default=1)
                    is_enough &= agree(_with_count(counts, group, fewer), counts)
                    break
                if agree(counts, more):
                    break
                counts = more
            else:
                return counts, False
        return counts, is_enough

    def _raised(self, counts: Chosen, group: list[int]) -> Chosen | None:
        more = _with_count(counts, group, next_count(counts[group[0]]))
        return (
            more if more != counts and n_points(more, self._problem.layout) <= MAX_POINTS else None
        )


def _with_count(counts: Chosen, group: list[int], count: int) -> Chosen:
    return Chosen(count if term in group else old for term, old in enumerate(counts))


def _agree(first: Evaluation | None, second: Evaluation | None, covariance: Array) -> bool:
    """Whether two rules give the same maximum and log-likelihood."""
    if first is None or second is None:
        return False
    change = second.gradient - first.gradient
    distance = math.sqrt(abs(change @ covariance @ change))
    # Likelihood-ratio tests need the log-likelihood to a fixed precision, however large it is.
    allowed = min(max(1e-6 * abs(first.value), 1e-3), 0.02) + first.noise + second.noise
    return distance < _STILL and abs(second.value - first.value) < allowed


def _describe(counts: tuple[int, ...], groups: list[list[int]]) -> str:
    if len(set(counts)) == 1:
        return f"{counts[0]} node{'s' * (counts[0] != 1)}"
    return " x ".join(str(counts[group[0]]) for group in groups) + " nodes"


def _terms_by_tier(part: Part) -> list[list[int]]:
    return [[block.term for block in tier.blocks] for tier in hierarchy_of(part).tiers]
