"""The coefficients' block of the Hessian of Laplace's approximation, in one pass over the rows.

Let U U' = Z inv(H) Z' and G = U' W X, so that eta at the mode moves with beta as A = X - U G.
Minus the Hessian is X' W X - G' G + A' diag(c) A - M' M / 2. The last two terms are the curvature
of log det H / 2: c holds its terms in single rows, and column j of M is U' diag(dW A_j) U. In a
nested design U has the pattern of Z, and M that of H, so some whole clusters touch few columns.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._jit import kernel
from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.engine.fixed.products import orthonormal_slots
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.linalg.wide.gram import MOST_DENSE, Symmetric
from sparseglmm.linalg.wide.raw import RawColumns

#: The step in eta that gives the fourth derivative, in posterior standard deviations.
_STEP = 1e-4
#: Rows times columns of a batch, which then stays in cache.
_BATCH_ENTRIES = 100_000
_FEWEST_BATCH_ROWS = 512


def laplace_information(part: Part, state: State) -> Symmetric:
    """Minus the Hessian in beta at a mode where H is factored. B is diagonal, and Z on paths."""
    unit, slots = orthonormal_slots(part, state.point.design), part.slots
    assert unit is not None
    weights, third = state.derivatives.information, state.derivatives.third
    leverages = np.einsum("kn,kn->n", unit, unit)
    deviations = np.sqrt(leverages)
    above, below = (
        part.family.evaluate(part.obs, state.eta + step * deviations, state.point.auxiliary).third
        for step in (_STEP, -_STEP)
    )
    # A row that is this near the edge of the link's range has no smooth curvature to add.
    own = np.nan_to_num((above - below) * deviations / (4 * _STEP), posinf=0.0, neginf=0.0)
    own += third * slots.times(unit, slots.transposed_times(unit, -0.5 * third * leverages))
    return nested_curvature(part, unit, weights, own, third)


def nested_curvature(
    part: Part, unit: Array, weights: Array, own: Array, third: Array
) -> Symmetric:
    """The module's matrix, from the slot values of U, and W, c and dW for each row."""
    raw, slots = part.fixed.raw, part.slots
    size = raw.n_columns
    places = (
        np.full(size, -1),
        np.full(slots.n_columns, -1),
        np.full(len(slots.pattern.indices), -1),
    )
    total = _Sum(raw.gram(weights + own))
    for rows in _batches(raw, slots.index[-1], slots.n_columns):
        columns, n_effects, n_pairs = _number(
            rows, len(raw.dense), *raw.entries.arrays[:2], slots.index, slots.positions, *places
        )
        if len(columns) > MOST_DENSE:
            require_memory(
                8.0 * len(columns) * (2 * n_effects + n_pairs + 3 * len(columns)),
                f"The curvature of a cluster that spans {len(columns):,} coefficients",
                "A factor with many levels takes little memory as a random term.",
            )
        left, right = np.zeros((2, n_effects, len(columns)))
        pairs = np.zeros((n_pairs, len(columns)))
        design = slots.index, slots.pairs, slots.positions, unit
        per_row = weights, own, third
        _accumulate(
            rows, raw.dense, *raw.entries.arrays, *design, *per_row, *places, left, right, pairs
        )
        places[0][columns] = -1
        half = left.T @ right
        total.subtract(columns, 0.5 * (half + half.T + pairs.T @ pairs))
    return part.fixed.of_raw(total.matrix())


class _Sum:
    """A dense or sparse matrix, less blocks in some of its rows and columns."""

    def __init__(self, start: Any) -> None:
        self._total, self._n_waiting = start, 0
        self._waiting: list[tuple[Array, Array, Array]] = []

    def subtract(self, columns: Array, block: Array) -> None:
        if sparse.issparse(self._total) and 8 * self._n_waiting > self._total.shape[0] ** 2:
            self._total = self.matrix().toarray()
        if not sparse.issparse(self._total):
            self._total[np.ix_(columns, columns)] -= block
            return
        a, b = np.nonzero(block)
        self._waiting.append((block[a, b], columns[a], columns[b]))
        self._n_waiting += len(a)

    def matrix(self) -> Any:
        if self._waiting:
            data, *where = map(np.concatenate, zip(*self._waiting, strict=True))
            self._total = self._total - sparse.csr_array((data, where), shape=self._total.shape)
            self._waiting = []
        return self._total


def _batches(raw: RawColumns, roots: Array, n_roots: int) -> Iterator[Array]:
    """The rows of some whole clusters at a time, of which neighbours share their widest factor."""
    indptr, indices, _ = raw.entries.arrays
    if len(indices):
        keys = np.zeros(n_roots, indices.dtype)
        keys[roots] = indices[np.maximum(indptr[1:], 1) - 1]
        ranks = np.empty(n_roots, np.uint32)
        ranks[sort_by_key(keys, raw.entries.n_columns)[0]] = np.arange(n_roots)
        roots = ranks[roots]
    order, starts = sort_by_key(roots, n_roots)
    length = max(_BATCH_ENTRIES // raw.n_columns, _FEWEST_BATCH_ROWS)
    cuts = np.unique(starts[np.searchsorted(starts, np.arange(length, len(order), length))])
    return (rows for rows in np.split(order, cuts) if len(rows))


@kernel
def _number(
    rows: Array,
    n_dense: int,
    indptr: Array,
    indices: Array,
    index: Array,
    positions: Array,
    of_column: Array,
    of_effect: Array,
    of_pair: Array,
) -> tuple[Array, int, int]:
    """Number from 0 the columns, effects and entries of H that the rows touch."""
    columns = np.empty(len(of_column), np.int64)
    for j in range(n_dense):
        columns[j] = j
    n_columns, n_effects, n_pairs = n_dense, 0, 0
    for i in rows:
        for a in range(indptr[i], indptr[i + 1]):
            column = n_dense + indices[a]
            if of_column[column] < 0:
                of_column[column], columns[n_columns] = n_columns, column
                n_columns += 1
        for slot in range(len(index)):
            if of_effect[index[slot, i]] < 0:
                of_effect[index[slot, i]] = n_effects
                n_effects += 1
        for pair in range(len(positions)):
            if of_pair[positions[pair, i]] < 0:
                of_pair[positions[pair, i]] = n_pairs
                n_pairs += 1
    return columns[:n_columns], n_effects, n_pairs


@kernel
def _accumulate(
    rows: Array,
    dense: Array,
    indptr: Array,
    indices: Array,
    data: Any,
    index: Array,
    pairs: Array,
    positions: Array,
    unit: Array,
    weights: Array,
    own: Array,
    third: Array,
    of_column: Array,
    of_effect: Array,
    of_pair: Array,
    left: Array,
    right: Array,
    of_pairs: Array,
) -> None:
    """Fill G, U' ((W + c) X + c A), and M with each entry off the diagonal standing for two."""
    n_dense, width = len(dense), left.shape[1]
    for i in rows:
        for slot in range(len(index)):
            e, u = of_effect[index[slot, i]], unit[slot, i]
            first, second = u * weights[i], u * (weights[i] + own[i])
            for j in range(n_dense):
                left[e, j] += first * dense[j, i]
                right[e, j] += second * dense[j, i]
            for a in range(indptr[i], indptr[i + 1]):
                j, value = of_column[n_dense + indices[a]], 1.0 if data is None else data[a]
                left[e, j] += first * value
                right[e, j] += second * value
    moved = np.empty(width)
    for i in rows:
        for j in range(width):
            moved[j] = 0.0
        for j in range(n_dense):
            moved[j] = dense[j, i]
        for a in range(indptr[i], indptr[i + 1]):
            moved[of_column[n_dense + indices[a]]] += 1.0 if data is None else data[a]
        for slot in range(len(index)):
            e, u = of_effect[index[slot, i]], unit[slot, i]
            for j in range(width):
                moved[j] -= u * left[e, j]
        for slot in range(len(index)):
            e, factor = of_effect[index[slot, i]], unit[slot, i] * own[i]
            for j in range(width):
                right[e, j] += factor * moved[j]
        for pair in range(len(positions)):
            e, factor = of_pair[positions[pair, i]], third[i]
            factor *= unit[pairs[0, pair], i] * unit[pairs[1, pair], i]
            factor *= 1.0 if pair < len(index) else 1.4142135623730951
            for j in range(width):
                of_pairs[e, j] += factor * moved[j]
