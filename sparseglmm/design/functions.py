"""The functions that a formula's code can call."""

import builtins
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce, wraps
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.arithmetic import OPERATORS, as_floats, calculate, kind_of, without_overflow
from sparseglmm.design.frames import suggestion
from sparseglmm.design.labels import listing
from sparseglmm.errors import FormulaError

#: NumPy's functions and pandas' methods that are another way to write an operator.
_SPELLINGS = {
    "Add": ("add",),
    "Sub": ("subtract", "sub"),
    "Mult": ("multiply", "mul"),
    "FloorDiv": ("floor_divide", "floordiv"),
    "Mod": ("remainder", "mod"),
    "Pow": ("power", "pow"),
    "USub": ("negative",),
    "Eq": ("equal", "eq"),
    "NotEq": ("not_equal", "ne"),
    "Lt": ("less", "lt"),
    "LtE": ("less_equal", "le"),
    "Gt": ("greater", "gt"),
    "GtE": ("greater_equal", "ge"),
    "In": ("isin",),
}
_AS_OPERATOR = {name: OPERATORS[node] for node, names in _SPELLINGS.items() for name in names}
_REFLECTED = {"radd", "rsub", "rmul", "rpow", "rfloordiv", "rmod"}
_ACCUMULATING = {"prod", "cumprod", "dot", "diff", "pipe"}


@dataclass(frozen=True)
class Categorical:
    """The value of ``C(...)``: labels, and how to code them."""

    labels: pd.Series
    contrasts: Any = None
    spans_intercept: bool = True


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


def _identity(value: Any) -> Any:
    return value


def _exp10(value: Any) -> Any:
    return 10.0 ** as_floats(value)  # formulaic's is the tenth power


_OURS: dict[str, Callable[..., Any]] = {"C": _categorical, "I": _identity, "exp10": _exp10}


def is_stateful(function: Any) -> bool:
    """Whether a function learns from the fitted data, as center() does."""
    return getattr(function, "__is_stateful_transform__", False)


def look_up(name: str) -> Any:
    """The function that every formula knows by this name."""
    if name in _OURS:
        return _OURS[name]
    if hasattr(builtins, name):
        return getattr(builtins, name)
    from formulaic.transforms import TRANSFORMS

    known = TRANSFORMS.keys() - {"hashed"}
    if name in known:
        checked = _CHECKED.get(name)
        transform = TRANSFORMS[name]
        return wraps(transform)(partial(checked, transform)) if checked else transform
    if name in {"factor", "as_factor"}:
        hint = " Write C(x) to treat x as categorical."
    elif name == "ns":
        hint = " Write cr(x, df=...) for a natural spline."
    else:
        hint = f" Did you mean np.{name}()?" if hasattr(np, name) else suggestion(name, known)
    hint = hint or f' Give a function of your own as context={{"{name}": {name}}}.'
    raise FormulaError(f"The formula calls {name}(), which is not a known function.{hint}")


def _poly(transform: Any, x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    # Beyond that degree the columns would be rounding errors, scaled to unit length.
    if not (raw or _state) and (distinct := len(pd.unique(np.asarray(x)))) <= degree:
        raise ValueError(f"a degree of {degree} needs more than {distinct} distinct values")
    return transform(x, degree, raw, _state=_state)


def _cubic_spline(transform: Any, *arguments: Any, _state: Any, **options: Any) -> Any:
    basis = transform(*arguments, _state=_state, **options)
    if _state["cyclic"] and len(_state["knots"]) < 4:
        raise ValueError("a cyclic spline needs df=3 or more")
    if _state["constraints"] is not None or options.get("extrapolation") == "zero":
        return basis
    # The columns add up to one, which formulaic does not declare.
    return type(basis)(basis, spans_intercept=True, drop_field=len(basis))


def _b_spline(transform: Any, *arguments: Any, _state: Any, **options: Any) -> Any:
    basis = transform(*arguments, _state=_state, **options)
    knots, bounds = _state["knots"], (_state["lower_bound"], _state["upper_bound"])
    if knots != sorted(knots):
        raise ValueError(f"the knots must increase, and lie between {listing(bounds)}")
    if knots.count(bounds[1]) > options.get("degree", 3) + 1 and len(arguments) < 4:
        # A knot on the upper bound leaves the last interval empty, and its rows all zero.
        x = np.asarray(arguments[0], dtype=float)
        inside = np.where(x == bounds[1], np.nextafter(bounds[1], -np.inf), x)
        return transform(inside, *arguments[1:], _state=_state, **options)
    return basis


_CHECKED: dict[str, Callable[..., Any]] = {
    "poly": _poly,
    "bs": _b_spline,
    **dict.fromkeys(("cr", "cs", "cc"), _cubic_spline),
}


def call(function: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call a function so that the storage type of a column does not change its result."""
    if isinstance(function, np.ufunc):
        return _call_ufunc(function, arguments, options)
    if function is pow and len(arguments) == 2:
        return OPERATORS["Pow"](*arguments)
    if function in (max, min) and len(arguments) > 1 and any(map(np.ndim, arguments)):
        return reduce(np.maximum if function is max else np.minimum, arguments)
    if function is np.isin and len(arguments) == 2 and not options:
        return OPERATORS["In"](arguments[0], np.ravel(arguments[1]).tolist())
    if function is np.where or isinstance(function, type) or function in _OURS.values():
        return function(*arguments, **options)
    return without_overflow(function, *arguments, **options)


def _call_ufunc(function: np.ufunc, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = function.__name__
    if function is np.log and len(arguments) == 2:
        return np.log(as_floats(arguments[0])) / np.log(as_floats(arguments[1]))
    # NumPy would write its result into a further argument, which is the user's column.
    if len(arguments) > function.nin or "out" in options:
        raise TypeError(f"{name}() takes {function.nin} argument{'s' * (function.nin > 1)}")
    if name in _AS_OPERATOR and not options:
        return _AS_OPERATOR[name](*arguments)
    if function is np.square:
        return calculate(operator.pow, *arguments, 2)
    if name.startswith(("logical", "bitwise", "invert", "maxim", "minim", "fmax", "fmin", "abs")):
        return function(*arguments, **options)
    if function is np.reciprocal:
        return function(as_floats(arguments[0]), **options)
    # Booleans and small integers would give results in half precision.
    numbers = [OPERATORS["UAdd"](v) if kind_of(v) in "biuf" else v for v in arguments]
    return function(*numbers, **options)


def call_method(owner: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
    """Call a method, with the arithmetic of `call` if it is a column's."""
    if isinstance(owner, pd.Series | np.ndarray):
        if len(arguments) == 1 and not options:
            if name in _AS_OPERATOR:
                return _AS_OPERATOR[name](owner, *arguments)
            if name in _REFLECTED:
                return _AS_OPERATOR[name[1:]](*arguments, owner)
        if name == "between" and len(arguments) == 2 and not options:
            return OPERATORS["GtE"](owner, arguments[0]) & OPERATORS["LtE"](owner, arguments[1])
        if name in _ACCUMULATING or name in _AS_OPERATOR:
            return without_overflow(
                lambda v, *a: getattr(v, name)(*a, **options), owner, *arguments
            )
        return getattr(owner, name)(*arguments, **options)
    return call(getattr(owner, name), *arguments, **options)
