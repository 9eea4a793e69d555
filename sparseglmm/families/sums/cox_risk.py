"""Sums over the risk sets of a partial likelihood, in time and memory linear in the rows.

Rows are sorted by stratum and falling time, censored rows first, so a risk set is a run from the
start of its stratum, less the rows that have *left* it because they start at or after its time. A
*segment* is the rows that join the risk set at one event time: censored ones, then the tied events.
With r = exp(eta), let S be the sum of r over the risk set and E the sum over the tied events. Each
event has the denominator S - g E, where g is 0 for Breslow's ties and rises from 0 to 1 - 1 / d
over Efron's d events.

A row that leaves can have a risk far above that of the rows that remain, so running sums carry
their rounding errors in a second number.
"""

import math

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array

#: How far the squared denominators may fall within one run of `_half_products`.
_RANGE = 1e4


class RiskSets:
    """The order of some rows, and their segments. None of it depends on eta."""

    def __init__(
        self, strata: Array | None, time: Array, event: Array, start: Array | None = None
    ) -> None:
        strata = np.zeros(len(time), np.int32) if strata is None else strata
        self.order = _risk_order(strata, time, event)
        self.is_sorted = bool((np.diff(self.order) == 1).all())
        time, event, strata = self.sort(time), self.sort(event) > 0, self.sort(strata)
        opens = np.append(True, strata[1:] != strata[:-1])
        starts = np.flatnonzero(opens | np.append(True, event[:-1] & (time[1:] != time[:-1])))
        #: The first row of each stratum, then n.
        self.stratum_starts = np.append(np.flatnonzero(opens), len(time))
        stops = np.append(starts[1:], len(time))
        first_events = stops - np.add.reduceat(event.astype(np.int64), starts)
        #: For each segment: its first row, first event and end, and whether it opens a stratum.
        self.segments = np.column_stack([starts, first_events, stops, opens[starts]])
        #: Each row that leaves and the last row of the segment where it does, in that order. A
        #: closing pair of -1 ends a search in either direction.
        self.exits = np.full((1, 2), -1)
        if start is not None:
            last = stops - 1  # complex numbers sort by their real part first
            at = np.searchsorted(strata[last] - 1j * time[last], strata - 1j * self.sort(start))
            rows = np.flatnonzero(np.append(strata[last], -1)[at] == strata)
            rows = rows[np.argsort(at[rows], kind="stable")]
            self.exits = np.vstack([np.column_stack([rows, last[at[rows]]]), self.exits])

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


def _risk_order(strata: Array, time: Array, event: Array) -> Array:
    same_stratum, same_time = strata[1:] == strata[:-1], time[1:] == time[:-1]
    follows = np.where(same_time, event[1:] >= event[:-1], time[1:] < time[:-1])
    if np.where(same_stratum, follows, strata[1:] > strata[:-1]).all():
        return np.arange(len(time))
    return np.lexsort((event, -time, strata))


class RiskSums:
    """The sums at one eta, for sorted rows that each stand for `counts` identical ones.

    The information is B = diag(expected) - sum over events of p p', where p holds each row's share
    of the event's denominator. Unless the counts `are_copies`, Efron's ties count the rows.
    """

    def __init__(
        self,
        sets: RiskSets,
        eta: Array,
        counts: Array | None,
        is_efron: bool,
        are_copies: bool = True,
    ) -> None:
        self._sets, starts = sets, sets.stratum_starts
        #: The largest eta of each row's stratum, which is taken off to avoid overflow.
        self.shift = np.repeat(np.maximum.reduceat(eta, starts[:-1]), np.diff(starts))
        self._relative = eta - self.shift
        np.exp(self._relative, out=self._relative)
        self._risk = self._relative if counts is None else counts * self._relative
        #: For each event row, the mean log denominator of its tie; zero for the others.
        self.log_denominators = np.zeros(len(eta))
        #: At the last row of each segment: the rise of the baseline hazard, and the sum over its
        #: events of 1 over the squared denominator.
        self.jumps, self._squares = np.zeros(len(eta)), np.zeros(len(eta))
        self._exposure, ties = np.empty(len(eta)), np.empty((len(sets.segments), 5))
        _at_risk(starts, sets.exits, self._risk, None, None, self._exposure)
        outputs = self.log_denominators, self.jumps, self._squares, ties
        n_ties = _denominators(
            sets.segments, self._exposure, self._risk, counts, is_efron, are_copies, *outputs
        )
        self._ties = ties[:n_ties].copy()
        _accrue(starts, sets.exits, self.jumps, self._exposure)
        _spare_ties(self._ties, self._exposure)
        #: The expected events of all the copies of each row.
        self.expected = self._risk * self._exposure

    @property
    def hazard(self) -> Array:
        """The hazard that each row accrues while it is at risk."""
        return self._relative * self._exposure

    @property
    def baseline(self) -> Array:
        """The baseline hazard, on the scale of `shift`, that has accrued by each row's time."""
        out = np.empty(len(self.jumps))
        _accrue(self._sets.stratum_starts, self._sets.exits[-1:], self.jumps, out)
        return out

    def times(self, vectors: Array) -> Array:
        """B applied to each row of a (k, n) array."""
        out, starts, exits = np.empty(vectors.shape), self._sets.stratum_starts, self._sets.exits
        for k, vector in enumerate(np.ascontiguousarray(vectors)):
            target: Array = out[k]
            _at_risk(starts, exits, self._risk, vector, self._squares, target)
            own = np.empty(len(self._ties))
            _tied_terms(self._ties, self._risk, vector, self._squares, target, own)
            _accrue(starts, exits, target, target)
            _finish_times(self._ties, own, self._risk, self.expected, vector, target)
        return out

    def half_products(self, columns: Array, values: Array, sizes: Array) -> Array:
        """For each stratum a square T, with T + T' the sum over its events of Z' p p' Z.

        Z is given by the `columns` and `values` of its slots, with the columns of a stratum
        numbered from 0 to its size. A stratum of size 0 is skipped. The squares come flattened.
        """
        sets, out = self._sets, np.zeros(int(sizes @ sizes))
        totals, restarts = np.zeros(len(sets.segments) + 1), sets.segments[:, 3] > 0
        _runs(sets.segments, self._squares, len(sets.exits) > 1, totals, restarts)
        places = sets.segments, sets.exits, self._ties, totals, restarts
        work = np.empty((3, sizes.max(initial=0)))
        _half_products(*places, columns, values * self._risk, sizes, work, out)
        return out


@inline
def _add(high: float, low: float, term: float) -> tuple[float, float]:
    """Knuth's error-free sum; `low` collects what `high` loses."""
    total = high + term
    taken = total - high
    return total, low + ((high - (total - taken)) + (term - taken))


@kernel
def _at_risk(
    starts: Array, exits: Array, risk: Array, values: Array | None, scale: Array | None, out: Array
) -> None:
    """The sum of risk * values over the risk set as it stands after each row, times `scale`."""
    j = 0
    for stratum in range(len(starts) - 1):
        high = low = 0.0
        first, end = starts[stratum], starts[stratum + 1]
        while first < end:
            stop = exits[j, 1] + 1 if first <= exits[j, 1] < end else end
            for i in range(np.uint64(first), np.uint64(stop)):
                high, low = _add(high, low, risk[i] if values is None else risk[i] * values[i])
                out[i] = high + low if scale is None else (high + low) * scale[i]
            while exits[j, 1] == stop - 1:
                row, j = exits[j, 0], j + 1
                term = risk[row] if values is None else risk[row] * values[row]
                high, low = _add(high, low, -term)
            out[stop - 1] = high + low if scale is None else (high + low) * scale[stop - 1]
            first = stop


def _accrue(starts: Array, exits: Array, jumps: Array, out: Array) -> None:
    """For each row, the sum of the jumps at which it is at risk. `out` may be `jumps`."""
    if len(exits) == 1:
        _sum_earlier(starts, jumps, out)
    else:
        _sum_since_start(starts, exits, jumps, np.zeros((len(out), 2)), out)


@kernel
def _sum_earlier(starts: Array, jumps: Array, out: Array) -> None:
    for stratum in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[stratum + 1] - 1, starts[stratum] - 1, -1):
            total += jumps[np.uint64(i)]
            out[np.uint64(i)] = total


@kernel
def _sum_since_start(starts: Array, exits: Array, jumps: Array, missed: Array, out: Array) -> None:
    j = len(exits) - 2
    for stratum in range(len(starts) - 2, -1, -1):
        high = low = 0.0
        for i in range(starts[stratum + 1] - 1, starts[stratum] - 1, -1):
            high, low = _add(high, low, jumps[i])
            while exits[j, 1] == i:
                missed[exits[j, 0], 0], missed[exits[j, 0], 1] = high, low
                j -= 1
            out[i] = (high - missed[i, 0]) + (low - missed[i, 1])


@kernel
def _denominators(
    segments: Array,
    totals: Array,
    risk: Array,
    counts: Array | None,
    is_efron: bool,
    are_copies: bool,
    log_denominators: Array,
    jumps: Array,
    squares: Array,
    ties: Array,
) -> int:
    """Return the number of Efron's ties. Each gets a row of `ties`.

    That holds its first row and its end, and the sums over its events of g over the denominator,
    and of g and g^2 over the squared denominator.
    """
    n_ties = 0
    for k in range(len(segments)):
        first, stop = segments[k, 1], segments[k, 2]
        tied, n_tied, n_rows = 0.0, 0.0, 0
        for i in range(first, stop):
            tied += risk[i]
            n_tied += 1.0 if counts is None else counts[i]
            n_rows += 1 if counts is None else int(counts[i] != 0)
        n_steps = int(n_tied + 0.5) if are_copies else n_rows
        n_steps = n_steps if is_efron else min(n_rows, 1)
        logs = jump = spared = c0 = c1 = c2 = 0.0
        for step in range(n_steps):
            gone, events = step / n_steps, n_tied / n_steps
            reciprocal = 1.0 / (totals[stop - 1] - gone * tied)
            logs -= math.log(reciprocal) / n_steps
            jump += events * reciprocal
            spared += events * reciprocal * gone
            square = events * reciprocal * reciprocal
            c0, c1, c2 = c0 + square, c1 + square * gone, c2 + square * gone * gone
        jumps[stop - 1], squares[stop - 1] = jump, c0
        for i in range(first, stop):
            log_denominators[i] = logs
        if n_steps > 1:
            ties[n_ties, 0], ties[n_ties, 1] = first, stop
            ties[n_ties, 2], ties[n_ties, 3], ties[n_ties, 4] = spared, c1, c2
            n_ties += 1
    return n_ties


@kernel
def _spare_ties(ties: Array, exposure: Array) -> None:
    for k in range(len(ties)):
        for i in range(int(ties[k, 0]), int(ties[k, 1])):
            exposure[i] -= ties[k, 2]


@kernel
def _tied_terms(
    ties: Array, risk: Array, vector: Array, squares: Array, jumps: Array, own: Array
) -> None:
    """Take the tied events' part off the jumps of `times`; `own` gets what they are spared."""
    for k in range(len(ties)):
        last, tied = int(ties[k, 1]) - 1, 0.0
        for i in range(int(ties[k, 0]), last + 1):
            tied += risk[i] * vector[i]
        own[k] = ties[k, 3] / squares[last] * jumps[last] - ties[k, 4] * tied
        jumps[last] -= ties[k, 3] * tied


@kernel
def _finish_times(
    ties: Array, own: Array, risk: Array, expected: Array, vector: Array, out: Array
) -> None:
    for k in range(len(ties)):
        for i in range(int(ties[k, 0]), int(ties[k, 1])):
            out[i] -= own[k]
    for i in range(len(out)):
        out[i] = expected[i] * vector[i] - risk[i] * out[i]


@kernel
def _runs(segments: Array, squares: Array, has_exits: bool, totals: Array, restarts: Array) -> None:
    """For each segment, the sum of `squares` from it to the end of its run; and which start one.

    A row that leaves cancels its products with the later terms of its run, so a run ends before
    those become too large beside its own.
    """
    least = math.inf
    for k in range(len(segments) if has_exits else 0):
        square = squares[segments[k, 2] - 1]
        restarts[k] |= square > _RANGE * least
        least = math.inf if restarts[k] else least
        least = min(least, square) if square > 0 else least
    later = 0.0
    for k in range(len(segments) - 1, -1, -1):
        totals[k] = later + squares[segments[k, 2] - 1]
        later = 0.0 if restarts[k] else totals[k]


@inline
def _add_products(
    columns: Array, weighted: Array, row: int, factor: float, other: Array, out: Array
) -> None:
    for slot in range(len(columns)):
        target, a = out[columns[slot, row] * len(other) :], factor * weighted[slot, row]
        for j in range(len(other)):
            target[j] += a * other[j]


@inline
def _add_row(
    columns: Array, weighted: Array, row: int, factor: float, high: Array, low: Array
) -> None:
    for slot in range(len(columns)):
        j = columns[slot, row]
        total, error = _add(high[j], low[j], factor * weighted[slot, row])
        high[j], low[j] = _add(total, 0.0, error)


@kernel
def _half_products(
    segments: Array,
    exits: Array,
    ties: Array,
    totals: Array,
    restarts: Array,
    columns: Array,
    weighted: Array,
    sizes: Array,
    work: Array,
    out: Array,
) -> None:
    """Each change in s = Z' r over the risk set changes s s' for the rest of its run."""
    stratum, size, next_exit, next_tie = -1, 0, 0, 0
    sums, low, mixed = work[0], work[1], work[2]
    for k in range(len(segments)):
        start, stop, total = segments[k, 0], segments[k, 2], totals[k]
        if segments[k, 3]:
            stratum, out = stratum + 1, out[size * size :]
            size = sizes[stratum]
            sums = work[0, :size]
            for j in range(size):
                sums[j] = low[j] = 0.0
        first_exit = next_exit
        while exits[next_exit, 1] == stop - 1:
            next_exit += 1
        is_tied = next_tie < len(ties) and ties[next_tie, 1] == stop
        next_tie += is_tied
        if size == 0:
            continue
        is_restart = restarts[k] and not segments[k, 3]
        for i in range(start, stop + next_exit - first_exit):
            row, sign = (i, 1.0) if i < stop else (exits[first_exit + i - stop, 0], -1.0)
            # Half of the row is added first, so that it meets itself half a time.
            _add_row(columns, weighted, row, 0.5 * sign, sums, low)
            if not is_restart:
                _add_products(columns, weighted, row, sign * total, sums, out)
            _add_row(columns, weighted, row, 0.5 * sign, sums, low)
        for a in range(size if is_restart else 0):
            for b in range(size):
                out[a * size + b] += 0.5 * total * sums[a] * sums[b]
        if is_tied:
            for j in range(size):
                mixed[j] = -ties[next_tie - 1, 3] * sums[j]
            for i in range(segments[k, 1], stop):
                for slot in range(len(columns)):
                    mixed[columns[slot, i]] += 0.5 * ties[next_tie - 1, 4] * weighted[slot, i]
            for i in range(segments[k, 1], stop):
                _add_products(columns, weighted, i, 1.0, mixed[:size], out)
