"""Numba compilation of serial kernels that release the GIL."""

from collections.abc import Callable
from typing import Any

import numba

from sparseglmm._compiler import KernelCompiler
from sparseglmm._kernel_cache import KernelCache

# "contract" allows fused multiply-adds but keeps NaN and infinity meaningful.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk where a folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers, so that their loops can vectorise."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)  # type: ignore[call-overload]
