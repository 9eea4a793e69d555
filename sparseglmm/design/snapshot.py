"""The fitted data, kept safe from later edits without a second copy of a large frame."""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.errors import DataError

#: Columns are copied up to this many bytes in all. The others are shared, with a checksum.
_COPIED_BYTES = 2**23
_BLOCK = 1021


class Snapshot(pd.DataFrame):
    """A frame whose columns are as they were in the fit, or raise `DataError` when read by name."""

    _metadata = ["_checksums"]
    _checksums: dict[str, int | None]

    def __getitem__(self, key: Any) -> Any:
        for name in key if isinstance(key, list) else [key]:
            if isinstance(name, str) and self._is_edited(name):
                raise DataError(
                    f"Column '{name}' was changed after the fit, and large data are not copied. "
                    "Undo the change or fit again; a fit to a copy of the data is not affected."
                )
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self._checksums = {name: v for name, v in self._checksums.items() if name != key}

    def _is_edited(self, name: str) -> bool:
        if name not in self._checksums:
            return False
        return self._checksums[name] != _checksum(super().__getitem__(name))

    def view(self) -> "Snapshot":
        """Another frame object with the same columns and the same guard."""
        return _guarded(self.copy(deep=False), self._checksums)

    def __reduce__(self) -> tuple[Any, ...]:
        # An unpickled frame shares nothing, so it needs to know only of the edits until now.
        edited = dict.fromkeys(filter(self._is_edited, self._checksums))
        return _guarded, (pd.DataFrame(self), edited)


def _guarded(frame: pd.DataFrame, checksums: dict[str, int | None]) -> Snapshot:
    snapshot = Snapshot(frame, copy=False)
    snapshot._checksums = checksums
    return snapshot


def take_snapshot(frame: pd.DataFrame, first: Iterable[str]) -> Snapshot:
    """Copy as many columns as are cheap to copy, starting with `first`, and guard the rest."""
    if isinstance(frame, Snapshot):
        return frame
    if 8 * frame.size <= _COPIED_BYTES:
        return _guarded(frame.copy(), {})
    names, columns = zip(*frame.items(), strict=True)
    rank = {name: place for place, name in enumerate(dict.fromkeys(first))}
    is_repeated = frame.columns.duplicated(keep=False)  # such a column can never be read
    kept, room = dict(enumerate(columns)), _COPIED_BYTES
    checksums: dict[str, int | None] = {}
    distinct = np.flatnonzero(~is_repeated).tolist()
    for j in sorted(distinct, key=lambda j: rank.get(names[j], len(rank))):
        column = columns[j]
        # A copy of an Arrow column shares its buffers, which never change.
        size = 0 if isinstance(column.array, pd.arrays.ArrowExtensionArray) else column.nbytes
        if size <= room:
            kept[j], room = column.copy(), room - size
        else:
            checksums[names[j]] = _checksum(column)
    rows = pd.RangeIndex(len(frame))
    for j, column in kept.items():  # as Series, they keep pandas' copy-on-write informed
        kept[j] = column.copy(deep=False)
        kept[j].index = rows
    result = pd.DataFrame(kept, index=rows, copy=False)
    result.index, result.columns = frame.index.copy(), frame.columns.copy()
    return _guarded(result, checksums)


def _checksum(column: pd.Series) -> int:
    """Changes with any value, and with the order of the rows, at about the speed of a copy."""
    array = column.array
    if isinstance(array, pd.Categorical):
        values = array.codes
    elif hasattr(array, "asi8"):
        values = array.asi8
    elif isinstance(column.dtype, np.dtype) or isinstance(column.dtype, pd.StringDtype):
        values = np.asarray(array)
    else:
        values = pd.util.hash_pandas_object(column, index=False).to_numpy()
    if values.dtype == object or values.itemsize != 8:
        return zlib.crc32(values.tobytes())  # of objects, these bytes are the addresses
    words = values.view(np.uint64)
    whole = len(words) - len(words) % _BLOCK
    table = words[:whole].reshape(-1, _BLOCK)
    return zlib.crc32(np.concatenate([table.sum(axis=0), table.sum(axis=1), words[whole:]]).data)
