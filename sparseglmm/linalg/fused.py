"""Single passes over the slots for a diagonal B, in place of several general products.

The work is bound by memory and by threads meeting on the GIL between calls, so fewer passes are
what makes it faster. A kernel's `width` has one item per slot: as a short tuple it makes the
number of slots a constant, and the loops over them are unrolled.
"""

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.slots import Rows, Slots, Width


def weighted_gram(slots: Slots, values: Array, weights: Array) -> Array:
    """Z' diag(weights) Z, on the pattern."""
    arguments = slots.width, slots.positions, values, weights
    return slots.over_rows(_add_gram, *arguments, totals=(len(slots.pattern.indices),))[0]


def leverage_pass(
    slots: Slots, values: Array, z: Array, inverse: Array, weights: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """With W = Z inverse on the slots, and leverages s that are the row sums of W * Z.

    Returns s, Z' (slopes * s), and the (slots, slots) matrix z diag(weights) W'.
    """
    leverages = np.empty(len(weights))
    arguments = slots.width, slots.index, slots.positions, values, z, inverse, weights, slopes
    shapes = slots.n_columns, (len(z), len(z))
    pull, products = slots.over_rows(_leverages, *arguments, leverages, totals=shapes)
    return leverages, pull, products


def adjoint_pass(
    slots: Slots,
    values: Array,
    z: Array,
    vectors: tuple[Array, Array],
    per_row: tuple[Array, Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """For vectors (a, v) and per-row (t, weights, slopes, s).

    Returns e = Z a, r = t + slopes * s - weights * e, and the (slots, slots) sums over rows of
    z times r v + t a, with v and a read at each slot's column.
    """
    shift, residual = np.empty((2, len(per_row[0])))
    arguments = slots.width, slots.index, values, z, *vectors, *per_row, shift, residual
    (products,) = slots.over_rows(_adjoint, *arguments, totals=((len(z), len(z)),))
    return shift, residual, products


@kernel
def _add_gram(
    rows: Rows, width: Width, positions: Array, values: Array, weights: Array, out: Array
) -> None:
    for i in range(rows[0], rows[1]):
        pair = len(width)
        for a in range(len(width)):
            left = weights[i] * values[a, i]
            out[positions[a, i]] += left * values[a, i]
            for b in range(a + 1, len(width)):
                out[positions[pair, i]] += left * values[b, i]
                pair += 1


@kernel
def _leverages(
    rows: Rows,
    width: Width,
    index: Array,
    positions: Array,
    values: Array,
    z: Array,
    inverse: Array,
    weights: Array,
    slopes: Array,
    leverages: Array,
    pull: Array,
    products: Array,
) -> None:
    k = len(width)
    for i in range(rows[0], rows[1]):
        leverage = 0.0
        for a in range(k):
            total = 0.0
            for b in range(k):
                low, high = min(a, b), max(a, b)
                pair = a if a == b else k + low * (2 * k - low - 1) // 2 + high - low - 1
                total += values[b, i] * inverse[positions[pair, i]]
            leverage += total * values[a, i]
            for c in range(k):
                products[c, a] += z[c, i] * (weights[i] * total)
        leverages[i] = leverage
        for a in range(k):
            pull[index[a, i]] += values[a, i] * (slopes[i] * leverage)


@kernel
def _adjoint(
    rows: Rows,
    width: Width,
    index: Array,
    values: Array,
    z: Array,
    adjoint: Array,
    mode: Array,
    score: Array,
    weights: Array,
    slopes: Array,
    leverages: Array,
    shift: Array,
    residual: Array,
    products: Array,
) -> None:
    for i in range(rows[0], rows[1]):
        e = 0.0
        for a in range(len(width)):
            e += values[a, i] * adjoint[index[a, i]]
        r = score[i] + slopes[i] * leverages[i] - weights[i] * e
        shift[i], residual[i] = e, r
        for a in range(len(width)):
            total = r * mode[index[a, i]] + score[i] * adjoint[index[a, i]]
            for c in range(len(width)):
                products[c, a] += z[c, i] * total
