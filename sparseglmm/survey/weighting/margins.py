"""The known population totals of a calibration, and the columns that they are totals of."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import code_factor
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import Table, frame_column, missing_rows, numbers, row_error
from sparseglmm.design.labels import listing, show
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey import sums
from sparseglmm.survey.variables import evaluate, read_factors

#: Published totals are rounded, so margins may disagree by this share.
AGREEMENT = 1e-6
_EXAMPLE = '{"sex": {"F": 5100, "M": 4900}, "income": 3.9e8}'


class Margin(NamedTuple):
    """The population count of each level of some variables, or the total of a numeric one."""

    variables: tuple[Expression, ...]
    #: None for a numeric variable.
    levels: pd.Index | None
    totals: Array
    #: What is subtracted from a numeric variable, and so from its total.
    origin: float = 0.0
    removed: float = 0.0

    @property
    def name(self) -> str:
        """As it was given."""
        return ":".join(variable.label for variable in self.variables)

    def describe(self, position: int) -> str:
        """One of its totals, for errors."""
        level = "" if self.levels is None else f" = {show(self.levels[position])}"
        return f"'{self.name}'{level}"

    def read(self, table: Table) -> tuple[Array | int, Array | float]:
        """Each row's position among the totals, and its value there."""
        columns = [evaluate(variable, table)[0] for variable in self.variables]
        if self.levels is None:
            what = f"'{self.name}', whose margin is one total and not a count for each level,"
            return 0, numbers(columns[0], what, table.index) - self.origin
        factor = code_factor(self.name, columns)
        positions = pd.Index(self.levels.tolist(), dtype=object, tupleize_cols=False).get_indexer(
            pd.Index(factor.labels.tolist(), dtype=object, tupleize_cols=False)
        )
        if (positions < 0).any():
            raise DataError(
                f"The margin for '{self.name}' has no total for "
                f"{listing(factor.labels[positions < 0])}, which the data have. Its levels are "
                f"{listing(self.levels, 12)}."
            )
        return positions.astype(np.int32)[factor.codes], 1.0


def read_margins(given: Any, data: Any) -> list[Margin]:
    """From the argument of `Survey.calibrate`."""
    if not isinstance(given, Mapping) or not given:
        raise ModelError(f"margins must map variables to population totals, as in {_EXAMPLE}.")
    margins = [_margin(key, value, data) for key, value in given.items()]
    counted = [margin for margin in margins if margin.levels is not None]
    for margin in counted[1:]:
        sizes = counted[0].totals.sum(), margin.totals.sum()
        if abs(sizes[0] - sizes[1]) > AGREEMENT * sizes[0]:
            raise DataError(
                f"The margins disagree on the size of the population: '{counted[0].name}' adds up "
                f"to {sizes[0]:,.10g}, and '{margin.name}' to {sizes[1]:,.10g}. Rescale them to "
                "one size."
            )
    size = population_size(margins)
    return [_centred(margin, size) for margin in margins]


def population_size(margins: Sequence[Margin]) -> float:
    """Zero if no margin gives it."""
    return next((m.totals.sum() for m in margins if m.levels is not None or m.name == "1"), 0.0)


def _centred(margin: Margin, size: float) -> Margin:
    """A variable such as the year would otherwise be nearly collinear with the constant."""
    if margin.levels is not None or margin.name == "1" or size <= 0:
        return margin
    total = float(margin.totals[0])
    return margin._replace(totals=np.zeros(1), origin=total / size, removed=total)


def _margin(key: Any, value: Any, data: Any) -> Margin:
    variables = tuple(read_factors(key, "The key of a margin", data))
    name = ":".join(variable.label for variable in variables)
    if isinstance(value, Real) and not isinstance(value, bool) and len(variables) == 1:
        if not np.isfinite(float(value)):
            raise DataError(f"The total of '{name}' must be finite, not {value!r}.")
        return Margin(variables, None, np.array([float(value)]))
    levels, totals = read_counts(value, f"The margin for '{name}'", len(variables))
    return Margin(variables, levels, totals)


def read_counts(value: Any, what: str, n_variables: int) -> tuple[pd.Index, Array]:
    """The levels and counts of a dict or Series, whose keys are tuples for several variables."""
    if not isinstance(value, Mapping | pd.Series) or not len(value):
        raise ModelError(f"{what} must be a dict or Series with a number for each level.")
    keys, counts = zip(*value.items())
    if n_variables == 1:
        keys = tuple(key[0] if isinstance(key, tuple) and len(key) == 1 else key for key in keys)
    elif not all(isinstance(key, tuple) and len(key) == n_variables for key in keys):
        raise ModelError(f"{what} needs a tuple of {n_variables} levels as each key.")
    levels = pd.Index(list(keys), dtype=object, tupleize_cols=False)
    if not levels.is_unique:
        raise DataError(f"{what} has the level {show(levels[levels.duplicated()][0])} twice.")
    for level, count in zip(levels, counts, strict=True):
        if not (isinstance(count, Real) and 0 <= float(count) < np.inf):
            raise DataError(
                f"{what} must hold numbers that are not negative, but has {count!r} for "
                f"{show(level)}."
            )
    if not any(counts):
        raise DataError(f"{what} is zero for every level.")
    return levels, np.array(counts, dtype=float)


def margin_columns(margins: Sequence[Margin], frame: pd.DataFrame, is_weighted: Array) -> Any:
    """The sparse (n, totals) matrix, with empty rows where there is no weight."""
    table, start = Table(frame, None if is_weighted.all() else is_weighted), 0
    columns = np.empty((len(margins), len(table)), np.int32)
    values = np.ones((len(table), len(margins)))
    for k, margin in enumerate(margins):
        for name in (name for variable in margin.variables for name in variable.columns(frame)):
            missing = missing_rows(column := frame_column(frame, name))
            if missing is not None and (bad := missing & is_weighted).any():
                problem = f"Calibration needs '{name}' in every row. Impute it where it is missing"
                raise row_error(problem, bad, column.array, frame.index)
        if len(table):
            positions, own = margin.read(table)
            columns[k] = start + positions
            if margin.levels is None:
                values[:, k] = own
        start += len(margin.totals)
    return sums.from_slots(columns.T, values, table.rows, (len(frame), start))


def as_given(margins: Sequence[Margin], totals: Array) -> Array:
    """Totals of the margins' columns, with what centring removed put back, for errors."""
    return totals + np.concatenate([[margin.removed] * len(margin.totals) for margin in margins])


def describe_total(margins: Sequence[Margin], position: int) -> str:
    """One of all the margins' totals, for errors."""
    for margin in margins:
        if position < len(margin.totals):
            break
        position -= len(margin.totals)
    return margin.describe(position)
