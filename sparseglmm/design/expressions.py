"""Evaluate one variable of a formula: a column, or Python code in the columns."""

import copy
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.arithmetic import NotLogical, as_floats
from sparseglmm.design.columns import clean
from sparseglmm.design.context import NO_CONTEXT, Context, check_constant
from sparseglmm.design.frames import Table, is_text, unknown_column
from sparseglmm.design.functions import Categorical, call, is_stateful, look_up
from sparseglmm.design.labels import listing
from sparseglmm.design.program import RUNTIME, Program, candidates, compile_code, syntax_tree
from sparseglmm.errors import DataError, FormulaError, SparseGLMMError

State = dict[str, dict[str, Any]]  # what each call of center(), bs() and the like has learnt

_ROW_BY_ROW = {"C", "I", "log", "log2", "log10", "exp", "exp2", "exp10", "abs", "Treatment"}
_SAMPLED_ROWS = 200


@dataclass(frozen=True)
class Expression:
    """A column name or a piece of Python code, with the label that it has in the output."""

    label: str
    is_column: bool
    context: Context = field(default=NO_CONTEXT, compare=False, repr=False)

    def check_syntax(self) -> None:
        syntax_tree(self.label)

    def columns(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """Return the columns that are read, or raise `FormulaError` for an unknown name."""
        if self.is_column:
            needed: Iterable[str] = (self.label,)
        else:
            needed = self._program(frame).columns.values()
        for name in needed:
            if name not in frame.columns:
                hint = "" if self.is_column else " A constant of your own goes in context=."
                raise FormulaError(unknown_column(name, frame, "The formula") + hint)
        return tuple(needed)

    def check_constants(self, frame: pd.DataFrame) -> None:
        """Refuse entries of the context that are really columns of these data."""
        for name in () if self.is_column else self._program(frame).constants.values():
            check_constant(name, self.context.get(name), len(frame))

    def reads_other_rows(self, frame: pd.DataFrame) -> bool:
        """Whether the code calls a known summary, so that its meaning changes with the data."""
        return not self.is_column and self._program(frame).summarises

    def depends_on_other_rows(self, table: Table, state: State) -> bool:
        """Whether the code calls a summary, or gives some rows other values when they are alone."""
        if self.is_column:
            return False
        program = self._program(table.frame)
        is_known = all(
            name not in self.context.values and (name in _ROW_BY_ROW or is_stateful(look_up(name)))
            for name in program.functions.values()
        )
        if program.summarises or (is_known and not program.is_opaque):
            return program.summarises
        frame = pd.DataFrame({n: table.column(n) for n in program.columns.values()}, copy=False)
        if frame.empty:
            return False
        sample = np.random.default_rng(0).integers(len(table), size=_SAMPLED_ROWS)
        sample = sample[: max(len(table) // 2, 1)]
        # A cap at a percentile shows only in the extremes.
        numbers = [column.to_numpy() for _, column in frame.items() if column.dtype.kind in "biuf"]
        alone = {*sample[:2], *(pick(v) for v in numbers for pick in (np.argmin, np.argmax))}
        whole = self._as_arrays(table, state)
        for rows in (sample, *([row] for row in alone)):
            try:
                part = self._as_arrays(Table(frame.take(rows)), state)
            except SparseGLMMError:  # on new data it would fail as loudly
                continue
            if len(part) != len(whole) or not all(map(_same, part, (v[rows] for v in whole))):
                return True
        return False

    def _as_arrays(self, table: Table, state: State) -> list[Any]:
        value = self.evaluate(table, copy.deepcopy(state))
        if isinstance(value, dict):
            return [np.asarray(v) for key, v in value.items() if not str(key).startswith("__")]
        value = value.labels if isinstance(value, Categorical) else value
        return [value.array if isinstance(value, pd.Series) else np.asarray(value)]

    def learns(self, frame: pd.DataFrame) -> bool:
        """Whether the code calls a transform with a state, such as center() or bs()."""
        names = () if self.is_column else self._program(frame).functions.values()
        return any(is_stateful(self._look_up(name)) for name in names)

    def _program(self, frame: pd.DataFrame, as_python: bool = False) -> Program:
        names = candidates(self.label)
        present = frozenset(n for n in names if n in frame.columns or n in self.context.hidden)
        return compile_code(self.label, present, self.context.constants, as_python)

    def _look_up(self, name: str) -> Any:
        if name in self.context.values and callable(function := self.context.get(name)):
            return function
        return look_up(name)

    def evaluate(self, table: Table, state: State) -> Any:
        """Return a Series, a `Categorical`, or a transform's several columns."""
        if self.is_column:
            return table.column(self.label)
        if not state:
            state.update(copy.deepcopy(table.states.get(self, {})))
        if "^" in self.label and "&" in self.label:
            # Between booleans a caret is exclusive or, which binds more weakly than &.
            with suppress(NotLogical, DataError, FormulaError):
                return self._run(self._program(table.frame, as_python=True), table, state)
        return self._run(self._program(table.frame), table, state)

    def _run(self, program: Program, table: Table, state: State) -> Any:
        scope: dict[str, Any] = {"np": np, **RUNTIME}
        for alias, name in program.columns.items():
            scope[alias] = table.column(name, term=self.label)
        for alias, name in program.constants.items():
            scope[alias] = self.context.get(name)
        for alias, name in program.functions.items():
            scope[alias] = self._function(name, table, state.setdefault(alias, {}))
        try:
            with np.errstate(all="ignore"):
                value = eval(program.code, scope)
            return self._one_per_row(value, len(table))
        except (SparseGLMMError, NotLogical):
            raise
        except Exception as error:
            raise self._failure(error, table, program.columns.values()) from None

    def series(self, table: Table, state: State) -> pd.Series:
        """Evaluate to a single column with no missing or infinite value."""
        value = self.evaluate(table, state)
        if isinstance(value, Categorical):
            value = value.labels
        if not isinstance(value, pd.Series):
            raise FormulaError(f"'{self.label}' gives several columns where one is needed.")
        if not self.is_column:
            table.require_finite(value, f"'{self.label}'")
        return value

    def _function(self, name: str, table: Table, state: dict[str, Any]) -> Any:
        function = self._look_up(name)
        if not is_stateful(function):
            return function if isinstance(function, type) else partial(call, function)

        def with_state(values: Any, *args: Any, **kwargs: Any) -> Any:
            # One bad row would spoil the learnt state, and with it every other row.
            if np.ndim(values) == 1:
                what = f"The argument of {name}() in '{self.label}'"
                table.require_finite(pd.Series(np.asarray(values)), what)
            return function(as_floats(values), *args, _state=state, **kwargs)

        return with_state

    def _one_per_row(self, value: Any, n: int) -> Any:
        if isinstance(value, dict):
            return value
        if isinstance(value, Categorical):
            labels = self._one_per_row(value.labels, n)
            return Categorical(labels, value.contrasts, value.spans_intercept)
        if np.isscalar(value):
            value = np.full(n, value)
        if np.ndim(value) not in (1, 2) or len(value) != n:
            raise FormulaError(f"'{self.label}' does not give one value for each row.")
        if np.ndim(value) == 2:
            return value
        column = pd.Series(getattr(value, "__wrapped__", value), copy=False)
        if not column.index.equals(pd.RangeIndex(n)):
            # groupby().apply() and groupby().rolling() return the rows group by group.
            rows = column.index.get_level_values(-1)
            if rows.dtype.kind == "i" and rows.sort_values().equals(pd.RangeIndex(n)):
                column = column.iloc[rows.argsort()]
        return clean(column)

    def _failure(self, error: Exception, table: Table, columns: Iterable[str]) -> SparseGLMMError:
        message = f"Cannot evaluate '{self.label}': {str(error).rstrip('.')}."
        for name in columns:
            column = table.column(name)
            if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
                held = listing(column.unique())
                return DataError(f"{message} Column '{name}' holds labels, not numbers: {held}.")
        return DataError(message) if isinstance(error, ValueError) else FormulaError(message)


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(1.0 * second).max())
    return np.array_equal(first, second)
