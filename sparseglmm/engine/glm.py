"""Maximum likelihood without random terms, by Newton's method. Mixed fits start from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings, vanished_auxiliary
from sparseglmm.engine.fixed import restricted
from sparseglmm.engine.information import observed_information
from sparseglmm.engine.optimise import Evaluation, Objective, line_search
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import DataError
from sparseglmm.families.rows import RowFamily
from sparseglmm.linalg.dense import null_directions, positive_inverse

#: Less information than this per row means that the rows' means have run to 0 or 1.
_VANISHED = 1e-10


class FixedFit(NamedTuple):
    """The maximum over beta and alpha with no random effects."""

    x: Array
    loglik: float
    information: Array
    unbounded: Array
    failure: str | None
    n_iterations: int


class FixedObjective(Objective):
    """The log-likelihood of beta and alpha, with its exact information."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def evaluate(self, x: Array, tolerance: float = 0.0) -> Evaluation | None:
        total = self.problem.sum(_contribution, x)
        if total is None or not np.isfinite(total[-1]).all():
            return None
        value, magnitude, gradient, self._information = total
        return Evaluation(x, value, gradient, 1e-13 * magnitude)

    def metric(self, x: Array) -> Array:
        return self._information

    def step_limits(self, x: Array) -> Array:
        limits = np.full(len(x), 3.0)
        unitless = self.problem.family.link.is_unitless
        beta = self.problem.layout.beta
        limits[beta] = np.maximum(np.abs(x[beta]), 3.0) if unitless else np.inf
        return limits


def estimate(problem: Problem, settings: Settings, start: Array | None = None) -> Estimate:
    """Fit a model that has no random term."""
    layout, designs = problem.layout, problem.model.auxiliary.designs
    if settings.reml and problem.model.auxiliary.size and not designs[0].is_single:
        # The full likelihood may have no maximum where the restricted one has.
        start = maximise_fixed(problem, 2).x if start is None else start
        return restricted.estimate(problem, settings, start)
    fit = maximise_fixed(problem, settings.max_iterations, start)
    information, dispersion, df, loglik = fit.information, None, math.inf, fit.loglik
    if problem.family.is_glm and all(design.is_single for design in designs):
        expected, pearson = problem.sum(_expected_information, fit.x)
        if designs:
            df = problem.total_weight - layout.beta.stop
            expected /= pearson / df
            dispersion = math.exp(fit.x[layout.alpha.start]) * pearson / df
            if settings.reml:
                # What precision weights add to the likelihood stays.
                at_maximum = math.log(2 * math.pi) + fit.x[layout.alpha.start] + 1
                loglik += 0.5 * problem.total_weight * at_maximum
                loglik -= 0.5 * df * (math.log(2 * math.pi * dispersion) + 1)
                loglik += problem.model.whitening.log_determinant
                loglik -= 0.5 * np.linalg.slogdet(expected * dispersion)[1]
        information = np.diag(np.diag(information))
        information[layout.beta, layout.beta] = expected
    elif settings.reml:  # every row's variance is known
        loglik += 0.5 * (layout.size * math.log(2 * math.pi) - np.linalg.slogdet(information)[1])
        loglik += problem.model.whitening.log_determinant
    covariance = positive_inverse(information + fit.unbounded.T @ fit.unbounded)
    return Estimate(
        x=fit.x,
        covariance=covariance,
        loglik=loglik,
        description="REML" if settings.reml else "maximum likelihood",
        failure=fit.failure,
        n_iterations=fit.n_iterations,
        eta=problem.collect_rows(_predictor, fit.x),
        unbounded=np.vstack([fit.unbounded, vanished_auxiliary(layout, covariance)]),
        dispersion=dispersion,
        df=df,
    )


def maximise_fixed(
    problem: Problem, max_iterations: int, start: Array | None = None, *, rough: bool = False
) -> FixedFit:
    """Maximise over beta and alpha, from `start` or from the response.

    A `rough` search, for starting values, stops as soon as it is clear that a maximum is near.
    """
    objective = FixedObjective(problem)
    current = None if start is None else objective.evaluate(start)
    current = current or _first_evaluation(problem, objective)
    failure: str | None = f"it reached max_iterations={max_iterations}"
    information, previous, iteration = objective.metric(current.x), math.inf, 0
    while iteration < max_iterations:
        step = positive_inverse(information) @ current.gradient
        decrement = float(step @ current.gradient)
        if decrement < 1e-13 or previous <= decrement < 1e-6:
            failure = None
            break
        if rough and _is_last_large_step(problem, step):
            current, failure = current._replace(x=current.x + step, value=math.nan), None
            break
        trial = line_search(objective, current, step, 0.0)[0]
        if trial is None:
            failure = None if decrement < 1e-6 else _STUCK
            break
        current, information = trial, objective.metric(trial.x)
        previous, iteration = decrement, iteration + 1
        advance(f"log-likelihood {current.value:,.3f}")
    unbounded = _unbounded_directions(problem, information)
    return FixedFit(current.x, current.value, information, unbounded, failure, iteration)


_STUCK = (
    "no step improved the log-likelihood; the maximum may lie on the edge of the range that the "
    "link allows"
)


def _is_last_large_step(problem: Problem, step: Array) -> bool:
    """Under separation, every Newton step moves some logit or log mean by about 1."""
    if problem.family.is_quadratic and problem.layout.alpha.stop - problem.layout.alpha.start == 1:
        return bool(abs(step[problem.layout.alpha.start]) < 0.05)  # the step in beta is exact
    if problem.family.link.name not in ("logit", "log") or np.abs(step).max(initial=0) > 0.1:
        return False
    return max(problem.map(_largest_change, step)) < 0.4


def _largest_change(part: Part, step: Array) -> float:
    layout = part.layout
    changes = [part.fixed.combine(step[layout.beta].reshape(layout.beta_shape))]
    changes += [design.change(step[layout.alpha]) for design in part.auxiliary.designs]
    return max(max(change.max(), -change.min()) for change in changes)


def _unbounded_directions(problem: Problem, information: Array) -> Array:
    family, layout = problem.family, problem.layout
    size = layout.location.stop
    if not family.link.is_unitless or not family.support.is_discrete:
        size = 0
    least = _VANISHED * problem.total_weight
    vanished = null_directions(information[:size, :size], least, 0.02 * _VANISHED)
    directions = np.pad(vanished, [(0, 0), (0, len(information) - size)])
    return directions


def _first_evaluation(problem: Problem, objective: FixedObjective) -> Evaluation:
    """Least squares on the link scale, or failing that a constant."""
    fitted, constant, n_rows = problem.sum(_start_sums)
    for beta in (fitted / n_rows, constant / n_rows):
        x = np.concatenate([beta, problem.on_sample(_start_auxiliary, beta)])
        evaluation = objective.evaluate(x)
        if evaluation is not None:
            return evaluation
    raise DataError(
        f"No starting values keep every mean in the range of the {problem.family.link.name} link. "
        "Add an intercept, check the offset, or use the family's default link."
    )


def _start_sums(part: Part) -> tuple[Array, Array, int]:
    eta = part.family.start_eta(part.obs)
    offset = 0.0 if part.offset is None else np.tile(part.offset, part.n_predictors)
    return (
        part.fixed_gradient(eta - offset),
        part.fixed_gradient(np.full(len(eta), np.mean(eta - offset))),
        len(part.obs),
    )


def _start_auxiliary(part: Part, beta: Array) -> Array:
    return part.auxiliary.starting(part.family.start_auxiliary(part.obs, _predictor(part, beta)))


def _predictor(part: Part, x: Array) -> Array:
    return part.fixed_predictor(x[part.layout.beta].reshape(part.layout.beta_shape))


def fixed_predictors(part: Part, x: Array) -> tuple[Array, Sequence[Array]]:
    """eta without random effects, and the auxiliary predictors."""
    return _predictor(part, x), part.auxiliary.predictors(x[part.layout.alpha])


def _contribution(part: Part, x: Array) -> tuple[float, float, Array, Array] | None:
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, x))
    value = float(derivatives.loglik.sum())
    if not math.isfinite(value):
        return None
    gradient = part.fixed_gradient(derivatives.score)
    if part.auxiliary.size:
        by_alpha = part.auxiliary.pull_back(derivatives.auxiliary().score)
        gradient = np.concatenate([gradient, by_alpha])
    information = observed_information(part, derivatives)
    return value + part.constant, abs(value) + abs(part.constant), gradient, information


def _expected_information(part: Part, x: Array) -> tuple[Array, float]:
    family = part.family
    assert isinstance(family, RowFamily)
    predictors = fixed_predictors(part, x)
    weights = part.obs.weighted(family.expected_information(part.obs, *predictors))
    pearson = part.obs.weighted(family.pearson_residuals(part.obs, *predictors) ** 2).sum()
    return part.fixed.gram(weights), float(pearson)
