"""Estimating equations for ordered categories.

A row's K indicators are standardised, and split in two: their part along the score of eta, and a
rest that informs the thresholds alone. What the rows of a cluster share moves them along eta, so
the working correlation joins the first parts, and the rests count as independent.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.part import Part
from sparseglmm.linalg.wide.design import DenseDesign, Design
from sparseglmm.population_average.equations import Equations, Standardised


class _Thresholds(NamedTuple):
    """What the a parameters of the thresholds add to a block's `Standardised` rows."""

    #: Their D' along the score, (a, n).
    slopes: Array
    #: Their D' in the rest, with e as one more row, (a + 1, K, n).
    rest: Array


class OrdinalEquations(Equations):
    """In the coefficients and the thresholds together."""

    def move_to(self, x: Array) -> bool:
        found = parallel_map(lambda block: _standardise(block.part, x), self.blocks)
        valid = [pair for pair in found if pair is not None]
        self.rows, self._thresholds = [pair[0] for pair in valid], [pair[1] for pair in valid]
        return len(valid) == len(found)

    def _standardised(self, position: int) -> Array:
        (slopes, residuals), part = self.rows[position], self.blocks[position].part
        return np.vstack([part.X * slopes, self._thresholds[position].slopes, residuals])

    def _with_rest(self, position: int, values: Array) -> Array:
        """The cross-products of D' and e, given their parts along the score."""
        rest, products = self._thresholds[position].rest, values @ values.T
        flat = rest.reshape(len(rest), -1)
        products[-len(rest) :, -len(rest) :] += flat @ flat.T
        return products

    def normal_equations(self) -> tuple[Array, Array]:
        blocks = range(len(self.blocks))
        total = np.sum(parallel_map(lambda k: self._with_rest(k, self.decorrelated(k)), blocks), 0)
        return total[:-1, :-1], total[:-1, -1]

    def independent_information(self) -> Array:
        products = [self._with_rest(k, self._standardised(k)) for k in range(len(self.blocks))]
        return np.sum(products, axis=0)[:-1, :-1]

    def cluster_scores(self, position: int) -> Design:
        values, rest = self.decorrelated(position), self._thresholds[position].rest
        scores = values[:-1] * values[-1]
        scores[1 - len(rest) :] += np.einsum("akn,kn->an", rest[:-1], rest[-1])
        starts = self.blocks[position].clusters.starts
        return DenseDesign(np.add.reduceat(scores, starts[:-1], axis=1))

    def least_squares(self, position: int) -> tuple[Array, Array]:
        first, starts = super().least_squares(position)
        rest = self._thresholds[position].rest
        values = np.zeros((*first.shape, 1 + rest.shape[1]))
        values[:, :, 0], values[-len(rest) :, :, 1:] = first, rest.transpose(0, 2, 1)
        return values.reshape(len(first), -1), starts * values.shape[2]


def _standardise(part: Part, x: Array) -> tuple[Standardised, _Thresholds] | None:
    """From the log-likelihood and the scores that each category would have."""
    (eta, auxiliary), n_rows = fixed_predictors(part, x), len(part.obs)
    each = [
        part.family.derivatives(replace(part.obs, y=np.full(n_rows, float(k))), eta, auxiliary)
        for k in range(part.family.mean(eta[:1], auxiliary).shape[1])
    ]
    observed = part.obs.y == np.arange(len(each))[:, None]
    roots = np.exp(0.5 * np.array([one.loglik for one in each]))
    if not (roots[observed] > 0).all():
        return None
    # With r the roots of the probabilities, D is r times the scores, and e is y / r - r.
    scores = [np.vstack([one.score, part.auxiliary.per_row(one.auxiliary_score())]) for one in each]
    values = np.where(roots > 0, roots * np.stack(scores, axis=1), 0.0)
    residuals = np.where(observed, 1 / roots, 0.0) - roots
    slopes = np.linalg.norm(values[0], axis=0)
    direction = np.where(slopes > 0, values[0] / slopes, 0.0)
    weights = 1.0 if part.obs.weights is None else np.sqrt(part.obs.weights)
    whole = np.concatenate([values[1:], residuals[None]]) * weights
    along = np.einsum("akn,kn->an", whole, direction)
    whole -= along[:, None] * direction
    return Standardised(slopes * weights, along[-1]), _Thresholds(along[:-1], whole)
