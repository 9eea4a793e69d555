"""How far the gradient of an approximation lies from that of a better likelihood.

Both gradients are taken on the same sample of clusters, so their difference has little noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Method, Settings
from sparseglmm.engine.model import Model, RandomTerm, grouped_design
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.errors import ModelError, TooLargeError
from sparseglmm.linalg.whitening import whiten
from sparseglmm.methods.quadrature import agq

#: The nodes of the reference, by the number of effects in a row. More effects are out of reach.
NODES = {1: 21, 2: 7, 3: 5, 4: 5}
#: About how many rows stand for a term that is judged by itself, and the fewest levels.
_SAMPLE_ROWS, _FEWEST_LEVELS = 6000, 20
_TOLERANCE = 1e-5


class Gap(NamedTuple):
    """The better gradient minus the worse, scaled up to all the data."""

    gradient: Array
    #: The better likelihood, for the summary.
    reference: str


def settings_for(method: Method, **options: object) -> Settings:
    """A method's defaults, with these options."""
    return Settings(method, options={**method.options, **options})


def n_effects(problem: Problem) -> int:
    """The number of random effects in a row of a nested design."""
    return sum(structure.dim for structure in problem.layout.structures)


def gap_to_quadrature(problem: Problem, start: Start, method: Method) -> Gap | None:
    """At `start.x`; None unless the terms are nested and have few effects."""
    if (nodes := NODES.get(n_effects(problem))) is None:
        return None
    return gap_to(settings_for(agq.METHOD, nodes=nodes), "quadrature", problem, start, method)


def gap_to(
    better: Settings, name: str, problem: Problem, start: Start, method: Method
) -> Gap | None:
    """At `start.x`, on the largest part; None if either likelihood cannot be had there."""
    found = problem.on_sample(_part_gap, problem.model, start, better, settings_for(method))
    if found is None:
        return None
    share = found[1] / sum(problem.level_counts)  # errors arise level by level
    where = f" on {100 * share:.2g}% of the groups" if share < 0.99 else ""
    return Gap(found[0] / share, name + where)


def _part_gap(
    part: Part, model: Model, start: Start, better: Settings, worse: Settings
) -> tuple[Array, int] | None:
    problem, gradients = Problem(model, parts=[part]), []
    for settings in (better, worse):
        assert settings.method.make_objective is not None
        try:
            objective = settings.method.make_objective(problem, start, settings)
            found = objective.evaluate(start.x, _TOLERANCE)
        except (ModelError, TooLargeError):  # the terms are not nested
            return None
        if found is None or not np.isfinite(found.noise):
            return None
        gradients.append(found.gradient)
    return gradients[0] - gradients[1], sum(len(block.levels) for block in part.blocks)


def gap_term_by_term(
    model: Model, start: Start, method: Method, eta: Array, effects: tuple[Array, ...]
) -> Gap | None:
    """The gap to quadrature for crossed or related terms, each taken by itself.

    The coefficients and the other terms are held at `eta` and `effects`; with several predictors
    the other terms are left out. Related levels are taken as independent. None if some term cannot
    be integrated even then.
    """
    layout, family = model.layout, model.family
    if not family.support.rows_are_independent:
        return None
    gradient = np.zeros(layout.size)
    for position, (term, modes) in enumerate(zip(model.terms, effects, strict=True)):
        if not term.one_per_row:
            return None
        held = eta - term.Z @ modes.ravel() if family.n_predictors == 1 else None
        single, share = _single_term(model, term, held)
        places = np.r_[layout.alpha, layout.theta[position]]
        x = np.r_[start.x[: single.layout.beta.stop], start.x[places]]
        alone = Start(x, [start.deviations[position]], np.zeros((0, len(x))))
        if (gap := gap_to_quadrature(Problem(single), alone, method)) is None:
            return None
        gradient[places] += gap.gradient[single.layout.beta.stop :] / share
    is_related = any(term.precision is not None for term in model.terms)
    return Gap(gradient, "quadrature for each term by itself" + ", as if unrelated" * is_related)


def _single_term(model: Model, term: RandomTerm, held: Array | None) -> tuple[Model, float]:
    """A model of one term on a sample of its levels, and the share of the levels in it.

    `held` takes the place of the coefficients and the offset.
    """
    present = np.flatnonzero(np.bincount(term.Z.indices))
    count = max(len(present) * _SAMPLE_ROWS // len(model.observations), _FEWEST_LEVELS)
    chosen = np.random.default_rng(0).permutation(present)[:count]
    renumber = np.full(term.n_levels, -1)
    renumber[chosen] = np.arange(len(chosen))
    codes = renumber[term.Z.indices]
    rows = np.flatnonzero(codes >= 0)
    values = term.Z.data[rows, 0]
    if term.precision is not None:
        values = values * np.sqrt(term.precision.typical_variance)
    Z = grouped_design(codes[rows], len(chosen), values)
    X = model.X[rows] if held is None else np.zeros((len(rows), 0))
    offset = model.offset if held is None else held
    single = replace(
        model,
        observations=model.observations.take(rows),
        X=X,
        whitening=model.whitening if held is None else whiten(X),
        offset=None if offset is None else offset[rows],
        terms=(replace(term, Z=Z, precision=None),),
        auxiliary=model.auxiliary.take(rows),
    )
    return single, len(chosen) / len(present)
