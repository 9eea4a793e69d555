"""From a formula and a data frame to the arrays of a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._lent import LentMatrix
from sparseglmm._memory import release_freed_memory
from sparseglmm.design.expressions import Expression, State
from sparseglmm.design.factors import Factor, code_labels, cross, is_nested
from sparseglmm.design.formula import BarTerm, parse_formula, parse_side_formula, side_offsets
from sparseglmm.design.frames import (
    Table,
    as_frame,
    as_series,
    clean,
    frame_column,
    missing_rows,
    numbers,
    row_argument,
    row_error,
)
from sparseglmm.design.labels import check_labels, show
from sparseglmm.design.matrix import ModelMatrix, plan_matrix
from sparseglmm.design.snapshot import take_snapshot
from sparseglmm.design.spec import (
    EMPTY,
    DesignSpec,
    GroupSpec,
    RandomSpec,
    RandomTerm,
    SideMatrix,
    Source,
    describe_argument,
    mask_arguments,
    resolve_arguments,
    total_offset,
)
from sparseglmm.design.terms import Term, term_label
from sparseglmm.design.variables import Learnt, learn_variable
from sparseglmm.errors import DataError, FormulaError


@dataclass(frozen=True, eq=False)
class Response:
    """The left side of the formula, before a family gives it a meaning.

    Attributes
    ----------
    name : str
    form : {"single", "cbind", "Surv"}
    columns : tuple of pandas.Series
        The kept rows of each part, named as written.
    """

    name: str
    form: str
    columns: tuple[pd.Series, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on the complete rows of a data frame.

    Attributes
    ----------
    frame : pandas.DataFrame
        The user's data, with all rows and columns, as a `Snapshot`.
    kept : ndarray or None
        The positions of the rows that were kept, or None if all were.
    index : pandas.Index
        Their labels.
    offset : ndarray or None
        The sum of the formula's offsets and the offset argument.
    row_args : dict of pandas.Series
        The kept rows of each per-row argument, named by its column or else by its key.
    side : dict of SideMatrix
        One for each side formula.
    positive_weight : str or None
        The key in `row_args` of a weight whose zeros mark empty cells.
    """

    formula: str
    frame: pd.DataFrame
    kept: np.ndarray | None
    index: pd.Index
    n_dropped: int
    fixed: ModelMatrix
    offset: np.ndarray | None
    random: tuple[RandomTerm, ...]
    strata: Factor | None
    response: Response
    row_args: dict[str, pd.Series]
    side: dict[str, SideMatrix]
    spec: DesignSpec
    positive_weight: str | None = None

    @cached_property
    def rows(self) -> np.ndarray:
        """The positions of the rows that were kept."""
        return np.arange(len(self.index)) if self.kept is None else self.kept

    def owned(self) -> "Design":
        """This design with its own copy of whatever was lent to it."""
        fixed, columns = self.fixed, tuple(column.copy() for column in self.response.columns)
        if isinstance(fixed.values, LentMatrix):
            release_freed_memory()
            fixed = replace(fixed, values=fixed.values.written_out())
        return replace(self, fixed=fixed, response=replace(self.response, columns=columns))

    def numeric(self, key: str) -> np.ndarray:
        """Return a per-row argument as a new array of finite floats."""
        column = self.row_args[key]
        return numbers(column, describe_argument(key, column), self.index)

    def column(self, name_or_array: Any, what: str) -> pd.Series:
        """Return one value for each kept row.

        Parameters
        ----------
        name_or_array : str or array_like
            A column name, or an array as long as the frame or as the kept rows.
        what : str
            The argument's name, for errors.

        Returns
        -------
        pandas.Series
            Indexed like the kept rows. A missing value is an error.
        """
        value = name_or_array
        if not isinstance(value, str | pd.Series):
            value = as_series(value, what).array
        if self.n_dropped and self._covers_kept_rows(value):
            column = row_argument(pd.DataFrame(index=self.index), value, what)
        else:
            column = row_argument(self.frame, value, what)
            column = column.iloc[self.rows] if self.n_dropped else column
        if (bad := missing_rows(column)) is not None:
            problem = f"{describe_argument(what, column)} is missing in a row that the fit used"
            raise row_error(problem, bad, column.array, self.index)
        return pd.Series(clean(column).array, index=self.index, name=column.name, copy=False)

    def nesting(self) -> dict[str, list[str]]:
        """For each grouping factor, the others that it is nested in."""
        factors = {term.factor.name: term.factor for term in self.random}.values()
        return {
            a.name: [b.name for b in factors if b is not a and is_nested(a, b)] for a in factors
        }

    def _covers_kept_rows(self, value: Any) -> bool:
        return not isinstance(value, str) and len(value) == len(self.rows)


def build_design(
    formula: str,
    data: Any,
    *,
    row_args: Mapping[str, Any] = EMPTY,
    side_formulas: Mapping[str, str] = EMPTY,
    implicit_intercept: bool = False,
    positive_weight: str | None = None,
    states: Mapping[Expression, State] | None = None,
    lend: bool = False,
) -> Design:
    """Evaluate a formula on the rows of the data in which nothing that it uses is missing.

    Parameters
    ----------
    formula : str
    data : pandas.DataFrame, polars.DataFrame or dict of arrays
    row_args : mapping of str to column name, array or number
        Per-row arguments, which share the row mask. An entry of None is left out.
        ``"offset"`` is added to the formula's offsets.
    side_formulas : mapping of str to str
        One-sided fixed-effect formulas, such as ``{"dispersion": "~ group"}``.
    implicit_intercept : bool
        Code factors as if there were an intercept, and leave its column out.
    positive_weight : str, optional
        The key in `row_args` of a non-negative weight. Rows of weight zero are kept, but do
        not make a response category count as observed.
    states : mapping, optional
        What transforms have learnt from larger data, of which these are some rows.
    lend : bool
        Let the response and a tall fixed matrix stay in the data until `Design.owned` is called.

    Returns
    -------
    Design
    """
    parsed = parse_formula(formula)
    side_terms = {name: parse_side_formula(name, text) for name, text in side_formulas.items()}
    side_known = {name: side_offsets(name, text) for name, text in side_formulas.items()}
    all_offsets = [*parsed.offsets, *variables_of(side_known.values())]
    frame = as_frame(data)
    arguments = resolve_arguments(frame, row_args)

    fixed_variables = variables_of(parsed.fixed)
    predictors = variables_of(
        parsed.fixed, *(bar.terms for bar in parsed.bars), *side_terms.values()
    )
    grouping = variables_of([parsed.strata, *(bar.group for bar in parsed.bars)])
    expressions = [*parsed.response, *predictors, *all_offsets, *grouping]
    used = data_columns(frame, expressions)
    for expression in expressions:
        expression.check_constants(frame)
    table = _complete_rows(frame, [*(frame_column(frame, c) for c in used), *arguments.values()])
    masked, table.states = mask_arguments(table, arguments), states or {}

    response = tuple(table.labelled(e.series(table, {}), e.label) for e in parsed.response)
    if table.complete:  # otherwise the mask has made copies
        response = response if lend else tuple(column.copy() for column in response)
        masked = {key: column.copy() for key, column in masked.items()}
    if len(response) == 1 and parsed.response[0] in fixed_variables:
        raise FormulaError(f"The response '{parsed.response_name}' is also among the predictors.")
    learnt = {expression: learn_variable(expression, table) for expression in predictors}
    values = {expression: variable.values for expression, variable in learnt.items()}
    fixed = plan_matrix(
        parsed.fixed, learnt, implicit_intercept=implicit_intercept, keep_codes=True
    )
    side = {name: plan_matrix(terms, learnt) for name, terms in side_terms.items()}
    offsets = [_learn_source(expression, table) for expression in parsed.offsets]
    groups = Groups(table)
    random = _plan_random(parsed.bars, groups, learnt)
    strata, strata_spec = groups.get(parsed.strata) if parsed.strata else (None, None)

    side_sources = {
        name: tuple(_learn_source(expression, table)[0] for expression in known)
        for name, known in side_known.items()
    }
    sources = [
        *(source for source, _ in offsets),
        *(source for known in side_sources.values() for source in known),
        *(source for _, term in random for source in term.group.sources),
    ]
    learnt_states = {expression: found.variable.state for expression, found in learnt.items()}
    learnt_states.update({source.expression: source.state for source in sources})

    offset_argument = row_args.get("offset")
    spec = DesignSpec(
        variables=data_columns(frame, [*fixed_variables, *parsed.offsets]),
        predictor_columns=data_columns(frame, [*predictors, *all_offsets]),
        predictors=tuple(variable.variable for variable in learnt.values()),
        fixed=fixed,
        offsets=tuple(source for source, _ in offsets),
        random=tuple(term for _, term in random),
        strata=strata_spec.sources if strata_spec else (),
        side=side,
        has_offset_argument=offset_argument is not None,
        offset_column=offset_argument if isinstance(offset_argument, str) else None,
        side_offsets=side_sources,
        across_rows=tuple(
            e for e, state in learnt_states.items() if e.depends_on_other_rows(table, state)
        ),
    )
    design = Design(
        formula=formula,
        frame=take_snapshot(frame, first=[*spec.predictor_columns, *used]),
        kept=None if table.complete else table.rows,
        index=table.index,
        n_dropped=len(frame) - len(table),
        fixed=fixed.fill(table, values, lend=lend),
        offset=total_offset(table, [(s.expression, column) for s, column in offsets], masked),
        random=tuple(term.fill(factor, table, values) for factor, term in random),
        strata=strata,
        response=Response(parsed.response_name, parsed.response_form, response),
        row_args=masked,
        side=spec.fill_side(table, values),
        spec=spec,
        positive_weight=positive_weight if positive_weight in masked else None,
    )
    if design.positive_weight is not None:
        _check_weight(design, design.positive_weight)
    return design


def variables_of(*term_lists: Iterable[Term]) -> list[Expression]:
    return list(dict.fromkeys(v for terms in term_lists for term in terms for v in term))


def data_columns(frame: pd.DataFrame, expressions: list[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for e in expressions for name in e.columns(frame)))


def _complete_rows(frame: pd.DataFrame, columns: list[pd.Series]) -> Table:
    if len(frame) == 0:
        raise DataError("The data have no rows.")
    table = Table.without_missing(frame, columns)
    if len(table) == 0:
        masks = {column.name: missing_rows(column) for column in columns}
        counts = [f"'{name}' in {m.sum():,}" for name, m in masks.items() if m is not None]
        raise DataError(
            f"No row is complete. Of {len(frame):,} rows, values are missing for "
            f"{', '.join(counts)}."
        )
    return table


def _check_weight(design: Design, key: str) -> None:
    weights, what = design.numeric(key), describe_argument(key, design.row_args[key])
    if weights.min() < 0:
        raise row_error(f"{what} cannot be negative", weights < 0, weights, design.index)
    if weights.max() == 0:
        raise DataError(f"{what} is zero in every row.")


def _learn_source(expression: Expression, table: Table) -> tuple[Source, pd.Series]:
    state: State = {}
    column = expression.series(table, state)
    return Source(expression, expression.columns(table.frame), state), column


class Groups:
    """Codes each grouping variable and each combination once, however often it is written."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._parts: dict[Expression, tuple[Factor, Source]] = {}
        self._groups: dict[frozenset[Expression], tuple[Factor, GroupSpec]] = {}

    def get(self, group: Term) -> tuple[Factor, GroupSpec]:
        key = frozenset(group)
        if key not in self._groups:
            parts, sources = zip(*map(self._part, group), strict=True)
            factor = cross(term_label(group), parts)
            self._groups[key] = factor, GroupSpec(factor.name, sources, factor.labels)
        return self._groups[key]

    def _part(self, expression: Expression) -> tuple[Factor, Source]:
        if expression not in self._parts:
            name = expression.label
            source, column = _learn_source(expression, self.table)
            codes, labels = code_labels(name, column)
            check_labels(name, labels)
            self._parts[expression] = Factor(name, codes, labels.rename(name)), source
        return self._parts[expression]


def _plan_random(
    bars: tuple[BarTerm, ...], groups: Groups, learnt: dict[Expression, Learnt]
) -> list[tuple[Factor, RandomSpec]]:
    planned = []
    taken: set[tuple[str, str]] = set()
    for bar in bars:
        factor, group = groups.get(bar.group)
        if len(factor.labels) < 2:
            raise DataError(
                f"The grouping factor '{factor.name}' has only one level, "
                f"{show(factor.labels[0])}, in the rows used. A variance between groups needs "
                "at least two groups."
            )
        matrix = plan_matrix(bar.terms, learnt)
        for name in matrix.names:
            if (factor.name, name) in taken:
                hint = f" A slope without an intercept is written (0 + x | {factor.name})."
                raise FormulaError(
                    f"'{name}' has two random effects for '{factor.name}', whose variances "
                    f"cannot be told apart.{hint if name == 'Intercept' else ''}"
                )
            taken.add((factor.name, name))
        if not matrix.names:
            raise DataError(f"A random term for '{factor.name}' has no columns.")
        planned.append((factor, RandomSpec(group, matrix, bar.correlated)))
    return planned
