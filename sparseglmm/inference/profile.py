"""Profile likelihoods of any smooth function g of the parameters.

The maximum of l(x) - k (g(x) - t)^2 / 2 is also the maximum of l among points with its own g. So
moving the target t traces the exact profile, with no constraint and no change of parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance, progress_bar
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.glm import FixedObjective
from sparseglmm.engine.layout import Layout
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Evaluation, Objective, maximise
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.refit import settled
from sparseglmm.engine.start import find_start
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.inference.quantities import Deviation, Quantity

#: k, in units of the information about g.
_STIFFNESS = 300.0
#: How closely the signed root of the deviance is matched at a limit.
_TOLERANCE = 2e-5
_MAX_POINTS = 80


class Side(NamedTuple):
    """A profile to one side of the estimate."""

    #: g, and the root of twice the fall in log-likelihood, at each point that was visited.
    values: Array
    roots: Array
    #: g where the root reaches the level: the edge of its range if it never does, NaN on failure.
    limit: float
    #: How far the log-likelihood rose above that of the estimate.
    excess: float


class _Point(NamedTuple):
    target: float
    value: float
    root: float
    x: Array
    inverse: Array


class _Penalised(Objective):
    def __init__(self, plain: Objective, quantity: Quantity, target: float, k: float) -> None:
        self.plain, self.quantity, self.target, self.k = plain, quantity, target, k
        self.sample_size = plain.sample_size

    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        value, slope = self.quantity(x)
        plain = self.plain.evaluate(x, tolerance) if math.isfinite(value) else None
        if plain is None:
            return None
        pull = self.k * (value - self.target)
        penalty = 0.5 * pull * (value - self.target)
        return plain._replace(value=plain.value - penalty, gradient=plain.gradient - pull * slope)

    def metric(self, x: Array) -> Array:
        slope = self.quantity(x)[1]
        return self.plain.metric(x) + self.k * np.outer(slope, slope)

    def search_metric(self, at: Evaluation) -> Array:
        slope = self.quantity(at.x)[1]
        return self.plain.search_metric(at) + self.k * np.outer(slope, slope)

    def step_limits(self, x: Array) -> Array:
        return self.plain.step_limits(x)


class _Starts(NamedTuple):
    #: The least size of each variance parameter at which a search may begin.
    clearance: Array
    #: Other variance parameters from which a limit is checked.
    rivals: list[Array]


def _plan_starts(layout: Layout, start: Array, x: Array, covariance: Array) -> _Starts:
    """Near a singular covariance matrix, each sign of a correlation can have its own maximum."""
    clearance, tilt = np.zeros(layout.size), np.zeros(layout.size)
    for structure, theta in zip(layout.structures, layout.theta):
        clearance[theta] = 0.1 * np.abs(start[theta]) * structure.vanishing()
        tilt[theta] = (start[theta] == 0) * np.abs(start[theta]).max(initial=0.0)
    if not ((clearance > 0) & (np.abs(x) < 5 * np.sqrt(np.diag(covariance)))).any():
        return _Starts(clearance, [])
    signs = (1, -1) if tilt.any() else (0,)
    return _Starts(clearance, [(start + sign * tilt)[layout.random] for sign in signs])


class Profiler:
    """Profiles of a likelihood that `estimate` maximises. Threads may share one."""

    def __init__(self, model: Model, settings: Settings, estimate: Estimate) -> None:
        self._model, self._settings, self._estimate = model, settled(settings, estimate), estimate
        self._covariance, unbounded = estimate.covariance, estimate.unbounded
        if len(unbounded):  # a unit step suits a direction that has no curvature
            bounded = np.eye(model.layout.size) - unbounded.T @ unbounded
            self._covariance = bounded @ estimate.covariance @ bounded + unbounded.T @ unbounded
        self._problem = Problem(model, settings.solver)
        layout, self._starts = model.layout, _Starts(np.zeros(model.layout.size), [])
        own_start = settings.method.find_start
        self._is_plain = not (model.terms or own_start)
        if not self._is_plain:
            start = own_start(self._problem, settings) if own_start else find_start(self._problem)
            self._start = start._replace(unbounded=np.zeros((0, layout.size)))
            self._starts = _plan_starts(layout, self._start.x, estimate.x, self._covariance)

    def side(self, quantity: Quantity, sign: int, level: float, *, trace: bool) -> Side:
        """Walk down (-1) or up (1) to a root `level`; in short steps if the `trace` is wanted."""
        if not trace and any(self._can_vanish(deviation, level) for deviation in quantity.rests_on):
            return Side(np.zeros(0), np.zeros(0), quantity.edges[sign > 0], 0.0)
        walk = self._walk(quantity)
        limit = walk.find_limit(sign, level, 0.3 if trace else 1.0)
        points = sorted(walk.points, key=lambda point: point.value)
        values, roots = np.array([(point.value, point.root) for point in points]).reshape(-1, 2).T
        return Side(values, roots, limit, walk.excess)

    def _can_vanish(self, deviation: Deviation, level: float) -> bool:
        value, slope = deviation(self._estimate.x)
        if value > 5 * level * math.sqrt(slope @ self._covariance @ slope) > 0:
            return False
        return self._walk(deviation).find_limit(-1, level, 1.0) == 0

    def _walk(self, quantity: Quantity) -> "_Walk":
        x, unbounded = self._estimate.x, self._estimate.unbounded
        slope, adrift = quantity(x)[1], 0
        if is_unbounded(slope, unbounded):
            adrift = int(np.sign(unbounded @ slope @ (unbounded @ x)))
        objective = self._objective()
        top = objective.evaluate(x, 1e-12)
        if quantity.rests_on and not slope.any():  # a correlation at its limit could not move
            x = np.where(self._starts.clearance > 0, x, self._start.x)
            x[self._model.layout.fixed] = self._estimate.x[self._model.layout.fixed]
        value = quantity(self._estimate.x)[0]
        origin = _Point(value, value, 0.0, x, self._covariance)
        return _Walk(
            objective,
            quantity,
            origin,
            math.nan if top is None else top.value,
            adrift,
            self._starts,
        )

    def _objective(self) -> Objective:
        problem = self._problem.with_observations(self._model.observations)
        if self._is_plain:
            return FixedObjective(problem)
        make_objective = self._settings.method.make_objective
        assert make_objective is not None
        return make_objective(problem, self._start, self._settings)


class _Walk:
    """The search to one side. `adrift` is the side on which the estimate is infinite, or 0."""

    def __init__(
        self,
        objective: Objective,
        quantity: Quantity,
        origin: _Point,
        top: float,
        adrift: int,
        starts: _Starts,
    ) -> None:
        self._objective, self._quantity, self._starts = objective, quantity, starts
        self._top, self._adrift, self.excess = top, adrift, 0.0
        self.points: list[_Point] = []
        slope = quantity(self._cleared(origin.x))[1]
        pushed, (low, high) = origin.inverse @ slope, quantity.edges
        self._error = min(float(np.sqrt(slope @ pushed)), 0.25 * (high - low))
        if high - abs(origin.value) < 1e-4:  # the slope vanishes at the limit of a correlation
            self._error = 0.1
        self._k = _STIFFNESS / self._error**2 if self._error else math.nan
        inverse = origin.inverse - np.outer(pushed, pushed) / (1 / self._k + slope @ pushed)
        self._origin = origin._replace(inverse=inverse)

    def _cleared(self, x: Array) -> Array:
        """x moved off zero variances, which are stationary points."""
        least = self._starts.clearance
        return np.where(np.abs(x) < least, np.copysign(least, x), x)

    def find_limit(self, sign: int, level: float, spacing: float) -> float:
        """g where the root reaches the level, found in steps of `spacing` standard errors."""
        edge, origin = self._quantity.edges[sign > 0], self._origin
        if sign == self._adrift or not abs(edge - origin.value) > 1e-4 * self._error:
            return edge
        if not math.isfinite(self._top + self._k):
            return math.nan
        # A standard deviation has a cusp at zero. Other targets may pass the edge.
        has_cusp = isinstance(self._quantity, Deviation) and sign < 0
        last_target = 1e-4 * self._error if has_cusp else sign * math.inf
        inner, before = origin, None
        step = spacing * self._error
        for _ in range(_MAX_POINTS):
            target = sign * min(sign * inner.target + step, sign * last_target)
            point = self._maximise(target, inner, before)
            if point is None:
                step *= 0.25
                if step < 1e-3 * self._error:
                    return math.nan
                continue
            if point.root >= level:
                limit = self._refine(inner, point, level)
                better = self._better_branch(self.points[-1])
                if better is None:
                    return limit
                self.points = [kept for kept in self.points if kept.root <= better.root]
                inner, before, step = better, None, 0.3 * spacing * self._error
                continue
            rise, is_far = point.root - inner.root, step > 8 * self._error
            if abs(point.value - inner.value) < 1e-5 * step and target != last_target:
                return edge if abs(edge - point.value) < 1e-3 else point.value
            is_at_edge = target == last_target or abs(edge - point.value) < 1e-4 * self._error
            if is_at_edge or (is_far and abs(rise) < 1e-3 and math.isinf(edge)):
                return edge
            wanted = min(spacing, 1.05 * level - point.root)
            step *= min(wanted / max(rise, 1e-9), 2.0)
            if self._adrift:  # the likelihood is flat, and then falls at once
                step = min(step, 3 * self._error)
            inner, before = point, inner
        return math.nan

    def _better_branch(self, point: _Point) -> _Point | None:
        """A higher maximum for the same target, if another start finds one."""
        for rival in self._starts.rivals:
            x = np.concatenate([point.x[: -len(rival)], rival])
            found = self._search(point.target, x, None)
            # The penalty must count, or a point could gain by lying nearer to the estimate.
            if found is not None and self._loss(found) < self._loss(point) - 1e-3:
                self.points.append(found)
                return found
        return None

    def _loss(self, point: _Point) -> float:
        return point.root**2 + self._k * (point.value - point.target) ** 2

    def _refine(self, inner: _Point, outer: _Point, level: float) -> float:
        """Secant steps in the target, kept inside the bracket."""
        older, newer = inner, outer
        for _ in range(30):
            if newer.root == older.root:
                share = math.inf
            else:
                share = (level - newer.root) / (older.root - newer.root)
            is_narrow = abs(outer.target - inner.target) < 1e-6 * self._error
            if is_narrow:
                return newer.value
            if abs((newer.root - level) * (older.root - level)) < _TOLERANCE and abs(share) < 2:
                return newer.value + share * (older.value - newer.value)
            target = newer.target + share * (older.target - newer.target)
            if not (target - inner.target) * (outer.target - target) > 0:
                target = 0.5 * (inner.target + outer.target)
            near, far = sorted((inner, outer), key=lambda point: abs(point.root - level))
            point = self._maximise(target, near, far)
            if point is None:
                break
            older, newer = near, point
            inner, outer = (point, outer) if point.root < level else (inner, point)
        return math.nan

    def _maximise(self, target: float, near: _Point, other: _Point | None) -> _Point | None:
        """The point of the profile for a target, started on the line through two known ones."""
        starts = [(near.x, near.inverse), (near.x, None)]
        if other is not None:
            share = (target - near.target) / (other.target - near.target)
            starts.insert(0, (near.x + share * (other.x - near.x), near.inverse))
        for x, inverse in starts:
            if (point := self._search(target, x, inverse)) is not None:
                self.points.append(point)
                return point
        return None

    def _search(self, target: float, x: Array, inverse: Array | None) -> _Point | None:
        """Without a known inverse Hessian, the search measures one, and so leaves any saddle."""
        objective = _Penalised(self._objective, self._quantity, target, self._k)
        first = objective.evaluate(self._cleared(x), 1e-6)
        if first is None:
            return None
        with progress_bar(False, ""):
            optimum = maximise(objective, first, 200, inverse, measure=inverse is None)
        final = None if optimum.failure else self._objective.evaluate(optimum.x, 1e-10)
        if final is None:
            return None
        advance()
        self.excess = max(self.excess, final.value - self._top)
        root = math.sqrt(2 * max(self._top - final.value, 0.0))
        return _Point(target, self._quantity(optimum.x)[0], root, optimum.x, optimum.covariance)
