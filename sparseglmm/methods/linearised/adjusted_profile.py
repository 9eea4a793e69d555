"""The adjusted profile h-likelihood, by which PQL fits are compared (Lee and Nelder 1996)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ModelError
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.linearised import pql
from sparseglmm.methods.linearised.equations import (
    LinearisedEstimate,
    joint_value,
    working_contribution,
)


def has_adjusted_profile(settings: Settings, estimate: Estimate) -> bool:
    """Whether this is a mixed fit by PQL. Other linearisations are not at the joint mode."""
    return settings.method is pql.METHOD and isinstance(estimate, LinearisedEstimate)


def can_hold_variances(model: Model, larger: Model) -> bool:
    """Whether a model that is nested in `larger` differs from it in its fixed effects alone."""
    a, b = model.layout, larger.layout
    if not model.terms or a.size - a.location.stop != b.size - b.location.stop:
        return False
    ours, theirs = _dispersion_designs(model), _dispersion_designs(larger)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _dispersion_designs(model: Model) -> list[Any]:
    """The matrices of the auxiliary predictors that are not thresholds."""
    first = model.layout.location.stop - model.layout.alpha.start
    return [design.matrix for design in model.auxiliary.designs if design.parameters.stop > first]


def adjusted_profile_held(model: Model, settings: Settings, larger: Model, held: Estimate) -> float:
    """The adjusted profile of `model`, refitted with the variances and scale of a larger fit."""
    obs = model.observations
    if held.dispersion is not None:
        obs = replace(obs, weights=obs.weighted(np.full(len(obs), 1 / held.dispersion)))
    model = replace(model, observations=obs, terms=larger.terms)
    problem, free = Problem(model, settings.solver), model.layout.location
    start = find_start(problem)
    x = np.concatenate([start.x[free], held.x[larger.layout.location.stop :]])
    contribution = partial(working_contribution, model.family, pql.working_family)
    objective = MarginalObjective(problem, start, contribution)
    current = objective.evaluate(x, 1e-14)
    for _ in range(settings.max_iterations):
        if current is None:
            break
        gradient = current.gradient[free]
        step = positive_inverse(objective.metric(x)[free, free]) @ gradient
        if step @ gradient < 1e-12:
            penalised, logdet = problem.sum(joint_value, model.layout.unpack(x))
            return float(penalised - 0.5 * logdet)
        move: Array = np.pad(step, (0, len(x) - len(step)))
        for _ in range(30):
            trial = objective.evaluate(x + move, 1e-14)
            if trial is not None and trial.value > current.value - 1e-9 * abs(current.value):
                break
            move = move / 2
        x, current = x + move, trial
    raise ModelError(
        "The smaller model did not converge with the variances held. For Wald tests, give anova "
        "one fit."
    )
