"""The `groups` argument of `adjust_se` and `robust_se`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import Factor, as_frame, code_factor
from sparseglmm.design.frames import as_series, clean, row_argument, unknown_column
from sparseglmm.errors import DataError, ModelError
from sparseglmm.results.cautions import few_clusters
from sparseglmm.results.fit import FitResult

#: With fewer clusters than this, CR0 and CR1 are noticeably too small.
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class FittedRows:
    """The way from a column name or an array to one value for each row that a fit kept."""

    column: Callable[[Any, str], pd.Series]
    names: Collection[str] = ()


def rows_of_fit(fit: FitResult) -> FittedRows:
    """The rows of one of our fits."""
    design, index = fit._labels.design, fit._labels.index
    if design is None:
        return foreign_rows(len(index), None if isinstance(index, pd.RangeIndex) else index)

    def column(value: Any, what: str) -> pd.Series:
        if isinstance(value, str) and value not in design.frame.columns:
            unknown = unknown_column(value, design.frame, what)
            raise DataError(f"{unknown} If it was added after the fit, pass its values.")
        return design.column(value, what)

    return FittedRows(column, design.frame.columns)


def foreign_rows(
    n_rows: int, index: pd.Index | None, frame: Any = None, dropped: Array | None = None
) -> FittedRows:
    """Rows with these labels, which remain of a frame after some positions were dropped."""
    kept = pd.DataFrame(index=pd.RangeIndex(n_rows) if index is None else index)
    frame = None if frame is None else as_frame(frame)
    dropped = np.zeros(0, np.intp) if dropped is None else dropped

    def column(value: Any, what: str) -> pd.Series:
        name = what
        if isinstance(value, str):
            if frame is None:
                raise ModelError(
                    f"{what} names the column '{value}', but the model was not fitted from a "
                    "formula and a data frame. Pass the values themselves."
                )
            name, value = value, row_argument(frame, value, what)
        if index is None or not isinstance(value, pd.Series):
            value = as_series(value, what).array
        if len(dropped) and len(value) == n_rows + len(dropped):
            remaining = value.take(np.delete(np.arange(len(value)), dropped))
            if not isinstance(value, pd.Series) or remaining.index.equals(index):
                value = remaining
        values = clean(row_argument(kept, value, what)).array
        return pd.Series(values, index=kept.index, name=name, copy=False)

    return FittedRows(column, () if frame is None else frame.columns)


def read_groups(groups: Any, rows: FittedRows) -> list[Factor]:
    """The factors of one grouping or several. ``a/b`` and ``a:b`` mean what they do in formulas."""
    factors = []
    for name, value in named_groups(groups):
        if not isinstance(value, str) or value in rows.names:
            factors.append(code_factor(name, [rows.column(value, "groups")]))
            continue
        for title, parts in expand_group(name, value):
            factors.append(code_factor(title, [rows.column(part, "groups") for part in parts]))
    return check_groups(factors)


def check_groups(factors: list[Factor]) -> list[Factor]:
    """Return the factors if they are distinct, and each has several groups."""
    names = [factor.name for factor in factors]
    for factor in factors:
        if names.count(factor.name) > 1:
            raise ModelError(f"groups holds '{factor.name}' twice.")
        if len(factor.labels) < 2:
            raise DataError(f"'{factor.name}' has only one group in the rows that the fit used.")
    return factors


def expand_group(name: str, value: str) -> list[tuple[str, list[str]]]:
    """The title and the columns of each factor in text such as ``a/b`` or ``a:b``."""
    found: list[tuple[str, list[str]]] = []
    parts: list[str] = []
    for level in value.split("/"):
        parts = [*parts, *(part.strip() for part in level.split(":"))]
        found.append((":".join(parts) if name == value or "/" in value else name, parts))
    return found


def named_groups(groups: Any) -> list[tuple[str, Any]]:
    """Each grouping with its name."""
    if hasattr(groups, "columns"):
        is_labelled = isinstance(groups, pd.DataFrame)  # other frames are matched by position
        groups = {n: c if is_labelled else c.array for n, c in as_frame(groups).items()}
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    if groups is None or (isinstance(groups, Mapping | list | tuple) and not groups):
        raise ModelError("groups must name a column, or give the cluster of each row.")
    if isinstance(groups, Mapping):
        return [(str(name), value) for name, value in groups.items()]
    several = groups if isinstance(groups, list | tuple) and _lists_factors(groups) else [groups]
    named = []
    for position, value in enumerate(several, 1):
        name = value if isinstance(value, str) else getattr(value, "name", None)
        named.append((str(name or f"group{position if len(several) > 1 else ''}"), value))
    return named


def _lists_factors(items: Any) -> bool:
    """False for a plain list of labels, in which text labels repeat."""
    if all(isinstance(item, str) for item in items):
        return len(items) <= 2 or len(set(items)) == len(items) <= 20
    return any(np.ndim(item) for item in items[:20])


def describe_groups(factors: Collection[Factor]) -> str:
    """The factors and their sizes, for a summary."""
    return "; ".join(f"{factor.name} ({len(factor.labels):,} groups)" for factor in factors)


def factor_subsets(factors: Sequence[Any]) -> list[tuple[Any, ...]]:
    """The combinations of factors in a multiway sandwich; the even ones are subtracted."""
    return [subset for size in range(len(factors)) for subset in combinations(factors, size + 1)]


def scarce(factors: Collection[Factor]) -> str | None:
    """Words for the clusters of a factor that has too few for normal theory, if there is one."""
    found = (
        few_clusters(len(factor.labels), np.bincount(factor.codes), _FEW_CLUSTERS)
        for factor in sorted(factors, key=lambda factor: len(factor.labels))
    )
    return next(filter(None, found), None)


def sandwich_remarks(
    factors: Sequence[Factor], kind: str, *, has_cr2: bool
) -> tuple[list[tuple[str, str]], list[str]]:
    """The facts and the notes of a summary with cluster-robust errors."""
    fewest, notes = min(len(factor.labels) for factor in factors), []
    if kind != "CR2" and (few := scarce(factors)):
        advice = ' kind="CR2" corrects this.' * (has_cr2 and len(factors) == 1)
        notes.append(f"With {few}, {kind} errors tend to be too small.{advice}")
    reference = "Satterthwaite's" if kind == "CR2" else f"{fewest - 1:,}"
    facts = [
        ("Standard errors", f"cluster-robust ({kind}), with {reference} degrees of freedom"),
        ("Clusters", describe_groups(factors)),
    ]
    return facts, notes
