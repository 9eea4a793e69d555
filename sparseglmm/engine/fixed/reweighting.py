"""Fits without random terms under many sets of weights, which share each pass over the rows.

Each starts at the full sample's estimate, and takes quasi-Newton steps from its Hessian.
"""

from dataclasses import fields, replace

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.glm import FixedObjective, fixed_predictors
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.families.base import Observations
from sparseglmm.linalg.dense import positive_inverse

#: A fit takes its last step when its squared distance from the maximum has shrunk by this factor.
_SHRINKAGE = 1e-8
#: Newton's method is the better way for a fit that takes more passes, as under separation.
_MOST_PASSES = 16
#: Rows times fits of one block, which stays in cache.
_BLOCK = 60_000


def can_share_passes(problem: Problem, x: Array) -> bool:
    """Whether the units are rows with one predictor, and any extra parameters are constants."""
    designs = problem.model.auxiliary.designs
    is_constant = all(len(design.predictor(x[problem.layout.alpha])) == 1 for design in designs)
    return is_constant and problem.on_sample(_is_diagonal, x)


def maximise_reweighted(problem: Problem, estimate: Estimate, ratios: Array) -> Array:
    """The maximum with the weights times each row of `ratios`; NaN where it was not reached."""
    out = np.full((len(ratios), len(estimate.x)), np.nan)
    objective, pinned = FixedObjective(problem), estimate.unbounded.reshape(-1, len(estimate.x))
    if objective.evaluate(estimate.x) is None:
        return out
    inverse = positive_inverse(objective.metric(estimate.x) + pinned.T @ pinned)
    active, x = np.arange(len(ratios)), np.tile(estimate.x, (len(ratios), 1))
    gradients = problem.sum(_first_gradients, estimate.x, ratios)
    first = _dot(gradients @ inverse, gradients) + 1e-8
    history: list[tuple[Array, Array]] = []
    for n_passes in range(_MOST_PASSES + 1):
        steps = _quasi_newton(inverse, history, gradients)
        shrinkage = _dot(steps, gradients) / first[active]
        x += steps
        out[active[shrinkage < _SHRINKAGE]] = x[shrinkage < _SHRINKAGE]
        goes_on = (shrinkage >= _SHRINKAGE) & (shrinkage < 100)
        if n_passes == _MOST_PASSES or not goes_on.any():
            break
        active, x, before = active[goes_on], x[goes_on], gradients[goes_on]
        gradients = problem.sum(_gradients, x, ratios, active)
        history = [(step[goes_on], change[goes_on]) for step, change in history]
        history.append((steps[goes_on], before - gradients))
    return out


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("rk,rk->r", left, right)


def _quasi_newton(inverse: Array, history: list[tuple[Array, Array]], gradients: Array) -> Array:
    """The BFGS step of each fit, by the two loops over its past steps and changes of gradient."""
    steps, passed = gradients.copy(), []
    for step, change in reversed(history):
        curvatures = _dot(step, change)
        weights = np.where(curvatures > 0, 1 / curvatures, 0.0)
        shares = weights * _dot(step, steps)
        steps -= shares[:, None] * change
        passed.append((step, change, weights, shares))
    steps = steps @ inverse
    for step, change, weights, shares in reversed(passed):
        steps += (shares - weights * _dot(change, steps))[:, None] * step
    return steps


def _is_diagonal(part: Part, x: Array) -> bool:
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, x))
    return isinstance(part.rows, slice) and derivatives.information is not None


def _first_gradients(part: Part, x: Array, ratios: Array) -> Array:
    """As `_gradients`, where all fits are at x and so have the same scores."""
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, x))
    ratios, raw = ratios[:, part.rows], part.fixed.raw
    totals = np.zeros((len(ratios), raw.n_columns))
    for rows in row_chunks(len(part.obs), max(_BLOCK // len(ratios), 1)):
        scores = np.multiply(ratios[:, rows], derivatives.score[rows], order="F")
        totals += raw.take(rows).project(scores)
    out = part.fixed.basis.to_white(totals)
    if not part.auxiliary.size:
        return out
    return np.hstack([out, ratios @ part.auxiliary.per_row(derivatives.auxiliary_score()).T])


def _gradients(part: Part, x: Array, ratios: Array, active: Array) -> Array:
    """The gradient of each active fit at its row of x. A row's fits lie side by side."""
    assert isinstance(part.rows, slice)
    layout, count, designs = part.layout, len(x), part.auxiliary.designs
    raw, basis, weights = (
        part.fixed.raw,
        part.fixed.basis,
        part.obs.weighted(np.ones(len(part.obs))),
    )
    coefficients = np.asfortranarray(basis.to_raw(x[:, layout.beta]))
    constants = np.array([part.auxiliary.predictors(alpha) for alpha in x[:, layout.alpha]])
    totals, by_alpha = np.zeros_like(coefficients), np.zeros_like(x[:, layout.alpha])
    for rows in row_chunks(len(part.obs), max(_BLOCK // count, 1)):
        columns, n_rows = raw.take(rows), rows.stop - rows.start
        eta = columns.combine(coefficients, by_row=True)
        if part.offset is not None:
            eta += part.offset[rows]
        auxiliary = [np.tile(constants[:, j, 0], n_rows) for j in range(len(designs))]
        obs = _repeated(part.obs.take(rows), count)
        derivatives = part.family.evaluate(obs, eta.T.ravel(), auxiliary)
        factors = derivatives.loglik, weights[rows], ratios, active, part.rows.start + rows.start
        scores = np.empty((n_rows, count))
        _weigh(derivatives.score, *factors, scores)
        totals += columns.project(scores.T)
        for design, score in zip(designs, derivatives.auxiliary_score() if designs else ()):
            _weigh(score, *factors, scores)
            by_alpha[:, design.parameters] += scores.sum(axis=0)[:, None]
    return np.hstack([basis.to_white(totals), by_alpha])


def _repeated(obs: Observations, count: int) -> Observations:
    """Each row `count` times, without its weight."""
    obs = replace(obs, weights=None)
    columns = {field.name: getattr(obs, field.name) for field in fields(obs)}
    return replace(obs, **{k: v.repeat(count, 0) for k, v in columns.items() if v is not None})


@kernel
def _weigh(
    score: Array,
    loglik: Array,
    weights: Array,
    ratios: Array,
    active: Array,
    first: int,
    out: Array,
) -> None:
    """The weighted scores, which are NaN where a step has left the range of the link."""
    count = len(active)
    for i in range(len(weights)):
        for k in range(count):
            value = score[i * count + k] + 0.0 * loglik[i * count + k]
            out[i, k] = value * weights[i] * ratios[active[k], first + i]
