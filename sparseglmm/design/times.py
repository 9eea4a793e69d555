"""Which values have an order in time, for the correlation structures that need one."""

import re

import numpy as np
import pandas as pd

from sparseglmm.design.frames import numbers
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, DataWarning, warn

_ADVICE = "Give the order with pd.Categorical(values, categories=[...], ordered=True)."
#: If neighbours are typically more steps apart than this, the times lie on no useful grid.
_LONGEST_GAP = 1000


def time_values(column: pd.Series, what: str, index: pd.Index) -> np.ndarray:
    """A cleaned column as numbers: days for dates, and steps for periods and ordered labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        if categories.dtype.kind in "iuf" or (is_in_time(categories) and not column.cat.ordered):
            column = pd.Series(categories.take(column.cat.codes))
        elif column.cat.ordered:
            check_order(what, categories, is_declared=True)
            return column.cat.codes.to_numpy(float)
    if isinstance(column.dtype, pd.PeriodDtype):
        return (column.array.asi8 - column.array.asi8.min()).astype(float)
    if column.dtype.kind in "mM":
        if getattr(column.dtype, "tz", None) is not None:
            local = column.dt.tz_localize(None)
            # Dates stay whole days apart when the clocks change.
            column = local if (local == local.dt.normalize()).all() else column
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float)
    if column.dtype.kind not in "biuf":
        held = listing(column.unique())
        raise DataError(
            f"{what} must hold numbers, dates or ordered categories, not {held}. {_ADVICE}"
        )
    return numbers(column, what, index)


def grid_steps(gaps: np.ndarray) -> np.ndarray | None:
    """Gaps in time, counted in the longest step that they all fit; None if there is none."""
    if (gaps % 1).any():
        gaps = 60 * gaps / gaps.min()  # the step may be a fraction of the shortest gap
    whole = np.rint(gaps).astype(np.int64) if gaps.dtype.kind == "f" else gaps.astype(np.int64)
    steps = whole // np.gcd.reduce(whole)
    return steps if np.abs(gaps - whole).max() < 1e-3 and np.median(steps) <= _LONGEST_GAP else None


def is_in_time(levels: pd.Index) -> bool:
    """Whether labels are numbers, dates or periods, and so have an order of their own."""
    return levels.dtype.kind in "biufmM" or isinstance(levels.dtype, pd.PeriodDtype)


def check_order(name: str, levels: pd.Index, *, is_declared: bool) -> None:
    """Object to levels whose order is only that of the alphabet."""
    texts = [str(level) for level in levels]
    if is_in_time(levels) or len(texts) < 3 or texts != sorted(texts):
        return
    pieces = [re.split(r"(\d+)", text) for text in texts]
    is_numbered = len({tuple(parts[::2]) for parts in pieces}) == 1
    counts = [tuple(map(int, parts[1::2])) for parts in pieces]
    counts_up = is_numbered and counts == sorted(counts)
    found = f"'{name}' holds text, in the order of the alphabet: {listing(texts)}."
    if not (is_declared or counts_up):
        raise DataError(f"{found} A correlation in time needs their true order. {_ADVICE}")
    if not is_declared or (is_numbered and not counts_up):
        warn(f"{found} The correlation takes that for their order in time. {_ADVICE}", DataWarning)
