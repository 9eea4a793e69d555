"""Numba compilation of serial kernels that release the GIL."""

from collections.abc import Callable
from typing import Any

import numba

# "contract" allows fused multiply-adds but keeps NaN and infinity meaningful.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers, so that their loops can vectorise.

    The disk cache of a caller in another file does not notice an edit to the helper.
    """
    return numba.njit(forceinline=True, **_OPTIONS)(function)  # type: ignore[call-overload]
