"""Maximum likelihood by Laplace's approximation, with an analytic gradient.

The objective is l(eta) - v' P v / 2 - (log det H - log det P) / 2 at the mode v. The selected
inverse of H gives the derivatives of log det H, and one adjoint solve carries them through the
mode, so the cost does not grow with the number of parameters.
"""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import glm, small_residual
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.fixed.objective import laplace_objective
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.linear.objective import gaussian_objective
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.mode import State, find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.scores import RowScores, share_out
from sparseglmm.engine.start import Start, find_start
from sparseglmm.families.base import Derivatives, Family
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.linalg.fused import adjoint_pass, leverage_pass


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model to its maximum likelihood, or a Gaussian one by REML."""
    return estimate_problem(Problem(model, settings.solver), settings)


def estimate_problem(problem: Problem, settings: Settings) -> Estimate:
    """As `estimate`, for a model that is already split into parts."""
    if not problem.level_counts:
        return glm.estimate(problem, settings)
    objective = make_objective(problem, find_start(problem), settings)
    optimum = objective.maximise(settings.max_iterations)
    if not problem.family.is_quadratic:
        return objective.estimate(optimum, "maximum likelihood (Laplace)")
    optimum = small_residual.review(objective, optimum, settings.max_iterations)
    result = objective.estimate(optimum, "REML" if settings.reml else "maximum likelihood")
    if not settings.reml and any(
        levels and levels.is_field for levels in problem.layout.precisions
    ):
        return result
    # Generalised least squares: beta is taken as independent of the variances.
    beta = problem.layout.beta
    result.covariance[beta] = result.covariance[:, beta] = 0.0
    result.covariance[beta, beta] = positive_inverse(objective.exact_block(optimum.x))
    return result


def make_objective(problem: Problem, start: Start, settings: Settings) -> MarginalObjective:
    """The function that `estimate` maximises."""
    if problem.family.is_quadratic:
        return gaussian_objective(problem, start, contribution, reml=settings.reml)
    return laplace_objective(problem, start, contribution)


def contribution(
    part: Part, parameters: Parameters, tolerance: float
) -> tuple[float, float, Array] | None:
    """A part's Laplace log-likelihood, the noise in it, and its gradient."""
    state = find_mode(part, part.at(parameters), tolerance)
    if state is None:
        return None
    correction, gradient = laplace_gradient(part, state)
    logdets = part.solver.logdet() - state.point.prior.logdet
    noise = 2 * tolerance + 1e-14 * (abs(state.value) + abs(part.constant) + abs(logdets))
    noise += part.solver.logdet_error
    return state.value + correction + part.constant - 0.5 * logdets, noise, gradient


class RowGradients(NamedTuple):
    """The Laplace gradient before it is summed over rows."""

    by_eta: Array  #: (N,)
    by_slot: Array  #: minus the gradient in the slot values of Z Lambda
    by_auxiliary: Array | None  #: (m, n)
    adjoint: Array
    inverse: Array


def row_gradients(part: Part, state: State, *, hold_weights: bool = False) -> RowGradients:
    """With `hold_weights`, B is taken not to depend on eta, as in a linearised model."""
    slots, point, derivatives = part.slots, state.point, state.derivatives
    inverse = part.solver.selected_inverse()
    leverages = slots.times_symmetric(point.design, inverse)  # Z Lambda inv(H)
    residual, pull = derivatives.score, state.gradient
    if not (hold_weights or part.family.is_quadratic):
        logdet_slope = -0.5 * derivatives.slope(point.design, leverages)
        residual = residual + logdet_slope
        pull = pull + slots.transposed_times(point.design, logdet_slope)
    adjoint = part.solver.solve(pull)
    shift = slots.times(point.design, adjoint)
    residual = residual - derivatives.times(shift[None])[0]

    by_slot = derivatives.times(leverages)
    slots.add_outer(by_slot, residual, -state.effects)
    slots.add_outer(by_slot, derivatives.score, -adjoint)
    by_auxiliary = None
    if part.auxiliary.size:
        leverage = np.einsum("kn,kn->n", point.design, leverages)
        by_auxiliary = _by_auxiliary(part, derivatives, shift, leverage, hold_weights)
    return RowGradients(residual, by_slot, by_auxiliary, adjoint, inverse)


def _by_auxiliary(
    part: Part, derivatives: Derivatives, shift: Array, leverage: Array, hold_weights: bool
) -> Array:
    extra = derivatives.auxiliary()
    gradient = extra.score + extra.cross * shift
    if not (hold_weights and part.family.auxiliary_is_location):
        return gradient - extra.slope * (0.5 * leverage)
    for j, name in enumerate(part.family.auxiliary_names):
        if name in part.family.relative_auxiliary:  # a scale divides even held weights, twice
            gradient[j] += derivatives.information * leverage
    return gradient


def _diagonal_gradients(
    part: Part, state: State, weights: Array, third: Array | None, hold_weights: bool
) -> RowGradients:
    """`row_gradients` in two passes, with z by_slot' in place of by_slot."""
    derivatives, inverse = state.derivatives, part.solver.selected_inverse()
    slopes = np.zeros_like(weights) if hold_weights or third is None else -0.5 * third
    design = part.slots, state.point.design, part.z
    leverage, pull, traces = leverage_pass(*design, inverse, weights, slopes)
    adjoint = part.solver.solve(pull + state.gradient)
    per_row = derivatives.score, weights, slopes, leverage
    shift, residual, products = adjoint_pass(*design, (adjoint, state.effects), per_row)
    by_auxiliary = None
    if part.auxiliary.size:
        by_auxiliary = _by_auxiliary(part, derivatives, shift, leverage, hold_weights)
    return RowGradients(residual, traces - products, by_auxiliary, adjoint, inverse)


def laplace_gradient(
    part: Part, state: State, *, hold_weights: bool = False
) -> tuple[float, Array]:
    """A first-order correction to the value for an inexact mode, and the gradient in x."""
    layout, point, derivatives = part.layout, state.point, state.derivatives
    if derivatives.information is None:
        rows = row_gradients(part, state, hold_weights=hold_weights)
        gradient = -part.design_gradient(point.parameters, rows.by_slot)
    else:
        third = None if part.family.is_quadratic else derivatives.third
        rows = _diagonal_gradients(part, state, derivatives.information, third, hold_weights)
        gradient = -part.factor_gradient(point.parameters, rows.by_slot)
    gradient[layout.beta] = part.fixed_gradient(rows.by_eta)
    if rows.by_auxiliary is not None:
        gradient[layout.alpha] = part.auxiliary.pull_back(rows.by_auxiliary)
    if layout.rho[0].start < layout.size:
        left = 0.5 * state.effects + rows.adjoint
        for term, by_rho in point.prior.gradients(left, state.effects, rows.inverse):
            gradient[layout.rho[term]] = by_rho
    return float(rows.adjoint @ state.gradient), gradient


def row_scores(part: Part, x: Array, settings: Settings) -> RowScores:
    """Shares of the gradient. A top-level cluster's add up to its score.

    Without random terms, those of a unit do. Levels must be independent.
    """
    if not part.blocks:
        derivatives = part.family.evaluate(part.obs, *glm.fixed_predictors(part, x))
        by_auxiliary = derivatives.auxiliary_score() if part.auxiliary.size else None
        return share_out(part, None, derivatives.score, None, by_auxiliary)
    parameters = part.layout.unpack(x)
    state = find_mode(part, part.at(parameters), 1e-16)
    assert state is not None, "x was a fitted value"
    return share_out(part, parameters, *row_gradients(part, state)[:3])


def _approximation(family: Family, settings: Settings) -> str | None:
    return None if family.is_quadratic else "laplace"


METHOD = Method(
    "laplace",
    estimate,
    reml="gaussian",
    estimate_problem=estimate_problem,
    make_objective=make_objective,
    row_scores=row_scores,
    approximation=_approximation,
    takes_survey=True,
    small_cluster_fault="the Laplace approximation then understates variances",
)
