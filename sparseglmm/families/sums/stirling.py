"""What is left of the gamma function beside z^z exp(-z), for use in kernels.

F(z) = z log z - z - log Gamma(z) grows only as log(z) / 2, so likelihoods written with it keep
their digits at large shapes, where the log-gamma functions themselves would cancel.
"""

import math

from sparseglmm._jit import inline
from sparseglmm._vecmath import log, log1p

#: Stirling's series is accurate to rounding from here on.
SHIFT = 8
#: Its coefficients, in odd powers of 1 / z.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
#: The series after 0 to 3 derivatives in log z.
S0, S1, S2, S3 = (
    tuple(c * (-2 * j - 1) ** order for j, c in enumerate(_STIRLING)) for order in range(4)
)
_CONSTANT = SHIFT - 0.5 * math.log(2 * math.pi)


@inline
def odd_series(c: tuple[float, ...], r: float) -> float:
    """The sum of c[j] r^(2 j + 1)."""
    s = r * r
    return r * (c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * (c[5] + s * c[6]))))))


@inline
def gamma_remainder(z: float) -> tuple[float, float, float, float]:
    """F(z) and its first three derivatives in log z."""
    r = 1.0 / (z + SHIFT)
    v, w = z * r, SHIFT * r
    product, g1, g2, g3 = v, 1.0, 0.0, 0.0
    for k in range(1, SHIFT):
        share = z / (z + k)
        slope = share * (1.0 - share)
        product *= (z + k) * r
        g1, g2, g3 = g1 + share, g2 + slope, g3 + slope * (1.0 - 2.0 * share)
    fall, v1 = z * log1p(SHIFT / z), v * w
    first, second = 0.5 - odd_series(S1, r), odd_series(S2, r)
    third = v * (3.0 * v1 * second + v * v * odd_series(S3, r))
    return (
        _CONSTANT - fall - odd_series(S0, r) + log(product / math.sqrt(r)),
        g1 - fall + v * first,
        g2 - fall + SHIFT * v + v1 * first - v * v * second,
        g3 - fall + SHIFT * (v + v1) + v1 * (w - v) * first - third,
    )
