"""The stored coding of a design, and its use on new data."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.expressions import Expression, State
from sparseglmm.design.factors import Factor, code_factor, code_labels, match_labels
from sparseglmm.design.frames import (
    Table,
    as_frame,
    frame_column,
    numbers,
    row_argument,
    unknown_column,
)
from sparseglmm.design.matrix import MatrixSpec, ModelMatrix
from sparseglmm.design.variables import Values, Variable
from sparseglmm.errors import DataError, DataWarning, warn

EMPTY: Mapping[str, Any] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One bar term: `d` random effects for each level of a grouping factor.

    Attributes
    ----------
    factor : Factor
    values : ndarray of float64, shape (n, d)
        What the effects multiply. Read-only; a lone intercept is a zero-stride view.
    names : tuple of str
    correlated : bool
        False for ``||``.
    """

    factor: Factor
    values: np.ndarray
    names: tuple[str, ...]
    correlated: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would write a zero-stride view out in full.
        if self.values.strides[0] == 0 and self.names == ("Intercept",):
            return _intercept_term, (self.factor, self.correlated)
        return RandomTerm, (self.factor, self.values, self.names, self.correlated)


def _intercept_term(factor: Factor, correlated: bool) -> RandomTerm:
    ones = np.broadcast_to(1.0, (len(factor.codes), 1))
    return RandomTerm(factor, ones, ("Intercept",), correlated)


@dataclass(frozen=True, eq=False)
class Source:
    """An expression that gives one column, with the data columns it reads and its state."""

    expression: Expression
    columns: tuple[str, ...]
    state: State

    def read(self, table: Table) -> pd.Series:
        return self.expression.series(table, copy.deepcopy(self.state))


@dataclass(frozen=True, eq=False)
class GroupSpec:
    """A grouping factor without its rows."""

    name: str
    sources: tuple[Source, ...]
    labels: pd.Index

    def recode(self, table: Table) -> Factor:
        """Code new rows by the fitted labels, with -1 for an unseen or missing group."""
        frame = table.frame
        known = Table.without_missing(frame, _columns(frame, source_columns(self.sources)))
        codes = np.full(len(frame), -1, dtype=np.int32)
        if len(known):
            crossed = isinstance(self.labels, pd.MultiIndex)
            levels = self.labels.levels if isinstance(self.labels, pd.MultiIndex) else [self.labels]
            parts = [
                _positions(source, known, level)
                for source, level in zip(self.sources, levels, strict=True)
            ]
            codes[known.rows] = self._combinations(parts) if crossed else parts[0]
        return Factor(self.name, codes[table.rows], self.labels)

    def _combinations(self, parts: list[np.ndarray]) -> np.ndarray:
        fitted = pd.MultiIndex.from_arrays(self.labels.codes)
        return fitted.get_indexer(pd.MultiIndex.from_arrays(parts))


def _positions(source: Source, table: Table, known: pd.Index) -> np.ndarray:
    name = source.expression.label
    codes, labels = code_labels(name, source.read(table))
    positions = match_labels(name, labels, known)
    unseen = [label for label in labels[positions < 0] if isinstance(label, str)]
    if unseen:
        fitted = {_bare(str(label)): label for label in known}
        for label in unseen:
            if (alike := fitted.get(_bare(label))) is not None:
                warn(
                    f"'{name}' has the label {label!r}, which counts as a new group although it "
                    f"differs from the fitted {alike!r} only by case or outer spaces, or in "
                    "the zeros of a number.",
                    DataWarning,
                )
                break
    return positions[codes]


def _bare(label: str) -> str:
    label = label.strip().casefold()
    whole = label.removesuffix(".0")
    return whole.lstrip("0") or "0" if whole.isdigit() else label


@dataclass(frozen=True, eq=False)
class SideMatrix(ModelMatrix):
    """The matrix of a one-sided formula, and the sum of its offset() terms."""

    offset: np.ndarray | None = None
    #: Whether it is an intercept, and the offset comes from precision weights alone.
    is_weighted: bool = False


@dataclass(frozen=True, eq=False)
class RandomSpec:
    """A bar term without its rows."""

    group: GroupSpec
    matrix: MatrixSpec
    correlated: bool

    def fill(self, factor: Factor, table: Table, values: dict[Expression, Values]) -> RandomTerm:
        if self.matrix.products == ((),):
            return _intercept_term(factor, self.correlated)
        matrix = self.matrix.fill(table, values)
        return RandomTerm(factor, matrix.values, matrix.names, self.correlated)


@dataclass(frozen=True, eq=False)
class NewDesign:
    """New data in the coding of a fit.

    `index` labels all rows of the data. Everything else covers only `rows`, the positions with
    no missing value. The other attributes are those of `Design`.
    """

    index: pd.Index
    rows: np.ndarray
    fixed: ModelMatrix
    offset: np.ndarray | None
    random: tuple[RandomTerm, ...]
    strata: Factor | None
    side: dict[str, SideMatrix]
    row_args: dict[str, pd.Series]
    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class DesignSpec:
    """All that is needed to code new data as the fitted data were coded. It holds no rows.

    Attributes
    ----------
    variables : tuple of str
        The data columns that the fixed terms and the formula's offsets use.
    predictor_columns : tuple of str
        `variables`, and the columns of random slopes and side formulas.
    across_rows : tuple of Expression
        The code whose value in one row depends on other rows, as a group mean does.
    """

    variables: tuple[str, ...]
    predictor_columns: tuple[str, ...]
    predictors: tuple[Variable, ...]
    fixed: MatrixSpec
    offsets: tuple[Source, ...]
    random: tuple[RandomSpec, ...]
    strata: tuple[Source, ...]
    side: dict[str, MatrixSpec]
    has_offset_argument: bool
    offset_column: str | None  # where that argument was the name of a column
    side_offsets: dict[str, tuple[Source, ...]] = field(default_factory=dict)
    across_rows: tuple[Expression, ...] = ()

    def apply(
        self, data: Any, *, row_args: Mapping[str, Any] = EMPTY, groups: bool = True
    ) -> NewDesign:
        """Code new data with the stored levels and transform state.

        Parameters
        ----------
        data : pandas.DataFrame, polars.DataFrame or dict of arrays
            It need not hold the response.
        row_args : mapping of str to column name or array
            As in `build_design`. An offset that the fit took from a column is read from the
            same column, unless another is given.
        groups : bool
            If False, the grouping columns are not read and every group code is -1.

        Returns
        -------
        NewDesign
        """
        frame = as_frame(data)
        arguments = resolve_arguments(frame, self._with_offset(row_args))
        strata = self.strata if set(source_columns(self.strata)) <= set(frame.columns) else ()
        needed = _columns(frame, (*self.predictor_columns, *source_columns(strata)))
        table = Table.without_missing(frame, [*needed, *arguments.values()])
        self._warn_of_summaries(groups)

        values = {v.expression: v.read(table) for v in self.predictors if len(table)}
        unseen = np.full(len(table), -1, dtype=np.int32)
        factors = {
            group: group.recode(table) if groups else Factor(group.name, unseen, group.labels)
            for group in dict.fromkeys(term.group for term in self.random)
        }
        masked = mask_arguments(table, arguments)
        offsets = [(source.expression, source.read(table)) for source in self.offsets]
        return NewDesign(
            index=frame.index,
            rows=table.rows,
            fixed=self.fixed.fill(table, values),
            offset=total_offset(table, offsets, masked),
            random=tuple(term.fill(factors[term.group], table, values) for term in self.random),
            strata=_fresh_strata(strata, table),
            side=self.fill_side(table, values),
            row_args=masked,
            frame=frame,
        )

    def fill_side(self, table: Table, values: dict[Expression, Values]) -> dict[str, SideMatrix]:
        """The matrix of each side formula, with its offset."""
        matrices = {}
        for name, matrix in self.side.items():
            known = [(s.expression, s.read(table)) for s in self.side_offsets.get(name, ())]
            offset = total_offset(table, known, {})
            matrices[name] = SideMatrix(**vars(matrix.fill(table, values)), offset=offset)
        return matrices

    def _with_offset(self, row_args: Mapping[str, Any]) -> Mapping[str, Any]:
        if not self.has_offset_argument or row_args.get("offset") is not None:
            return row_args
        if self.offset_column is None:
            raise DataError(
                "The model was fitted with an array as offset, so new data need offset= too."
            )
        return {**row_args, "offset": self.offset_column}

    @property
    def predictors_across_rows(self) -> list[Expression]:
        """Those of `across_rows` that are predictors or offsets, and not groups alone."""
        offsets = [
            source for part in (self.offsets, *self.side_offsets.values()) for source in part
        ]
        used = {v.expression for v in self.predictors} | {s.expression for s in offsets}
        return [expression for expression in self.across_rows if expression in used]

    def _warn_of_summaries(self, groups: bool) -> None:
        for expression in self.across_rows if groups else self.predictors_across_rows:
            warn(
                f"'{expression.label}' depends on other rows, so it summarises the new data, not "
                "the fitted data. center() and scale() remember the fitted values; for anything "
                "else, such as a group mean, make it a column of the data.",
                DataWarning,
            )


def _fresh_strata(sources: tuple[Source, ...], table: Table) -> Factor | None:
    if not sources:
        return None
    names = [source.expression.label for source in sources]
    columns = [source.read(table).rename(source.expression.label) for source in sources]
    return code_factor(":".join(names), columns)


def source_columns(sources: Iterable[Source]) -> list[str]:
    return [name for source in sources for name in source.columns]


def _columns(frame: pd.DataFrame, names: Iterable[str]) -> list[pd.Series]:
    columns = []
    for name in names:
        if name not in frame.columns:
            raise DataError(unknown_column(name, frame, "The formula"))
        columns.append(frame_column(frame, name))
    return columns


def resolve_arguments(frame: pd.DataFrame, row_args: Mapping[str, Any]) -> dict[str, pd.Series]:
    return {
        key: row_argument(frame, value, key) for key, value in row_args.items() if value is not None
    }


def mask_arguments(table: Table, arguments: dict[str, pd.Series]) -> dict[str, pd.Series]:
    return {key: table.labelled(table.take(v), v.name) for key, v in arguments.items()}


def describe_argument(key: str, column: pd.Series) -> str:
    return key if column.name == key else f"{key} (column '{column.name}')"


def total_offset(
    table: Table, terms: list[tuple[Expression, pd.Series]], arguments: dict[str, pd.Series]
) -> np.ndarray | None:
    """Add up the formula's offset() terms and the offset argument."""
    parts = [(f"offset({expression.label})", column) for expression, column in terms]
    if "offset" in arguments:
        parts.append((describe_argument("offset", arguments["offset"]), arguments["offset"]))
    total = None
    for what, column in parts:
        values = numbers(column, what, table.index) if len(table) else np.empty(0)
        total = values if total is None else total + values
    return total
