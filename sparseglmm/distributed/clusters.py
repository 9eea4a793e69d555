"""Bringing the rows of each top-level cluster into one partition."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.expressions import Expression
from sparseglmm.design.factors import code_labels
from sparseglmm.design.frames import Table, frame_column
from sparseglmm.distributed import tasks
from sparseglmm.distributed.tasks import DaskFrame, Delayed
from sparseglmm.errors import TooLargeError

#: The column that is shuffled on.
KEY = "_sparseglmm_key"
#: The smallest hashes of this many levels count all levels to within about 2%.
_SKETCH = 4096
_ROWS_PER_PARTITION = 500_000


class Grouping(NamedTuple):
    """A factor whose levels are the combinations of some variables."""

    name: str
    variables: tuple[Expression, ...]

    @classmethod
    def of_columns(cls, name: str, columns: Iterable[str]) -> "Grouping":
        """The factor of some columns of the data."""
        return cls(
            name, tuple(Expression(column, is_column=True) for column in dict.fromkeys(columns))
        )

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """The columns of the data that it reads."""
        return list(
            dict.fromkeys(name for variable in self.variables for name in variable.columns(frame))
        )

    def contains(self, other: "Grouping") -> bool:
        """Whether the other factor is nested in this one by the way that it is written."""
        return set(self.variables) <= set(other.variables)

    def hashes(self, table: Table) -> Array:
        """A number for each row's level, whatever the types of the columns and the other rows."""
        total = np.zeros(len(table), np.uint64)
        for variable in self.variables:
            total = total * np.uint64(1_000_003) + _hash(variable.label, variable.series(table, {}))
        return total

    def keys(self, frame: pd.DataFrame) -> Array:
        """What to shuffle on. Rows without a level are spread evenly."""
        table = Table.without_missing(frame, [frame_column(frame, c) for c in self.columns(frame)])
        keys = np.arange(len(frame), dtype=np.int32)
        if len(table):
            keys[table.rows] = self.hashes(table) >> np.uint64(33)
        return keys


def _hash(name: str, column: pd.Series) -> Array:
    if column.dtype.kind in "biuf":
        return pd.util.hash_array(column.to_numpy(np.float64) + 0.0)
    codes, labels = code_labels(name, column)
    if labels.dtype.kind in "biuf":
        return _hash(name, pd.Series(labels))[codes]
    # Labels that differ only by case or spaces must meet, for the check that reports them.
    texts = np.array([str(label).strip().casefold() for label in labels.tolist()], dtype=object)
    return pd.util.hash_array(texts, categorize=False)[codes]


class Sketch(NamedTuple):
    """Roughly how many levels a factor has, and how large the largest are."""

    smallest_hashes: Array
    sizes: Counter[int]

    @classmethod
    def of(cls, hashes: Array) -> "Sketch":
        """From the hashes of some rows."""
        levels, sizes = np.unique(hashes, return_counts=True)
        largest = np.argpartition(sizes, max(len(sizes) - 16, 0))[-16:] if len(sizes) else sizes
        found = zip(levels[largest].tolist(), sizes[largest].tolist())
        return cls(levels[:_SKETCH].copy(), Counter(dict(found)))

    @classmethod
    def merged(cls, sketches: Sequence["Sketch"]) -> "Sketch":
        """That of all their rows."""
        hashes = np.unique(np.concatenate([sketch.smallest_hashes for sketch in sketches]))
        sizes: Counter[int] = Counter()
        for sketch in sketches:
            sizes.update(sketch.sizes)
        return cls(hashes[:_SKETCH], sizes)

    @property
    def n_levels(self) -> float:
        """Exact for few levels."""
        hashes = self.smallest_hashes
        return len(hashes) if len(hashes) < _SKETCH else (_SKETCH - 1) * 2.0**64 / float(hashes[-1])


def outermost_candidates(sketches: dict[Grouping, Sketch]) -> list[Grouping]:
    """The factors that may have the fewest levels, the likeliest first."""
    free = [
        key
        for key in sketches
        if not any(other.contains(key) and not key.contains(other) for other in sketches)
    ]
    free.sort(key=lambda key: sketches[key].n_levels)
    fewest = sketches[free[0]].n_levels
    margin = 1.15 if fewest >= _SKETCH else 1.0
    return [key for key in free if sketches[key].n_levels <= margin * fewest]


def check_cluster_size(top: Grouping, sketch: Sketch, bytes_per_row: float) -> None:
    """Raise if the largest cluster cannot be fitted on one worker."""
    n_rows, limit = max(sketch.sizes.values(), default=0), tasks.worker_memory()
    if n_rows * bytes_per_row > limit:
        raise TooLargeError(
            f"One cluster of '{top.name}' has {n_rows:,} rows or more, which need about "
            f"{n_rows * bytes_per_row / 1e9:,.1f} GB on one worker, and a worker has "
            f"{limit / 1e9:,.1f} GB. Give the workers more memory, or if '{top.name}' has few "
            "levels, make it a fixed effect."
        )


def partition_count(data: DaskFrame, n_rows: int) -> int:
    """As many as the data have, or more if those are large."""
    return int(max(data.npartitions, -(-n_rows // _ROWS_PER_PARTITION)))


def shuffle(data: DaskFrame, top: Grouping, n_partitions: int) -> DaskFrame:
    """The rows with each cluster in one partition, which depends on its label and the count."""
    keyed = data.map_partitions(
        _with_keys, _Opaque(top), meta=_with_keys(data._meta, _Opaque(top)), enforce_metadata=False
    )
    return keyed.shuffle(KEY, npartitions=n_partitions)


class _Opaque:
    """Keeps Dask from taking a tuple apart."""

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping


def _with_keys(frame: pd.DataFrame, top: _Opaque) -> pd.DataFrame:
    return frame.assign(**{KEY: top.grouping.keys(frame)})


def label_frame(labels: pd.Index) -> pd.DataFrame:
    """A factor's labels as plain columns, which Dask can move, unlike a MultiIndex."""
    return pd.DataFrame({f"label {k}": labels.get_level_values(k) for k in range(labels.nlevels)})


def label_index(frame: pd.DataFrame, names: Sequence[Any]) -> pd.Index:
    """The reverse of `label_frame`, for a frame that may have other columns too."""
    columns = [frame[f"label {k}"] for k in range(len(names))]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], name=names[0])


def shared_label(items: Sequence[Delayed], read: Callable[..., Any], example: pd.Index) -> Any:
    """A label that `read` finds in more than one item, or None."""
    meta = label_frame(example[:0])
    labels = tasks.as_dask(tasks.each(_labels, items, read, meta), meta)
    found = tasks.compute(_repeated, labels.shuffle(list(meta.columns)).to_delayed())
    repeated = [repeats for repeats in found if len(repeats)]
    return label_index(repeated[0], example.names)[0] if repeated else None


def _labels(item: Any, read: Callable[..., Any], meta: pd.DataFrame) -> pd.DataFrame:
    labels = read(item)
    return meta if labels is None else label_frame(labels)


def _repeated(labels: pd.DataFrame) -> pd.DataFrame:
    return labels[labels.duplicated()].head(1).copy()
