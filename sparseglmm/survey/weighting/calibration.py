"""Weights that meet known totals, found by Newton's method on one multiplier for each total."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.design.expressions import Expression
from sparseglmm.errors import DataError
from sparseglmm.survey import sums
from sparseglmm.survey.parts import Parts
from sparseglmm.survey.sums import Matrix
from sparseglmm.survey.weighting.distances import Distance
from sparseglmm.survey.weighting.margins import (
    AGREEMENT,
    Margin,
    as_given,
    describe_total,
    margin_columns,
    population_size,
)
from sparseglmm.survey.weighting.steps import Step, WeightSets, batches, in_set

if TYPE_CHECKING:
    from sparseglmm.survey.sample import Reading, Sample

_TOLERANCE = 1e-10
_MOST_EVALUATIONS = 100


@dataclass(frozen=True, eq=False)
class Calibration(Step):
    """Each weight is multiplied by a function of its row's multipliers."""

    margins: Sequence[Margin]
    distance: Distance
    #: (sets, totals).
    multipliers: Array | None = None
    #: The totals that were met, and the size of each for judging a miss.
    met: tuple[Array, Array] | None = None

    fixes_totals = True

    @property
    def variables(self) -> list[Expression]:
        return [variable for margin in self.margins for variable in margin.variables]

    @property
    def description(self) -> str:
        verb = "raked to" if self.distance.method == "raking" else "calibrated to"
        if len(self.margins) == 1 and self.margins[0].levels is not None:
            verb = "poststratified by"
        return f"{verb} {', '.join(margin.name for margin in self.margins)}"

    def read(self, frame: pd.DataFrame, is_weighted: Array) -> Matrix:
        return margin_columns(self.margins, frame, is_weighted)

    def apply(self, read: Matrix, sets: WeightSets, rows: slice) -> Array:
        assert self.multipliers is not None
        columns = read if rows == slice(None) else read[rows]
        return sets.weights * self.distance.factors(columns @ self.multipliers[sets.which].T).T

    def check_totals(self, totals: Array) -> None:
        assert self.met is not None
        met, sizes = self.met
        if (misses := np.abs(totals - met) / sizes).max() > AGREEMENT:
            worst = int(misses.argmax())
            totals, met = as_given(self.margins, totals), as_given(self.margins, met)
            raise DataError(
                f"These are not the data that the weights were calibrated on: the total of "
                f"{describe_total(self.margins, worst)} is {totals[worst]:,.8g} and not "
                f"{met[worst]:,.8g}. Pass all rows, and choose some with by= or subset()."
            )

    def solved(self, reading: "Reading") -> "Calibration":
        targets = np.concatenate([margin.totals for margin in self.margins])
        size = len(targets)
        require_memory(48.0 * size**2, f"Calibration to {size:,} totals", "Merge levels.")
        with_columns = reading.samples.derive(_WithColumns, self)
        found: list[Array] = []
        for which in batches(reading, size**2):
            rows = with_columns.derive(_Rows, which)
            totals, absolute, grams = rows.sum(_Rows.moments)
            if not found:
                sizes = np.maximum(absolute[0], np.abs(targets))
                sizes[sizes == 0] = 1.0
            self._check_cells(which, absolute, targets)
            agreed = [self._agreed(k, gram, targets, sizes) for k, gram in zip(which, grams)]
            targets = targets if found else agreed[0]
            start = np.tile(found[0][0] if found else self._start(totals[0]), (len(which), 1))
            found.append(self._solve(rows, which, start, targets, sizes))
        return replace(self, multipliers=np.vstack(found), met=(targets, sizes))

    def _check_cells(self, which: Array, absolute: Array, targets: Array) -> None:
        if (is_empty := (absolute == 0) & (targets != 0)).any():
            row, position = np.argwhere(is_empty)[0]
            other = ', or make replicates that keep every PSU, such as "fay"' * bool(which[row])
            raise DataError(
                f"The cell {describe_total(self.margins, position)} has a population total, but "
                f"no sampled row with weight{in_set(which[row])}. Merge it with another{other}."
            )
        is_count = np.concatenate([[m.levels is not None] * len(m.totals) for m in self.margins])
        if (is_absent := is_count & (targets == 0) & absolute.any(axis=0)).any():
            raise DataError(
                f"The cell {describe_total(self.margins, int(is_absent.argmax()))} has sampled "
                "rows, but a population total of zero. Merge it with another, or drop its rows."
            )

    def _agreed(self, number: int, gram: Array, targets: Array, sizes: Array) -> Array:
        """The nearest totals that some weights can meet, if rounding explains the difference."""
        agreed = gram @ sums.solve_gram(gram, targets)
        gaps = np.abs(agreed - targets)
        slack = AGREEMENT * np.maximum(sizes, population_size(self.margins))
        if (gaps > slack).any():
            worst = int((gaps / slack).argmax())
            agreed, targets = as_given(self.margins, agreed), as_given(self.margins, targets)
            raise DataError(
                f"The margins disagree: with the cells that the sample has{in_set(number)}, the "
                f"other totals imply {agreed[worst]:,.8g} for "
                f"{describe_total(self.margins, worst)}, which is given as {targets[worst]:,.8g}. "
                "Correct the totals, or merge sparse levels."
            )
        return np.where(gaps > 1e-12 * sizes, agreed, targets)

    def _start(self, totals: Array) -> Array:
        """Raking starts from the poststratification to its first margin of counts."""
        start, first = np.zeros(len(totals)), 0
        for margin in self.margins:
            own = slice(first, first := first + len(margin.totals))
            if margin.levels is not None and self.distance == ("raking", -np.inf, np.inf):
                is_usable = totals[own] > 0
                start[own][is_usable] = np.log(margin.totals[is_usable] / totals[own][is_usable])
                break
        return start

    def _solve(
        self, rows: Parts, which: Array, start: Array, targets: Array, sizes: Array
    ) -> Array:
        """Damped Newton steps, with one pass over the rows for all sets that are not done."""
        best, steps = start.copy(), np.zeros(start.shape)
        values, misses = np.full(len(start), np.inf), np.full(len(start), np.inf)
        worst, active = np.zeros(len(start), int), np.arange(len(start))
        for _ in range(_MOST_EVALUATIONS):
            trials = best[active] + steps[active]
            sums_at = rows.sum(_Rows.evaluate, self.distance, active, trials)
            for k, trial, integral, totals, gram in zip(active, trials, *sums_at, strict=True):
                value, gaps = integral - trial @ targets, targets - totals
                shares = np.abs(gaps) / sizes
                is_better = value < values[k] or shares.max() < 0.5 * misses[k]
                if not (is_better and np.isfinite(gram).all()):
                    steps[k] /= 4
                    continue
                best[k], values[k], misses[k], worst[k] = (
                    trial,
                    value,
                    shares.max(),
                    shares.argmax(),
                )
                steps[k] = sums.solve_gram(gram, gaps)
            active = np.flatnonzero(misses > _TOLERANCE)
            is_moving = (best + steps != best).any(axis=1)
            if not len(active := active[is_moving[active]]):
                break
        if misses[k := int(misses.argmax())] > 1e-8:
            raise self._failure(int(which[k]), int(worst[k]))
        return best

    def _failure(self, number: int, position: int) -> DataError:
        _, lower, upper = self.distance
        what, advice = "positive weights", 'Merge sparse levels, or use method="linear".'
        if self.distance.is_bounded:
            what = f"weights within the bounds, {lower:g} to {upper:g} times the old ones,"
            advice = "Widen the bounds, or merge sparse levels."
        return DataError(
            f"No {what} meet the totals{in_set(number)}. The furthest off is that of "
            f"{describe_total(self.margins, position)}. {advice}"
        )


class _WithColumns:
    def __init__(self, sample: "Sample", step: Calibration) -> None:
        self.sample, self.columns = sample, step.read(sample.frame, sample.base != 0)


class _Rows:
    """A partition's columns, with some sets of the weights that are to be calibrated."""

    def __init__(self, part: _WithColumns, which: Array) -> None:
        self.columns, self.weights = part.columns, part.sample.weight_sets(which).weights

    def moments(self) -> tuple[Any, ...]:
        sizes = np.abs(self.weights)
        grams = np.array([sums.gram(self.columns, weights) for weights in sizes])
        return self.weights @ self.columns, sizes @ abs(self.columns), grams

    def evaluate(self, distance: Distance, active: Array, trials: Array) -> tuple[Array, ...]:
        found = []
        for k, trial in zip(active, trials, strict=True):
            weights, u = self.weights[k], self.columns @ trial
            factors = distance.factors(u)
            gram = sums.gram(self.columns, weights * distance.slopes(factors))
            totals = (weights * factors) @ self.columns
            found.append((weights @ distance.integrals(u, factors), totals, gram))
        return tuple(map(np.array, zip(*found)))
