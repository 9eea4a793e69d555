"""From rows of data to one table of counts per cluster, which is all that the tests need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.contingency.statistics import tally
from sparseglmm.design import Design, Factor, as_frame, build_design, code_factor, is_nested
from sparseglmm.design.factors import cross
from sparseglmm.design.frames import row_error, unknown_column
from sparseglmm.design.labels import listing
from sparseglmm.design.times import is_in_time
from sparseglmm.errors import DataError, DataWarning, ModelError, warn

_FEW_CATEGORIES, _MOST_CATEGORIES = 20, 1000


class Margin(NamedTuple):
    """The rows or the columns of a table."""

    name: str
    labels: pd.Index
    #: False if the labels are merely in alphabetical order.
    is_ordered: bool


@dataclass(frozen=True, eq=False)
class ClusterTables:
    """The table of each innermost cluster. No cluster, pooled row or pooled column is empty."""

    #: (clusters, rows, columns); a single table if there are no clusters.
    counts: Array
    rows: Margin
    columns: Margin
    #: Each table's label at every level of clustering, outermost first. A cluster is identified
    #: by its own label together with the outer ones.
    levels: tuple[Factor, ...] = ()

    @property
    def pooled(self) -> Array:
        """The table of all clusters together."""
        return self.counts.sum(axis=0)

    def level_sizes(self) -> list[int]:
        """The number of clusters at each level."""
        return [len(cross("", self.levels[: k + 1]).labels) for k in range(len(self.levels))]

    def outermost(self) -> Array:
        """The tables of the outermost clusters."""
        if len(self.levels) < 2:
            return self.counts
        # Tables are sorted by their labels, so those of one outer cluster are adjacent.
        starts = np.flatnonzero(np.diff(self.levels[0].codes, prepend=-1))
        return np.add.reduceat(self.counts, starts)


class Cells(NamedTuple):
    """Where each data row falls. One of zero weight may be in any cell."""

    rows: Margin
    columns: Margin
    row_codes: Array
    column_codes: Array
    weights: Array


def read_rows(
    data: Any, row: str, column: str, cluster: Any, counts: Any, further: Mapping[str, Any]
) -> Design:
    """The complete rows, with each argument in `row_args` and "cluster 2" for a second level."""
    frame = as_frame(data)
    arguments = row_arguments(frame, row, column, cluster, counts, further)
    return build_design(carrier(column), frame, row_args=arguments, positive_weight="counts")


def carrier(column: str) -> str:
    """A formula that only carries per-row arguments. Backticks cannot quote every name."""
    return f"Q({column!r}) ~ 1"


def row_arguments(
    frame: pd.DataFrame,
    row: str,
    column: str,
    cluster: Any,
    counts: Any,
    further: Mapping[str, Any],
) -> dict[str, Any]:
    """The per-row arguments of `read_rows`, checked against the columns."""
    for argument, name in (("row", row), ("column", column)):
        if not isinstance(name, str):
            raise ModelError(f"{argument} must be the name of a column, not {type(name).__name__}.")
        if name not in frame.columns:
            raise DataError(unknown_column(name, frame, argument))
    levels = cluster_levels(cluster, frame)
    named = [given for given in (row, column, counts, *levels) if isinstance(given, str)]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise ModelError(f"'{repeated[0]}' is named twice among row, column, cluster and counts.")
    arguments = {"row": row, "column": column, "counts": counts, **further}
    arguments.update(
        {f"cluster {k + 1}" if k else "cluster": level for k, level in enumerate(levels)}
    )
    return arguments


def cluster_levels(cluster: Any, frame: pd.DataFrame) -> list[Any]:
    """One name or array for each level. A list with a label for every row is one array."""
    if not isinstance(cluster, list | tuple):
        return [] if cluster is None else [cluster]
    if not cluster:
        raise ModelError("cluster= is an empty list; name the column of clusters, or leave it out.")
    is_array = len(cluster) == len(frame) and not all(
        np.ndim(level) or level in frame.columns for level in cluster
    )
    return [cluster] if is_array else list(cluster)


def read_counts(design: Design) -> Array:
    """How many observations each kept row stands for."""
    if "counts" not in design.row_args:
        return np.ones(len(design.rows))
    counts = design.numeric("counts")
    if (bad := np.abs(counts - np.rint(counts)) > 1e-8).any():
        error = row_error("counts must be whole numbers", bad, counts, design.index)
        raise DataError(f"{error} For sampling weights, use survey=sg.Survey(weights=...).")
    return np.rint(counts)


def read_cells(design: Design, weights: Array) -> Cells:
    """Code the two variables, leaving out categories that have no weight."""
    rows, row_codes = _margin(design.row_args["row"], weights)
    columns, column_codes = _margin(design.row_args["column"], weights)
    return Cells(rows, columns, row_codes, column_codes, weights)


def _margin(values: pd.Series, weights: Array) -> tuple[Margin, Array]:
    name = str(values.name)
    factor = code_factor(name, [values])
    used = np.bincount(factor.codes, weights) > 0
    labels = declared = factor.labels
    labels, is_ordered = labels[used], is_in_time(labels)
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.dtype.categories
        is_ordered = values.dtype.ordered or (is_ordered and declared.is_monotonic_increasing)
    if len(labels) < 2:
        raise DataError(
            f"'{name}' has only one category, {listing(labels)}, in the rows used. A test of "
            "association needs at least two."
        )
    if len(labels) > _MOST_CATEGORIES:
        raise _too_many(name, labels)
    if len(labels) < len(declared):
        unused = listing(declared[~declared.isin(labels)])
        warn(f"Left out of the table, as nothing falls in them: {unused} of '{name}'.", DataWarning)
    codes = factor.codes if used.all() else np.maximum(np.cumsum(used) - 1, 0)[factor.codes]
    return Margin(name, labels, bool(is_ordered)), codes


def check_categorical(margins: Sequence[Margin], n: float) -> None:
    """Refuse a measurement or an identifier, most of whose values occur once."""
    for name, labels, _ in margins:
        if len(labels) > max(_FEW_CATEGORIES, n / 2):
            raise _too_many(name, labels)


def _too_many(name: str, labels: pd.Index) -> DataError:
    return DataError(
        f"'{name}' has {len(labels):,} distinct values ({listing(labels)}), too many for a "
        "table. Group them into categories."
    )


def read_levels(design: Design, used: Array | slice = slice(None)) -> list[Factor]:
    """The levels of clustering, in the order given unless the labels show that it is wrong."""
    levels: list[Factor] = []
    for key, values in design.row_args.items():
        if key.startswith("cluster"):
            factor = code_factor(str(values.name), [values.iloc[used]])
            inside = [k for k, other in enumerate(levels) if is_nested(other, factor)]
            levels.insert(min(inside, default=len(levels)), factor)
    return levels


def cluster_tables(design: Design, cells: Cells) -> ClusterTables:
    """Add up the rows of each cluster."""
    used = slice(None) if cells.weights.all() else np.flatnonzero(cells.weights)
    arrays = [values[used] for values in (cells.row_codes, cells.column_codes, cells.weights)]
    levels = read_levels(design, used)
    codes = cross("", levels).codes if levels else np.zeros(len(arrays[0]), np.int32)
    shape = int(codes.max()) + 1, len(cells.rows.labels), len(cells.columns.labels)
    examples = np.empty(shape[0], np.intp)
    examples[codes] = np.arange(len(codes))
    tables = ClusterTables(
        tally(codes, arrays[0], arrays[1], arrays[2], shape),
        cells.rows,
        cells.columns,
        tuple(Factor(level.name, level.codes[examples], level.labels) for level in levels),
    )
    _check_levels(tables.levels, tables.level_sizes())
    return tables


def _check_levels(levels: Sequence[Factor], sizes: Sequence[int]) -> None:
    if levels and sizes[0] < 2:
        raise DataError(
            f"'{levels[0].name}' has one cluster in the rows used, so the variation between "
            "clusters cannot be estimated."
        )
    for k in range(1, len(levels)):
        if sizes[k] == sizes[k - 1]:
            raise DataError(
                f"'{levels[k].name}' does not divide the clusters of '{levels[k - 1].name}' any "
                "further. Leave one of them out of cluster=."
            )
