"""Fitting by quadrature, with a given number of nodes or with as many as it takes."""

from dataclasses import replace
from functools import partial

from sparseglmm._types import Array
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.scores import RowScores
from sparseglmm.engine.start import Start, find_start
from sparseglmm.families.base import Family
from sparseglmm.methods.quadrature import likelihood
from sparseglmm.methods.quadrature.choice import Search
from sparseglmm.methods.quadrature.counts import LADDER, Chosen, checked_counts, describe, n_points
from sparseglmm.methods.quadrature.likelihood import Rule
from sparseglmm.methods.quadrature.objective import QuadratureObjective
from sparseglmm.methods.quadrature.tiers import hierarchy_of

#: Choosing the count needs room for at least this many nodes.
_FEWEST_TO_CHOOSE = 7
#: A grid with more points than this is worth a first search on a coarse one.
_COSTLY_POINTS = 30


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
    search = Search(problem, start or find_start(problem), settings, adaptive)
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
    description = f"maximum likelihood ({name}, {describe(counts, tiers)})"
    found = search.objective.estimate(optimum, description, nodes=nodes)
    return replace(found, notes=(*found.notes, *notes))


def make_objective(
    problem: Problem, start: Start, settings: Settings, *, adaptive: bool
) -> QuadratureObjective:
    """The log-likelihood with ``settings.options["nodes"]`` nodes."""
    counts = checked_counts(settings.options["nodes"], problem.layout, adaptive)
    return QuadratureObjective(problem, start, Rule(counts, adaptive))


def row_scores(part: Part, x: Array, settings: Settings, *, adaptive: bool) -> RowScores:
    """Weighted shares of the gradient, which add up within top-level clusters."""
    if not part.blocks:
        return laplace.row_scores(part, x, settings)
    counts = checked_counts(settings.options["nodes"], part.layout, adaptive)
    return likelihood.row_scores(part, x, Rule(counts, adaptive).anchored_at(x))


def _terms_by_tier(part: Part) -> list[list[int]]:
    return [[block.term for block in tier.blocks] for tier in hierarchy_of(part).tiers]
