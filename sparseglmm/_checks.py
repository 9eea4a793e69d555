"""Checks of plain arguments."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from sparseglmm.errors import ModelError


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the value if it is one of the choices."""
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ModelError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the value if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return the value if it is True or False."""
    if value is not True and value is not False and type(value).__name__ not in ("bool", "bool_"):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    """Return the value if it is a significance level."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ModelError(f"alpha must lie between 0 and 1 (0.05 for 95% limits), not {alpha!r}.")
    return float(alpha)
