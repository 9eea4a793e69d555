"""The user's data: conversion to pandas, plain column types, and the row mask."""

import difflib
import sys
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from sparseglmm.design.columns import clean, decoded, from_arrow, is_arrow_view
from sparseglmm.design.labels import listing, show
from sparseglmm.design.snapshot import Snapshot
from sparseglmm.errors import DataError


def as_frame(data: Any) -> pd.DataFrame:
    """Return the data as a pandas frame, without copying where that is possible.

    Parameters
    ----------
    data : pandas or polars DataFrame, Arrow table or dict of arrays

    Returns
    -------
    pandas.DataFrame
        A new frame object with string column names. It may share memory with `data`.
    """
    if isinstance(data, Snapshot):
        return data.view()
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    else:
        frame = _from_other_frame(data)
    if frame.columns.inferred_type != "string":
        frame.columns = pd.Index([str(name) for name in decoded(frame.columns)])
    for position, dtype in enumerate(frame.dtypes):
        if is_arrow_view(dtype):
            frame.isetitem(position, from_arrow(frame.iloc[:, position]).array)
    return frame


def _from_other_frame(data: Any) -> pd.DataFrame:
    import narwhals.stable.v1 as nw

    kind, hint = type(data).__name__, ""
    if is_dask_frame(data):
        kind, hint = f"a Dask {kind}", " Call .compute() first."
    else:
        if (pa := sys.modules.get("pyarrow")) and isinstance(data, pa.RecordBatch):
            data = pa.table(data)
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.DataFrame) and nw.get_level(frame) == "full":
            columns = {name: frame[name].to_native() for name in frame.columns}
            for name in _pandas_categoricals(data).intersection(columns):
                columns[name] = columns[name].to_pandas()
            return _from_mapping(columns)
        if isinstance(frame, nw.LazyFrame):
            hint = " Call .collect() first."
    raise DataError(
        "data must be a pandas or polars data frame, an Arrow table or a dict of arrays, not "
        f"{kind}.{hint}"
    )


def _pandas_categoricals(table: Any) -> set[str]:
    """The columns of an Arrow table whose levels were given their order in pandas."""
    notes = getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}
    return {c["name"] for c in notes.get("columns", ()) if c["pandas_type"] == "categorical"}


def _from_other_series(values: Any) -> Any:
    """The values of a polars or Arrow column; anything else as it is."""
    if (pa := sys.modules.get("pyarrow")) and isinstance(values, pa.Array | pa.ChunkedArray):
        return pd.arrays.ArrowExtensionArray(values)
    import narwhals.stable.v1 as nw

    column = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        return values
    dtype = column.dtype
    if dtype == nw.Enum:
        # Older releases of narwhals ask for these by a method that polars 2 has dropped.
        categories = column.to_native().dtype.categories.to_list()
        return pd.Categorical(column.cast(nw.String).to_numpy(), categories, ordered=True)
    if dtype == nw.Categorical:
        return pd.Categorical(column.cast(nw.String).to_numpy())
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if dtype.is_integer() and column.null_count():
        # Going through floats would merge long identifiers.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def _as_vector(values: Any, what: str) -> Any:
    if not isinstance(values, np.ndarray | pd.Series | pd.Index | ExtensionArray | list | tuple):
        values = _from_other_series(values)
    if isinstance(values, pd.Series | pd.Index):
        return values.to_flat_index().array if isinstance(values, pd.MultiIndex) else values.array
    if isinstance(values, ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return pd.Series(values).array
    # As objects, a list of text and NaN keeps its missing values.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        found = f"it has shape {array.shape}" if array.ndim else f"it is a {type(values).__name__}"
        raise DataError(f"{what} must be one-dimensional, with one value per row, but {found}.")
    if array.dtype.kind == "S":
        return array.astype(object)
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
    return from_arrow(column)


def as_series(values: Any, what: str) -> pd.Series:
    return from_arrow(pd.Series(_as_vector(values, what), name=what, copy=False))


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
        value = from_arrow(value).reindex(frame.index)
    series = as_series(value, what)
    if len(series) != len(frame):
        raise DataError(
            f"{what} has {len(series):,} values, but the data have {len(frame):,} rows."
        )
    return series


def is_text(column: pd.Series) -> bool:
    """Whether a cleaned column holds strings or other Python objects."""
    # pandas 2.1 does not count Arrow's large strings as strings.
    return pd.api.types.is_string_dtype(column.dtype) or column.dtype.type is str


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
