"""Dispersions and zero inflations that run to a limit of their range, in all rows or in some."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import vanished_auxiliary
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem

#: A unit direction moves the typical row by 1. A row that it moves by less than this is still.
_STILL = 1e-2
#: A residual variance below this share of the random effects' variance is on its way to zero.
_VANISHING = 1e-5


def run_off(problem: Problem, covariance: Array) -> Array:
    """Directions of x, as rows, along which an extra parameter has run to its limit."""
    return _exact(problem, vanished_auxiliary(problem.layout, covariance))


def vanished_residual(problem: Problem, information: Array) -> Array:
    """Directions of x in which a linear mixed model has lost its residual variance.

    A large standard error would not show this, since a variance that is merely unidentified has
    one too. Its own information does.
    """
    alpha = problem.layout.alpha
    values, vectors = np.linalg.eigh(np.nan_to_num(information[alpha, alpha]))
    vanished = residual_share(problem, values) < _VANISHING
    directions = np.zeros((int(vanished.sum()), problem.layout.size))
    directions[:, alpha] = vectors[:, vanished].T
    return _exact(problem, directions)


def residual_share(problem: Problem, information: Array) -> Array:
    """About the residual's share of the variance, from the information about its log."""
    return np.sqrt(2 * np.abs(information) / problem.total_weight)


def largest_change(part: Part, step: Array) -> float:
    """The most that a step in x changes the auxiliary predictor of any row."""
    return max(np.abs(c).max() for c in part.auxiliary.predictors(step[part.layout.alpha]))


def _exact(problem: Problem, directions: Array) -> Array:
    """The directions that move no other rows than these do.

    Those from a measured curvature lean a little into the finite parameters.
    """
    layout = problem.layout
    if not len(directions) or problem.model.auxiliary.size == 1:
        return directions
    values, vectors = np.linalg.eigh(problem.sum(_products_of_still_rows, directions))
    free = values < 1e-10 * max(values[-1], 1.0)
    if free.sum() < len(directions):
        return directions
    exact = np.zeros((int(free.sum()), layout.size))
    exact[:, layout.alpha] = np.where(np.abs(vectors[:, free]) > 1e-12, vectors[:, free], 0.0).T
    return exact


def _products_of_still_rows(part: Part, directions: Array) -> Array:
    products = np.zeros((part.auxiliary.size,) * 2)
    is_used = part.obs.weighted(np.ones(len(part.obs))) > 0
    for design in part.auxiliary.designs:
        squares = sum(design.predictor(row[part.layout.alpha]) ** 2 for row in directions)
        still = (is_used & (squares < _STILL**2)).astype(float)
        block = design.transposed_times(design.scaled_columns(still))
        products[design.parameters, design.parameters] += block
    return products
