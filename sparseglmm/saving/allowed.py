"""The formula code that a file may hold without the user's trust: arithmetic on columns.

Nothing listed here calls an argument that could do more, reads a file or writes to its input.
"""

import ast
from collections.abc import Collection

from sparseglmm.design.program import syntax_tree
from sparseglmm.errors import FileError

FUNCTIONS = frozenset(
    "C I Q bs cc cr cs poly center scale standardize log log2 log10 exp exp2 exp10 abs min max pow "
    "round int float str bool list range Treatment Sum Poly Helmert Diff".split()
)
#: With the most arguments that each takes, since a further one would receive its result.
NUMPY = {
    **dict.fromkeys(
        "abs absolute sqrt cbrt square exp exp2 expm1 log2 log10 log1p sin cos tan arcsin arccos "
        "arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil trunc rint sign reciprocal "
        "radians degrees deg2rad rad2deg isnan isfinite logical_not array".split(),
        1,
    ),
    **dict.fromkeys(
        "log power minimum maximum fmin fmax mod hypot arctan2 logical_and logical_or logical_xor "
        "round isin digitize".split(),
        2,
    ),
    **dict.fromkeys("where clip select interp linspace arange".split(), 3),
}
METHODS = frozenset(
    "abs astype between clip eq fillna ge gt isin isna le lt map ne notna replace round".split()
)
#: What may follow ``.dt``, ``.str`` or ``.cat``.
ACCESSORS = {
    "dt": {"year", "quarter", "month", "day", "dayofweek", "dayofyear", "weekday", "hour", "days"},
    "str": {"lower", "upper", "strip", "len", "startswith", "endswith"},
    "cat": {"codes"},
}
_CONSTANTS = {"pi", "e", "inf", "nan"}
_CONTRASTS = {"treatment", "sum", "poly", "helmert", "diff", "custom", "SAS"}
_FORBIDDEN_KEYWORDS = {None, "key", "out", "inplace", "like"}
_PLAIN = (
    *(ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Load, ast.IfExp),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)


def check_code(text: str, columns: Collection[str], own: Collection[str]) -> None:
    """Raise unless the code keeps to the lists and to the user's `own` functions.

    `columns` are those that new data must have, so that a dotted one is never an attribute.
    """
    # A caret beside & is read both ways.
    for as_python in {False, "^" in text and "&" in text}:
        tree, quoted = syntax_tree(text, as_python=as_python)
        if (node := _Checker(quoted, columns, own).first_unlisted(tree.body)) is not None:
            raise FileError(
                f"The formula in this file holds '{text}', and loading runs no code beyond a list "
                f"of transforms, which lacks {ast.unparse(node)}. If you trust whoever wrote the "
                "file, use sg.load(path, trusted=True)."
            )


class _Checker:
    def __init__(
        self, quoted: dict[str, str], columns: Collection[str], own: Collection[str]
    ) -> None:
        self._quoted, self._columns, self._own = quoted, columns, own

    def first_unlisted(self, node: ast.AST) -> ast.AST | None:
        children = self._children(node)
        if children is None:
            return node
        return next(filter(None, map(self.first_unlisted, children)), None)

    def _children(self, node: ast.AST) -> list[ast.AST] | None:
        """The parts that are left to check; None if the node itself is not allowed."""
        match node:
            case ast.Call(func=function, args=arguments, keywords=keywords):
                owners = self._called(function, len(arguments))
                if owners is None or any(k.arg in _FORBIDDEN_KEYWORDS for k in keywords):
                    return None
                return [*owners, *arguments, *(keyword.value for keyword in keywords)]
            case ast.Attribute() if (dotted := self._dotted(node)) and dotted in self._columns:
                return []
            case ast.Attribute(value=ast.Name(id="np"), attr=name):
                return [] if name in _CONSTANTS else None
            case ast.Attribute():
                return self._member(node)
        return list(ast.iter_child_nodes(node)) if isinstance(node, _PLAIN) else None

    def _called(self, function: ast.AST, n_arguments: int) -> list[ast.AST] | None:
        match function:
            case ast.Name(id=alias):
                name = self._quoted.get(alias, alias)
                return [] if name in FUNCTIONS or name in self._own else None
            case ast.Attribute(value=ast.Name(id="np"), attr=name):
                return [] if n_arguments <= NUMPY.get(name, -1) else None
            case ast.Attribute(value=owner, attr=name) if name in METHODS:
                return [owner] if n_arguments <= 2 else None
            case ast.Attribute():
                return self._member(function)
        return None

    def _member(self, node: ast.Attribute) -> list[ast.AST] | None:
        match node.value:
            case ast.Name(id="contr") if node.attr in _CONTRASTS:
                return []
            case ast.Attribute(value=owner, attr=name) if node.attr in ACCESSORS.get(name, ()):
                return [owner]
        return None

    def _dotted(self, node: ast.AST) -> str:
        if isinstance(node, ast.Attribute):
            owner = self._dotted(node.value)
            return owner and f"{owner}.{node.attr}"
        return self._quoted.get(node.id, node.id) if isinstance(node, ast.Name) else ""
