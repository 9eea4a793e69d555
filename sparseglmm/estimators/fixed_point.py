"""Roots of estimating equations, by scoring steps with Anderson's acceleration."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.covariance.structures import Structure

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


class Equations(ABC):
    """As many equations as unknowns."""

    @abstractmethod
    def step(self, z: Array, tolerance: float) -> Step | None:
        """The equations at z, or None where z is out of range."""


def solve(equations: Equations, z: Array, max_iterations: int) -> tuple[Array, str | None, int]:
    """The root, why it was not reached (or None), and the number of iterations."""
    current = equations.step(z, 1e-4)
    points: list[Array] = []
    steps: list[Array] = []
    previous, damping = math.inf, 1.0
    for iteration in range(max_iterations + 1):
        if current is None:
            return z, "the estimates lie on the edge of the range that the link allows", iteration
        step = current.inverse @ current.score
        decrement = float(step @ current.score)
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
        move /= max(1.0, np.abs(move / current.limits).max())
        floors, previous = current.floors, decrement
        for _ in range(20):
            trial = z + move
            trial = np.where(np.abs(trial) < floors, floors, trial)
            if (current := equations.step(trial, min(1e-5 * decrement, 1e-2))) is not None:
                z = trial
                break
            move *= 0.4
        advance(f"{math.sqrt(decrement):.2g} standard errors to go")
    distance = f"about {math.sqrt(decrement):.2g} standard errors from a solution"
    return z, f"it reached max_iterations={max_iterations}, {distance}", max_iterations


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


def covariance_gradient(structure: Structure, theta: Array, gradient: Array) -> Array:
    """A gradient in G, as a symmetric matrix, from the gradient in theta."""
    slopes = structure.covariance(theta, np.eye(structure.dim))[1].reshape(len(theta), -1)
    sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    solution = np.linalg.lstsq(slopes / sizes[:, None], gradient / sizes, rcond=1e-10)[0]
    return solution.reshape(structure.dim, structure.dim)


def boundary_curvature(structure: Structure, theta: Array, gradient: Array) -> Array:
    """The curvature in theta that comes from G = Lambda Lambda' where a variance wants to shrink.

    Average information vanishes with the variance. With this added, one step goes nearly to zero.
    """
    if not len(theta):
        return np.zeros((0, 0))
    values, vectors = np.linalg.eigh(covariance_gradient(structure, theta, gradient))
    pulled = (vectors * np.sqrt(np.maximum(-values, 0.0))).T @ structure.derivatives(theta)
    flat = pulled.reshape(len(theta), -1)
    return 2 * flat @ flat.T
