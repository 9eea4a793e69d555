"""Log-normal frailties by the penalised partial likelihood, with PQL's variance equations."""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part, Point
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.scores import RowScores
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Derivatives
from sparseglmm.families.cox import CoxDerivatives, Lifetimes
from sparseglmm.methods.cox.result import CoxResult
from sparseglmm.methods.cox.solver import CoxSolver
from sparseglmm.methods.linearised import equations as linearised
from sparseglmm.methods.linearised import pql

_SPARSE_NOTE = (
    "Some strata have too many random effects for a dense block, so the variance equations and the "
    "standard errors of the effects take the shape of their baseline hazard as known."
)


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a Cox model; without random terms, by its partial likelihood."""
    if not model.terms:
        return pql.estimate(model, settings)
    if settings.options != linearised.OPTIONS:
        raise ModelError("scale= and variance_se= do not apply to the cox family.")
    part = CoxPart(model, settings.solver)
    problem = Problem(model, settings.solver, [part])
    found = linearised.estimate_problem(
        problem, settings, contribution, "penalised partial likelihood (PQL)"
    )
    return replace(found, notes=found.notes + (_SPARSE_NOTE,) * bool(part.solver.n_sparse_strata))


class CoxPart(Part):
    """All the rows, in the order of their risk sets."""

    solver: CoxSolver

    def __init__(self, model: Model, solver: str) -> None:
        obs = model.observations
        assert isinstance(obs, Lifetimes)
        # The rows of a set would share their slots, and a stratum has far too many for that.
        unlinked = replace(model, observations=replace(obs, sets=None))
        levels = [np.arange(term.n_levels) for term in model.terms]
        super().__init__(
            unlinked, solver, obs.risk_sets.order, levels, np.zeros(len(obs), np.int32)
        )
        self.set_observations(obs)
        assert isinstance(self.obs, Lifetimes)
        self.solver = CoxSolver(self.slots, self.obs, solver)

    def factor(
        self, point: Point, effects: Array, derivatives: Derivatives, *, positive: bool = False
    ) -> bool:
        assert isinstance(derivatives, CoxDerivatives)
        prior = np.zeros(len(self.slots.pattern.indices))
        point.prior.add_to(prior)
        return self.solver.factor_at(point, derivatives, prior)


def contribution(
    part: Part, parameters: Parameters, tolerance: float
) -> tuple[float, float, Array] | None:
    """The penalised partial likelihood, and Laplace's gradient with the weights held."""
    assert isinstance(part, CoxPart)
    part.solver.set_tolerance(tolerance)
    state = find_mode(part, part.at(parameters), tolerance)
    if state is None:
        return None
    layout, point, score = part.layout, state.point, state.derivatives.score
    by_slot = np.zeros_like(part.z)
    part.slots.add_outer(by_slot, score, state.effects)
    gradient = part.design_gradient(parameters, by_slot)
    gradient[layout.beta] = part.fixed_gradient(score)
    for term, theta in enumerate(layout.theta):
        # A change as large as the factor itself loses nothing to rounding.
        size = np.abs(parameters.factors[term]).max() or 1.0
        for k, derivative in enumerate(parameters.factor_derivatives[term], theta.start):
            factors = [np.zeros_like(factor) for factor in parameters.factors]
            factors[term] = size * derivative
            change = part.at(parameters._replace(factors=factors)).design
            gradient[k] -= 0.5 * part.solver.logdet_slope(change) / size
    inverse = part.solver.selected_inverse()
    for term, by_rho in point.prior.gradients(0.5 * state.effects, state.effects, inverse):
        gradient[layout.rho[term]] = by_rho
    return state.value, 0.0, gradient


def row_scores(part: Part, x: Array, settings: Settings) -> RowScores:
    """Score residuals: an event's distance from its risk set's mean, less the row's part in B X."""
    eta = glm.fixed_predictors(part, x)[0]
    scores = -part.family.evaluate(part.obs, eta).times(part.X)
    # The risk sets' means are the slopes of their log totals, which a row's log-likelihood holds.
    for score, column in zip(scores, part.X, strict=True):
        up, down = (part.family.evaluate(part.obs, eta + h * column).loglik for h in (1e-5, -1e-5))
        score += (up - down) / 2e-5
    return RowScores(part.fixed, scores[:0], scores)


METHOD = Method(
    "pql",
    estimate,
    reml="all",
    options=linearised.OPTIONS,
    row_scores=row_scores,
    result_class=CoxResult,
    takes_survey=True,
)
