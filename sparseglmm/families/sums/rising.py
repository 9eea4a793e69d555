"""The ratio of gamma functions that gamma and beta mixing put into a likelihood.

G(y, a) = log Gamma(a + y) - log Gamma(a) - y log a, the sum over k < y of log(1 + k / a), vanishes
as a grows. Differences of log-gamma and polygamma functions lose all their digits there, so the
first terms are summed and the rest follow from the Euler-Maclaurin formula.
"""

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log1p
from sparseglmm.families.sums.stirling import S0, S1, S2, S3, SHIFT, odd_series


def log_rising(y: Array, log_a: Array, orders: slice = slice(0, 4)) -> Array:
    """G and its first three derivatives in log(a), (4, n), or some of those rows.

    `log_a` may have length 1; G is then found once for each count.
    """
    if len(log_a) == 1 and 2 * ((largest := y.max()) + 1) < len(y):
        by_count = log_rising(np.arange(largest + 1), log_a, orders)
        return by_count.take(y.astype(np.intp), axis=1)
    table = np.empty((4, len(y)))
    _log_rising(y, log_a if len(log_a) == len(y) else np.full(len(y), log_a[0]), *table)
    return table[orders]


@inline
def log_gap(x: float) -> float:
    """log(1 + x) - x / (1 + x) for x >= 0, accurate near zero."""
    t, share = x / (2.0 + x), x / (1.0 + x)
    s = t * t
    tail = 1 / 11 + s * (1 / 13 + s * (1 / 15 + s / 17))
    series = t * share + 2.0 * t * s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * tail))))
    return series if x < 0.25 else log1p(x) - share


@inline
def _end_terms(a: float, k: float) -> tuple[float, float, float, float]:
    """What one end of the range adds to the integrals, for G and each derivative."""
    r = 1.0 / (a + k)
    v, w = a * r, k * r
    first, second = odd_series(S1, r), odd_series(S2, r)
    return (
        odd_series(S0, r),
        0.5 * w + v * first,
        v * (w * (first - 0.5) + v * second),
        v * (w * (w - v) * (first - 0.5) + v * (3.0 * w * second + v * odd_series(S3, r))),
    )


@kernel
def _log_rising(y: Array, log_a: Array, value: Array, d1: Array, d2: Array, d3: Array) -> None:
    for i in range(len(y)):
        # The limits keep the product finite; beyond them the likelihood is flat or negligible.
        a = exp(min(max(log_a[i], -90.0), 300.0))
        reciprocal, product, g1, g2, g3 = 1.0 / a, 0.0, 0.0, 0.0, 0.0
        for j in range(1, SHIFT):
            k = float(j) if j < y[i] else 0.0
            r = 1.0 / (a + k)
            v, w = a * r, k * r
            product += k * reciprocal * (1.0 + product)  # less one
            g1, g2, g3 = g1 - w, g2 + w * v, g3 + w * v * (w - v)

        end = max(y[i], float(SHIFT))
        n, low, high = end - SHIFT, 1.0 / (a + SHIFT), 1.0 / (a + end)
        gap, share, w = log_gap(n * low), n * high, SHIFT * low
        second = a * (gap + share * w)
        third = second - a * a * low * share * (w + end * high)
        first = -n * w - a * (n * low * share - gap)
        rest = n * log1p(SHIFT * reciprocal) + (a + end) * gap - 0.5 * (gap + share)
        upper, lower = _end_terms(a, end), _end_terms(a, float(SHIFT))
        value[i] = log1p(product) + (rest + (upper[0] - lower[0]) if n > 0 else 0.0)
        d1[i] = g1 + (first + (upper[1] - lower[1]) if n > 0 else 0.0)
        d2[i] = g2 + (second + (upper[2] - lower[2]) if n > 0 else 0.0)
        d3[i] = g3 + (third + (upper[3] - lower[3]) if n > 0 else 0.0)
