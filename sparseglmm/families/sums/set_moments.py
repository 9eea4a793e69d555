"""Moments of independent binary responses, given their total in each set of adjacent rows.

A set with one case is a softmax. For the others, eta is shifted so that the observed total is
about the expected one, and the distribution of the running total is built row by row. Every entry
is then a probability and the one that matters is the largest, so nothing overflows or underflows.
The time and memory for a set are its rows times its cases (or controls, if fewer).

Cumulants come from carrying (1, e1, e2, e1 e2) expansions through the same recursion, for eta
moved by e1 * left + e2 * right. The bits of a component's number say which of e1 and e2 it has.
"""

import math

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._memory import require_memory
from sparseglmm._types import Array


class SetMoments:
    """`loglik` (on each set's first row) and `mean` for sets that begin at `starts`."""

    def __init__(self, starts: Array, y: Array, eta: Array) -> None:
        self._starts, self._cases = starts, np.empty(len(starts) - 1)
        self.loglik, self.mean = np.zeros(len(y)), np.empty(len(y))
        _subtract_largest(starts, y, eta, self._cases, self.loglik, self.mean)
        _normalise(starts, np.exp(self.mean, out=self.mean), self.loglik)
        self._several = np.flatnonzero(self._cases != 1)
        if len(self._several):
            self._odds, self._cells = _tilt(starts, self._cases, self._several, eta)
            self._recurse(1, y, y, self.mean, self.loglik)

    def add_cumulant(self, out: Array, left: Array, right: Array | None = None) -> None:
        """Add cov(y, left' y), or the third cumulant of y, left' y and right' y."""
        other = left if right is None else right
        _add_softmax(self._starts, self._cases, self.mean, left, other, right is not None, out)
        if len(self._several):
            self._recurse(2 if right is None else 4, left, other, out, out)

    def _recurse(self, width: int, left: Array, right: Array, out: Array, loglik: Array) -> None:
        sets = self._starts, self._cases, self._several
        _recurse(*sets, self._odds, left, right, width, np.empty(width * self._cells), out, loglik)


def draw(starts: Array, cases: Array, eta: Array, uniform: Array) -> Array:
    """Random responses with the given number of cases in each set."""
    odds, cells = _tilt(starts, cases, np.arange(len(cases)), eta)
    y = np.empty(len(eta))
    _draw(starts, cases, odds, uniform, np.empty(cells), y)
    return y


def _tilt(starts: Array, cases: Array, sets: Array, eta: Array) -> tuple[Array, int]:
    """Log-odds of the rarer outcome that sum to its count, and the size of the largest table."""
    sizes = np.diff(starts)[sets]
    cells = (sizes + 1) * (np.minimum(cases[sets], sizes - cases[sets]) + 1)
    worst = int(np.argmax(cells))
    require_memory(
        32.0 * cells[worst],
        f"A matched set of {sizes[worst]:,} rows with {cases[sets[worst]]:,.0f} cases",
        'With sets this large, family="binomial" with C(set) in the formula gives the same answer.',
    )
    odds = np.zeros(len(eta))
    _shift(starts, cases, sets, eta, odds)
    return odds, int(cells[worst])


@kernel
def _subtract_largest(
    starts: Array, y: Array, eta: Array, cases: Array, loglik: Array, out: Array
) -> None:
    for s in range(len(cases)):
        largest, count, total = -math.inf, 0.0, 0.0
        for i in range(starts[s], starts[s + 1]):
            largest = max(largest, eta[i])
            count += y[i]
            total += y[i] * eta[i]
        for i in range(starts[s], starts[s + 1]):
            out[i] = eta[i] - largest
        cases[s], loglik[starts[s]] = count, total - largest


@kernel
def _normalise(starts: Array, weights: Array, loglik: Array) -> None:
    for s in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[s], starts[s + 1]):
            total += weights[i]
        for i in range(starts[s], starts[s + 1]):
            weights[i] /= total
        loglik[starts[s]] -= math.log(total)


@kernel
def _add_softmax(
    starts: Array, cases: Array, p: Array, left: Array, right: Array, third: bool, out: Array
) -> None:
    for s in range(len(cases)):
        if cases[s] != 1:
            continue
        a = b = product = 0.0
        for i in range(starts[s], starts[s + 1]):
            a += p[i] * left[i]
            b += p[i] * right[i]
            product += p[i] * left[i] * right[i]
        for i in range(starts[s], starts[s + 1]):
            if third:
                out[i] += p[i] * ((left[i] - a) * (right[i] - b) - product + a * b)
            else:
                out[i] += p[i] * (left[i] - a)


@inline
def _expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@inline
def _rarer(starts: Array, cases: Array, s: int) -> tuple[int, int, int, float]:
    """A set's first row, size, and count of the rarer outcome, with -1 if that is the controls."""
    size, count = starts[s + 1] - starts[s], int(cases[s])
    return starts[s], size, min(count, size - count), 1.0 if 2 * count <= size else -1.0


@kernel
def _shift(starts: Array, cases: Array, sets: Array, eta: Array, odds: Array) -> None:
    for s in sets:
        first, size, count, sign = _rarer(starts, cases, s)
        low, high = math.inf, -math.inf
        for i in range(first, first + size):
            low, high = min(low, -sign * eta[i] - 50.0), max(high, -sign * eta[i] + 50.0)
        shift = 0.5 * (low + high)
        for _ in range(200):  # Newton's method inside a bracket
            excess, slope = -float(count), 1e-300
            for i in range(first, first + size):
                odds[i] = sign * eta[i] + shift
                p = _expit(odds[i])
                excess += p
                slope += p * (1.0 - p)
            if not abs(excess) > 0.25:
                break
            low, high = (low, shift) if excess > 0 else (shift, high)
            shift -= excess / slope
            shift = shift if low < shift < high else 0.5 * (low + high)


@inline
def _add_row(source: Array, target: Array, odds: float, left: float, right: float) -> None:
    """The distribution of the total, (component, count), after one more row."""
    p, q = _expit(odds), _expit(-odds)
    for a in range(len(source)):
        for k in range(source.shape[1]):
            target[a, k] = q * source[a, k]
        for b in range(a + 1):
            if a & b == b:
                weight = p * (left if b & 1 else 1.0) * (right if b & 2 else 1.0)
                for k in range(1, source.shape[1]):
                    target[a, k] += weight * source[a ^ b, k - 1]


@kernel
def _recurse(
    starts: Array,
    cases: Array,
    sets: Array,
    odds: Array,
    left: Array,
    right: Array,
    width: int,
    work: Array,
    out: Array,
    loglik: Array,
) -> None:
    """With width 1, `left` is y, and the mean and log-likelihood are set; else add a cumulant."""
    joint = np.zeros(4)
    for s in sets:
        first, size, count, sign = _rarer(starts, cases, s)
        before = work[: (size + 1) * width * (count + 1)].reshape(size + 1, width, count + 1)
        before[0] = 0.0
        before[0, 0, 0] = 1.0
        for j in range(size):
            i = first + j
            _add_row(before[j], before[j + 1], odds[i], sign * left[i], sign * right[i])
        total = before[size, :, count].copy()
        # The table's rows are reused, from the last down, for the totals after each row.
        before[size] = 0.0
        before[size, 0, 0] = 1.0
        set_loglik = -math.log(total[0])
        for j in range(size - 1, -1, -1):
            i, after = first + j, before[j + 1]
            a, b = sign * left[i], sign * right[i]
            for c in range(width):
                joint[c] = 0.0
                for d in range(c + 1):
                    if c & d == d:
                        for k in range(count):
                            joint[c] += before[j, d, k] * after[c ^ d, count - 1 - k]
            scale = _expit(odds[i]) / total[0]
            p = scale * joint[0]
            if width == 1:
                out[i] = p if sign > 0 else 1.0 - p
                signed = odds[i] * sign * (2.0 * left[i] - 1.0)
                set_loglik += min(signed, 0.0) - math.log1p(math.exp(-abs(signed)))
            else:
                by_left = scale * (joint[1] + a * joint[0]) - p * total[1] / total[0]
                if width == 2:
                    out[i] += sign * by_left
                else:
                    by_right = scale * (joint[2] + b * joint[0]) - p * total[2] / total[0]
                    both = scale * (joint[3] + a * joint[2] + b * joint[1] + a * b * joint[0])
                    both -= (p * total[3] + by_left * total[2] + by_right * total[1]) / total[0]
                    out[i] += sign * both
            _add_row(after, before[j], odds[i], a, b)
        if width == 1:
            loglik[first] = set_loglik


@kernel
def _draw(starts: Array, cases: Array, odds: Array, uniform: Array, work: Array, y: Array) -> None:
    for s in range(len(cases)):
        first, size, count, sign = _rarer(starts, cases, s)
        before = work[: (size + 1) * (count + 1)].reshape(size + 1, 1, count + 1)
        before[0] = 0.0
        before[0, 0, 0] = 1.0
        for j in range(size):
            _add_row(before[j], before[j + 1], odds[first + j], 0.0, 0.0)
        for j in range(size - 1, -1, -1):
            without = _expit(-odds[first + j]) * before[j, 0, count] / before[j + 1, 0, count]
            chosen = count > 0 and uniform[first + j] >= without
            count -= chosen
            y[first + j] = chosen == (sign > 0)
