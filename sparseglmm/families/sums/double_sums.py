"""Sums over the range of a double exponential family, whose constant has no closed form.

The unnormalised log-probability of x is g(x) + T(x), where g is the saturated log-likelihood and
T = -deviance / (2 phi). A row is (trials, mean, trials - mean, log mean, log(trials - mean),
1 / phi); a Poisson row has infinite trials.
"""

import math

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array

Row = tuple[float, float, float, float, float, float]

_COUNTS = np.arange(256.0)
_X_LOG_X = special.xlogy(_COUNTS, _COUNTS)
_SATURATED = _X_LOG_X - _COUNTS - special.gammaln(_COUNTS + 1)
#: Terms this far below the largest, on the log scale, are left out.
_NEGLIGIBLE = 42.0
#: A wide distribution is summed near the ends of its range and integrated between them. A normal
#: distribution function with this centre and spread hands over from one to the other.
_HANDOVER, _SPREAD = 12.0, 1.5


@kernel
def _poisson_point(x: float, mean: float, log_mean: float) -> tuple[float, float]:
    """Half the Poisson deviance of x, and its saturated log-likelihood."""
    if x < len(_COUNTS) and x == int(x):
        return _X_LOG_X[int(x)] - x * log_mean - x + mean, _SATURATED[int(x)]
    log_x, gap = math.log(x), x - mean
    half = x * (math.log1p(gap / mean) if abs(gap) < 0.5 * mean else log_x - log_mean) - gap
    if x < 40.0:
        return half, x * log_x - x - math.lgamma(x + 1.0)
    r = 1.0 / (x * x)
    return half, -0.5 * (log_x + math.log(2 * math.pi)) - (1 / 12 - r * (1 / 360 - r / 1260)) / x


@kernel
def _point(x: float, row: Row) -> tuple[float, float]:
    """T(x), and g(x) up to a constant of the row."""
    half, saturated = _poisson_point(x, row[1], row[3])
    if row[0] < math.inf:
        other = _poisson_point(row[0] - x, row[2], row[4])
        half, saturated = half + other[0], saturated + other[1]
    return -row[5] * half, saturated


@kernel
def _add(sums: Array, x: float, weight: float, row: Row, top: float) -> float:
    """Add a term to the sums of 1, d, d^2, d^3, T, d T, d^2 T and T^2; return its T - top."""
    tilt, saturated = _point(x, row)
    tilt, d = tilt - top, x - row[1]
    term = weight * math.exp(tilt + saturated)
    sums[7] += term * tilt * tilt
    for power in range(3):
        sums[power] += term
        sums[4 + power] += term * tilt
        term *= d
    sums[3] += term
    return tilt


@kernel
def _integrated_share(x: float) -> float:
    return 0.5 * math.erfc((_HANDOVER - x) / (_SPREAD * math.sqrt(2.0)))


@kernel
def _fill_sums(sums: Array, row: Row) -> float:
    """Fill the sums of `_add`, in at most about 1,000 terms, and return `top`."""
    trials, mean = row[0], row[1]
    variance = mean * row[2] / trials if trials < math.inf else mean
    sums[:] = 0.0
    if max(variance, 1.0) < 50.0 * row[5] or trials < 100.0:
        start = min(np.floor(mean), trials)
        top = max(_point(start, row)[0], _point(min(start + 1.0, trials), row)[0])
        for x, direction in ((start, -1.0), (start + 1.0, 1.0)):
            while 0.0 <= x <= trials and _add(sums, x, 1.0, row, top) > -_NEGLIGIBLE:
                x += direction
        return top

    for k in range(int(2 * _HANDOVER) + 1):
        _add(sums, float(k), 1.0 - _integrated_share(float(k)), row, 0.0)
        if trials < math.inf:
            _add(sums, trials - k, 1.0 - _integrated_share(float(k)), row, 0.0)
    # The trapezium rule on the natural scale converges geometrically.
    step = min(0.05, 0.5 / math.sqrt(row[5] * variance))
    start = min(max(mean, _HANDOVER), trials - _HANDOVER)
    centre = start / (1.0 - start / trials)
    for j, direction in ((0.0, -1.0), (1.0, 1.0)):
        tilt = 0.0
        while tilt > -_NEGLIGIBLE:
            odds = centre * math.exp(j * step)
            x = odds / (1.0 + odds / trials)
            if not min(x, trials - x) > 0.5:
                break
            weight = step * x * (1.0 - x / trials) * _integrated_share(min(x, trials - x))
            tilt = _add(sums, x, weight, row, 0.0)
            j += direction
    return 0.0


@kernel
def _row(rows: Array, i: int) -> Row:
    return rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i], rows[5, i]


@kernel
def _is_usable(row: Row) -> bool:
    return row[1] < 1e15 and row[2] >= 0.0 and 1e-15 < row[5] < 1e100


@kernel
def fill_moments(y: Array, rows: Array, out: Array) -> None:
    """For each row: log P(y), the mean, variance and third cumulant of x, then T(y) - E T,
    cov(x, T), the joint cumulant of (x, x, T) and var T."""
    sums = np.empty(8)
    for i in range(len(y)):
        row = _row(rows, i)
        if not _is_usable(row):
            out[:, i] = math.nan
            continue
        top = _fill_sums(sums, row)
        tilt, saturated = _point(y[i], row)
        d, dd, ddd = sums[1] / sums[0], sums[2] / sums[0], sums[3] / sums[0]
        t, dt, ddt = sums[4] / sums[0], sums[5] / sums[0], sums[6] / sums[0]
        out[0, i] = tilt - top + saturated - math.log(sums[0])
        out[1, i] = row[1] + d
        out[2, i] = dd - d * d
        out[3, i] = ddd - 3.0 * d * dd + 2.0 * d * d * d
        out[4, i] = tilt - top - t
        out[5, i] = dt - d * t
        out[6, i] = ddt - dd * t - 2.0 * d * (dt - d * t)
        out[7, i] = sums[7] / sums[0] - t * t


@kernel
def _log_normaliser(sums: Array, row: Row) -> float:
    top = _fill_sums(sums, row)
    return top + math.log(sums[0])


@kernel
def fill_tail(y: Array, rows: Array, direction: float, out: Array) -> None:
    """The probability beyond y, upwards for direction 1 and downwards for -1."""
    sums = np.empty(8)
    for i in range(len(y)):
        row = _row(rows, i)
        scale, x, total = _log_normaliser(sums, row), y[i] + direction, 0.0
        while 0.0 <= x <= row[0]:
            tilt, saturated = _point(x, row)
            term = math.exp(tilt + saturated - scale)
            total += term
            if (x - row[1]) * direction > 0.0 and not term > 1e-18 * total:
                break
            x += direction
        out[i] = total


@kernel
def fill_draws(uniform: Array, rows: Array, out: Array) -> None:
    """Invert the distribution, taking values in order of their distance from the mean."""
    sums = np.empty(8)
    for i in range(len(uniform)):
        row = _row(rows, i)
        out[i] = math.nan
        if not _is_usable(row):
            continue
        scale, left = _log_normaliser(sums, row), uniform[i]
        x, jump, n_tiny = min(np.floor(row[1]), row[0]), 1.0, 0
        while left >= 0.0 and n_tiny < 3:
            n_tiny += 1
            if 0.0 <= x <= row[0]:
                tilt, saturated = _point(x, row)
                term = math.exp(tilt + saturated - scale)
                if term > 1e-20:
                    out[i], left, n_tiny = x, left - term, 0
            x += jump
            jump = -jump - math.copysign(1.0, jump)
