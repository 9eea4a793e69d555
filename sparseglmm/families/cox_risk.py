"""Sums over the risk sets of a partial likelihood, in time and memory linear in the rows.

Rows are sorted by stratum and falling time, censored rows first, so a risk set is a run from the
start of its stratum. A *segment* is the rows that join the risk set at one event time: censored
ones, then the tied events. With r = exp(eta), let S be the sum of r over the run before those
events and E the sum over them. Each event has the denominator S + f E, where f is 1 for Breslow's
ties and falls from 1 to 1 / d over Efron's d events.
"""

import math
from functools import cached_property

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array


class RiskSets:
    """The order of some rows, and their segments. None of it depends on eta."""

    def __init__(self, time: Array, event: Array, strata: Array | None) -> None:
        strata = np.zeros(len(time), np.int32) if strata is None else strata
        self.order = np.lexsort((event, -time, strata))
        self.is_sorted = bool((np.diff(self.order) == 1).all())
        time, event, strata = time[self.order], event[self.order] > 0, strata[self.order]
        opens = np.append(True, strata[1:] != strata[:-1])
        starts = np.flatnonzero(opens | np.append(True, event[:-1] & (time[1:] != time[:-1])))
        #: The first row of each stratum, then n.
        self.stratum_starts = np.append(np.flatnonzero(opens), len(time))
        stops = np.append(starts[1:], len(time))
        first_events = stops - np.add.reduceat(event.astype(np.int64), starts)
        #: For each segment: its first row, first event and end, and whether it opens a stratum.
        self.segments = np.column_stack([starts, first_events, stops, opens[starts]])

    def sort(self, values: Array) -> Array:
        """Values (last axis n) in the order of the risk sets."""
        return values if self.is_sorted else values.take(self.order, axis=-1)

    def unsort(self, values: Array) -> Array:
        """The reverse of `sort`."""
        if self.is_sorted:
            return values
        out = np.empty_like(values)
        out[..., self.order] = values
        return out


class RiskSums:
    """The sums at one eta, for sorted rows that each stand for `counts` identical ones.

    The information is B = diag(expected) - sum over events of p p', where p holds each row's share
    of the event's denominator.
    """

    def __init__(self, sets: RiskSets, eta: Array, counts: Array | None, is_efron: bool) -> None:
        self._segments = sets.segments
        self._starts = starts = sets.stratum_starts
        #: The largest eta of each row's stratum, which is taken off to avoid overflow.
        self.shift = np.repeat(np.maximum.reduceat(eta, starts[:-1]), np.diff(starts))
        counts = np.ones(len(eta)) if counts is None else counts
        relative = np.exp(eta - self.shift)
        self._risk = counts * relative
        self._squares = np.empty((len(sets.segments), 3))
        #: For each event row, the mean log denominator of its tie; zero for the others.
        self.log_denominators = np.zeros(len(eta))
        #: The baseline hazard that has accrued by each row's time, and what a row itself bears.
        self.baseline, exposure, self._joint = np.empty((3, len(eta)))
        outputs = self._squares, self._joint, self.log_denominators, self.baseline, exposure
        _hazards(self._segments, self._risk, counts, is_efron, *outputs)
        #: The cumulative hazard of each row, and the expected events of all its copies.
        self.hazard, self.expected = relative * exposure, self._risk * exposure

    def times(self, vectors: Array) -> Array:
        """B applied to each row of a (k, n) array."""
        out = np.empty(vectors.shape)
        for vector, target in zip(np.ascontiguousarray(vectors), out):
            _times(self._starts, self._risk, self._joint, self.expected, vector, target)
            _add_ties(*self._ties, self._risk, vector, target)
        return out

    @cached_property
    def _ties(self) -> tuple[Array, Array]:
        excess = self._squares[:, 1] - self._squares[:, 2]
        return self._segments[excess > 0], excess[excess > 0]

    def half_products(self, columns: Array, values: Array, sizes: Array) -> Array:
        """For each stratum a square T, with T + T' the sum over its events of Z' p p' Z.

        Z is given by the `columns` and `values` of its slots, with the columns of a stratum
        numbered from 0 to its size. A stratum of size 0 is skipped. The squares come flattened.
        """
        out, work = np.zeros(int(sizes @ sizes)), np.empty((2, sizes.max()))
        weighted = values * self._risk
        _half_products(self._segments, self._squares, columns, weighted, sizes, *work, out)
        return out


@kernel
def _hazards(
    segments: Array,
    risk: Array,
    counts: Array,
    is_efron: bool,
    squares: Array,
    joint: Array,
    log_denominators: Array,
    baseline: Array,
    exposure: Array,
) -> None:
    """`squares` gets the sums of 1, f and f^2 over squared denominators.

    Each includes the sum of 1 over the earlier events of the stratum. `joint` gets the first of
    them for a censored row and the second for an event.
    """
    before = 0.0
    for k in range(len(segments)):
        start, first, stop = segments[k, 0], segments[k, 1], segments[k, 2]
        if segments[k, 3]:
            before = 0.0
        for i in range(start, first):
            before += risk[i]
        tied = n_tied = 0.0
        for i in range(first, stop):
            tied += risk[i]
            n_tied += counts[i]
        n_steps = int(n_tied + 0.5) if is_efron else int(n_tied > 0)
        logs = jump = tied_jump = c0 = c1 = c2 = 0.0
        for step in range(n_steps):
            share, events = 1.0 - step / n_steps, n_tied / n_steps
            reciprocal = 1.0 / (before + share * tied)
            logs -= math.log(reciprocal) / n_steps
            jump += events * reciprocal
            tied_jump += events * reciprocal * share
            square = events * reciprocal * reciprocal
            c0, c1, c2 = c0 + square, c1 + square * share, c2 + square * share * share
        squares[k, 0], squares[k, 1], squares[k, 2] = c0, c1, c2
        for i in range(start, stop):
            baseline[i], exposure[i] = jump, jump if i < first else tied_jump
            log_denominators[i] = 0.0 if i < first else logs
        before += tied

    earlier = earlier_squares = 0.0
    for k in range(len(segments) - 1, -1, -1):
        for j in range(3):
            squares[k, j] += earlier_squares
        for i in range(segments[k, 0], segments[k, 2]):
            baseline[i] += earlier
            exposure[i] += earlier
            joint[i] = squares[k, int(i >= segments[k, 1])]
        earlier = 0.0 if segments[k, 3] else baseline[segments[k, 0]]
        earlier_squares = 0.0 if segments[k, 3] else squares[k, 0]


@kernel
def _times(
    starts: Array, risk: Array, joint: Array, expected: Array, vector: Array, out: Array
) -> None:
    """diag(expected) less the matrix with the entries r_i r_j joint[max(i, j)], in each stratum."""
    for stratum in range(len(starts) - 1):
        before = after = 0.0
        for i in range(starts[stratum], starts[stratum + 1]):
            before += risk[i] * vector[i]
            out[i] = joint[i] * before
        for i in range(starts[stratum + 1] - 1, starts[stratum] - 1, -1):
            out[i] = expected[i] * vector[i] - risk[i] * (out[i] + after)
            after += joint[i] * risk[i] * vector[i]


@kernel
def _add_ties(ties: Array, excess: Array, risk: Array, vector: Array, out: Array) -> None:
    """Under Efron's method tied events share less than `_times` gives them."""
    for k in range(len(ties)):
        tied = 0.0
        for i in range(ties[k, 1], ties[k, 2]):
            tied += risk[i] * vector[i]
        for i in range(ties[k, 1], ties[k, 2]):
            out[i] += risk[i] * excess[k] * tied


@kernel
def _half_products(
    segments: Array,
    squares: Array,
    columns: Array,
    weighted: Array,
    sizes: Array,
    before: Array,
    tied: Array,
    out: Array,
) -> None:
    stratum, offset, size = -1, 0, 0
    for k in range(len(segments)):
        start, first, stop = segments[k, 0], segments[k, 1], segments[k, 2]
        if segments[k, 3]:
            stratum, offset = stratum + 1, offset + size * size
            size = sizes[stratum]
            for j in range(size):
                before[j] = tied[j] = 0.0
        if size == 0:
            continue
        for i in range(start, stop):
            running = before if i < first else tied
            with_before, with_tied = squares[k, int(i >= first)], squares[k, 2]
            # Half of the row is added first, so that it meets itself half a time.
            for slot in range(len(columns)):
                running[columns[slot, i]] += 0.5 * weighted[slot, i]
            for slot in range(len(columns)):
                target = out[offset + columns[slot, i] * size :]
                a, b = weighted[slot, i] * with_before, weighted[slot, i] * with_tied
                for j in range(size):
                    target[j] += a * before[j] + b * tied[j]
            for slot in range(len(columns)):
                running[columns[slot, i]] += 0.5 * weighted[slot, i]
        for i in range(first, stop):
            for slot in range(len(columns)):
                before[columns[slot, i]] += weighted[slot, i]
                tied[columns[slot, i]] = 0.0
