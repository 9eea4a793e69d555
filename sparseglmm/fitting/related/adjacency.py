"""`sg.neighbours`: effects that are smoothed over adjacent areas."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.covariance.correlated_levels import CorrelatedLevels
from sparseglmm.design import as_frame
from sparseglmm.design.columns import clean_labels
from sparseglmm.design.factors import find_labels
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.pattern import build_pattern
from sparseglmm.linalg.solver import Solver

#: Q is singular at a dependence of 1.
_MARGIN = 5e-5


class Leroux(CorrelatedLevels):
    """Q = r L + (1 - r) I for 0 <= r < 1, where L is the Laplacian of the map."""

    def __init__(self, size: int, links: Array) -> None:
        self.rows, self.columns = (np.append(np.arange(size), ends) for ends in links)
        degrees = np.bincount(links.ravel(), minlength=size)
        self._identity = (self.rows == self.columns).astype(float)
        self._slope = np.append(degrees - 1.0, np.full(links.shape[1], -1.0))
        self._pattern, self._positions = build_pattern(size, self.rows, self.columns)
        self._own = threading.local()  # refits share the precision, and each factors it anew
        # The range stops short at both ends, so a lower end just below 0 lets it reach 0.
        super().__init__("spatial dependence", -_MARGIN / (2 - _MARGIN), 0.5, _MARGIN)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_own": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _own=threading.local())

    def _entries(self, correlation: float) -> tuple[Array, Array]:
        return self._identity + correlation * self._slope, self._slope

    def _logdet(self, correlation: float) -> tuple[float, float]:
        logdet, inverse = self._inverted(correlation)
        return logdet, float(((2 - self._identity) * self._slope) @ inverse)

    def variances_at(self, rho: Array) -> Array:
        """Without the part that all areas share, which the intercept takes up."""
        size, r = self._pattern.size, self._correlation(rho)[0]
        return self._inverted(r)[1][:size] - r / (size * (1 - r))

    def _inverted(self, correlation: float) -> tuple[float, Array]:
        """log det Q, and its inverse on its pattern."""
        own = self._own.__dict__
        if own.get("correlation") != correlation:
            solver: Solver = own.get("solver") or make_solver(self._pattern)
            values = np.zeros(len(self._pattern.indices))
            values[self._positions] = self._entries(correlation)[0]
            solver.factor(values)
            found = solver.logdet(), solver.selected_inverse()[self._positions]
            own.update(solver=solver, correlation=correlation, found=found)
        return own["found"]


class Neighbours:
    """A map of adjacent areas, as `neighbours` returns it."""

    def __init__(self, labels: pd.Index, links: Array, *, is_complete: bool) -> None:
        self._labels, self._links, self._is_complete = labels, links, is_complete

    @property
    def labels(self) -> pd.Index:
        """The areas."""
        return self._labels.copy()

    @property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix with 1 for each pair of neighbours, in the order of `labels`."""
        ends = self._links.ravel(), self._links[::-1].ravel()
        return sparse.csr_array((np.ones(len(ends[0])), ends), (len(self._labels),) * 2)

    def __repr__(self) -> str:
        return f"<Neighbours: {len(self._labels):,} areas, {self._links.shape[1]:,} pairs>"

    def _covering(self, name: str, levels: pd.Index) -> tuple[pd.Index, Leroux]:
        """The labels and the precision, with any further levels of the data as islands."""
        labels = self._labels
        if not self._is_complete and levels.nlevels == labels.nlevels:
            islands = levels[find_labels(levels, labels) < 0]
            if 0 < len(islands) < len(levels):
                warn(
                    f"{len(islands):,} levels of '{name}' are in no pair of neighbours, and are "
                    f"taken as islands: {listing(islands)}. If that is right, list all the areas "
                    "in labels= of sg.neighbours.",
                    DataWarning,
                )
                labels = labels.append(islands)
        return labels, Leroux(len(labels), self._links)


def neighbours(pairs: Any, labels: Any = None) -> Neighbours:
    """A map of adjacent areas, whose random effects then borrow from one another.

    Give it to `fit` as ``covariance={"area": map}``. The effects have Leroux's precision,
    ``(r L + (1 - r) I) / variance``. L has each area's number of neighbours on its diagonal, and
    -1 for each pair. The spatial dependence r is estimated, between 0 (independent areas) and 1.
    Areas that have no data are kept, and are predicted from their neighbours.

    Parameters
    ----------
    pairs : DataFrame with two columns, sequence of pairs, or dict
        Adjacent areas, each pair once or in both orders. A dict gives each area's neighbours. An
        area that is paired with itself, with a missing value or with nothing is an island.
    labels : array_like, optional
        All the areas, islands included. Without it, a level of the data that is in no pair is
        taken as an island, with a warning.

    Returns
    -------
    Neighbours

    Examples
    --------
    >>> import sparseglmm as sg
    >>> sg.neighbours([("Kent", "Surrey"), ("Surrey", "Sussex"), ("Wight", None)])
    <Neighbours: 4 areas, 2 pairs>
    """
    first, second = _two_columns(pairs)
    codes, found = pd.factorize(np.concatenate([first, second]))
    areas, ends = clean_labels(pd.Index(list(found))), codes.reshape(2, -1)
    if areas.dtype.kind == "f" and (areas == np.rint(areas)).all():  # whole numbers beside a NaN
        areas = areas.astype(np.int64)
    ends = ends[:, (ends.min(axis=0) >= 0) & (ends[0] != ends[1])]
    if not ends.size:
        raise DataError("No two areas are neighbours, so there is nothing to smooth over.")
    known = _sorted(areas) if labels is None else _all_areas(labels)
    if (positions := find_labels(areas, known)).min() < 0:
        raise DataError(f"labels= lacks these areas of the pairs: {listing(areas[positions < 0])}.")
    links = np.unique(np.sort(positions[ends], axis=0)[::-1], axis=1).astype(np.int64)
    return Neighbours(known, links, is_complete=labels is not None)


def _two_columns(pairs: Any) -> tuple[Array, Array]:
    if isinstance(pairs, Mapping):
        if not all(map(pd.api.types.is_list_like, pairs.values())):
            raise ModelError("A dict of neighbours must give a list for each area.")
        pairs = [(area, other) for area, others in pairs.items() for other in [area, *others]]
    if hasattr(pairs, "columns"):
        table = as_frame(pairs).astype(object)
    elif pd.api.types.is_list_like(pairs):
        table = pd.DataFrame(list(pairs), dtype=object)
    else:
        table = pd.DataFrame()
    if table.shape[1] != 2:
        raise ModelError(
            "sg.neighbours takes pairs of adjacent areas: a frame with two columns, a list of "
            "pairs, or a dict that lists each area's neighbours."
        )
    return table.iloc[:, 0].to_numpy(), table.iloc[:, 1].to_numpy()


def _sorted(areas: pd.Index) -> pd.Index:
    try:
        return areas.sort_values()
    except TypeError:
        raise DataError(f"The areas mix numbers and text: {listing(areas)}.") from None


def _all_areas(labels: Any) -> pd.Index:
    if not pd.api.types.is_list_like(labels):
        raise ModelError("labels= must list the areas.")
    return _sorted(clean_labels(pd.Index(list(labels)).dropna().unique()))
