"""A Dask frame added up to one row for each cell of each cluster, which is all a test needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from sparseglmm._groups import group_totals
from sparseglmm._types import Array
from sparseglmm.contingency.data import carrier, cluster_levels, read_counts, row_arguments
from sparseglmm.design import Design, as_frame, build_design
from sparseglmm.design.frames import Table, row_error
from sparseglmm.design.spec import resolve_arguments
from sparseglmm.distributed import tasks
from sparseglmm.distributed.checks import refuse_threads, require_one_stage, with_text_names
from sparseglmm.distributed.placement import select
from sparseglmm.distributed.reading import named_columns
from sparseglmm.errors import DataError
from sparseglmm.survey import units as survey_units
from sparseglmm.survey.design import (
    Survey,
    overall_weights,
    resolve_survey,
    survey_row_args,
    wanted_rows,
)
from sparseglmm.survey.strata import Strata, StratumSums, renumber
from sparseglmm.survey.variance import Linearisation, SampleDesign

_USED, _ROWS, _COUNT, _WEIGHT = (f"_sparseglmm_{n}" for n in ("used", "rows", "count", "weight"))
_SQUARES = "_sparseglmm_squares"
_MERGED_AT_ONCE = 4


class Cells(NamedTuple):
    """Arguments that give the same test as the rows would."""

    data: pd.DataFrame
    counts: str
    survey: Survey | None
    n_dropped: int
    resolve: Callable[[Survey, Design], SampleDesign]


def add_up_cells(
    data: Any, row: str, column: str, cluster: Any, counts: Any, survey: Survey | None, threads: Any
) -> Cells:
    """Rows that are left out keep cells of their own, since their PSUs still count."""
    refuse_threads(threads)
    data = with_text_names(data)
    meta, further, others = data._meta, {}, {}
    keys = [row, column, *cluster_levels(cluster, meta)]
    if survey is not None:
        require_one_stage(survey, "a test of a table")
        further = survey_row_args(survey)
        others = {"fpc": survey.fpc, "subpopulation": survey.subpopulation}
        keys += [
            design_column
            for design_column in (survey.strata, survey.psu, survey.fpc)
            if isinstance(design_column, str)
        ]
    arguments = row_arguments(meta, row, column, cluster, counts, further)
    data = select(data, named_columns({**arguments, **others}, meta))
    keys = [*dict.fromkeys(keys), _USED]

    pieces = tasks.each(_cells, data.to_delayed(), arguments, survey, keys)
    while len(pieces) > 1:
        starts = range(0, len(pieces), _MERGED_AT_ONCE)
        pieces = tasks.each(_merge, [pieces[k : k + _MERGED_AT_ONCE] for k in starts], keys)
    (cells,) = tasks.compute(_merge, [pieces], keys)
    used, n = cells[_USED], cells[_COUNT]
    if not used.any():
        raise DataError(f"None of the {cells[_ROWS].sum():,.0f} rows of the data can be used.")
    cells = cells.assign(**{_COUNT: n.where(used), _WEIGHT: (cells[_WEIGHT] / n).where(n > 0, 1.0)})
    if survey is not None:
        survey = replace(
            survey, weights=_WEIGHT, group_weights=None, conditional=True, subpopulation=None
        )
    resolve = _rows_as_units if survey is not None and survey.psu is None else resolve_survey
    return Cells(cells, _COUNT, survey, int(cells[_ROWS][~used].sum()), resolve)


@dataclass(frozen=True, eq=False)
class _PooledUnits(Linearisation):
    """Each total is that of several PSUs, whose own totals differ only by their weights."""

    #: Their sum of squared weights, over the square of their sum.
    concentration: Array

    def covariance_of_psu_totals(self, totals: Array) -> Array:
        strata = Strata(self.n_sampled, self.fractions, self.lonely)
        squares = (totals.T * (strata.factors[self.strata] * self.concentration)) @ totals
        counts = self.n_sampled
        sums = group_totals(self.strata, len(counts), totals.T)
        scatter = squares - (sums.T * (strata.factors / counts)) @ sums
        return strata.covariance([StratumSums(np.arange(len(counts)), counts, sums, scatter)])


def _rows_as_units(survey: Survey, design: Design) -> SampleDesign:
    """The design of cells whose rows were each a PSU."""
    table, strata, _ = survey_units.whole_sample(survey, design.frame, ())
    n_sampled = np.bincount(strata.codes, table.column(_ROWS)).astype(int)
    fractions = survey_units.sampled_fractions(survey, table, strata, n_sampled)
    kept = np.searchsorted(table.rows, design.rows)
    codes, used = renumber(strata.codes[kept], len(n_sampled))
    n_rows, weights = design.numeric("counts"), design.numeric("weights")
    counts = n_sampled[used], fractions[used]
    df, description = survey_units.describe_strata(
        survey, strata.labels[used], *counts, np.bincount(codes, n_rows), int(n_rows.sum())
    )
    concentration = table.column(_SQUARES).to_numpy()[kept] / (n_rows * weights) ** 2
    units = np.arange(len(kept))
    return _PooledUnits(
        weights, df, description, units, codes, *counts, survey.lonely, concentration
    )


def _cells(
    frame: pd.DataFrame, arguments: dict[str, Any], survey: Survey | None, keys: list[str]
) -> pd.DataFrame:
    frame = as_frame(frame)
    if survey is not None:
        arguments = {**arguments, "wanted": np.where(wanted_rows(survey, frame), 1.0, np.nan)}
    used, counts, weights = np.zeros(len(frame), bool), np.zeros(len(frame)), np.ones(len(frame))
    if len(Table.without_missing(frame, resolve_arguments(frame, arguments).values())):
        design = build_design(carrier(arguments["column"]), frame, row_args=arguments)
        if (row_counts := read_counts(design)).min() < 0:
            raise row_error("counts cannot be negative", row_counts < 0, row_counts, design.index)
        used[design.rows], counts[design.rows] = True, row_counts
        if survey is not None:
            weights[design.rows] = overall_weights(survey, design)
    sums = {_USED: used, _ROWS: 1, _COUNT: counts, _WEIGHT: counts * weights, _SQUARES: weights**2}
    return _merge([frame[keys[:-1]].reset_index(drop=True).assign(**sums)], keys)


def _merge(pieces: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    frame = concat([piece for piece in pieces if len(piece)] or list(pieces[:1]), ignore_index=True)
    return frame.groupby(keys, observed=True, dropna=False, sort=False, as_index=False).sum()
