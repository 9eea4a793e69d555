"""The coefficients' observed information in one pass over the nodes, by Louis's identity.

It is the posterior mean of X' B X, less the posterior variance of the score X' t. That variance is
a sum over the levels of all tiers: of what each level's own effects add, given its ancestors'.
Within a level it is held as a few *factors* f over the rows, whose f f' add up to it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Part
from sparseglmm.linalg.wide.gram import Symmetric
from sparseglmm.linalg.wide.raw import RawColumns
from sparseglmm.methods.quadrature import adaptation
from sparseglmm.methods.quadrature.integral import Posterior, posterior_of
from sparseglmm.methods.quadrature.levels import spread
from sparseglmm.methods.quadrature.likelihood import Rule, outer_shifts
from sparseglmm.methods.quadrature.tiers import Hierarchy, hierarchy_of

#: Factors are reduced once there are more than this many.
_MOST_FACTORS = 64
#: The share of a level's variance that a reduction may drop.
_DROPPED = 1e-8


class _Factors(NamedTuple):
    """The variance within a level is the sum of weight times f f' over these."""

    rows: Array  #: (r, n)
    weights: Array  #: (r, levels)


def coefficient_information(part: Part, parameters: Parameters, rule: Rule) -> Symmetric | None:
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
    raw = part.fixed.raw
    information = part.fixed.gram(weights * posterior.means[0][1 + len(auxiliary), 0])
    for t, (tier, factors) in enumerate(zip(hierarchy.tiers, posterior.factors)):
        matrix = _reduced(factors, *hierarchy.members(t))[0]
        matrix.data *= (weights / spread(np.sqrt(tier.total_weights), tier.codes))[matrix.indices]
        if matrix.nnz:
            entries = raw.entries.totals(matrix.indices, matrix.indptr, matrix.data)
            scores = RawColumns((matrix @ raw.dense.T).T, entries)
            information = information - part.fixed.of_raw(scores.gram(np.ones(len(scores))))
    return information


class _ScoreSpread(Posterior):
    """A posterior that also keeps the variance of the rows' scores."""

    with_information = True

    def __init__(self, hierarchy: Hierarchy, t: int) -> None:
        super().__init__(hierarchy, t)
        self._hierarchy, self._t = hierarchy, t
        #: For each tier up to this one.
        self.factors: list[list[_Factors]] = [[] for _ in range(t + 1)]

    def add(self, logs: Array, values: Sequence[Array], nodes: Array, inner: Any) -> Array:
        before = self.means[0][0].copy() if self.means else None
        kept = super().add(logs, values, nodes, inner)
        hierarchy, t, mean = self._hierarchy, self._t, self.means[0][0]
        if before is not None:
            self.factors[t].append(_Factors(before - mean, np.ones((1, len(kept)))))
        for below, factors in enumerate(self.factors):
            owners = hierarchy.owners[below + 1][t]
            if factors:
                old = spread(kept, owners)
                for factor in factors:
                    factor.weights[...] *= old
            if below == t:
                factors.append(_Factors(values[0][0, 0] - mean, logs))
            else:
                new = spread(logs, owners)
                factors += [_Factors(rows, weights * new) for rows, weights in inner.factors[below]]
            if sum(len(factor.rows) for factor in factors) > _MOST_FACTORS:
                factors[:] = [_merged(factors, *hierarchy.members(below))]
        return kept


def _merged(factors: Sequence[_Factors], order: Array, starts: Array) -> _Factors:
    matrix, ranks = _reduced(factors, order, starts)
    rows = np.zeros((ranks.max(initial=0) + 1, len(order)))
    rows[np.repeat(ranks, np.diff(matrix.indptr)), matrix.indices] = matrix.data
    return _Factors(rows, np.ones((len(rows), len(starts) - 1)))


def _reduced(
    factors: Sequence[_Factors], order: Array, starts: Array
) -> tuple[sparse.csr_array, Array]:
    """As few factors as give each level the same variance, and the place of each in its level."""
    width, sizes = sum(len(factor.rows) for factor in factors), np.diff(starts)
    by_row, column = np.empty((len(order), width)), 0
    for rows, weights in factors:
        _lay_out(rows, weights, order, starts, column, by_row)
        column += len(rows)
    most = np.minimum(sizes, width)
    indptr, ranks = np.zeros(most.sum() + 1, np.int64), np.empty(most.sum(), np.int64)
    indices, data = np.empty(most @ sizes, np.int64), np.empty(most @ sizes)
    count = _factorise(by_row, order, starts, indptr, indices, data, ranks)
    entries = data[: indptr[count]], indices[: indptr[count]], indptr[: count + 1]
    return sparse.csr_array(entries, (count, len(order))), ranks[:count]


@kernel
def _lay_out(
    rows: Array, weights: Array, order: Array, starts: Array, column: int, by_row: Array
) -> None:
    roots = np.empty(len(rows))
    for level in range(len(starts) - 1):
        for k in range(len(rows)):
            roots[k] = np.sqrt(weights[k, level])
        for i in range(starts[level], starts[level + 1]):
            row, target = order[i], by_row[i, column:]
            for k in range(len(rows)):
                # A node outside the range of the link has NaN scores, and no weight.
                target[k] = roots[k] * rows[k, row] if roots[k] > 0.0 else 0.0


@kernel
def _factorise(
    by_row: Array,
    order: Array,
    starts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    ranks: Array,
) -> int:
    """Each level's pivoted Cholesky factor of its rows' products, as rows of a sparse matrix."""
    width, count, left = by_row.shape[1], 0, np.empty(len(by_row))
    for level in range(len(starts) - 1):
        first, size, total = starts[level], starts[level + 1] - starts[level], 0.0
        rows, squares = by_row[first : first + size], left[first : first + size]
        for i in range(size):
            square = 0.0
            for k in range(width):
                square += rows[i, k] * rows[i, k]
            squares[i] = square
            total += square
        origin = indptr[count]
        for rank in range(min(width, size)):
            pivot, remainder = 0, 0.0
            for i in range(size):
                remainder += squares[i]
                pivot = i if squares[i] > squares[pivot] else pivot
            if not remainder > _DROPPED * total:
                break
            root, at = np.sqrt(squares[pivot]), indptr[count]
            for i in range(size):
                entry = root if i == pivot else 0.0
                if i != pivot and squares[i] > 0.0:
                    for k in range(width):
                        entry += rows[i, k] * rows[pivot, k]
                    for earlier in range(origin, at, size):
                        entry -= data[earlier + i] * data[earlier + pivot]
                    entry /= root
                data[at + i], indices[at + i] = entry, order[first + i]
                squares[i] = 0.0 if i == pivot else max(squares[i] - entry * entry, 0.0)
            ranks[count], indptr[count + 1] = rank, at + size
            count += 1
    return count
