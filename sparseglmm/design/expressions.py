"""Evaluate one variable of a formula: a column, or Python code in the columns."""

import ast
import builtins
import copy
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.frames import Table, clean, is_text, suggestion, unknown_column
from sparseglmm.design.labels import listing
from sparseglmm.design.syntax import hide_names
from sparseglmm.errors import DataError, FormulaError, SparseGLMMError

State = dict[str, dict[str, Any]]  # what each call of center(), bs() and the like has learnt

_CONTRASTS = {"contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_TYPES = {"int", "float", "str", "bool"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_ACROSS_ROWS = _SUMMARIES | {"average", "nanmean", "nanstd", "rank", "cumsum", "shift", "diff"}


@dataclass(frozen=True)
class Categorical:
    """The value of ``C(...)``: labels, and how to code them."""

    labels: pd.Series
    contrasts: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class Expression:
    """A column name or a piece of Python code, with the label that it has in the output."""

    label: str
    is_column: bool

    def check_syntax(self) -> None:
        _syntax_tree(self.label)

    def columns(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """Return the columns that are read, or raise `FormulaError` for an unknown name."""
        if self.is_column:
            needed: Iterable[str] = (self.label,)
        else:
            needed = self._program(frame).columns.values()
        for name in needed:
            if name not in frame.columns:
                raise FormulaError(unknown_column(name, frame, "The formula"))
        return tuple(needed)

    def reads_other_rows(self, frame: pd.DataFrame) -> bool:
        """Whether the code summarises its column, so that its meaning changes with the data."""
        return not self.is_column and self._program(frame).reads_other_rows

    def learns(self, frame: pd.DataFrame) -> bool:
        """Whether the code calls a transform with a state, such as center() or bs()."""
        names = () if self.is_column else self._program(frame).functions.values()
        return any(_is_stateful(_look_up(name)) for name in names)

    def _program(self, frame: pd.DataFrame) -> "_Program":
        present = frozenset(name for name in _candidates(self.label) if name in frame.columns)
        return _compile(self.label, present)

    def evaluate(self, table: Table, state: State) -> Any:
        """Return a Series, a `Categorical`, or a transform's several columns."""
        if self.is_column:
            return table.column(self.label)
        program = self._program(table.frame)
        if not state:
            state.update(copy.deepcopy(table.states.get(self, {})))
        scope: dict[str, Any] = {"np": np}
        for alias, name in program.columns.items():
            column = table.column(name, term=self.label)
            overflows = program.multiplies and column.dtype.kind == "i"
            scope[alias] = column.astype(np.float64) if overflows else column
        for alias, name in program.functions.items():
            scope[alias] = self._function(name, table, state.setdefault(alias, {}))
        try:
            with np.errstate(all="ignore"):
                value = eval(program.code, scope)
            return self._one_per_row(value, len(table))
        except SparseGLMMError:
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
        function = _look_up(name)
        if not _is_stateful(function):
            return function

        def with_state(values: Any, *args: Any, **kwargs: Any) -> Any:
            # One bad row would spoil the learnt state, and with it every other row.
            if np.ndim(values) == 1:
                what = f"The argument of {name}() in '{self.label}'"
                table.require_finite(pd.Series(np.asarray(values)), what)
            return function(values, *args, _state=state, **kwargs)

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
        return clean(pd.Series(getattr(value, "__wrapped__", value), copy=False))

    def _failure(self, error: Exception, table: Table, columns: Iterable[str]) -> SparseGLMMError:
        message = f"Cannot evaluate '{self.label}': {str(error).rstrip('.')}."
        for name in columns:
            column = table.column(name)
            if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
                held = listing(column.unique())
                return DataError(f"{message} Column '{name}' holds labels, not numbers: {held}.")
        return DataError(message) if isinstance(error, ValueError) else FormulaError(message)


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorical:
    labels = pd.Series(getattr(data, "__wrapped__", data), copy=False)
    if levels is not None:
        levels = list(levels)
        if len(others := labels[~labels.isin(levels)].unique()):
            raise ValueError(f"levels= leaves out {listing(others)}")
        labels = pd.Series(pd.Categorical(labels, categories=levels, ordered=True))
    return Categorical(labels, contrasts, spans_intercept)


_FORMULA_FUNCTIONS: dict[str, Callable[..., Any]] = {"C": _categorical, "I": lambda value: value}


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def _look_up(name: str) -> Any:
    if name in _FORMULA_FUNCTIONS:
        return _FORMULA_FUNCTIONS[name]
    if hasattr(builtins, name):
        return getattr(builtins, name)
    from formulaic.transforms import TRANSFORMS

    known = TRANSFORMS.keys() - {"hashed"}
    if name in known:
        return TRANSFORMS[name]
    if name in {"factor", "as_factor"}:
        hint = " Write C(x) to treat x as categorical."
    elif name == "ns":
        hint = " Write cr(x, df=...) for a natural spline."
    else:
        hint = f" Did you mean np.{name}()?" if hasattr(np, name) else suggestion(name, known)
    raise FormulaError(f"The formula calls {name}(), which is not a known function.{hint}")


@dataclass(frozen=True)
class _Program:
    code: CodeType
    columns: dict[str, str]  # name in the code -> column
    functions: dict[str, str]  # name in the code -> function; each call has its own
    multiplies: bool  # integer columns could overflow silently
    reads_other_rows: bool


def _syntax_tree(text: str) -> tuple[ast.Expression, dict[str, str]]:
    code, names = hide_names(text)
    try:
        tree = ast.parse(code, mode="eval")
        compile(tree, "<formula>", "eval")
    except (SyntaxError, ValueError, RecursionError):
        raise FormulaError(
            f"Cannot read '{text}'. A name with spaces or symbols goes in backticks: `my column`."
        ) from None
    return tree, names


def _written_name(node: ast.AST, quoted: dict[str, str]) -> str | None:
    """Return the column that a node could stand for: ``x``, ``Sepal.Length`` or ``Q("x")``."""
    match node:
        case ast.Name(id=name):
            return quoted.get(name, name)
        case ast.Attribute(value=ast.Name() | ast.Attribute() as owner, attr=attribute):
            prefix = _written_name(owner, quoted)
            return prefix and f"{prefix}.{attribute}"
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


@lru_cache(maxsize=1024)
def _candidates(text: str) -> frozenset[str]:
    tree, quoted = _syntax_tree(text)
    return frozenset(filter(None, (_written_name(node, quoted) for node in ast.walk(tree))))


class _Binder(ast.NodeTransformer):
    """Give columns and functions separate names, so that ``scale(scale)`` works."""

    def __init__(self, tree: ast.AST, quoted: dict[str, str], present: Container[str]) -> None:
        self.quoted, self.present = quoted, present
        self.aliases: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def column(self, name: str) -> ast.Name:
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"), ast.Load())

    def function(self, name: str) -> ast.Name:
        alias = f"_function{len(self.functions)}"
        self.functions[alias] = name
        return ast.Name(alias, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := _written_name(node, self.quoted)) is not None:
            return self.column(name)
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(self.function(node.func.id), arguments, keywords)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _written_name(node, self.quoted)
        if name is not None and name in self.present:
            return self.column(name)
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted.get(node.id, node.id)
        if node.id in self.local:
            return node
        if name not in self.present and name in _CONTRASTS | _TYPES:
            return self.function(name)
        return self.column(name)


@lru_cache(maxsize=1024)
def _compile(text: str, present: frozenset[str]) -> _Program:
    tree, quoted = _syntax_tree(text)
    binder = _Binder(tree, quoted, present)
    tree = ast.fix_missing_locations(binder.visit(tree))
    nodes = list(ast.walk(tree))
    return _Program(
        code=compile(tree, "<formula>", "eval"),
        columns={alias: name for name, alias in binder.aliases.items()},
        functions=binder.functions,
        multiplies=any(isinstance(node, ast.Pow | ast.Mult) for node in nodes)
        and "C" not in binder.functions.values(),
        reads_other_rows=any(map(_calls_summary, nodes))
        or not _SUMMARIES.isdisjoint(binder.functions.values()),
    )


def _calls_summary(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Attribute(value=ast.Name(id=owner))) if "_function" in owner:
            return False  # contr.sum()
        case ast.Call(func=ast.Attribute(attr=method)):
            return method in _ACROSS_ROWS
    return False
