"""Gaussian likelihoods that are highest where the residual variance is small or zero."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.marginal import EXACT_COEFFICIENT, EXACT_SLOPE, MarginalObjective
from sparseglmm.engine.optimise import Evaluation, Optimum
from sparseglmm.linalg.dense import positive_inverse

#: Second maxima occur with fewer rows than this for each parameter. Coefficients beyond the first
#: few only use up a row each.
_FEW_ROWS_PER_PARAMETER, _FIRST_COEFFICIENTS = 4, 4
#: Falls of the log residual variance from its start: one past which a search sees only rounding,
#: and one at which the likelihood is still accurate.
_RUN_OFF, _ACCURATE = 40.0, 20.0
#: A fall after which the residual may be on its way to zero, and a rise that the likelihood would
#: resist if the data had settled the residual.
_SUSPECT, _RESISTED = 12.0, 3.0

_EXACT = (
    "the fixed and random effects fit the response exactly, so the likelihood has no maximum; "
    "check that the response varies within groups"
)
_LOCAL = "these estimates are a local maximum, and a fit with no residual variance is better"


def review(objective: MarginalObjective, optimum: Optimum, max_iterations: int) -> Optimum:
    """The highest maximum that can be found, marked as failed if the likelihood is unbounded."""
    if _fall(objective, optimum.x) > _RUN_OFF:
        if _is_rising(objective, _still_accurate(objective, optimum.x)):
            return optimum._replace(failure=_EXACT)
    problem = objective.problem
    further = max(problem.layout.beta.stop - _FIRST_COEFFICIENTS, 0)
    if problem.total_weight - further < _FEW_ROWS_PER_PARAMETER * (problem.layout.size - further):
        for theta in problem.layout.theta:
            optimum = _best_of_two(objective, optimum, theta, max_iterations)
    if optimum.failure is None and _takes_a_coefficient(objective, optimum.x):
        return optimum._replace(failure=EXACT_COEFFICIENT)
    return optimum


def _takes_a_coefficient(objective: MarginalObjective, x: Array) -> bool:
    """Whether some standard error follows a residual variance that the data leave to vanish."""
    if (fall := _fall(objective, x)) < _SUSPECT:
        return False
    logdets = []
    for rise in (_RESISTED, _RESISTED + 1):
        at = _still_accurate(objective, x, min(fall, _ACCURATE) - rise)
        if at is None or _is_rising(objective, at):
            return False
        logdets.append(np.linalg.slogdet(objective.exact_block(at.x))[1])
    return bool(logdets[0] - logdets[1] > 0.5)  # each such coefficient adds 1


def _unit_rise(objective: MarginalObjective) -> Array:
    """The change in alpha that adds 1 to every row's log residual variance."""
    return objective.problem.model.auxiliary.start.sum(axis=1)


def _fall(objective: MarginalObjective, x: Array) -> float:
    """How far the log residual variance lies below its start."""
    rise = _unit_rise(objective)
    return float((objective.start.x - x)[objective.problem.layout.alpha] @ rise / (rise @ rise))


def _still_accurate(
    objective: MarginalObjective, x: Array, fall: float = _ACCURATE
) -> Evaluation | None:
    """The evaluation at x, with the residual variance raised to where it means something."""
    alpha, x = objective.problem.layout.alpha, x.copy()
    x[alpha] = objective.start.x[alpha] - fall * _unit_rise(objective)
    return objective.evaluate(x, 1e-12)


def _is_rising(objective: MarginalObjective, at: Evaluation | None) -> bool:
    """Whether the likelihood gains from a smaller residual as it does in an exact fit."""
    alpha = objective.problem.layout.alpha
    return at is not None and bool(at.gradient[alpha] @ _unit_rise(objective) < -EXACT_SLOPE)


def _best_of_two(
    objective: MarginalObjective, first: Optimum, theta: slice, max_iterations: int
) -> Optimum:
    """With few rows, a second maximum often gives the residual variance to one random term."""
    layout, x = objective.problem.layout, objective.start.x.copy()
    x[layout.alpha] -= 8.0 * _unit_rise(objective)
    for term_theta in layout.theta:
        x[term_theta] *= 4.0 if term_theta is theta else 0.01
    at, beta = objective.first_evaluation(x, 1e-12), layout.beta
    at.x[beta] += positive_inverse(objective.metric(at.x)[beta, beta]) @ at.gradient[beta]
    second = objective.maximise(max_iterations, at.x)
    old, fall = objective.evaluate(first.x, 1e-12), _fall(objective, second.x)
    if fall > (_ACCURATE if second.failure else _RUN_OFF):
        new = _still_accurate(objective, second.x)
        if _is_rising(objective, new):
            return first._replace(failure=first.failure or _LOCAL)
    else:
        new = objective.evaluate(second.x, 1e-12)
    if old is None or new is None or new.value < old.value + 1e-6:
        return first
    if second.failure or fall > _RUN_OFF:
        return first._replace(failure=first.failure or _LOCAL)
    return second
