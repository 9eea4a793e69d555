"""The coefficients' observed information in one pass over the nodes, by Louis's identity.

It is the posterior mean of X' B X, less the posterior variance of the score X' t. That variance is
a sum over the levels of all tiers: of what each level's own effects add, given its ancestors'.
Within a level it is held as a few *factors* f over the rows, whose f f' add up to it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Part
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.methods.quadrature import adaptation
from sparseglmm.methods.quadrature.integral import Posterior, posterior_of
from sparseglmm.methods.quadrature.levels import spread
from sparseglmm.methods.quadrature.likelihood import Rule, outer_shifts
from sparseglmm.methods.quadrature.tiers import Hierarchy, Tier, hierarchy_of

#: Factors are reduced once there are more than this many.
_MOST_FACTORS = 40
#: The share of a level's variance that a reduction may drop.
_DROPPED = 1e-9


def coefficient_information(part: Part, parameters: Parameters, rule: Rule) -> Array | None:
    """The (p, p) information under an adaptive rule; None unless B is diagonal."""
    hierarchy = hierarchy_of(part)
    shifts = outer_shifts(part, hierarchy, rule)
    state = hierarchy.mode(part, parameters, 1e-6)
    if state is None or state.derivatives.information is None or part.n_predictors > 1:
        return None
    items = adaptation.shifted(hierarchy, adaptation.place(hierarchy, state).items, shifts)[0]
    auxiliary, counts = state.point.auxiliary, hierarchy.counts(rule.nodes)
    posterior = posterior_of(hierarchy, items, auxiliary, counts, _ScoreSpread)
    weights = spread(hierarchy.tiers[0].total_weights, hierarchy.tiers[0].codes)
    columns = part.fixed_columns()
    information = (columns * (weights * posterior.means[0][1 + len(auxiliary), 0])) @ columns.T
    rows = np.ascontiguousarray(columns.T)
    for tier, factors in zip(hierarchy.tiers, posterior.factors):
        scale = weights / spread(np.sqrt(tier.total_weights), tier.codes)
        for factor in _reduced(factors, tier) * scale:
            (used,) = np.nonzero(factor)
            levels, codes = np.unique(tier.codes[used], return_inverse=True)
            totals = (
                sparse.csr_array((factor[used], (codes, used)), (len(levels), len(rows))) @ rows
            )
            information -= totals.T @ totals
    return information


class _ScoreSpread(Posterior):
    """A posterior that also keeps the variance of the rows' scores."""

    with_information = True

    def __init__(self, hierarchy: Hierarchy, t: int) -> None:
        super().__init__(hierarchy, t)
        self._tiers = hierarchy.tiers[: t + 1]
        #: For this tier and each below it, a list of (r, n) factors.
        self.factors: list[list[Array]] = [[] for _ in self._tiers]

    def add(self, logs: Array, values: Sequence[Array], nodes: Array, inner: Any) -> Array:
        before = self.means[0][0].copy() if self.means else None
        kept = super().add(logs, values, nodes, inner)
        codes, mean = self._tiers[-1].codes, self.means[0][0]
        roots = spread(np.sqrt(logs), codes)
        if before is not None:
            self.factors[-1].append(before - mean)
            old = spread(np.sqrt(kept), codes)
            for factors in self.factors:
                for factor in factors:
                    factor *= old
        deviations = (values[0][0, 0] - mean) * roots
        deviations[roots == 0] = 0.0  # a node outside the range of the link has NaN scores
        self.factors[-1].append(deviations)
        for factors, below in zip(self.factors, inner.factors if inner else ()):
            factors.extend(np.multiply(factor, roots, out=factor) for factor in below)
        for factors, tier in zip(self.factors, self._tiers):
            if sum(map(len, factors)) > _MOST_FACTORS:
                factors[:] = [_reduced(factors, tier)]
        return kept


def _reduced(factors: Sequence[Array], tier: Tier) -> Array:
    """As few factors as give the same variance within each level of the tier."""
    order, starts = sort_by_key(tier.codes, tier.size)
    by_row = np.concatenate(factors).T[order]
    out = np.zeros((min(by_row.shape[1], np.diff(starts).max()), len(order)))
    return out[: _reduce(np.ascontiguousarray(by_row), order, starts, out)]


@kernel
def _reduce(by_row: Array, order: Array, starts: Array, out: Array) -> int:
    """Gram-Schmidt with pivoting on the rows of each level; returns the largest rank."""
    width, most = by_row.shape[1], 0
    unit, squares = np.empty(width), np.empty(len(by_row))
    for level in range(len(starts) - 1):
        first, stop, total = starts[level], starts[level + 1], 0.0
        for i in range(first, stop):
            square = 0.0
            for k in range(width):
                square += by_row[i, k] * by_row[i, k]
            squares[i] = square
            total += square
        for rank in range(min(len(out), stop - first)):
            pivot, left = first, 0.0
            for i in range(first, stop):
                left += squares[i]
                pivot = i if squares[i] > squares[pivot] else pivot
            if not left > _DROPPED * total:
                break
            most, scale = max(most, rank + 1), 1 / np.sqrt(squares[pivot])
            for k in range(width):
                unit[k] = scale * by_row[pivot, k]
            for i in range(first, stop):
                along, square = 0.0, 0.0
                for k in range(width):
                    along += unit[k] * by_row[i, k]
                for k in range(width):
                    by_row[i, k] -= along * unit[k]
                    square += by_row[i, k] * by_row[i, k]
                out[rank, order[i]], squares[i] = along, square
    return most
