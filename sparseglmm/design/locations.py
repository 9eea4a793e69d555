"""The levels of a factor such as `x:y` or `region:x:y`, read as places."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparseglmm.design.factors import find_labels
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError


def _parts(labels: pd.Index) -> list[pd.Index]:
    return [labels.get_level_values(k) for k in range(labels.nlevels)]


def coordinate_parts(labels: pd.Index, categorical: Sequence[bool]) -> tuple[bool, ...]:
    """Return which parts of the labels are coordinates: numbers and dates, unless categorical."""
    return tuple(
        part.dtype.kind in "iufmM" and not is_category
        for part, is_category in zip(_parts(labels), categorical, strict=True)
    )


def coordinates(labels: pd.Index, axes: Sequence[bool]) -> np.ndarray:
    """Return the (levels, k) coordinates, with dates and durations in days."""
    columns = []
    for part, is_axis in zip(_parts(labels), axes, strict=True):
        if not is_axis:
            continue
        if part.dtype.kind == "M":
            part = pd.DatetimeIndex(part).tz_localize(None) - pd.Timestamp(0)
        values = part / pd.Timedelta(days=1) if part.dtype.kind == "m" else part
        columns.append(values.to_numpy(float))
        if not (is_finite := np.isfinite(columns[-1])).all():
            raise DataError(
                f"The coordinate '{part.name}' must be finite, but has {listing(part[~is_finite])}."
            )
    return np.column_stack(columns)


def peers(labels: pd.Index, known: pd.Index, axes: Sequence[bool]) -> np.ndarray:
    """Return for each label the first of the `known` ones in its group, or -1 if there is none."""
    new, old = np.zeros(len(labels), np.int64), np.zeros(len(known), np.int64)
    for part, known_part, is_axis in zip(_parts(labels), _parts(known), axes, strict=True):
        if not is_axis:
            codes, distinct = known_part.factorize()
            found, width = find_labels(part, distinct), len(distinct)
            old, pairs = pd.factorize(old * width + codes)
            new = pd.Index(pairs).get_indexer(np.where(found < 0, -1, new * width + found))
    return np.where(new < 0, -1, np.unique(old, return_index=True)[1][new])
