"""A Dask frame with agreed coding, whose partitions hold whole top-level clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from sparseglmm.design import Design, Factor, as_frame
from sparseglmm.design.build import Groups
from sparseglmm.distributed import clusters
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.coding import Coding
from sparseglmm.distributed.reading import Reading
from sparseglmm.distributed.tasks import DaskFrame, Delayed
from sparseglmm.distributed.witness import Census

#: Makes the error for a factor that has a label in several clusters of the top one.
Refusal = Callable[[Grouping, Grouping, Any], Exception]


@dataclass(frozen=True)
class Placement:
    """Partitions that are held on the workers."""

    partitions: list[Delayed]
    #: The factor that they were shuffled by; None if the rows are independent.
    top: Grouping | None


def select(data: DaskFrame, columns: Sequence[str]) -> DaskFrame:
    """Some columns, so that Dask reads no others."""
    return data[list(dict.fromkeys(columns))]


def with_types(data: DaskFrame, witnesses: pd.DataFrame) -> DaskFrame:
    """Give all partitions the types that their columns would have in one frame."""
    meta = data._meta.assign(**dict(witnesses.iloc[:0].reset_index(drop=True).items()))
    meta.index = data._meta.index
    cast = partial(_cast, dict(witnesses.dtypes))
    return data.map_partitions(cast, meta=meta, enforce_metadata=False)


def _cast(types: dict[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    changed = {name: dtype for name, dtype in types.items() if frame[name].dtype != dtype}
    return frame.astype(changed) if changed else frame


def place(
    data: DaskFrame,
    coding: Coding,
    census: Census,
    candidates: Sequence[Grouping],
    inner: Sequence[Grouping],
    refusal: Refusal,
) -> Placement:
    """Shuffle by the first candidate that keeps every level of the `inner` factors together."""
    data = with_types(data, census.witnesses)
    if not candidates:
        return Placement(data.to_delayed(), None)
    errors = []
    for top in candidates:
        clusters.check_cluster_size(top, census.sketches[top], _bytes_per_row(coding.witness))
        count = clusters.partition_count(data, census.n_rows)
        partitions = clusters.shuffle(data, top, count).persist().to_delayed()
        for other in (grouping for grouping in inner if not top.contains(grouping)):
            read = partial(_labels, coding.reading, other)
            label = clusters.shared_label(partitions, read, read(census.witnesses))
            if label is not None:
                errors.append(refusal(top, other, label))
                break
        else:
            return Placement(partitions, top)
    raise errors[0]


def _bytes_per_row(design: Design) -> float:
    """Roughly, while a cluster is coded and fitted."""
    n_columns = sum(len(matrix.names) for matrix in (design.fixed, *design.side.values()))
    n_effects = sum(len(term.names) for term in design.random)
    return 120.0 + 24 * n_columns + 30 * n_effects**2


def _labels(reading: Reading, grouping: Grouping, frame: pd.DataFrame) -> pd.Index | None:
    table = reading.complete_rows(as_frame(frame))[0]
    if not len(table):
        return None
    factor: Factor = Groups(table).get(grouping.variables)[0]
    return factor.labels
