"""Integer codes for labels: grouping factors, strata and categorical variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from sparseglmm.design.columns import clean, clean_labels, decoded
from sparseglmm.design.frames import missing_rows, row_error
from sparseglmm.design.labels import check_labels, listing, show
from sparseglmm.errors import DataError

_TABLE_SLOTS_PER_ROW = 4  # beyond this a lookup table costs more than hashing


@dataclass(frozen=True, eq=False)
class Factor:
    """A partition of the rows.

    Attributes
    ----------
    name : str
    codes : ndarray of int32, shape (n,)
        Positions in `labels`. For new data, -1 marks an unseen or missing group.
    labels : pandas.Index
        The user's own labels, sorted; a MultiIndex for ``a:b``.
    """

    name: str
    codes: np.ndarray
    labels: pd.Index


def code_factor(name: str, columns: Sequence[pd.Series]) -> Factor:
    """Code the combinations of labels that occur in one or more columns.

    Parameters
    ----------
    name : str
        The factor's name.
    columns : sequence of pandas.Series
        Of one length, with no missing values.

    Returns
    -------
    Factor
    """
    parts = []
    for column in columns:
        title = name if column.name is None else str(column.name)
        if (bad := missing_rows(column)) is not None:
            raise row_error(f"'{title}' has a missing value", bad, column.array, column.index)
        codes, labels = code_labels(title, clean(column))
        check_labels(title, labels)
        parts.append(Factor(title, codes, labels.rename(title)))
    return cross(name, parts)


def cross(name: str, parts: Sequence[Factor]) -> Factor:
    """Return the factor whose levels are the combinations of `parts` that occur."""
    codes = parts[0].codes
    if len(parts) == 1:
        return Factor(name, codes, parts[0].labels)
    positions = [np.arange(len(parts[0].labels))]
    for part in parts[1:]:
        width = len(part.labels)
        parent = _parents(part, codes)
        if parent is None:
            codes, pairs = _code_integers(codes.astype(np.int64) * width + part.codes)
        else:  # labels that are already nested give one pair for each level, so rows need no hash
            ranks, pairs = _code_integers(parent.astype(np.int64) * width + np.arange(width))
            codes = ranks.take(part.codes)
        outer, inner = np.divmod(pairs, width)
        positions = [position[outer] for position in positions] + [inner]
    labels = pd.MultiIndex(
        levels=[part.labels for part in parts],
        codes=positions,
        names=[part.name for part in parts],
        verify_integrity=False,
    )
    return Factor(name, codes, labels)


def is_nested(inner: Factor, outer: Factor) -> bool:
    """Return whether every level of `inner` lies within one level of `outer`."""
    return len(inner.labels) >= len(outer.labels) and _parents(inner, outer.codes) is not None


def _parents(inner: Factor, outer_codes: np.ndarray) -> np.ndarray | None:
    """Return the outer code of each inner level, or None if a level has several."""
    parent = np.empty(len(inner.labels), dtype=outer_codes.dtype)
    parent[inner.codes] = outer_codes
    return parent if np.array_equal(parent.take(inner.codes), outer_codes) else None


def code_labels(name: str, column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return int32 codes and the sorted labels in use, for a cleaned column with none missing."""
    if isinstance(column.array, pd.Categorical):
        codes, used = _code_integers(column.array.codes.astype(np.int64))
        return codes, column.array.categories.take(used)
    if column.dtype == np.int64:
        codes, used = _code_integers(column.to_numpy())
        return codes, pd.Index(used)
    if column.dtype == np.float64 and len(column):
        # Integer labels turn into floats as soon as one of them is missing.
        values = column.to_numpy()
        if np.abs(values).max() < 2**53 and np.array_equal(
            whole := values.astype(np.int64), values
        ):
            codes, used = _code_integers(whole)
            return codes, pd.Index(used.astype(np.float64))
    try:
        codes, labels = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"'{name}' holds values that cannot serve as labels: {listing(column, 3)}."
        ) from None
    return codes.astype(np.int32), pd.Index(labels, tupleize_cols=False)


def _code_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(values) == 0:
        return values.astype(np.int32), values
    low, high = int(values.min()), int(values.max())
    slots = _TABLE_SLOTS_PER_ROW * len(values) + 1024
    if high - low >= slots:
        codes, used = pd.factorize(values, sort=True)
        return codes.astype(np.int32), used
    if low >= 0 and high < slots:
        low = 0
    else:
        values = values - low
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[values] = True
    used = np.flatnonzero(seen)
    if len(used) == len(seen):
        return values.astype(np.int32), used + low
    table = np.empty(len(seen), dtype=np.int32)
    table[used] = np.arange(len(used), dtype=np.int32)
    return table.take(values), used + low


def match_labels(name: str, labels: pd.Index, known: pd.Index) -> np.ndarray:
    """Return the position of each label among the `known` ones, or -1.

    Labels whose type keeps them from matching are an error, and never taken for new ones.
    """
    positions = find_labels(labels, known)
    if (absent := positions < 0).any():
        unmatched = labels[absent]
        if absent.all() and _types(labels).isdisjoint(_types(known)):
            raise _other_type(name, labels, known)
        if len(_types(labels) | _types(known)) > 1:
            written = {str(label): label for label in known}
            if alike := [label for label in unmatched if str(label) in written]:
                raise _other_type(name, pd.Index(alike), pd.Index([written[str(alike[0])]]))
    if {labels.dtype.kind, known.dtype.kind} in ({"f", "i"}, {"f", "u"}):
        floats = labels if labels.dtype.kind == "f" else known
        if len(floats) and (largest := np.abs(floats).max()) >= 2**53:
            raise DataError(
                f"'{name}' has labels such as {show(largest)}, too long to be held exactly as "
                "floats. Read the column as integers (Int64) or text, in the fit and afterwards."
            )
    return positions.astype(np.int32)


def find_labels(labels: pd.Index, known: pd.Index) -> np.ndarray:
    """Return the position of each label among the `known` ones, or -1, whatever their storage."""
    labels, known = clean_labels(labels), clean_labels(known)
    kinds = {labels.dtype.kind, known.dtype.kind}
    if "b" in kinds and kinds <= set("biuf"):
        labels, known = labels.astype(np.float64), known.astype(np.float64)
    if "bytes" in (labels.inferred_type, known.inferred_type):
        labels, known = (pd.Index(decoded(index), dtype=object) for index in (labels, known))
    positions = known.get_indexer(labels)
    if kinds == {"f"} and (positions < 0).any():
        # One side may have passed through float32. Whole numbers that it rounds are other labels.
        new, old = labels.astype(np.float32), known.astype(np.float32)
        if old.is_unique and ((new == labels).all() or (old == known).all()):
            is_open = (positions < 0) & (np.abs(labels) < 2**24)
            positions = np.where(is_open, old.get_indexer(new), positions)
    return positions


def _types(labels: pd.Index) -> set[str]:
    """The sorts of value among labels. Values of different sorts are never equal."""
    types = set()
    for label in labels if labels.dtype == object else labels[:1]:
        if isinstance(label, str | bytes):
            types.add("text")
        elif isinstance(label, Real | np.bool_):
            types.add("numbers")
        elif isinstance(label, pd.Timestamp):
            types.add("dates" if label.tz is None else "dates with a time zone")
        elif isinstance(label, pd.Period):
            types.add(f"periods of frequency {label.freqstr}")
        else:
            types.add(f"{type(label).__name__} values")
    return types


def _other_type(name: str, labels: pd.Index, known: pd.Index) -> DataError:
    new, old = (" and ".join(sorted(_types(index))) for index in (labels, known))
    return DataError(
        f"'{name}' has labels such as {listing(labels, 3)} in the new data, but had "
        f"{listing(known, 3)} in the fit. Give it the same type: {old}, not {new}."
    )
