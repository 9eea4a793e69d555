"""The part of the Tweedie density that the mean does not enter.

A positive y is a sum of j gamma variables of shape alpha = (2 - p) / (p - 1), with j a Poisson
count. Beside exp(-deviance / (2 phi)) / y, its density is the sum over j of exp(h), where

    h = F(j) - log j + F(j alpha) - (1 + alpha) (j log(j / m) - j + m),

F is that of `stirling.py`, and m = y^(2 - p) / (phi (2 - p)) is near the largest term. h is
concave, so the sum runs outwards from m (Dunn and Smyth 2005). Where the terms are many they are
smooth, and every few of them give the sum to rounding, so the work for a row is bounded.
"""

import math

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log, log1p
from sparseglmm.families.sums.stirling import gamma_remainder

#: The terms whose gamma functions are shared between rows.
_TABLED = 1024
#: A term this far below the first, on the log scale, ends the sum.
_NEGLIGIBLE = 34.0
#: Beyond this m, whole numbers j can no longer be told apart well enough.
_LARGEST = 1e14


def log_series(log_m: Array, alpha: float) -> Array:
    """(6, n): the log of the sum, and its derivatives in l = log m and s = -log(alpha).

    Their order is l, s, ll, ls, ss.
    """
    out = np.empty((6, len(log_m)))
    _log_series(log_m, alpha, out)
    return out


@inline
def _shared(j: float, alpha: float) -> tuple[float, float, float]:
    """The part of h without m, and its two derivatives in s."""
    value, first, second, _ = gamma_remainder(j * alpha)
    return gamma_remainder(j)[0] - log(j) + value, -first, second


@kernel
def _log_series(log_m: Array, alpha: float, out: Array) -> None:
    table, k = np.empty((_TABLED, 4)), 1.0 + alpha
    for row in range(1, _TABLED):
        table[row, 0], table[row, 1], table[row, 2] = _shared(float(row), alpha)
        table[row, 3] = log(float(row))
    for i in range(len(log_m)):
        m = exp(log_m[i])
        if not m < _LARGEST:
            for row in range(6):
                out[row, i] = math.nan
            continue
        centre = max(np.rint(m), 1.0)
        stride = max(np.floor(math.sqrt(m / k) / 1.5), 1.0) if m > 100.0 else 1.0
        j, step, top, origin = centre, stride, 0.0, 0.0
        total = by_j = by_s = by_jj = by_js = by_ss = 0.0
        while True:
            if j < _TABLED:
                h, first, second = table[int(j), 0], table[int(j), 1], table[int(j), 2]
                divergence = j * (table[int(j), 3] - log_m[i]) - (j - m)
            else:
                h, first, second = _shared(j, alpha)
                divergence = j * log1p((j - m) / m) - (j - m)
            h, first = h - k * divergence, first + alpha * divergence
            if j == centre:
                top, origin = h, first
            elif h > top + 100.0:  # as p nears 1, a neighbour can outweigh the first term
                total = by_j = by_s = by_jj = by_js = by_ss = 0.0
                top = h
            weight, distance, first = exp(h - top), j - centre, first - origin
            total += weight
            by_j += weight * distance
            by_s += weight * first
            by_jj += weight * distance * distance
            by_js += weight * distance * first
            by_ss += weight * (first * first + second - alpha * divergence)
            j += step
            if j < 1.0 or not h > top - _NEGLIGIBLE:
                if step < 0 or centre - stride < 1.0:
                    break
                j, step = centre - stride, -stride
        by_j, by_s = by_j / total, by_s / total
        excess = by_j + (centre - m)
        out[0, i] = top + log(total * stride)
        out[1, i] = k * excess
        out[2, i] = by_s + origin
        out[3, i] = k * (k * (by_jj / total - by_j * by_j) - m)
        out[4, i] = k * (by_js / total - by_j * by_s) - alpha * excess
        out[5, i] = by_ss / total - by_s * by_s
