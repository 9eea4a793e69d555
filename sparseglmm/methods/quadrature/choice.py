"""Searches with more and more nodes, until each level has as many as it needs."""

import math
from functools import partial

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.optimise import Optimum
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.methods.quadrature.counts import (
    LADDER,
    MAX_POINTS,
    Chosen,
    describe,
    n_points,
    next_count,
)
from sparseglmm.methods.quadrature.likelihood import Anchor, Rule
from sparseglmm.methods.quadrature.objective import QuadratureObjective, count_rows, usable_inverse

#: More nodes must move the estimates by less than this many standard errors.
_STILL = 0.01
#: The Newton decrement that ends a search whose only use is to start the next.
_COARSE_DECREMENT = 0.1
#: Counts that were confirmed at one point hold within this share of a step limit around it.
_NEAR = 0.02
#: The rungs that a count may climb before the estimates, which may be far off, are found again.
_MOST_RUNGS = 3
#: From this many rows, nodes cost enough to be spared.
_MANY_ROWS = 16_000
#: Halfway to the next rung is tried if a count misses by less than this factor. It is compared
#: with a closer count than usual, so it gets only a share of the tolerance.
_NEAR_MISS, _HALFWAY_SHARE = 30.0, 0.5


class Search:
    """Searches with different counts, each from the end of the last."""

    def __init__(self, problem: Problem, start: Start, settings: Settings, adaptive: bool) -> None:
        self._problem, self._start, self._adaptive = problem, start, adaptive
        self._max_iterations, self._used = settings.max_iterations, 0
        self._is_sparing = adaptive and problem.sum(count_rows) >= _MANY_ROWS
        self._x: Array | None = None
        self._inverse: Array | None = None
        #: The objectives that have been evaluated at x, by their counts and those of their anchor.
        self._tried: dict[tuple[tuple[int, ...], ...], QuadratureObjective] = {}

    def _objective(
        self, counts: tuple[int, ...], shifted_by: tuple[int, ...] | None = None
    ) -> QuadratureObjective:
        shifted_by = shifted_by or counts
        if (counts, shifted_by) not in self._tried:
            rule = Rule(
                counts, self._adaptive, None if self._x is None else Anchor(self._x, shifted_by)
            )
            self._tried[counts, shifted_by] = QuadratureObjective(self._problem, self._start, rule)
        return self._tried[counts, shifted_by]

    def run(self, counts: tuple[int, ...]) -> Optimum:
        """Find the maximum and its Hessian."""
        self.objective = self._objective(counts)
        return self._maximise(measure=True)

    def run_coarse(self, counts: tuple[int, ...]) -> Optimum:
        """Come near the maximum."""
        self.objective = self._objective(counts)
        if self._is_sparing:
            self.objective.rough_decrement, self.objective.max_rounds = _COARSE_DECREMENT, 1
        return self._maximise(measure=False)

    def _maximise(self, *, measure: bool) -> Optimum:
        optimum = self.objective.maximise(
            self._max_iterations, self._x, self._inverse, measure=measure
        )
        self._used += optimum.n_iterations
        self._x, self._inverse, self._tried = optimum.x, usable_inverse(optimum), {}
        return optimum._replace(n_iterations=self._used)

    def choose_counts(self, groups: list[list[int]]) -> tuple[Optimum, list[str]]:
        """Give each group of terms, innermost first, the first count that the next leaves alone."""
        counts = Chosen([LADDER[0]] * len(self._problem.level_counts))
        if self._adaptive and len(groups) > 1:  # the innermost levels are the least normal
            counts = self._raised(counts, groups[0]) or counts
        optimum, is_measured = self.run_coarse(counts), False
        may_restart = not self._adaptive
        while True:
            if "max_iterations" in (optimum.failure or "") or np.isnan(optimum.covariance).any():
                return optimum, []  # more nodes would not mend this
            at, (needed, is_enough) = optimum.x, self._needed(optimum, counts, groups)
            if needed == counts and is_measured:
                if is_enough or not may_restart:
                    break
                # A few fixed nodes can lead to a false maximum at a huge variance.
                self._x, self._inverse, self._tried, may_restart = None, None, {}, False
                optimum = self.run(counts)
                continue
            is_measured, counts = is_enough or needed == counts, needed
            optimum = self.run(counts) if is_measured else self.run_coarse(counts)
            is_near = (np.abs(optimum.x - at) < _NEAR * self.objective.step_limits(at)).all()
            if is_enough and is_near and optimum.failure is None:
                break
        if is_enough:
            order = ", from the innermost grouping outwards" * (len(set(counts)) > 1)
            return optimum, [
                f"{describe(counts, groups)} were chosen{order}: more would move no estimate by "
                f"{_STILL} standard errors."
            ]
        if optimum.failure is None:
            advice = "give nodes= to accept a count" if self._adaptive else 'use method="agq"'
            failure = f"the estimates still moved on reaching {describe(counts, groups)}; {advice}"
            optimum = optimum._replace(failure=failure)
        return optimum, []

    def _needed(
        self, optimum: Optimum, counts: Chosen, groups: list[list[int]]
    ) -> tuple[Chosen, bool]:
        """The counts after raising those that are too low here, and whether they now suffice."""
        is_enough = True
        for position, group in enumerate(groups):
            # A tier's error hardly depends on the nodes of those outside it.
            outer = [term for above in groups[position + 1 :] for term in above] * self._is_sparing
            gap_between = partial(self._gap, optimum, counts, group, outer)
            for _ in range(_MOST_RUNGS if self._adaptive else 1):
                count = counts[group[0]]
                if (more := self._raised(counts, group)) is None:
                    # No larger grid is allowed, so the next smaller one is the only witness.
                    fewer = max((k for k in LADDER if k < count), default=1)
                    is_enough &= gap_between(fewer, count) < 1
                    break
                if (gap := gap_between(count, more[group[0]])) < 1:
                    break
                halfway = (count + more[group[0]]) // 2
                is_near_miss = self._is_sparing and gap < _NEAR_MISS
                if is_near_miss and gap_between(halfway, more[group[0]]) < _HALFWAY_SHARE:
                    counts = _with_count(counts, group, halfway)
                    break
                counts = more
            else:
                return counts, False
        return counts, is_enough

    def _gap(
        self, optimum: Optimum, counts: Chosen, group: list[int], outer: list[int], *pair: int
    ) -> float:
        """How far two counts for a group disagree, in tolerances, with one node for `outer`."""
        trials = [_with_count(counts, group, count) for count in pair]
        first, second = (
            self._objective(_with_count(trial, outer, 1), counts if outer else trial).evaluate(
                optimum.x, 1e-8
            )
            for trial in trials
        )
        if first is None or second is None:
            return math.inf
        change = second.gradient - first.gradient
        distance = math.sqrt(abs(change @ optimum.covariance @ change))
        # Likelihood-ratio tests need the log-likelihood to a fixed precision, however large it is.
        allowed = min(max(1e-6 * abs(first.value), 1e-3), 0.02) + first.noise + second.noise
        return max(distance / _STILL, abs(second.value - first.value) / allowed)

    def _raised(self, counts: Chosen, group: list[int]) -> Chosen | None:
        count = counts[group[0]]
        # From halfway between two rungs, the next is too close to be a witness.
        more = next_count(count) if count in LADDER else next_count(next_count(count))
        raised = _with_count(counts, group, more)
        fits = n_points(raised, self._problem.layout) <= MAX_POINTS
        return raised if more > count and fits else None


def _with_count(counts: Chosen, terms: list[int], count: int) -> Chosen:
    return Chosen(count if term in terms else old for term, old in enumerate(counts))
