"""The conditional mode of a part's random effects, by damped Newton steps."""

import math
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.part import Part, Point
from sparseglmm.families.base import Derivatives

_MAX_STEPS = 200
#: The largest first change in a unitless eta; Newton overshoots an exponential badly.
_TRUSTED_CHANGE = 3.0


class State(NamedTuple):
    """The joint log-density l(eta) - v' P v / 2 at some spherical effects v."""

    point: Point
    effects: Array
    eta: Array
    derivatives: Derivatives
    value: float
    gradient: Array


def state_at(part: Part, point: Point, effects: Array, eta: Array | None = None) -> State:
    """Evaluate the joint log-density and its gradient in v."""
    if eta is None:
        eta = part.slots.times(point.design, effects, point.fixed)
    derivatives = part.family.evaluate(part.obs, eta, point.auxiliary)
    penalty, pull = part.penalty(point, effects)
    value = float(derivatives.loglik.sum() - penalty)
    gradient = part.slots.transposed_times(point.design, derivatives.score)
    gradient -= pull
    return State(point, effects, eta, derivatives, value, gradient)


def factor_at(part: Part, state: State, *, positive: bool = False) -> bool:
    """Factor H at a state, as `Part.factor` does."""
    part.is_factored = part.factor(state.point, state.effects, state.derivatives, positive=positive)
    return part.is_factored


def find_mode(part: Part, point: Point, tolerance: float) -> State | None:
    """The state at the mode, with H factored there; None if no mode can be found.

    Starts from the part's last mode and last factor, and always takes one step, so that the mode
    follows even the smallest change in the parameters. Stops when the Newton decrement is below
    `tolerance`.
    """
    state = _find_mode(part, point, part.mode, tolerance)
    if state is None and part.mode.any():  # a rejected trial can leave the last mode far astray
        part.is_factored = False
        state = _find_mode(part, point, np.zeros_like(part.mode), tolerance)
    part.is_factored = state is not None  # after a failure the factor belongs to no mode
    return state


def _find_mode(part: Part, point: Point, effects: Array, tolerance: float) -> State | None:
    state = state_at(part, point, effects)
    if not math.isfinite(state.value):
        return None
    is_quadratic = part.family.is_quadratic
    reuse = part.is_factored and not is_quadratic
    limit = _TRUSTED_CHANGE if part.family.link.is_unitless and not is_quadratic else math.inf
    previous, is_exact = math.inf, False
    for n_steps in range(_MAX_STEPS):
        if not reuse:
            is_exact = factor_at(part, state)
            if not is_exact and not factor_at(part, state, positive=True):
                return None
        step = part.solver.solve(state.gradient)
        decrement = float(step @ state.gradient)
        if not math.isfinite(decrement):
            return None
        at_rounding = previous / 4 <= decrement < 1e-8 and (is_exact or not reuse)
        if n_steps and (decrement < tolerance or at_rounding):
            if not (is_exact or factor_at(part, state)):
                return None
            part.mode = state.effects
            return state

        moved = _climb(part, state, step, decrement, limit, 1 if reuse and not is_exact else 40)
        if moved is None and (is_exact or not reuse):
            return None
        if moved is None:  # the old factor misled the step
            reuse = False
            continue
        state, is_exact = moved, is_exact and is_quadratic
        reuse = is_exact or (part.solver.is_costly and decrement < 0.2 * previous)
        previous, limit = decrement, 1.2 * limit
    return None


def _climb(
    part: Part, state: State, step: Array, decrement: float, limit: float, n_tries: int
) -> State | None:
    """Take the step, shortened in the clusters where it changes eta by more than `limit`."""
    design = state.point.design
    # A gain this small is lost in the rounding of the log-likelihood.
    if decrement < 1e-7 + 1e-13 * (abs(state.value) + abs(part.constant)):
        eta = part.slots.times(design, step, state.eta)
        trial = state_at(part, state.point, state.effects + step, eta)
        if math.isfinite(trial.value):
            return trial
    change = part.slots.times(design, step)
    for _ in range(n_tries):
        if max(change.max(), -change.min()) > limit:
            by_cluster = np.full(part.clusters.max() + 1, limit)
            np.maximum.at(by_cluster, np.tile(part.clusters, part.n_predictors), np.abs(change))
            step = step * (limit / by_cluster)[part.column_clusters]
            change = part.slots.times(design, step)
        trial = state_at(part, state.point, state.effects + step, state.eta + change)
        if math.isfinite(trial.value) and trial.value >= state.value:
            return trial
        limit = 0.5 * min(limit, float(np.abs(change).max()))
    return None
