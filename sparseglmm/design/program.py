"""Compile a formula's code: bind its names, and give its operators their meaning."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from sparseglmm.design.arithmetic import OPERATORS
from sparseglmm.design.columns import decoded
from sparseglmm.design.functions import call, call_method
from sparseglmm.design.syntax import hide_names, with_precedence
from sparseglmm.errors import FormulaError

_CONTRASTS = {"contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_TYPES = {"int", "float", "str", "bool"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_ACROSS_ROWS = {
    *_SUMMARIES,
    *(f"nan{name}" for name in _SUMMARIES),
    *("average", "rank", "cumsum", "cumprod", "shift", "diff", "groupby", "rolling", "qcut"),
}
#: What compiled code needs in its scope, beside its columns and functions.
RUNTIME: dict[str, Any] = {
    "_call": call,
    "_method": call_method,
    **{f"_{name}": operation for name, operation in OPERATORS.items()},
}


@dataclass(frozen=True)
class Program:
    """Compiled code, and what its names stand for."""

    code: CodeType
    columns: dict[str, str]  # name in the code -> column
    functions: dict[str, str]  # name in the code -> function; each call has its own
    constants: dict[str, str]  # name in the code -> entry of the context
    #: Whether it calls a function that is known to read other rows.
    summarises: bool
    #: Whether it has methods, subscripts or attributes, which could do anything.
    is_opaque: bool


def syntax_tree(text: str, *, as_python: bool = False) -> tuple[ast.Expression, dict[str, str]]:
    """Parse code, and return the quoted names by their aliases too."""
    code, names = hide_names(text)
    try:
        tree = ast.parse(code if as_python else with_precedence(code), mode="eval")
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
def candidates(text: str) -> frozenset[str]:
    """The names in the code that could be columns."""
    tree, quoted = syntax_tree(text)
    return frozenset(filter(None, (_written_name(node, quoted) for node in ast.walk(tree))))


class _Binder(ast.NodeTransformer):
    """Give columns and functions separate names, so that ``scale(scale)`` works."""

    def __init__(
        self, tree: ast.AST, quoted: dict[str, str], present: frozenset[str], given: frozenset[str]
    ) -> None:
        self.quoted, self.present, self.given = quoted, present, given
        self.aliases: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.constants: dict[str, str] = {}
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
        name = self.quoted.get(node.func.id, node.func.id)
        return ast.Call(self.function(name), arguments, keywords)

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
        if name in self.given:
            alias = f"_constant{len(self.constants)}"
            self.constants[alias] = name
            return ast.Name(alias, ast.Load())
        if name not in self.present and name in _CONTRASTS | _TYPES:
            return self.function(name)
        return self.column(name)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Constant(decoded([node.value])[0])  # columns of bytes are read as text


def _apply(name: str, *operands: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_{name}", ast.Load()), list(operands), [])


class _Operators(ast.NodeTransformer):
    """Turn operators and calls into calls of `RUNTIME`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        name, right = type(node.op).__name__, node.right
        if name == "Pow" and isinstance(right, ast.UnaryOp) and isinstance(right.op, ast.UAdd):
            name, right = "Caret", right.operand  # as `with_precedence` writes it
        return _apply(name, self.visit(node.left), self.visit(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return _apply(type(node.op).__name__, self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return _apply(type(node.op).__name__, *map(self.visit, node.values))

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        return _apply("IfExp", *map(self.visit, (node.test, node.body, node.orelse)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        pairs = [_apply(type(op).__name__, *sides[i : i + 2]) for i, op in enumerate(node.ops)]
        return _apply("And", *pairs) if pairs[1:] else pairs[0]

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node  # a function of single values is plain Python

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name):
            return node
        if isinstance(node.func, ast.Attribute):
            first = _apply("method", node.func.value, ast.Constant(node.func.attr))
        else:
            first = _apply("call", node.func)
        return ast.Call(first.func, [*first.args, *node.args], node.keywords)


@lru_cache(maxsize=1024)
def compile_code(
    text: str, present: frozenset[str], given: frozenset[str], as_python: bool = False
) -> Program:
    """Compile code, given the names that are columns and those that the context holds."""
    tree, quoted = syntax_tree(text, as_python=as_python)
    binder = _Binder(tree, quoted, present, given)
    nodes = list(ast.walk(tree := binder.visit(tree)))
    summarises = any(_summarises(node, binder.functions) for node in nodes)
    is_opaque = any(map(_is_opaque, nodes))
    tree = ast.fix_missing_locations(_Operators().visit(tree))
    return Program(
        code=compile(tree, "<formula>", "eval"),
        columns={alias: name for name, alias in binder.aliases.items()},
        functions=binder.functions,
        constants=binder.constants,
        summarises=summarises,
        is_opaque=is_opaque,
    )


def _is_opaque(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            member = getattr(np, name, None)
            is_elementwise = isinstance(member, np.ufunc) and member.signature is None
            return not (is_elementwise or name in {"where", "clip", "pi"})
    return isinstance(node, ast.Attribute | ast.Subscript | ast.comprehension | ast.MatMult)


def _summarises(node: ast.AST, functions: dict[str, str]) -> bool:
    match node:
        case ast.Call(args=[ast.List() | ast.Tuple(), *_]) if not _reads_column(node.func):
            return False  # np.mean([a, b], axis=0) runs along each row
        case ast.Call() if not _reads_column(node):
            return False  # contr.sum(), or a summary of constants
        case ast.Call(func=ast.Attribute(attr=method)):
            return method in _ACROSS_ROWS
        case ast.Call(func=ast.Name(id=alias), args=[_]):  # max(x, 0) works row by row
            return functions.get(alias) in _SUMMARIES
    return False


def _reads_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and n.id.startswith("_column") for n in ast.walk(node))
