"""Labels, tables and arrays as strict JSON. What JSON lacks is an object with the key "$"."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.errors import ModelError

Record = dict[str, Any]


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _period(ordinal: int, frequency: str) -> pd.Period:
    # pandas 2.2 renamed the years, hours, minutes and seconds.
    if frequency.startswith("A-"):
        frequency = "Y" + frequency[1:]
    frequency = {"H": "h", "T": "min", "S": "s"}.get(frequency, frequency)
    return pd.Period(ordinal=ordinal, freq=frequency)


def _labels(values: Any, name: Any) -> pd.Index:
    is_mixed = isinstance(values, list) and len(set(map(type, values))) > 1
    return pd.Index(values, object if is_mixed else None, name=name, tupleize_cols=False)


def _range(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    return pd.RangeIndex(start, stop, step, name=name)


def _table(rows: pd.Index, columns: pd.Index, data: list[Any]) -> pd.DataFrame:
    if rows.empty:  # an empty column of numbers is an array, so a list is one of labels
        data = [np.array(one, object) if isinstance(one, list) else one for one in data]
    return pd.DataFrame(dict(enumerate(data)), rows).set_axis(columns, axis=1)


#: tag: (type, its arguments, what makes it from those). A file can ask for nothing else.
_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "number": (float, lambda v: [str(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "mapping": (dict, lambda v: [list(pair) for pair in v.items()], lambda *pairs: dict(pairs)),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "uuid": (UUID, lambda v: [str(v)], UUID),
    "timestamp": (datetime.datetime, lambda v: [v.isoformat(), _zone(v)], _timestamp),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], _period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "combinations": (
        pd.MultiIndex,
        lambda v: [list(v.levels), list(v.codes), list(v.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "range": (pd.RangeIndex, lambda v: [v.start, v.stop, v.step, v.name], _range),
    "labels": (pd.Index, lambda v: [_column(v), v.name], _labels),
    "series": (
        pd.Series,
        lambda v: [v.index, _column(v), v.name],
        lambda rows, data, name: pd.Series(data, rows, name=name),
    ),
    "table": (
        pd.DataFrame,
        lambda v: [v.index, v.columns, [_column(column) for _, column in v.items()]],
        _table,
    ),
}
#: Shorter columns of numbers stand in the JSON itself, where a person can read them.
_LONGEST_LIST = 200


def _zone(moment: datetime.datetime) -> str | None:
    """The name of its time zone, if that is more than the offset in its text."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _column(values: pd.Index | pd.Series) -> Any:
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM"
    if is_plain and not (0 < len(values) <= _LONGEST_LIST and values.dtype.kind in "bif"):
        return values.to_numpy()
    return values.tolist()


def encode(value: Any, store: Callable[[Array], str]) -> Any:
    """The value as JSON. `store` takes each array, and returns its name."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        is_text = set(map(type, value)) == {str}
        return value if is_text else [encode(item, store) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: encode(item, store) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        return {"$": "array", "of": [store(value)]}
    for tag, (kind, arguments, _) in _KINDS.items():
        if isinstance(value, kind):
            return {"$": tag, "of": encode(arguments(value), store)}
    raise ModelError(
        f"A label or constant of the type {type(value).__name__} cannot be saved. Convert it to "
        "text, numbers or dates, and fit the model again."
    )


def decode(found: Record, fetch: Callable[[str], Array]) -> Any:
    """The value of a JSON object whose members have been decoded."""
    if "$" not in found:
        return found
    make = fetch if found["$"] == "array" else _KINDS[found["$"]][2]
    return make(*found["of"])
