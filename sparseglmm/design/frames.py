"""The user's data: conversion to pandas, plain column types, and the row mask."""

import difflib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.labels import listing, show
from sparseglmm.errors import DataError

_NUMBER_TYPES = {"floating", "mixed-integer-float", "decimal"}


def as_frame(data: Any) -> pd.DataFrame:
    """Return the data as a pandas frame, without copying where that is possible.

    Parameters
    ----------
    data : pandas.DataFrame, polars.DataFrame or dict of arrays

    Returns
    -------
    pandas.DataFrame
        A new frame object with string column names. It may share memory with `data`.
    """
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif _is_polars(data, "DataFrame"):
        frame = _from_mapping({column.name: column for column in data.get_columns()})
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    else:
        hint = " Call .collect() first." if _is_polars(data, "LazyFrame") else ""
        kind = type(data).__name__
        if hasattr(type(data), "__dask_graph__"):
            kind, hint = f"a Dask {kind}", " Call .compute() first."
        raise DataError(
            f"data must be a pandas or polars data frame or a dict of arrays, not {kind}.{hint}"
        )
    if frame.columns.inferred_type != "string":
        frame.columns = pd.Index([str(name) for name in frame.columns])
    return frame


def _is_polars(value: Any, kind: str) -> bool:
    return any(
        base.__name__ == kind and base.__module__.startswith("polars")
        for base in type(value).__mro__
    )


def _from_polars(column: Any) -> Any:
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        categories = column.dtype.categories.to_list()
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, categories, ordered=True)
    if kind.startswith("Categorical"):
        return pd.Categorical(column.cast(str).to_numpy())
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if kind.endswith("Int128"):
        return np.array(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        # Going through floats would merge long identifiers.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def _as_vector(values: Any, what: str) -> Any:
    if _is_polars(values, "Series"):
        return _from_polars(values)
    if isinstance(values, pd.Series | pd.Index):
        return values.to_flat_index().array if isinstance(values, pd.MultiIndex) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return pd.Series(values).array
    # As objects, a list of text and NaN keeps its missing values.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        found = f"it has shape {array.shape}" if array.ndim else f"it is a {type(values).__name__}"
        raise DataError(f"{what} must be one-dimensional, with one value per row, but {found}.")
    if not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="))
    return pd.Series(values).array if isinstance(values, list | tuple) else array


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _as_vector(values, f"Column '{name}'") for name, values in data.items()}
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"'{name}' has {len(values)}" for name, values in columns.items())
        raise DataError(f"The columns of data differ in length: {lengths}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError("The Series in data have different indexes. Join them in one frame first.")
    return pd.DataFrame(columns, index=indexes[0] if indexes else None, copy=False)


def suggestion(name: str, known: Iterable[str]) -> str:
    folded = {candidate.strip().casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=3)
    return f" Did you mean {' or '.join(repr(folded[key]) for key in close)}?" if close else ""


def unknown_column(name: str, frame: pd.DataFrame, who: str) -> str:
    if name in frame.index.names:
        hint = " It is in the index: call data.reset_index() first."
    else:
        hint = suggestion(name, frame.columns) or f" The columns are {listing(frame.columns, 12)}."
    return f"{who} names '{name}', which is not a column of the data.{hint}"


def frame_column(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named '{name}'.")
    return column


def as_series(values: Any, what: str) -> pd.Series:
    return pd.Series(_as_vector(values, what), name=what, copy=False)


def row_argument(frame: pd.DataFrame, value: Any, what: str) -> pd.Series:
    """Resolve a column name, an array or a number to one value for each row of the frame."""
    if isinstance(value, str):
        if value not in frame.columns:
            raise DataError(unknown_column(value, frame, what))
        return frame_column(frame, value)
    if isinstance(value, Real) and not isinstance(value, bool):
        value = np.full(len(frame), value)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        unique = value.index.is_unique and frame.index.is_unique
        comparable = value.index.nlevels == frame.index.nlevels
        if not (unique and comparable and frame.index.isin(value.index).all()):
            raise DataError(
                f"{what} is a Series whose index does not match the data's. "
                "Pass a column name, or .to_numpy() if its rows are in the data's order."
            )
        value = value.reindex(frame.index)
    series = as_series(value, what)
    if len(series) != len(frame):
        raise DataError(
            f"{what} has {len(series):,} values, but the data have {len(frame):,} rows."
        )
    return series


def is_text(column: pd.Series) -> bool:
    """Whether a cleaned column holds strings or other Python objects."""
    return pd.api.types.is_string_dtype(column.dtype)


def clean(column: pd.Series) -> pd.Series:
    """Give a column a plain type (bool, int64 or float64 for numbers) and a positional index."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        column = column.array.__arrow_array__().to_pandas()
        dtype = column.dtype
    values: Any = column.array
    if not isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        kind = dtype.kind
        if kind == "O":
            inferred = pd.api.types.infer_dtype(column)
            kind = "f" if inferred in _NUMBER_TYPES else kind
            kind = {"integer": "i", "boolean": "b"}.get(inferred, kind)
        if kind in "biuf":
            values = _plain_numbers(column, kind)
    return pd.Series(values, name=column.name, copy=False)


def _plain_numbers(column: pd.Series, kind: str) -> np.ndarray:
    always_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    if not always_plain and column.hasnans:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = np.asarray(column)
    if kind in "iu" and values.dtype.kind != "i" and len(values):
        limits = np.iinfo(np.int64)
        if values.max() > limits.max or values.min() < limits.min:
            return values
    return values.astype({"b": np.bool_, "f": np.float64}.get(kind, np.int64), copy=False)


def all_finite(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all())


def missing_rows(column: pd.Series) -> np.ndarray | None:
    """Return a mask of the missing values, or None if there are none."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biu":
        return None
    if dtype.kind == "f":
        # Arrow and nullable floats can hold a NaN that they do not count as missing.
        plain = isinstance(dtype, np.dtype)
        mask = np.isnan(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
    else:
        mask = np.asarray(column.isna())
    return mask if mask.any() else None


def row_error(problem: str, bad: np.ndarray, values: Any, index: pd.Index) -> DataError:
    """Describe the first offending value and its row label."""
    first, others = int(bad.argmax()), int(bad.sum()) - 1
    more = f" (and {others:,} other row{'s' * (others > 1)})" if others else ""
    return DataError(f"{problem}: {show(values[first])} in row {show(index[first])}{more}.")


def numbers(column: pd.Series, what: str, index: pd.Index) -> np.ndarray:
    """Return a cleaned column as a new array of finite floats."""
    if column.dtype.kind not in "biuf":
        if is_text(column):
            labels = column.to_numpy(dtype=object)
            bad = np.asarray(pd.isna(pd.to_numeric(labels, errors="coerce")))
            if bad.any():
                raise row_error(f"{what} must be numeric, but holds text", bad, labels, index)
        held = "numbers as text" if is_text(column) else f"{column.dtype} values"
        raise DataError(
            f"{what} must be numeric, but holds {held} ({listing(column.unique())}). "
            "Convert it to numbers first."
        )
    values = column.to_numpy(dtype=np.float64, copy=True)
    if not all_finite(values):
        raise row_error(f"{what} must be finite", ~np.isfinite(values), values, index)
    return values


class Table:
    """The rows of a frame that a model uses; each column is masked and cleaned once."""

    def __init__(self, frame: pd.DataFrame, keep: np.ndarray | None = None) -> None:
        self.frame = frame
        self.complete = keep is None
        self.rows = np.arange(len(frame)) if keep is None else np.flatnonzero(keep)
        self.index = frame.index if keep is None else frame.index.take(self.rows)
        self._columns: dict[str, pd.Series] = {}
        #: By expression, the state of its transforms where that was learnt from more rows.
        self.states: Mapping[Any, Any] = {}

    @classmethod
    def without_missing(cls, frame: pd.DataFrame, columns: Iterable[pd.Series]) -> "Table":
        dropped = None
        for column in columns:
            if (mask := missing_rows(column)) is not None:
                dropped = mask if dropped is None else dropped | mask
        return cls(frame, None if dropped is None else ~dropped)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, column: pd.Series) -> pd.Series:
        """Mask and clean a column that is as long as the frame."""
        if not self.complete:
            column = pd.Series(column.array.take(self.rows), name=column.name, copy=False)
        return clean(column)

    def labelled(self, column: pd.Series, name: Any) -> pd.Series:
        """Put the kept rows' labels on a masked column."""
        return pd.Series(column.array, index=self.index, name=name, copy=False)

    def column(self, name: str, term: str | None = None) -> pd.Series:
        if name not in self._columns:
            column = self.take(frame_column(self.frame, name))
            if column.dtype.kind == "f":
                where = f" in '{term}'" if term else ""
                self.require_finite(column, f"Column '{name}'{where}")
            self._columns[name] = column
        return self._columns[name]

    def require_finite(self, column: pd.Series, what: str) -> None:
        if column.dtype.kind == "f":
            values = column.to_numpy()
            if not all_finite(values):
                raise row_error(f"{what} is not finite", ~np.isfinite(values), values, self.index)
        elif (bad := missing_rows(column)) is not None:
            raise row_error(f"{what} has no value", bad, column.array, self.index)


def is_dask_frame(data: Any) -> bool:
    """Whether the data are a Dask collection, found without importing Dask."""
    return hasattr(type(data), "__dask_graph__")
