"""Sums over the nodes of each row's tilted distribution.

A row has a normal marginal q for eta, and a site that is 1 at q's mean, with log-slope `slope` and
curvature `precision` there. The tilted distribution is q times the likelihood over the site. With
z the standardised eta and rho the score of that ratio, `sums` holds its integrals of 1, z, rho and
z rho, and then of whatever the family's extra parameters need.

Rows are taken in blocks, with the nodes outside, so that the inner loops vectorise.
"""

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log1p

_BLOCK = 256


@kernel
def add_node(
    z: float, weight: float, site: Array, gain: Array, score: Array, sums: Array, mass: Array
) -> None:
    """Add one node, at which the log-likelihood is `gain` above that at the mean.

    `site` holds the mean, deviation, slope and precision. The node's share is left in `mass`.
    """
    deviation, slope, precision = site[1], site[2], site[3]
    total, by_z, by_rho, by_both = sums[0], sums[1], sums[2], sums[3]
    for i in range(len(gain)):
        step = z * deviation[i]
        mass[i] = weight * exp(gain[i] - step * (slope[i] - 0.5 * precision[i] * step))
    for i in range(len(gain)):
        rho = score[i] - slope[i] + precision[i] * z * deviation[i]
        pull = mass[i] * rho if mass[i] > 0.0 else 0.0
        total[i] += mass[i]
        by_z[i] += z * mass[i]
        by_rho[i] += pull
        by_both[i] += z * pull


@kernel
def binary_sums(nodes: Array, weights: Array, site: Array, y: Array, sums: Array) -> None:
    """Binary rows with a logit link. A pair of opposite nodes shares its exponentials."""
    work = np.empty((8, _BLOCK))
    for first in range(0, len(y), _BLOCK):
        size = min(_BLOCK, len(y) - first)
        work[:] = 0.0
        # Signs are turned so that every response is a success.
        for i in range(size):
            sign = 2.0 * y[first + i] - 1.0
            work[4, i] = exp(min(-sign * site[0, first + i], 300.0))
            work[5, i], work[6, i] = site[1, first + i], sign * site[2, first + i]
            work[7, i] = site[3, first + i]
        _add_binary_pairs(nodes, weights, work.reshape(-1))
        for i in range(size):
            sign, scale = 2.0 * y[first + i] - 1.0, 1.0 + work[4, i]
            sums[0, first + i], sums[1, first + i] = scale * work[0, i], sign * scale * work[1, i]
            sums[2, first + i], sums[3, first + i] = sign * scale * work[2, i], scale * work[3, i]


@kernel
def _add_binary_pairs(nodes: Array, weights: Array, work: Array) -> None:
    # Fixed offsets into one array let the compiler see that nothing overlaps.
    for k in range(len(nodes) // 2, len(nodes)):
        z, weight = nodes[k], weights[k]
        for i in range(_BLOCK):
            odds, step = work[4 * _BLOCK + i], z * work[5 * _BLOCK + i]
            slope, bend = work[6 * _BLOCK + i], work[7 * _BLOCK + i] * step
            rise, lean = exp(min(step, 300.0)), exp(slope * step)
            bell = weight * exp(0.5 * bend * step)
            above, below = 1.0 / ((rise + odds) * lean), 1.0 / (1.0 + odds * rise)
            upper, lower = bell * rise * above, bell * lean * below
            upper_pull = upper * (odds * above * lean - slope + bend)
            lower_pull = lower * (odds * rise * below - slope - bend)
            work[i] += upper + lower
            work[_BLOCK + i] += z * (upper - lower)
            work[2 * _BLOCK + i] += upper_pull + lower_pull
            work[3 * _BLOCK + i] += z * (upper_pull - lower_pull)


@kernel
def poisson_sums(nodes: Array, weights: Array, site: Array, y: Array, sums: Array) -> None:
    """Counts with a log link."""
    work = np.empty(8 * _BLOCK)
    for first in range(0, len(y), _BLOCK):
        size = min(_BLOCK, len(y) - first)
        work[:] = 0.0
        for i in range(size):
            work[4 * _BLOCK + i] = exp(site[0, first + i])
            work[5 * _BLOCK + i] = site[1, first + i]
            work[6 * _BLOCK + i] = y[first + i] - site[2, first + i]
            work[7 * _BLOCK + i] = site[3, first + i]
        for k in range(len(nodes)):
            z, weight = nodes[k], weights[k]
            for i in range(_BLOCK):
                mean, step = work[4 * _BLOCK + i], z * work[5 * _BLOCK + i]
                linear, bend = work[6 * _BLOCK + i], work[7 * _BLOCK + i] * step
                moved = mean * exp(min(step, 300.0))
                mass = weight * exp(step * (linear + 0.5 * bend) - (moved - mean))
                _accumulate(work, i, z, mass, linear + bend - moved)
        _copy_sums(work, first, size, sums)


@kernel
def logistic_sums(nodes: Array, weights: Array, site: Array, shape: Array, sums: Array) -> None:
    """The likelihood exp(y eta) / (1 + exp(eta + c)) ** m, with (y, m, c) in `shape`.

    The fifth sum is of the rise in log(1 + exp(eta + c)) from the mean.
    """
    work = np.empty(10 * _BLOCK)
    for first in range(0, site.shape[1], _BLOCK):
        size = min(_BLOCK, site.shape[1] - first)
        work[:] = 0.0
        for i in range(size):
            logit = site[0, first + i] + shape[2, first + i]
            work[5 * _BLOCK + i], work[6 * _BLOCK + i] = logit, site[1, first + i]
            work[7 * _BLOCK + i] = shape[0, first + i] - site[2, first + i]
            work[8 * _BLOCK + i], work[9 * _BLOCK + i] = site[3, first + i], shape[1, first + i]
        centre = np.empty(_BLOCK)
        for i in range(_BLOCK):
            logit = work[5 * _BLOCK + i]
            centre[i] = max(logit, 0.0) + log1p(exp(-abs(logit)))
        for k in range(len(nodes)):
            z, weight = nodes[k], weights[k]
            for i in range(_BLOCK):
                step, count = z * work[6 * _BLOCK + i], work[9 * _BLOCK + i]
                logit = work[5 * _BLOCK + i] + step
                linear, bend = work[7 * _BLOCK + i], work[8 * _BLOCK + i] * step
                odds = exp(-abs(logit))
                rise = max(logit, 0.0) + log1p(odds) - centre[i]
                share = (1.0 if logit > 0 else odds) / (1.0 + odds)
                mass = weight * exp(step * (linear + 0.5 * bend) - count * rise)
                _accumulate(work, i, z, mass, linear + bend - count * share)
                work[4 * _BLOCK + i] += mass * rise
        _copy_sums(work, first, size, sums)


@kernel
def ordinal_sums(nodes: Array, weights: Array, site: Array, cuts: Array, sums: Array) -> None:
    """The likelihood expit(upper - eta) expit(eta - lower), with (upper, lower) in `cuts`.

    The fifth sum is of the rise in expit(eta - upper) from the mean.
    """
    work = np.empty(11 * _BLOCK)
    for first in range(0, site.shape[1], _BLOCK):
        size = min(_BLOCK, site.shape[1] - first)
        work[:] = 0.0
        for i in range(size):
            work[5 * _BLOCK + i] = exp(min(site[0, first + i] - cuts[0, first + i], 150.0))
            work[6 * _BLOCK + i] = exp(min(cuts[1, first + i] - site[0, first + i], 150.0))
            work[7 * _BLOCK + i], work[8 * _BLOCK + i] = site[1, first + i], site[2, first + i]
            work[9 * _BLOCK + i] = site[3, first + i]
        for i in range(_BLOCK):
            work[10 * _BLOCK + i] = 1.0 / (1.0 + work[5 * _BLOCK + i])
        for k in range(len(nodes)):
            z, weight = nodes[k], weights[k]
            for i in range(_BLOCK):
                over, under = work[5 * _BLOCK + i], work[6 * _BLOCK + i]
                step = z * work[7 * _BLOCK + i]
                slope, bend = work[8 * _BLOCK + i], work[9 * _BLOCK + i] * step
                rise = exp(max(min(step, 150.0), -150.0))
                below, above = 1.0 / (1.0 + over * rise), rise / (rise + under)
                mass = weight * exp(step * (0.5 * bend - slope))
                mass *= below * above * (1.0 + over) * (1.0 + under)
                _accumulate(work, i, z, mass, below - above - slope + bend)
                work[4 * _BLOCK + i] += mass * (work[10 * _BLOCK + i] - below)
        _copy_sums(work, first, size, sums)


@inline
def _accumulate(work: Array, i: int, z: float, mass: float, rho: float) -> None:
    pull = mass * rho if mass > 0.0 else 0.0
    work[i] += mass
    work[_BLOCK + i] += z * mass
    work[2 * _BLOCK + i] += pull
    work[3 * _BLOCK + i] += z * pull


@inline
def _copy_sums(work: Array, first: int, size: int, sums: Array) -> None:
    for j in range(len(sums)):
        for i in range(size):
            sums[j, first + i] = work[j * _BLOCK + i]


@kernel
def match_moments(site: Array, sums: Array, slope_change: Array, precision_change: Array) -> None:
    """The change of each site that gives q the tilted mean and variance.

    Stein's identity takes both from the score, which stays precise as a variance vanishes. Far
    from the fixed point the nodes miss the tilted mass, so the change is limited.
    """
    deviation, total, by_z, by_rho, by_both = site[1], sums[0], sums[1], sums[2], sums[3]
    for i in range(len(total)):
        scale, inverse = 1.0 / total[i], 1.0 / deviation[i]
        shift = by_rho[i] * scale * deviation[i]
        widening = (by_both[i] - by_z[i] * by_rho[i] * scale) * scale * deviation[i]
        widening = -0.8 if widening < -0.8 else (3.0 if widening > 3.0 else widening)
        shift = -3.0 if shift < -3.0 else (3.0 if shift > 3.0 else shift)
        ratio = inverse / (1.0 + widening)
        slope_change[i], precision_change[i] = shift * ratio, -widening * ratio * inverse
