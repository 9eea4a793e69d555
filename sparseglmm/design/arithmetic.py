"""The operators of a formula's code, with the meaning that they have in statistics.

True counts as 1, whole numbers never wrap around, and logic works row by row.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.columns import as_float64
from sparseglmm.design.labels import listing, mixes_numbers_and_text

_EXACT_IN_FLOAT = 2**53
_SAFE_IN_INT64 = 2.0**63 * (1 - 1e-9)


class NotLogical(Exception):
    """A caret was read as exclusive or, but stands between numbers."""


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of a column or a constant."""
    if hasattr(value, "dtype"):
        return value.dtype.kind
    return {bool: "b", int: "i", float: "f"}.get(type(value), "O")


def as_floats(value: Any) -> Any:
    """Booleans and integers as floats; anything else as it is."""
    if kind_of(value) not in "biu":
        return value
    return value.astype(np.float64) if hasattr(value, "astype") else np.float64(value)


def _widened(value: Any) -> Any:
    """A number in 64 bits."""
    kind = kind_of(value)
    if type(value) is int:
        return np.int64(value) if abs(value) < 2**63 else np.float64(value)
    if type(value) in (bool, float):
        return np.int64(value) if kind == "b" else np.float64(value)
    if kind not in "biuf" or getattr(value.dtype, "itemsize", 8) == 8:
        return value
    if kind == "f" and np.ndim(value) == 0:
        return as_float64(np.atleast_1d(value))[0]
    return value.astype(np.float64 if kind == "f" else np.int64)


def calculate(operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operation in integers where they hold the result, and otherwise in floats."""
    operands = tuple(map(_widened, operands))
    if any(kind_of(value) not in "iu" for value in operands):
        return operation(*operands)
    rough = operation(*map(as_floats, operands))
    is_power = operation in (operator.pow, np.power)
    if not np.all(np.abs(rough) < _SAFE_IN_INT64) or (is_power and np.any(operands[1] < 0)):
        return rough
    if any(kind_of(value) == "u" for value in operands):
        if operation not in (operator.floordiv, operator.mod) or np.any(operands[1] < 0):
            return rough
        operands = tuple(value.astype(np.uint64) for value in operands)
    return operation(*operands)


def _multiply(left: Any, right: Any) -> Any:
    if kind_of(left) == kind_of(right) == "b":
        return left & right
    if any(isinstance(v, pd.Series) and kind_of(v) in "OU" for v in (left, right)):
        raise TypeError("only numbers can be multiplied")  # Python would repeat the text
    return calculate(operator.mul, left, right)


def _exclusive_or(left: Any, right: Any) -> Any:
    if kind_of(left) == kind_of(right) == "b":
        return left ^ right
    raise NotLogical


def _caret(left: Any, right: Any) -> Any:
    if kind_of(left) == kind_of(right) == "b":
        return left ^ right
    return calculate(operator.pow, left, right)


def _truth(value: Any) -> Any:
    if kind_of(value) == "b":
        return np.bool_(value) if type(value) is bool else value
    if kind_of(value) not in "iuf" or not np.all((value == 0) | (value == 1)):
        raise ValueError(
            f"and, or, not, &, | and ~ need True and False, or 0 and 1, but got "
            f"{listing(pd.unique(np.ravel(value)), 4)}. Write a comparison such as (x > 0), or "
            "np.bitwise_and() for bits"
        )
    return np.not_equal(value, 0)


def _join(operation: Callable[[Any, Any], Any], *values: Any) -> Any:
    if all(kind_of(value) in "iu" for value in values) and int in map(type, values):
        return reduce(operation, values)  # a mask of bits, as in (flags & 4) > 0
    joined = reduce(operation, map(_truth, values))
    return joined if "b" in map(kind_of, values) else _widened(joined)


def _not(value: Any) -> Any:
    return ~_truth(value)


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(_truth(condition), chosen, otherwise)


def _as_typed(column: Any, constant: Any) -> Any:
    """Read values that are a short decimal constant, rounded to float32, as that constant."""
    if kind_of(column) != "f" or np.ndim(column) == 0 or not isinstance(constant, float):
        return column
    narrow = float(np.float32(constant))
    if narrow == constant or float(f"{constant:.7g}") != constant:
        return column
    if isinstance(column, pd.Series):
        return column.mask(column == narrow, constant)
    return np.where(column == narrow, constant, column)


def _compare(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    left, right = (_widened(v) if kind_of(v) == "f" else v for v in (left, right))
    for column, other in ((left, right), (right, left)):
        categories = getattr(getattr(column, "dtype", None), "categories", None)
        is_order = operation not in (operator.eq, operator.ne) and kind_of(other) in "iuf"
        if is_order and categories is not None and mixes_numbers_and_text(categories):
            raise TypeError("numbers mixed with value labels have no numerical order")
    return operation(_as_typed(left, right), _as_typed(right, left))


def _is(left: Any, right: Any) -> Any:
    """``flag is True`` asks about each row, not about the column as an object."""
    return left is right if left is None or right is None else _compare(operator.eq, left, right)


def _is_in(value: Any, choices: Any) -> Any:
    if np.ndim(value) == 0:
        return value in choices
    if isinstance(choices, str):
        raise TypeError("'in' needs a list of values")
    for choice in choices if len(choices) < 100 else ():
        value = _as_typed(value, choice)
    return pd.Series(value).isin(list(choices))


def without_overflow(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call any function. If floats in place of its integers change the result, find out why."""
    columns = [value for value in _flat(arguments) if _is_whole_column(value)]
    if not columns or max(np.abs(value).max() for value in columns) > _EXACT_IN_FLOAT:
        return function(*arguments, **options)

    def attempt(dtype: type) -> Any:
        try:
            return function(*_retyped(arguments, dtype), **options)
        except Exception:  # the function needs its integers
            return None

    rough = attempt(float)
    try:
        result = function(*arguments, **options)
    except (ValueError, OverflowError):  # such as an integer to a negative power
        if rough is None:
            raise
        return rough
    if kind_of(rough) not in "biuf" or kind_of(result) not in "biuf" or _agree(result, rough):
        return result
    # Python's integers cannot overflow, and keep their digits, which floats do not.
    return result if _agree(result, attempt(object)) else rough


def _is_whole_column(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and kind_of(value) == "i" and value.size > 0


def _flat(values: Any) -> list[Any]:
    if isinstance(values, list | tuple):
        return [value for part in values for value in _flat(part)]
    return [values]


def _retyped(value: Any, dtype: type) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_retyped(part, dtype) for part in value)
    return value.astype(dtype) if _is_whole_column(value) else value


def _agree(first: Any, second: Any) -> bool:
    try:
        first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return False
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)


#: By the name of the node in Python's syntax tree.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": partial(calculate, operator.add),
    "Sub": partial(calculate, operator.sub),
    "Mult": _multiply,
    "Div": partial(calculate, operator.truediv),
    "FloorDiv": partial(calculate, operator.floordiv),
    "Mod": partial(calculate, operator.mod),
    "Pow": partial(calculate, operator.pow),
    "MatMult": partial(without_overflow, operator.matmul),
    "LShift": lambda left, right: _multiply(left, calculate(operator.pow, 2, right)),
    "RShift": operator.rshift,
    "UAdd": partial(calculate, operator.pos),
    "USub": partial(calculate, operator.neg),
    "Caret": _caret,
    "BitXor": _exclusive_or,
    "And": partial(_join, operator.and_),
    "BitAnd": partial(_join, operator.and_),
    "Or": partial(_join, operator.or_),
    "BitOr": partial(_join, operator.or_),
    "Not": _not,
    "Invert": _not,
    "IfExp": _choose,
    "Eq": partial(_compare, operator.eq),
    "NotEq": partial(_compare, operator.ne),
    "Lt": partial(_compare, operator.lt),
    "LtE": partial(_compare, operator.le),
    "Gt": partial(_compare, operator.gt),
    "GtE": partial(_compare, operator.ge),
    "In": _is_in,
    "NotIn": lambda value, choices: _not(_is_in(value, choices)),
    "Is": _is,
    "IsNot": lambda left, right: _not(_is(left, right)),
}


def _plain_result(operation: Callable[..., Any], *operands: Any) -> Any:
    """Arithmetic on constants gives Python's numbers, which arguments such as df= expect."""
    result = operation(*operands)
    return result.item() if isinstance(result, np.number | np.bool_) else result


OPERATORS = {name: partial(_plain_result, operation) for name, operation in OPERATORS.items()}
