"""How one variable of a formula turns into columns: numbers as they are, labels by contrasts."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.expressions import Categorical, Expression, State
from sparseglmm.design.factors import code_labels, match_labels
from sparseglmm.design.frames import Table, clean, is_text
from sparseglmm.design.labels import (
    check_labels,
    check_not_numbers,
    listing,
    mixes_numbers_and_text,
    show,
)
from sparseglmm.errors import DataError, DataWarning, FormulaError, warn

# One column of a variable: a position among its numeric columns or its levels, or a
# contrast, which has one number for each level.
Selector = int | np.ndarray
Values = list[np.ndarray]  # a variable's numeric columns, or its codes alone


@dataclass(frozen=True, eq=False)
class Variable:
    """What the fitted data taught about an expression."""

    expression: Expression
    state: State
    levels: pd.Index | None  # None for numbers
    is_ordered: bool = False  # whether the user declared the order of the levels

    def read(self, table: Table) -> Values:
        """Evaluate on new data, with the stored levels and transform state."""
        label = self.expression.label
        value = self.expression.evaluate(table, copy.deepcopy(self.state))
        if self.levels is None:
            return list(_numeric_columns(self.expression, value, table).values())
        column = value.labels if isinstance(value, Categorical) else value
        table.require_finite(column, f"'{label}'")
        codes, labels = code_labels(label, column)
        positions = match_labels(label, labels, self.levels)
        if (positions < 0).any():
            row = table.index[int((positions[codes] < 0).argmax())]
            raise DataError(
                f"'{label}' has levels that the fit has not seen: {listing(labels[positions < 0])} "
                f"(first in row {show(row)}). The fitted levels are {listing(self.levels, 12)}."
            )
        return [positions[codes]]

    def column(self, values: Values, selector: Selector) -> np.ndarray:
        if isinstance(selector, np.ndarray):
            return selector.take(values[0])
        return values[selector] if self.levels is None else values[0] == selector


@dataclass(frozen=True, eq=False)
class Learnt:
    """A variable with its values in the fitted data, and the columns that it offers."""

    variable: Variable
    values: Values
    names: tuple[str, ...] = ()  # of the numeric columns
    redundant: int | None = None  # the numeric column that an intercept makes redundant
    contrasts: Any = None
    spans_intercept: bool = False

    def columns(self, reduced: bool) -> list[tuple[str, Selector]]:
        """Return named columns; `reduced` leaves out what an intercept already spans."""
        label, levels = self.variable.expression.label, self.variable.levels
        if levels is None:
            skip = self.redundant if reduced else None
            return [(name, j) for j, name in enumerate(self.names) if j != skip]
        if self.contrasts is not None:
            return _contrast_columns(label, levels, self.contrasts, reduced)
        prefix = "T." if reduced else ""
        return [(f"{label}[{prefix}{lv}]", j) for j, lv in enumerate(levels) if j or not reduced]

    def width(self, reduced: bool) -> int:
        levels = self.variable.levels
        return len(self.names if levels is None else levels) - reduced


def learn_variable(expression: Expression, table: Table) -> Learnt:
    """Evaluate an expression on the fitted data."""
    label = expression.label
    state: State = {}
    value = expression.evaluate(table, state)
    declared = isinstance(value, Categorical)
    if isinstance(value, pd.Series) and (is_text(value) or value.dtype == "category"):
        value = Categorical(value)
    if isinstance(value, Categorical):
        table.require_finite(value.labels, f"'{label}'")
        codes, levels = code_labels(label, value.labels)
        is_category = value.labels.dtype == "category"
        if not declared and (not is_category or mixes_numbers_and_text(levels)):
            _check_implicit_factor(label, levels)
        check_labels(label, levels)
        if len(levels) == 1:
            message = f"'{label}' has only one level, {show(levels[0])}, in the rows used"
            warn(f"{message}, so its effect cannot be estimated.", DataWarning)
        return Learnt(
            Variable(expression, state, levels, is_category and value.labels.cat.ordered),
            [codes],
            contrasts=value.contrasts,
            spans_intercept=value.spans_intercept,
        )
    columns = _numeric_columns(expression, value, table)
    variable = Variable(expression, state, None)
    if isinstance(value, pd.Series):
        return Learnt(variable, list(columns.values()), (label,))
    metadata: Any = getattr(value, "__formulaic_metadata__", None)
    spans = metadata is not None and metadata.spans_intercept and metadata.drop_field in columns
    return Learnt(
        variable,
        list(columns.values()),
        tuple(f"{label}[{field}]" for field in columns),
        redundant=list(columns).index(metadata.drop_field) if spans else None,
        spans_intercept=spans,
    )


def _check_implicit_factor(label: str, levels: pd.Index) -> None:
    if levels.inferred_type in {"date", "datetime", "timedelta"}:
        raise _not_numeric(label, levels.inferred_type)
    check_not_numbers(label, levels)


def _not_numeric(label: str, held: Any) -> DataError:
    return DataError(
        f"'{label}' holds {held} values. Convert it to numbers, or write C({label}) for a factor."
    )


def _numeric_columns(expression: Expression, value: Any, table: Table) -> dict[Any, np.ndarray]:
    label = expression.label
    if isinstance(value, pd.Series):
        columns = {label: value}
    else:
        from formulaic.utils.cast import as_columns

        columns = {
            field: clean(pd.Series(np.asarray(column)))
            for field, column in as_columns(value).items()
            if not str(field).startswith("__")
        }
    for column in columns.values():
        if is_text(column) or column.dtype == "category":
            raise DataError(
                f"'{label}' must be numeric, but holds the labels {listing(column.unique())}."
            )
        if column.dtype.kind not in "biuf":
            raise _not_numeric(label, column.dtype)
        if len(column) != len(table):
            raise FormulaError(f"'{label}' does not give one value for each row.")
        if not expression.is_column:
            table.require_finite(column, f"'{label}'")
    return {field: column.to_numpy() for field, column in columns.items()}


def _contrast_columns(
    label: str, levels: pd.Index, contrasts: Any, reduced: bool
) -> list[tuple[str, Selector]]:
    from formulaic.transforms import encode_contrasts

    try:
        coding = encode_contrasts(
            pd.Series(levels), contrasts, levels=list(levels), reduced_rank=reduced, output="numpy"
        )
        matrix = np.asarray(coding.__wrapped__, dtype=np.float64)
    except Exception as error:
        raise FormulaError(
            f"Cannot code '{label}', whose levels are {listing(levels, 12)}: {error}"
        ) from None
    metadata = coding.__formulaic_metadata__
    return [
        (metadata.format.format(name=label, field=field), matrix[:, j].copy())
        for j, field in enumerate(metadata.column_names)
    ]
