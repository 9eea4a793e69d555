"""Roots of estimating equations, by scoring steps with Anderson's acceleration."""

import math
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine.boundary import boundary_curvature
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.optimise import Optimum
from sparseglmm.linalg.dense import positive_inverse

_MEMORY = 6


class Step(NamedTuple):
    """The equations at one point."""

    score: Array
    #: The inverse of an approximate information; the scoring step is inverse @ score.
    inverse: Array
    #: How far each unknown may move at once.
    limits: Array
    #: How close to zero each may come. At zero itself a variance could never grow again.
    floors: Array

    @property
    def decrement(self) -> float:
        """The squared length of the scoring step, in standard errors."""
        return float(self.score @ self.inverse @ self.score)


class Equations:
    """Sets the `gradient` of an objective to zero, whether or not it is that of its value.

    The unknowns z are x, followed by any that a subclass adds.
    """

    def __init__(self, objective: MarginalObjective) -> None:
        self.objective = objective
        self.start = objective.first_evaluation(objective.start.x, 1e-2).x

    def evaluate(self, z: Array, tolerance: float) -> Array | None:
        """The equations for x, or None where z is out of range."""
        found = self.objective.evaluate(z[: self.objective.problem.layout.size], tolerance)
        return None if found is None else found.gradient

    def step(self, z: Array, tolerance: float) -> Step | None:
        """The equations at z with what a step needs, or None where z is out of range."""
        layout = self.objective.problem.layout
        if (score := self.evaluate(z, tolerance)) is None:
            return None
        x = z[: layout.size]
        metric, limits = self.objective.metric(x), self.objective.step_limits(x)
        floors = np.zeros(layout.size)
        for structure, theta in zip(layout.structures, layout.theta):
            metric[theta, theta] += boundary_curvature(structure, x[theta], score[theta])
            floors[theta] = 1e-8 * limits[theta] * structure.vanishing()
        for precision, rho in zip(layout.precisions, layout.rho):
            if precision is not None:
                metric[rho, rho] += precision.boundary_curvature(x[rho], score[rho])
        # The score of a dispersion that vanishes is proportional to exp(alpha), so is its slope.
        logs = np.arange(layout.location.stop, layout.alpha.stop)
        metric[logs, logs] += np.abs(score[logs])
        return Step(score, positive_inverse(metric), limits, floors)

    def root(self, max_iterations: int) -> Optimum:
        """The solution z, with vanishing variances at zero. The parts hold their modes there."""
        z, failure, n_iterations = solve(self, self.start, max_iterations)
        size, last = self.objective.problem.layout.size, self.step(z, 1e-14)
        spread = np.full((size, size), np.inf) if last is None else last.inverse[:size, :size]
        optimum = self.objective.snap(Optimum(z[:size], spread, failure, n_iterations))
        z = np.concatenate([optimum.x, z[size:]])
        self.evaluate(z, 1e-16)
        return optimum._replace(x=z)


_NO_SOLUTION = (
    "the estimates lie on the edge of the range that the link allows, or the model can fit the "
    "data exactly"
)


def solve(equations: Equations, z: Array, max_iterations: int) -> tuple[Array, str | None, int]:
    """The root, why it was not reached (or None), and the number of iterations."""
    current = equations.step(z, 1e-4)
    points: list[Array] = []
    steps: list[Array] = []
    previous, damping = math.inf, 1.0
    for iteration in range(max_iterations + 1):
        if current is None:
            return z, _NO_SOLUTION, iteration
        step, decrement = current.inverse @ current.score, current.decrement
        errors = np.sqrt(np.diag(current.inverse))
        rounding = (1e-14 * np.max(np.abs(z) / errors, initial=1.0)) ** 2
        if decrement < 1e-13 + rounding or previous <= decrement < 1e-9:
            return (
                z + step / max(1.0, np.abs(step / current.limits).max(initial=0)),
                None,
                iteration,
            )
        if iteration == max_iterations:
            break
        if decrement > previous and steps:
            overshot = float(steps[-1] @ current.score) < 0
            damping = max(0.5 * damping, 0.05) if overshot else damping
            points, steps = ([], []) if decrement > 4 * previous else (points, steps)
        else:
            damping = min(1.0, 1.3 * damping)
        points, steps = [*points[-_MEMORY:], z], [*steps[-_MEMORY:], step]
        move = _accelerate(points, steps, errors, damping, current.score)
        trial, reached = _take(equations, z, move, current)
        if len(points) > 1 and (reached is None or reached.decrement > 4 * decrement + 1e-9):
            # Old points mislead where the equations bend, and could send the search in circles.
            points, steps = points[-1:], steps[-1:]
            trial, reached = _take(equations, z, damping * step, current)
        z, current, previous = trial, reached, decrement
        advance(f"{math.sqrt(decrement):.2g} standard errors to go")
    distance = f"about {math.sqrt(decrement):.2g} standard errors from a solution"
    return z, f"it reached max_iterations={max_iterations}, {distance}", max_iterations


def _take(equations: Equations, z: Array, move: Array, at: Step) -> tuple[Array, Step | None]:
    """Move from z within the limits, and less far for as long as that is out of range."""
    move = move / max(1.0, np.abs(move / at.limits).max())
    for _ in range(20):
        trial = np.where(np.abs(z + move) < at.floors, at.floors, z + move)
        if (reached := equations.step(trial, min(1e-5 * at.decrement, 1e-2))) is not None:
            return trial, reached
        move *= 0.4
    return z, None


def _accelerate(
    points: list[Array], steps: list[Array], errors: Array, damping: float, score: Array
) -> Array:
    """The move to the mix of recent points whose steps most nearly cancel."""
    plain = damping * steps[-1]
    if len(points) < 2:
        return plain
    moves, changes = np.diff(points, axis=0).T, np.diff(steps, axis=0).T
    scaled = changes / errors[:, None]
    sizes = np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
    # Far from the root the equations are not linear, so the mix is shrunk towards the plain step.
    ridge = min(1e-4 * sizes[-1], 0.1) * np.diag(np.sqrt(sizes / sizes[-1]))
    system = np.vstack([scaled / sizes, ridge])
    target = np.concatenate([steps[-1] / errors, np.zeros(len(sizes))])
    weights = np.linalg.lstsq(system, target, rcond=1e-8)[0] / sizes
    move = plain - (moves + damping * changes) @ weights
    # Going against the score would lead to a zero variance that is no solution.
    return move if move @ score > 0 else plain
