"""Plain column types, so that a value is the same value in any container."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_KINDS = {
    "floating": "f",
    "mixed-integer-float": "f",
    "decimal": "f",
    "integer": "i",
    "boolean": "b",
}
_TIME_TYPES = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "period"}
#: What pandas.read_sas makes of a zero in a SAS transport file.
_TRANSPORT_ZERO = 16.0**-65
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def clean(column: pd.Series) -> pd.Series:
    """Give a column a positional index and a plain type.

    Numbers become bool, int64 or float64, bytes become text, and dates become datetime64.
    """
    column = from_arrow(column)
    values: Any = column.array
    if isinstance(column.dtype, pd.SparseDtype):
        return clean(pd.Series(np.asarray(values), name=column.name, copy=False))
    if isinstance(values, pd.Categorical):
        values = _plain_categories(values)
    elif column.dtype.kind in "biuf":
        values = _plain_numbers(column, column.dtype.kind)
    elif column.dtype == object or column.dtype.kind == "S":
        values = _plain_objects(column)
    return pd.Series(values, name=column.name, copy=False)


def clean_labels(labels: pd.Index) -> pd.Index:
    """Give labels the types that `clean` gives a column."""
    if isinstance(labels, pd.MultiIndex):
        return labels.set_levels([clean_labels(level) for level in labels.levels])
    values = labels.array
    plain = clean(pd.Series(np.asarray(values) if labels.dtype == "category" else values))
    return pd.Index(plain, name=labels.name, tupleize_cols=False)


def is_arrow_view(dtype: Any) -> bool:
    """Whether this is an Arrow type whose rows pandas cannot select."""
    return isinstance(dtype, pd.ArrowDtype) and bool(re.search("_view|run_end", str(dtype)))


def from_arrow(column: pd.Series) -> pd.Series:
    """Undo Arrow's encodings. Only plain numbers, text and lists stay in Arrow's types."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow as pa
    import pyarrow.compute as pc

    array, types = column.array.__arrow_array__(), pa.types
    if str(array.type).startswith("run_end"):
        array = pc.run_end_decode(array)
    if types.is_dictionary(array.type):
        entries = _type_without_view(array.type.value_type)
        chunks = [(chunk.indices, _without_view(chunk.dictionary)) for chunk in array.chunks]
        if array.type.ordered and chunks:
            ordered = [pa.DictionaryArray.from_arrays(*chunk, ordered=True) for chunk in chunks]
            return _like(column, pa.chunked_array(ordered).to_pandas().array)
        # The order of such a dictionary is an accident of its first rows.
        array = pa.chunked_array([labels.take(codes) for codes, labels in chunks], entries)
    array = _without_view(array)
    kind = array.type
    if hasattr(kind, "freq"):
        ordinals = array.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
        return _like(column, pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(kind.freq)))
    is_bytes = "binary" in str(kind) and not types.is_nested(kind)
    if is_bytes or types.is_temporal(kind) or types.is_decimal(kind) or types.is_null(kind):
        return _like(column, array.to_pandas(date_as_object=False).array)
    if kind == column.dtype.pyarrow_dtype:
        return column
    return _like(column, pd.arrays.ArrowExtensionArray(array))


def _without_view(array: Any) -> Any:
    import pyarrow as pa

    kind = _type_without_view(array.type)
    try:
        return array.cast(kind)
    except pa.ArrowNotImplementedError:  # pyarrow before 18 has views, but cannot cast them
        return pa.array(array.to_pylist(), kind)


def _type_without_view(kind: Any) -> Any:
    import pyarrow as pa

    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _like(column: pd.Series, values: Any) -> pd.Series:
    return pd.Series(values, index=column.index, name=column.name, copy=False)


def _plain_categories(values: pd.Categorical) -> pd.Categorical:
    old = values.categories
    if old.dtype in (np.int64, np.float64) or isinstance(old.dtype, pd.StringDtype):
        return values
    codes, new = pd.factorize(clean_labels(old))
    if len(new) < len(old):  # such as b"a" beside "a"
        return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], new, values.ordered)
    return pd.Categorical.from_codes(values.codes, new, values.ordered)


def _plain_objects(column: pd.Series) -> Any:
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "decimal" and not column.hasnans:
        whole = [int(value) for value in column if value.is_finite() and value == int(value)]
        if len(whole) == len(column):  # floats would merge long identifiers
            return _plain_numbers(pd.Series(whole, dtype=object), "i")
    if inferred in _KINDS:
        return _plain_numbers(column, _KINDS[inferred])
    if inferred not in {"bytes", "mixed", "mixed-integer", *_TIME_TYPES}:
        return column.array
    try:
        codes, distinct = pd.factorize(column.to_numpy(dtype=object))
    except TypeError:  # lists and the like, which are refused where they are used
        return column.array
    if inferred in _TIME_TYPES:
        return _times(distinct, inferred).take(codes, allow_fill=True)
    raw = [value for value in distinct if isinstance(value, bytes)]
    if not raw or _CONTROL.search(b"".join(raw)):  # binary keys are not text
        return column.array
    return np.fromiter([*decoded(distinct), None], dtype=object)[codes]


def _times(distinct: np.ndarray, inferred: str) -> Any:
    if inferred == "date" and not any(getattr(value, "tzinfo", None) for value in distinct):
        return pd.array(distinct.astype("datetime64[us]"))
    return pd.Index(list(distinct)).array


def decoded(values: Iterable[Any]) -> list[Any]:
    """Bytes as text: UTF-8 where they are that, and otherwise Latin-1, as older SAS files are."""
    texts = []
    for value in values:
        try:
            texts.append(value.decode() if isinstance(value, bytes) else value)
        except UnicodeDecodeError:
            texts.append(value.decode("latin-1"))
    return texts


def _plain_numbers(column: pd.Series, kind: str) -> np.ndarray:
    always_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    if not always_plain and column.hasnans:
        held = getattr(column.dtype, "numpy_dtype", np.dtype(float))
        values = column.to_numpy(held if held.kind == "f" else float, na_value=np.nan)
        return _true_zeros(as_float64(values))
    values = np.asarray(column, getattr(column.dtype, "numpy_dtype", None) if kind == "f" else None)
    if kind == "f":
        return _true_zeros(as_float64(values))
    if kind in "iu" and values.dtype.kind != "i" and len(values):
        limits = np.iinfo(np.int64)
        if values.max() > limits.max or values.min() < limits.min:
            return values
    return values.astype(np.bool_ if kind == "b" else np.int64, copy=False)


def _true_zeros(values: np.ndarray) -> np.ndarray:
    is_zero = values == _TRANSPORT_ZERO
    return np.where(is_zero, 0.0, values) if is_zero.any() else values


def as_float64(values: np.ndarray) -> np.ndarray:
    """Widen floats. A narrow column of short decimals gets them back: 0.1, not 0.10000000149."""
    if values.dtype.kind == "f" and values.itemsize < 8 and _typed(values[:64]) is not None:
        typed = _typed(values)
        if typed is not None:
            return typed
    return values.astype(np.float64, copy=False)


def _typed(narrow: np.ndarray) -> np.ndarray | None:
    """The short decimals that round to these floats, if they all have one."""
    wide = narrow.astype(np.float64)
    left = np.flatnonzero(np.isfinite(wide) & (wide != np.rint(wide)))
    certain = np.finfo(narrow.dtype).precision
    for digits in (certain, certain + 1):
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(wide[left]))))
        rounded = np.rint(wide[left] * scale) / scale
        found = rounded.astype(narrow.dtype) == narrow[left]
        wide[left[found]], left = rounded[found], left[~found]
    return None if len(left) else wide
