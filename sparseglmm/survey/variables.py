"""Columns and expressions that are named in the methods of a `Survey`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import as_frame
from sparseglmm.design.context import context_of, with_context
from sparseglmm.design.expressions import Categorical, Expression
from sparseglmm.design.frames import Table, frame_column, is_dask_frame, is_text, missing_rows
from sparseglmm.design.syntax import NAME
from sparseglmm.errors import FormulaError, ModelError

_OF_MISSING = re.compile(r"\b(isna|isnull|isnan|notna|notnull|fillna|nan_to_num)\(")


def _columns_of(data: Any) -> pd.DataFrame:
    return as_frame(getattr(data, "_meta", data) if is_dask_frame(data) else data)


def read_variables(
    given: Any, what: str, data: Any, context: Mapping[str, Any] | None = None
) -> list[Expression]:
    """One name or expression, or a list of them. A column's own name needs no backticks."""
    texts = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise ModelError(
            f"{what} must be a column name or an expression, or a list of them. Add other values "
            "to the data as a column."
        )
    if len(set(texts)) < len(texts):
        raise ModelError(f"{what} names {max(texts, key=texts.count)!r} twice.")
    frame, found = _columns_of(data), []
    for text in texts:
        if text in frame.columns or (NAME.fullmatch(text) and not text.isdigit()):
            found.append(Expression(text if text in frame.columns else text.strip("`"), True))
        elif _OF_MISSING.search(text):
            raise ModelError(
                f"'{text}' looks at missing values, but rows that have them are left out before "
                "it is evaluated. Add it to the data as a column."
            )
        else:
            own = context_of(with_context(text, context, frame))
            found.append(Expression(text.strip(), False, own))
            found[-1].check_syntax()
        found[-1].columns(frame)
    return found


def read_factors(
    given: Any, what: str, data: Any, context: Mapping[str, Any] | None = None
) -> list[Expression]:
    """Variables that are crossed, which may also be written as "a:b"."""
    columns = _columns_of(data).columns
    if isinstance(given, str) and given not in columns and set(given.split(":")) <= set(columns):
        given = given.split(":")
    return read_variables(given, what, data, context)


def complete_rows(frame: pd.DataFrame, variables: Sequence[Expression], among: Array) -> Table:
    """The rows `among` some in which no column of the variables is missing."""
    keep = among
    for name in dict.fromkeys(name for variable in variables for name in variable.columns(frame)):
        if (missing := missing_rows(frame_column(frame, name))) is not None:
            keep = keep & ~missing
    return Table(frame, None if np.all(keep) else keep)


def evaluate(variable: Expression, table: Table) -> tuple[pd.Series, bool]:
    """The variable's values, and whether they are labels."""
    value = variable.evaluate(table, {})
    column = value.labels if isinstance(value, Categorical) else value
    if not isinstance(column, pd.Series):
        raise FormulaError(f"'{variable.label}' gives several columns where one is needed.")
    if not variable.is_column:
        table.require_finite(column, f"'{variable.label}'")
    is_labels = isinstance(value, Categorical) or is_text(column) or column.dtype == "category"
    return column.rename(variable.label), is_labels
