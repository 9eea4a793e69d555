"""Maximisation of a log-likelihood whose gradient is known, and its Hessian at the maximum.

Distances are in standard errors, so every test here is free of the data's scale.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.linalg.dense import inverse_root, positive_inverse

_EPSILON = float(np.finfo(float).eps)
#: Curvatures this much smaller than expected count as flat.
_FLAT = 1e-6
#: A curvature below minus this, in squared standard errors, marks a saddle.
_SADDLE = 1e-3
#: Quasi-Newton steps between measurements of the Hessian, on top of one per parameter.
_PATIENCE = 20
#: BFGS starts afresh once it has changed a variance by this factor.
_DRIFT = 300.0
#: A step must gain this share of what its slope promises (Armijo's condition).
_SUFFICIENT_GAIN = 1e-4
#: Each shortening at least halves a step, so after this many it is below a billionth.
_MOST_SHORTENINGS = 30
#: A search ends at this Newton decrement for each independent piece of data, since the last
#: Newton step is then exact to rounding, but never at more than a hundredth of a standard error.
_TARGET_PER_PIECE, _LOOSEST_TARGET = 1e-12, 1e-4
#: What is accepted in a flat valley, where BFGS creeps: 0.003 standard errors.
_SLOW_TARGET = 1e-5
#: Inner iterations are this much more precise than the step that they serve.
_INNER_SHARE = 1e-5
#: BFGS ignores a curvature below this share of the one that it expected, as rounding.
_LEAST_CURVATURE = 1e-8
#: The difference step, in standard errors, for one piece of data and at most. It balances the
#: change of the Hessian over the step against the noise in the gradient.
_STEP_PER_PIECE, _LONGEST_STEP = 3e-6, 1e-3
#: The base point of all differences is found to this share of their step.
_BASE_SHARE = 1e-6
#: A parameter whose standard error is this many step limits has run off.
_RUN_OFF = 30


class Evaluation(NamedTuple):
    """An objective at one point."""

    x: Array
    value: float
    gradient: Array
    #: How far `value` may be off, from rounding and from inner iterations.
    noise: float


class Optimum(NamedTuple):
    """Where a search ended."""

    x: Array
    #: The inverse of the observed information.
    covariance: Array
    #: Why the search failed; None if it converged.
    failure: str | None
    n_iterations: int


class Objective(ABC):
    """A smooth function to maximise."""

    #: The fewest independent pieces of data behind any parameter. The more there are, the less
    #: the Hessian changes over one standard error.
    sample_size: float = 1.0
    #: The size of `exact_block`.
    n_exact: int = 0
    #: The Newton decrement that ends a search in which no Hessian is measured.
    rough_decrement: float = 1e-6

    @abstractmethod
    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        """The value and gradient, or None where x is out of range.

        `tolerance` bounds the Newton decrement of any inner iteration.
        """

    @abstractmethod
    def metric(self, x: Array) -> Array:
        """An approximate negative Hessian at the point that was evaluated last."""

    def exact_block(self, x: Array) -> Array:
        """The leading block of the negative Hessian, at the point that was evaluated last."""
        return self.metric(x)[: self.n_exact, : self.n_exact]

    def search_metric(self, at: Evaluation) -> Array:
        """As `metric`, made safe to step by."""
        return self.metric(at.x)

    def step_limits(self, x: Array) -> Array:
        """How far each parameter may move in one step."""
        return np.full(len(x), np.inf)


def line_search(
    objective: Objective, current: Evaluation, step: Array, tolerance: float
) -> tuple[Evaluation | None, float]:
    """The first point along the step that improves enough, and the share of the step taken."""
    slope = float(step @ current.gradient)
    length = 1 / max(1.0, float(np.abs(step / objective.step_limits(current.x)).max(initial=0)))
    for _ in range(_MOST_SHORTENINGS):
        trial = objective.evaluate(current.x + length * step, tolerance)
        if trial is None:
            length *= 0.3
            continue
        gain = trial.value - current.value
        if abs(gain) < trial.noise + current.noise:  # the slopes are then the better witness
            gain = 0.5 * length * (slope + float(step @ trial.gradient))
        if gain > _SUFFICIENT_GAIN * length * slope:
            return trial, length
        peak = 0.5 * length * slope / max(length * slope - gain, 1e-300)
        length *= min(max(peak, 0.1), 0.5)
    return None, 0.0


def maximise(
    objective: Objective,
    start: Evaluation,
    max_iterations: int,
    inverse: Array | None = None,
    *,
    measure: bool = True,
    interrupt: Callable[[Evaluation], bool] | None = None,
    spent: int = 0,
) -> Optimum:
    """BFGS from the objective's metric (or from `inverse`), ended by one exact Newton step.

    Without `measure`, the search ends at `objective.rough_decrement` by BFGS's own estimate, which
    is also the covariance that it returns. It fails as `INTERRUPTED` at a step that `interrupt`
    accepts. Earlier stages of the fit have `spent` some of the `max_iterations`, and the count that
    it returns includes theirs.
    """
    current, left = start, max(max_iterations - spent, 0)
    if inverse is None:
        inverse = positive_inverse(objective.search_metric(current))
    anchor = inverse.diagonal().copy()
    next_measurement, stalled, is_precise = _PATIENCE + len(current.x), False, False
    for iteration in range(left + 1):
        step, count = inverse @ current.gradient, spent + iteration
        decrement = float(step @ current.gradient)
        if not measure and decrement < objective.rough_decrement:
            return Optimum(current.x + step, inverse, None, count)
        target = max(
            _TARGET_PER_PIECE * objective.sample_size, (10 * _resolution(current.x, inverse)) ** 2
        )
        target = min(target, _LOOSEST_TARGET)
        is_last = iteration == left
        measured = decrement < target or stalled or is_last or iteration >= next_measurement
        if measured:
            measurement = _measure_hessian(objective, current, inverse, is_precise)
            if measurement is None:
                return Optimum(current.x, np.full_like(inverse, np.nan), ON_EDGE, count)
            current, inverse, escape = measurement
            anchor = inverse.diagonal().copy()
            step = inverse @ current.gradient
            decrement = float(step @ current.gradient)
            # A long search is in a flat, curved valley beside a singular covariance matrix.
            is_slow = stalled or iteration > 2 * _PATIENCE + len(current.x)
            if escape is None and decrement < (_SLOW_TARGET if is_slow else 0.0) + 100 * target:
                return Optimum(current.x + step, inverse, None, count)
            if stalled or is_last:
                reason = _STALLED if stalled else f"it reached max_iterations={max_iterations}"
                return Optimum(current.x, inverse, reason + _distance(decrement), count)
            step = step if escape is None else step + escape
            next_measurement = iteration + _PATIENCE + len(current.x)

        # A step that is likely to be the last is evaluated well enough to measure the Hessian at.
        is_precise = measure and decrement < 1e3 * target
        tolerance = min(
            (_INNER_SHARE if measure else 10 * objective.rough_decrement) * decrement, 1.0
        )
        if is_precise:
            tolerance = _precise_tolerance(objective, current.x, inverse)
        trial, length = line_search(objective, current, step, tolerance)
        stalled = trial is None and measured
        if trial is None:
            next_measurement, is_precise = iteration, False
            continue
        if interrupt is not None and interrupt(trial):
            return Optimum(trial.x, inverse, INTERRUPTED, count + 1)
        inverse = _bfgs(inverse, trial.x - current.x, current.gradient - trial.gradient)
        # Far from the maximum, old curvature says little about the new.
        if (length < 1 and decrement > 1) or _has_drifted(inverse, anchor):
            inverse = positive_inverse(objective.search_metric(trial))
            anchor = inverse.diagonal().copy()
        current = trial
        advance(f"log-likelihood {current.value:,.3f}")
    raise AssertionError("the last iteration returns")


ON_EDGE = (
    "the likelihood has no smooth maximum here: a mean lies on the edge of the range that the link "
    "allows, or the model can fit the data exactly"
)
INTERRUPTED = "the search was interrupted"
_STALLED = "no step improved the log-likelihood"


def _distance(decrement: float) -> str:
    return f", about {math.sqrt(abs(decrement)):.2g} standard errors from a maximum"


def _resolution(x: Array, inverse: Array) -> float:
    """The rounding error of x, in standard errors."""
    return _EPSILON * float(np.max(np.abs(x) / np.sqrt(np.diag(inverse)), initial=1.0))


def _has_drifted(inverse: Array, anchor: Array) -> bool:
    ratios = inverse.diagonal() / anchor
    return not (ratios.min() > 1 / _DRIFT and ratios.max() < _DRIFT)


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    curvature, pushed = float(step @ change), inverse @ change
    if not curvature > _LEAST_CURVATURE * float(change @ pushed):
        # The function is convex along the step, so the next step that way should be longer.
        along = float(step @ np.linalg.lstsq(inverse, step, rcond=None)[0])
        return inverse + np.outer(step, step) / along if along > 0 else inverse
    weight = (1 + float(change @ pushed) / curvature) / curvature
    other = 0.5 * weight * step - pushed / curvature
    updated = np.array([step, other]).T @ np.array([other, step])
    updated += inverse
    return updated


def _difference_step(objective: Objective, x: Array, inverse: Array) -> float:
    """In standard errors."""
    size = min(_STEP_PER_PIECE * math.sqrt(objective.sample_size), _LONGEST_STEP)
    return max(size, math.sqrt(_resolution(x, inverse)))


def _precise_tolerance(objective: Objective, x: Array, inverse: Array) -> float:
    return (_BASE_SHARE * _difference_step(objective, x, inverse)) ** 2


def _measure_hessian(
    objective: Objective, near: Evaluation, inverse: Array, is_precise: bool
) -> tuple[Evaluation, Array, Array | None] | None:
    """Difference the gradient along directions about one standard error long, past the exact block.

    Returns a precise evaluation, the inverse of the negative Hessian made positive definite, and,
    at a saddle, a direction that leads away from it.
    """
    x, n_exact, size = near.x, objective.n_exact, _difference_step(objective, near.x, inverse)
    base = near if is_precise else objective.evaluate(x, _precise_tolerance(objective, x, inverse))
    if base is None:
        return None
    # A parameter that has run off, such as the log of a vanished dispersion, is measured alone:
    # it would shorten any direction that it shared until that looked flat.
    limits, inverse = objective.step_limits(x)[n_exact:], inverse[n_exact:, n_exact:]
    is_alone = np.diag(inverse) > (_RUN_OFF * limits) ** 2
    inverse = np.where(is_alone | is_alone[:, None], np.diag(np.diag(inverse)), inverse)
    of_exact = positive_inverse(objective.exact_block(x)) if n_exact else np.zeros((0, 0))
    directions = np.zeros((len(x), len(inverse)))
    # Upper triangular, so that the coefficients' directions move no variance.
    directions[n_exact:] = inverse_root(positive_inverse(inverse))
    directions /= np.abs(directions[n_exact:] / limits[:, None]).max(axis=0, initial=1.0)

    changes = np.empty_like(directions)
    for direction, change in zip(directions.T, changes.T, strict=True):
        shifted = objective.evaluate(x + size * direction, (_INNER_SHARE * size) ** 2)
        if shifted is None:
            return None
        change[:] = (base.gradient - shifted.gradient) / size
        advance("standard errors")
    # Each direction takes the exact block's parameters along to their maximum.
    directions[:n_exact] = -of_exact @ changes[:n_exact]
    curvature = directions.T @ changes
    values, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T))
    axes = directions @ vectors
    escape = None
    if len(values) and values[0] < -_SADDLE:
        escape = axes[:, 0] * math.copysign(1.0, axes[:, 0] @ base.gradient)
    inverse = axes / np.maximum(np.abs(values), _FLAT) @ axes.T
    inverse[:n_exact, :n_exact] += of_exact
    return base, inverse, escape
