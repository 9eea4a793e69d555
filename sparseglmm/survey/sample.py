"""A survey read against every row of the data: its weights, replicates and stages."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import Table, all_finite, clean, numbers, row_argument, row_error
from sparseglmm.design.spec import Source, describe_argument
from sparseglmm.errors import DataError, DataWarning, warn
from sparseglmm.survey import arguments, units
from sparseglmm.survey.layout import Census, Layout, take_census
from sparseglmm.survey.parts import Parts, partitions
from sparseglmm.survey.replicates import (
    check_complete,
    describe_replicates,
    given_spread,
    rank_df,
    replicate_columns,
)
from sparseglmm.survey.stages import Calibrated, LaterStage, Stages
from sparseglmm.survey.strata import Strata
from sparseglmm.survey.variance import Spread
from sparseglmm.survey.weighting.steps import Adjustments, Scheme, WeightSets

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey

ALL = slice(None)
#: Numbers in a block of replicate weights, which then stays in the cache.
_BLOCK = 1 << 18


class Sample:
    """One partition. Every array has a value for each row; a row outside the design weighs 0."""

    def __init__(self, layout: Layout, census: Census, adjusts: bool) -> None:
        self.survey, self.layout, self.frame = layout.survey, layout, layout.table.frame
        self.steps, self.scheme = self.survey.adjustments or Adjustments()
        self._needs_all_rows = adjusts or bool(self.steps)
        positions = census.labels.get_indexer(layout.strata.labels)
        #: The PSU of each row, and the position of each PSU's stratum in the census.
        self.psu, self.strata = layout.on_all_rows(layout.psu.codes), positions[layout.of_psu]
        self._fractions = census.fractions[positions]
        self.stage_weights = self._derived() if arguments.derives_weights(self.survey) else []
        self.base = self._base_weights()
        self.read = [step.read(self.frame, self.base != 0) for step in self.steps]
        #: The weights before each step, and last those after all.
        self.history = [self.base]
        for step, read in zip(self.steps, self.read, strict=True):
            sets = WeightSets(np.zeros(1, int), self.history[-1][None], 1.0)
            self.history.append(step.apply(read, sets, ALL)[0])
        self.weights = self.history[-1]

    @cached_property
    def later(self) -> list[LaterStage]:
        """The stages below the first."""
        return self.layout.later_stages(self._fractions)

    def _derived(self) -> list[tuple[Array, Array]]:
        first = (self.psu, self._fractions[self.layout.of_psu])
        found = []
        for codes, shares in [first, *((s.units, s.fractions[s.strata]) for s in self.later)]:
            if shares.min() > 0:
                found.append((codes, 1 / shares[codes]))
            else:
                warn(
                    "With no weights=, they are derived from fpc=, but that is zero or absent at "
                    "some stage. The stage is given weights of 1.",
                    DataWarning,
                )
        return found

    def _base_weights(self) -> Array:
        weights = self.layout.on_all_rows(np.ones(len(self.layout.table)))
        for _, level in self.stage_weights:
            weights *= level
        overall = arguments.overall_keys(self.survey)
        for key, value in arguments.weight_args(self.survey).items():
            column = row_argument(self.frame, value, key)
            table, level = Table.without_missing(self.frame, [column]), np.zeros(len(weights))
            what = describe_argument(key, column)
            if len(table):
                level[table.rows] = numbers(table.take(column), what, table.index)
            arguments.check_signs(self.survey, key, level, what, self.frame.index)
            weights *= level if key in overall else level != 0
        return weights

    @cached_property
    def is_wanted(self) -> Array:
        """Whether each row has a weight and lies in the subpopulation."""
        return arguments.in_subpopulation(self.survey, self.frame) & (self.weights != 0)

    @property
    def stages(self) -> Stages:
        """For linearisation."""
        found = []
        for step, read, before, after in zip(self.steps, self.read, self.history, self.history[1:]):
            if step.fixes_totals:
                # A weight near zero that is raised later must not come to rule the regression.
                size = np.maximum(np.abs(after), 0.1 * np.abs(self.weights))
                shrinkage = quotient(before, np.copysign(size, after))
                found.append(Calibrated(read, after, before, shrinkage))
        later = [stage for stage in self.later if stage.reached.any()]
        return Stages(self.psu, self.strata, later, found)

    @cached_property
    def _given(self) -> list[Array]:
        is_needed = self.base != 0 if self._needs_all_rows else self.is_wanted
        found = []
        for value in replicate_columns(self.survey.replicate_weights):
            column = clean(row_argument(self.frame, value, "replicate_weights"))
            what, index = describe_argument("replicate_weights", column), self.frame.index
            is_numeric = column.dtype.kind in "biuf"
            values = column.to_numpy(float) if is_numeric else numbers(column, what, index)
            if not all_finite(values):
                if (bad := ~np.isfinite(values) & is_needed).any():
                    raise row_error(f"{what} is missing or infinite", bad, values, index)
                values = np.where(is_needed, values, 0.0)
            found.append(values)
        return found

    @cached_property
    def scheme_positions(self) -> Array:
        """Where each row's PSU stands in the table of replicates that were made."""
        assert self.scheme is not None
        return self.scheme.positions(self.layout)[self.psu]

    def base_replicates(self, which: Array, rows: slice = ALL) -> Array:
        """The (sets, rows) weights before any step. Set 0 is the full sample."""
        base = self.base[rows]
        if self.scheme is not None:
            return self.scheme.factors[which].take(self.scheme_positions[rows], axis=1) * base
        found = np.stack([self._given[k - 1][rows] if k else base for k in which])
        return found if base.all() else found * (base != 0)

    def weight_sets(self, which: Array, rows: slice = ALL) -> WeightSets:
        """Some sets of weights after all steps."""
        weights = self.base_replicates(which, rows)
        sets = WeightSets(which, weights, quotient(weights, self.base[rows]))
        for step, read in zip(self.steps, self.read, strict=True):
            sets = sets._replace(weights=step.apply(read, sets, rows))
        return sets

    def _blocks(self, count: int) -> list[slice]:
        return row_chunks(len(self.frame), max(_BLOCK // count, 1024))

    def replicate_blocks(self, count: int) -> Iterable[tuple[slice, Array]]:
        """Some rows at a time, with the (replicates, rows) weights."""
        which = np.arange(1, count + 1)
        for rows in self._blocks(count):
            if self.steps:
                yield rows, self.weight_sets(which, rows).weights
            else:
                yield rows, self.base_replicates(which, rows)

    def ratio_sums(self, is_used: Array, count: int) -> tuple[Array, ...]:
        """Of the replicates' ratios in some rows: their products, their sums and the rows."""
        products, totals = np.zeros((count, count)), np.zeros(count)
        inverses = quotient(is_used, self.base)
        for rows in self._blocks(count):
            ratios = self.base_replicates(np.arange(1, count + 1), rows)
            ratios *= inverses[rows]
            products += ratios @ ratios.T
            totals += ratios.sum(axis=1)
        return products, totals, is_used.sum()

    def count_psus(self, is_used: Array, n_strata: int) -> Array:
        """How many PSUs of each stratum have some of these rows."""
        has_rows = np.bincount(self.psu, is_used, len(self.strata)) > 0
        return np.bincount(self.strata[has_rows], minlength=n_strata)

    def step_totals(self) -> list[Array]:
        """The totals that each calibration gives in this partition."""
        found = zip(self.steps, self.read, self.history[1:])
        return [weights @ read for step, read, weights in found if step.fixes_totals]


def quotient(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is."""
    return top * np.divide(1.0, bottom, np.zeros(bottom.shape), where=bottom != 0)


class Reading(NamedTuple):
    """A survey with the `Sample` of each partition."""

    survey: "Survey"
    samples: Parts
    census: Census

    @property
    def scheme(self) -> Scheme | None:
        """The replicates that were made from the design."""
        return (self.survey.adjustments or Adjustments()).scheme

    @property
    def spread(self) -> Spread | None:
        """None without replicates."""
        if self.survey.replicate_weights is not None:
            return given_spread(self.survey)
        return None if self.scheme is None else self.scheme.spread

    @property
    def n_replicates(self) -> int:
        """Zero without replicates."""
        return 0 if (spread := self.spread) is None else len(spread.multipliers)

    def strata(self, n_weighted: Array) -> Strata:
        """For an estimate that uses so many PSUs of each stratum."""
        (labels, n_sampled, fractions), survey = self.census, self.survey
        is_used = n_weighted > 0
        if any(step.fixes_totals for step in (survey.adjustments or Adjustments()).steps):
            is_used = np.ones(len(labels), bool)
        is_lonely = (n_sampled == 1) & (fractions < 1) & is_used
        if is_lonely.any() and survey.lonely == "error":
            raise units.lonely_error(labels[is_lonely], every=bool(is_lonely.all()))
        return Strata(n_sampled, fractions, survey.lonely, is_used)

    def describe(self, n_weighted: Array) -> tuple[float, str]:
        """The degrees of freedom and the description, unless replicate weights were given."""
        used, survey = n_weighted > 0, self.survey
        labels, n_sampled, fractions = self.census
        of_used = labels[used], n_sampled[used], fractions[used], n_weighted[used]
        df, description = units.describe_strata(survey, *of_used, int(n_weighted.sum()))
        if self.scheme is not None:
            df = survey.df or min(df, self.scheme.df)
            made = describe_replicates(self.n_replicates, self.scheme.kind)
            description = f"{description.split(';')[0]}; {made}"
        return float(df), self._with_steps(description)

    def describe_given(self, ratio_sums: Sequence[Array]) -> tuple[float, str]:
        """The same for replicate weights that were given, from the sum of `Sample.ratio_sums`."""
        products, totals, n_rows = ratio_sums
        if len(empty := np.flatnonzero(products.diagonal() == 0)):
            raise DataError(f"Replicate {empty[0] + 1} is zero in every row used.")
        check_complete(float(totals.mean() / n_rows))
        name = describe_replicates(self.n_replicates, self.survey.replicate_type)
        return float(self.survey.df or rank_df(products)), self._with_steps(name)

    def _with_steps(self, description: str) -> str:
        steps = (self.survey.adjustments or Adjustments()).steps
        return "; ".join([description, *(step.description for step in steps)])


def read_survey(
    survey: "Survey",
    data: Any,
    variables: Iterable[Expression] = (),
    default: tuple[Source, ...] = (),
    *,
    adjusts: bool = False,
) -> Reading:
    """Read the design, keeping the columns of some variables.

    `default` gives unnamed PSUs. `adjusts` says that rows outside the subpopulation will be used.
    """
    arguments.require_units(survey, has_default=bool(default))
    layouts = partitions(survey, data, variables).derive(Layout.read, survey, default)
    return read_layouts(survey, layouts, adjusts=adjusts)


def read_layouts(survey: "Survey", layouts: Parts, *, adjusts: bool = False) -> Reading:
    """The same, from the `Layout` of each partition."""
    census = take_census(survey, layouts.map(Layout.count))
    samples = layouts.derive(Sample, census, adjusts)
    calibrations = [s for s in (survey.adjustments or Adjustments()).steps if s.fixes_totals]
    if calibrations:
        for step, totals in zip(calibrations, samples.sum(Sample.step_totals), strict=True):
            step.check_totals(totals)
    return Reading(survey, samples, census)
