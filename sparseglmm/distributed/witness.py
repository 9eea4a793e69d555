"""A few rows that stand for all partitions, so that all are coded alike.

The witness rows hold every level of every predictor and of the response, and the extremes of
the response, trials and weights. The ordinary design of those rows has the columns, names and
categories of the whole data, and raises the same errors and warnings about them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from sparseglmm._types import Array
from sparseglmm.design import Design, build_design
from sparseglmm.design.expressions import Categorical
from sparseglmm.design.factors import code_labels
from sparseglmm.design.frames import Table, as_frame, is_text, missing_rows, row_error
from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import Grouping, Sketch
from sparseglmm.distributed.reading import Reading
from sparseglmm.distributed.tasks import Delayed
from sparseglmm.distributed.transforms import check_row_by_row
from sparseglmm.errors import DataError, TooLargeError

_MOST_LEVELS = 20_000
_FIRST_ROWS = 16


class Census(NamedTuple):
    """What one pass over the data finds."""

    witnesses: pd.DataFrame
    n_rows: int
    n_complete: int
    sketches: dict[Grouping, Sketch]
    #: The number of missing values in each column, counted where no row is complete.
    missing: pd.Series


def take_census(
    partitions: Sequence[Delayed], reading: Reading, groupings: Sequence[Grouping]
) -> Census:
    """Find the witness rows, and the sizes of the data and of these factors."""
    found = [
        census for census in tasks.compute(_census, partitions, reading, groupings) if census.n_rows
    ]
    n_rows, n_complete = (
        sum(census.n_rows for census in found),
        sum(census.n_complete for census in found),
    )
    if not n_rows:
        raise DataError("The data have no rows.")
    missing: Any = sum(census.missing for census in found)
    if not n_complete:
        counts = [f"'{name}' in {count:,}" for name, count in missing.items() if count]
        reasons = [f"values are missing for {', '.join(counts)}"] * bool(counts)
        reasons += ["the rest have zero weight or lie outside the subpopulation"] * bool(
            reading.survey
        )
        raise DataError(f"No row is complete. Of {n_rows:,} rows, {', and '.join(reasons)}.")
    # Partitions without complete rows still have their say in the types of the columns.
    witnesses = _census(concat([census.witnesses for census in found]), reading, ()).witnesses
    sketches = {key: Sketch.merged([census.sketches[key] for census in found]) for key in groupings}
    return Census(witnesses, n_rows, n_complete, sketches, missing)


def _census(frame: pd.DataFrame, reading: Reading, groupings: Sequence[Grouping]) -> Census:
    table, arguments = reading.complete_rows(frame := as_frame(frame))
    missing = pd.Series(0, index=frame.columns)
    if not len(table):
        masks = [missing_rows(column) for _, column in frame.items()]
        missing[:] = [0 if mask is None else mask.sum() for mask in masks]
        sketches = dict.fromkeys(groupings, Sketch.of(np.zeros(0, np.uint64)))
        return Census(frame.head(1).copy(), len(frame), 0, sketches, missing)

    chosen = [np.arange(min(len(table), _FIRST_ROWS)), *_response_rows(table, arguments, reading)]
    for expression in reading.predictors:
        value = expression.evaluate(table, {})
        if isinstance(value, Categorical):
            chosen.append(_one_per_level(expression.label, value.labels, table))
        elif isinstance(value, pd.Series) and _has_labels(value):
            chosen.append(_one_per_level(expression.label, value, table))
    sketches = {}
    for grouping in dict.fromkeys([*reading.groupings, *groupings]):
        if grouping not in reading.groupings:
            _check_known(grouping, table)
        hashes = grouping.hashes(table)
        chosen.append(np.array([np.argmax(hashes != hashes[0])]))  # a second level
        if grouping in groupings:
            sketches[grouping] = Sketch.of(hashes)
    witnesses = frame.take(table.rows[np.unique(np.concatenate(chosen))])
    return Census(witnesses, len(frame), len(table), sketches, missing)


def _check_known(grouping: Grouping, table: Table) -> None:
    """Groups that are named after the fit had no say in which rows it used."""
    for name in grouping.columns(table.frame):
        column = table.take(table.frame[name])
        if (bad := missing_rows(column)) is not None:
            problem = f"groups (column '{name}') is missing in a row that the fit used"
            raise row_error(problem, bad, column.array, table.index)


def _has_labels(column: pd.Series) -> bool:
    return is_text(column) or column.dtype == "category"


def _response_rows(table: Table, arguments: dict[str, pd.Series], reading: Reading) -> list[Array]:
    """Rows with each category or the extremes, among all rows and among those that count."""
    parsed, chosen = reading.parsed, []
    is_categorical = reading.request.family.support.has_categories
    columns = [(expression.label, expression.series(table, {})) for expression in parsed.response]
    columns += [(key, arguments[key]) for key in ("trials", "freq_weights") if key in arguments]
    subsets = [np.arange(len(table))]
    if (weights := arguments.get("freq_weights")) is not None and weights.dtype.kind in "biuf":
        subsets += filter(len, [np.flatnonzero(weights.to_numpy() > 0)])
    for position, (name, column) in enumerate(columns):
        is_label = is_categorical and parsed.response_form == "single" and not position
        for rows in subsets:
            candidates = column if len(rows) == len(column) else column.iloc[rows]
            if is_label or candidates.dtype.kind not in "biuf":
                chosen.append(rows[_one_per_level(name, candidates)])
            else:
                values = candidates.to_numpy(np.float64)
                fractions = np.abs(values - np.rint(values))
                chosen.append(rows[[values.argmin(), values.argmax(), fractions.argmax()]])
    return chosen


def _one_per_level(name: str, column: pd.Series, table: Table | None = None) -> Array:
    """A row of each level. Without `table`, the caller's own checks refuse too many levels."""
    if table is not None:
        table.require_finite(column, f"'{name}'")
    codes, labels = code_labels(name, column)
    if table is not None and len(labels) > _MOST_LEVELS:
        raise TooLargeError(
            f"'{name}' would be a factor of more than {_MOST_LEVELS:,} levels. If it holds "
            f"numbers as text, convert it; groups fit as a random term: (1 | {name})."
        )
    rows = np.empty(len(labels), np.intp)
    rows[codes[::-1]] = np.arange(len(codes))[::-1]
    return rows[:_MOST_LEVELS]


def witness_design(reading: Reading, witnesses: pd.DataFrame) -> Design:
    """The design of the witness rows, whose coding is that of the whole data."""
    request = reading.request
    design = build_design(
        reading.formula,
        witnesses,
        row_args=reading.row_args(witnesses),
        side_formulas=request.side_formulas,
        implicit_intercept=not request.family.has_intercept,
        positive_weight="freq_weights",
        states=reading.states,
    )
    check_row_by_row(reading, witnesses)
    return design
