"""A Numba pipeline that leaves out the work that our kernels do not need.

They are loops over arrays that the caller owns, so they need no reference counts, and nothing is
gained by optimising the wrapper that unpacks their arguments. A kernel that does allocate, or a
release of Numba that these short cuts do not suit, gets Numba's own pipeline.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core.compiler import Compiler
from numba.core.types.functions import BaseFunction

#: The signature of each call that a kernel has made, by function and argument types.
_signatures: dict[Any, Any] = {}


class KernelCompiler:
    """Numba makes one for each signature, and calls it under its global lock."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def compile_extra(self, function: Any) -> Any:
        with _resting_collector():
            with suppress(Exception), _remembering_signatures():
                compiled = _compile_without_counts(function, *self.arguments)
                if not _needs_counts(compiled):
                    return compiled
            return Compiler(*self.arguments).compile_extra(function)


def _compile_without_counts(
    function: Any, typing: Any, target: Any, _: Any, args: Any, returns: Any, flags: Any, local: Any
) -> Any:
    flags = flags.copy()
    flags.nrt = False
    library = _plain_library(target.codegen(), function.__qualname__)
    return Compiler(typing, target, library, args, returns, flags, local).compile_extra(function)


def _needs_counts(compiled: Any) -> bool:
    """True if the kernel returns an array, or calls code that may allocate one."""
    returned = compiled.target_context.data_model_manager[compiled.signature.return_type]
    linked = compiled.library._final_module.functions
    return returned.contains_nrt_meminfo() or any(f.name.startswith("NRT_") for f in linked)


def _plain_library(codegen: Any, name: str) -> Any:
    """A library whose Python wrapper is not optimised, and holds no second copy of the kernel."""
    library = codegen.create_library(name)
    library.enable_object_caching()
    add_module = library.add_ir_module

    def add_with_plain_wrapper(module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        add_module(module)

    library.add_ir_module = add_with_plain_wrapper
    return library


@contextmanager
def _remembering_signatures() -> Iterator[None]:
    """Numba would try every overload again at each `x[i]`, once to type it and once to lower it."""
    resolve = BaseFunction.get_call_type

    def resolve_once(function: Any, context: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, context, args, keywords)
        key = function, tuple(args)
        if key not in _signatures:
            _signatures[key] = resolve(function, context, args, keywords)
        return _signatures[key]

    setattr(BaseFunction, "get_call_type", resolve_once)  # noqa: B010
    try:
        yield
    finally:
        setattr(BaseFunction, "get_call_type", resolve)  # noqa: B010


@contextmanager
def _resting_collector() -> Iterator[None]:
    """Compiling makes so many objects that the collector would sweep the whole heap for them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
