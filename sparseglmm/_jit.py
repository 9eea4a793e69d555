"""Numba compilation of serial kernels that release the GIL."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler

from sparseglmm._kernel_cache import KernelCache

# "contract" allows fused multiply-adds but keeps NaN and infinity meaningful.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        # Compiling makes so many objects that the collector would sweep the whole heap for them.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk where a folder is writable."""
    dispatcher = numba.njit(pipeline_class=_Compiler, **_OPTIONS)(function)  # type: ignore[call-overload]
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers, so that their loops can vectorise."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)  # type: ignore[call-overload]
