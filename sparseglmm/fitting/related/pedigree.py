"""`sg.pedigree`: the additive relationship between animals, from their parents."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.covariance import pedigree as genetics
from sparseglmm.covariance.levels import KnownPrecision
from sparseglmm.design.columns import clean
from sparseglmm.design.frames import as_frame, frame_column, row_error, unknown_column
from sparseglmm.design.labels import check_labels, listing, show
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.related.matrix import Relationship

#: How pedigree files mark an unknown parent.
_UNKNOWN = (0, -1, "0", "-1", "", ".", "*", "NA")


class Pedigree(Relationship):
    """The `Relationship` that `pedigree` returns. It also has `inbreeding`."""

    def __init__(self, labels: pd.Index, parents: Array) -> None:
        self._labels = labels
        self._inbreeding = genetics.inbreeding(parents, _order(labels, parents))
        variances = genetics.mendelian_variances(parents, self._inbreeding)
        if variances.min() < 1e-10:
            raise DataError(
                f"The parents of {show(labels[variances.argmin()])} are completely inbred, which "
                "makes the relationship singular. Treat each pure line as one animal."
            )
        lower = sparse.coo_array(sparse.tril(genetics.inverse_relationship(parents, variances)))
        logdet = -float(np.log(variances).sum())
        self._precision = KnownPrecision(lower, logdet, 1 + self._inbreeding)

    @property
    def inbreeding(self) -> pd.Series:
        """The inbreeding coefficient of each animal."""
        return pd.Series(self._inbreeding, index=self.labels, name="inbreeding", copy=True)


def pedigree(
    data: Any, *, animal: str = "animal", sire: str = "sire", dam: str = "dam"
) -> Pedigree:
    """The additive (numerator) relationship of a pedigree, allowing for inbreeding.

    Only the sparse inverse is formed, so the pedigree may hold millions of animals.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
        One row per animal, in any order. A parent that has no row is added as a founder. An
        unknown parent is a missing value, or one of 0, -1, "", ".", "*" and "NA" if no animal
        has that label. Selfing is allowed.
    animal, sire, dam : str
        The names of the three columns.

    Returns
    -------
    Relationship
        With `labels`, `precision` and `inbreeding`.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> herd = sg.pedigree({"animal": [3, 4], "sire": [1, 1], "dam": [2, 3]})
    >>> float(herd.inbreeding[4])
    0.25
    """
    frame = as_frame(data)
    for argument, name in (("animal", animal), ("sire", sire), ("dam", dam)):
        if not isinstance(name, str) or name not in frame.columns:
            raise DataError(unknown_column(str(name), frame, f"{argument}="))
    if len({animal, sire, dam}) < 3:
        raise ModelError("animal=, sire= and dam= must name three different columns.")
    animals = _labels(frame, animal)
    if (missing := animals.isna().to_numpy()).any():
        raise row_error(f"'{animal}' has a missing value", missing, animals.array, frame.index)
    listed = _plain(animals)
    if not len(listed):
        raise DataError("The pedigree has no rows.")
    if not listed.is_unique:
        repeated = listing(listed[listed.duplicated()].unique())
        raise DataError(f"The pedigree must have one row per animal, but repeats {repeated}.")

    labels, found = listed, []
    marks = [mark for mark in _UNKNOWN if mark not in listed]
    for name in (sire, dam):
        column = _labels(frame, name)
        rows = np.flatnonzero(~(column.isna() | column.astype(object).isin(marks)).to_numpy())
        named = _plain(column.iloc[rows])
        if len(named) and (named.dtype.kind in "iuf") != (listed.dtype.kind in "iuf"):
            raise DataError(
                f"'{name}' has labels such as {listing(named, 3)}, but '{animal}' has "
                f"{listing(listed, 3)}. Give them the same type."
            )
        if len(founders := named[labels.get_indexer(named) < 0].unique()):
            labels = labels.append(founders)
        found.append((rows, labels.get_indexer(named)))
    check_labels(animal, labels)
    parents = np.full((len(labels), 2), -1, np.int64)
    for side, (rows, positions) in enumerate(found):
        parents[rows, side] = positions
    return Pedigree(labels.rename(animal), parents)


def _labels(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column, cleaned unless it holds integers, which a missing parent would make floats."""
    column = frame_column(frame, name)
    return column if pd.api.types.infer_dtype(column) == "integer" else clean(column)


def _plain(column: pd.Series) -> pd.Index:
    """Labels with whole numbers as integers, which a missing parent turns into floats."""
    labels = pd.Index(column.to_numpy(dtype=object)).infer_objects()
    is_whole = labels.dtype.kind == "f" and (labels % 1 == 0).all()
    return labels.astype(np.int64) if is_whole else labels


def _order(labels: pd.Index, parents: Array) -> Array:
    order = genetics.ancestors_first(parents)
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    if (looped := rank[parents].max(axis=1) >= rank[:-1]).any():
        raise DataError(
            f"The pedigree has a loop: {show(labels[looped.argmax()])} is its own ancestor."
        )
    return order
