"""Starting values of a mixed model: the fit without random terms, and moment estimates."""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors, maximise_fixed
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem

#: Moments overstate large variances on a log or logit scale.
_LARGEST_UNITLESS = 2.0


class Start(NamedTuple):
    """Where a search begins."""

    x: Array
    #: A typical standard deviation for each effect of each term; never zero.
    deviations: list[Array]
    #: Directions of x, as rows, along which the likelihood has no maximum.
    unbounded: Array


def find_start(problem: Problem) -> Start:
    """Start from the fixed-effects fit, with variances from its cluster totals.

    A level's score total T and information I satisfy E(T^2) = I + variance * I^2.
    """
    layout, fixed = problem.layout, maximise_fixed(problem, 100, rough=True)
    x, deviations = np.zeros(layout.size), []
    x[layout.fixed] = fixed.x
    for term, (scores, information, squares) in enumerate(problem.sum(_total_moments, x)):
        with_data = squares > 1e-290
        squares = np.where(with_data, squares, 1.0)
        # Zero is a stationary point, so the search must start clear of it.
        variances = np.maximum(scores - information, 0.15 * information) / squares
        typical = np.sqrt(np.where(with_data, variances, 1.0))
        if problem.family.link.is_unitless and problem.family.support.is_bounded:
            typical = np.minimum(typical, _LARGEST_UNITLESS)
        if (precision := layout.precisions[term]) is not None:
            typical = typical / np.sqrt(precision.typical_variance)
            if precision.n_parameters:  # related levels are never split between parts
                totals = problem.on_sample(_level_scores, x, term)
                x[layout.rho[term]] = precision.start_from(totals)
        deviations.append(typical)
        structure = layout.structures[term]
        x[layout.theta[term]] = structure.start(typical)
        if structure.has_loadings:
            products, expected = problem.sum(_total_products, x, term)
            correlations = products / np.maximum(expected, 1e-290) / np.outer(typical, typical)
            np.fill_diagonal(correlations, 1.0)
            x[layout.theta[term]] = structure.start_from(typical, np.clip(correlations, -1, 1))
    unbounded = np.pad(fixed.unbounded, [(0, 0), (0, layout.size - len(fixed.x))])
    return Start(x, deviations, unbounded)


def _level_scores(part: Part, x: Array, term: int) -> Array:
    score = part.family.evaluate(part.obs, *fixed_predictors(part, x)).score
    (block,) = (candidate for candidate in part.blocks if candidate.term == term)
    return block.of_columns(part.slots.transposed_times(part.z, score))


def _totals(part: Part, x: Array) -> tuple[Array, Array]:
    """T and I of every effect."""
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, x))
    scores = part.slots.transposed_times(part.z, derivatives.score)
    gram = part.slots.gram(part.z, derivatives.positive_times(part.z))
    return scores, gram[part.slots.pattern.diagonal]


def _total_products(part: Part, x: Array, term: int) -> Array:
    """The sums over one term's levels of T T' and I I', (2, dim, dim)."""
    (block,) = (candidate for candidate in part.blocks if candidate.term == term)
    return np.array([block.of_columns(v).T @ block.of_columns(v) for v in _totals(part, x)])


def _total_moments(part: Part, x: Array) -> tuple[Array, ...]:
    """For each term, the sums over levels of T^2, I and I^2, (3, dim)."""
    scores, information = _totals(part, x)
    return tuple(
        np.array(
            [block.of_columns(v).sum(axis=0) for v in (scores**2, information, information**2)]
        )
        for block in sorted(part.blocks, key=lambda block: block.term)
    )
