"""Unknown keywords of public functions, reported with the nearest name."""

import inspect
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar, cast

from sparseglmm.errors import ModelError

Function = TypeVar("Function", bound=Callable[..., Any])

#: What other packages call our arguments.
_ELSEWHERE = {
    "cluster": "groups",
    "corstr": "correlation",
    "cov_struct": "correlation",
    "dispformula": "dispersion",
    "exog": "data",
    "id": "groups",
    "ids": "psu",
    "maxiter": "max_iterations",
    "n_jobs": "threads",
    "nagq": "nodes",
    "newdata": "data",
    "random_state": "seed",
    "verbose": "progress",
    "ziformula": "zero_inflation",
}


class UnknownArgument(ModelError, TypeError):
    """A keyword that a function does not have. Python calls that a TypeError."""


def nearest(keyword: str, known: Sequence[str]) -> str:
    """A sentence with the argument that was probably meant; empty if none is near."""
    by_case = {name.lower(): name for name in known}
    word = keyword.lower()
    word = _ELSEWHERE[word] if _ELSEWHERE.get(word) in by_case else word
    close = get_close_matches(word, by_case, n=1)
    return f"Did you mean {by_case[close[0]]}=?" if close else ""


def refuse_unknown(keyword: str, known: Sequence[str], function: str) -> None:
    """Raise unless the keyword is among the known ones."""
    if keyword not in known:
        hint = nearest(keyword, known) or f"It takes {', '.join(known) or 'none'}."
        raise UnknownArgument(f"{keyword}= is an unknown argument of {function}(). {hint}")


def _names(function: Callable[..., Any]) -> list[str] | None:
    """The keywords of a function; None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return None
    by_name = (p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return [p.name for p in by_name if p.name != "self"]


def checked(function: Function, name: str = "") -> Function:
    """The function, with a check of its keywords unless it takes any."""
    name = name or function.__name__
    if hasattr(function, "_keywords") or (known := _names(function)) is None:
        return function

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        for keyword in options:
            refuse_unknown(keyword, known, name)
        return function(*arguments, **options)

    wrapper._keywords = known  # type: ignore[attr-defined]
    return cast(Function, wrapper)


def check_methods(kind: type) -> None:
    """Give the check to the public methods that a class defines."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, checked(member))


def public(module: str, name: str, *, methods: bool = True) -> Any:
    """Import a public function or class, and give it the check.

    The function is replaced in its own module, where pickle looks for it. Without `methods`, a
    class has only its constructor checked.
    """
    home = import_module(module)
    member = getattr(home, name)
    if inspect.isfunction(member) and not hasattr(member, "_keywords"):
        member = checked(member, name)
        setattr(import_module(member.__module__), member.__name__, member)
        setattr(home, name, member)
    elif inspect.isclass(member) and inspect.isfunction(member.__init__):
        if "__new__" not in vars(member):
            member.__new__ = _checking_new(member.__init__)  # type: ignore[method-assign]
            for kind in member.__mro__[:-1] if methods else ():
                check_methods(kind)
    return member


def _checking_new(start: Callable[..., None]) -> Any:
    """A constructor's check, which leaves `__init__` as it was written."""

    @wraps(start, assigned=())  # for the signature of the class
    def new(kind: Any, /, *arguments: Any, **options: Any) -> Any:
        if options and (known := _names(kind.__init__)) is not None:
            for keyword in options:
                refuse_unknown(keyword, known, kind.__name__)
        return object.__new__(kind)

    return staticmethod(new)
