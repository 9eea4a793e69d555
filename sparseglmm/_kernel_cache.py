"""The disk cache of compiled kernels.

Numba's own cache misses an edit to a helper in another file, raises on a full disk or a damaged
index, and ignores a folder that it cannot write to. Here each compiled kernel is one checksummed
file, named after all that went into it, so versions and processes can share a folder.
"""

import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import config
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from sparseglmm import _compiler
from sparseglmm._progress import compiling_ends, compiling_starts

BESIDE_PACKAGE = Path(__file__).parent / "__pycache__" / "kernels"
_CHECKSUM_BYTES = 32
_SETTINGS = "BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT"

#: For each module, its spec, which a reload replaces, and the digest of its file.
_files: dict[str, tuple[Any, str]] = {}
#: The kernels that this process compiled and that no folder would take.
unsaved: set[str] = set()


def folders() -> list[Path]:
    """Where kernels are looked for; a new one goes to the first folder that takes it."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "sparseglmm")]
    return [BESIDE_PACKAGE, Path(user_cache_dir("sparseglmm", appauthor=False))]


def writable_folder() -> Path | None:
    """The folder that a new kernel would go to."""
    for folder in folders():
        with suppress(OSError):
            _write(probe := folder / f"{uuid.uuid4().hex}.probe", b"probe")
            probe.unlink()
            return folder
    return None


class KernelCache(NullCache):
    """Stands in for the cache of a Numba dispatcher. Any failure counts as a miss."""

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        # Read the sources now: by the first call, an upgrade may have replaced them.
        with suppress(Exception):
            _file_digest(_compiler.__name__)
            ingredients(dispatcher)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in folders():
            with suppress(Exception):
                content = (folder / self._file_name(signature, context)).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        compiling_starts()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        compiling_ends()
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        for folder in folders():
            with suppress(Exception):
                path = folder / self._file_name(signature, compiled.target_context)
                payload = dumps(compiled._reduce())
                _write(path, sha256(payload).digest() + payload)
                if folder == BESIDE_PACKAGE:  # other folders may serve other versions too
                    _remove_other_versions(path)
                return
        unsaved.add(self.dispatcher.py_func.__qualname__)

    def _file_name(self, signature: Any, context: Any) -> str:
        function = self.dispatcher.py_func
        variant = _digest(
            function.__module__,
            [(str(kind), getattr(kind, "fields", None)) for kind in signature],
            sys.implementation.cache_tag,
            getattr(sys, "abiflags", ""),
            context.codegen().magic_tuple(),
            [getattr(config, name, None) for name in _SETTINGS],
        )
        tools = numba.__version__, np.__version__, _file_digest(_compiler.__name__)
        version = _digest(*tools, ingredients(self.dispatcher))
        return f"{function.__name__}-{variant}-{version}.kernel"


def ingredients(dispatcher: Any) -> list[str]:
    """The digests of the files of a kernel and its helpers, and the constants that they read."""
    found: set[str] = set()
    package = dispatcher.py_func.__module__.partition(".")[0]
    seen, waiting = set(), [dispatcher]
    while waiting:
        helper = waiting.pop()
        function = _python_function(helper)
        if function in seen or function.__module__.partition(".")[0] != package:
            continue
        seen.add(function)
        options = sorted(getattr(helper, "targetoptions", {}).items())
        found.add(f"{function.__qualname__} {_file_digest(function.__module__)} {options}")
        for name, value in _values_read(function, package):
            if _python_function(value) is not None:
                waiting.append(value)
            elif isinstance(value, np.ndarray):
                found.add(f"{name} {value.dtype} {value.shape} {_digest(value.tobytes())}")
            elif isinstance(value, int | float | complex | str | tuple | np.generic | type):
                found.add(f"{name} {value!r} {getattr(value, '_fields', '')}")
    return sorted(found)


def _python_function(value: Any) -> Any:
    """The function behind a kernel, an intrinsic or a plain function; else None."""
    function = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    return function if isinstance(function, FunctionType) else None


def _values_read(function: Any, package: str) -> Iterator[tuple[str, Any]]:
    """What a function takes from outside, directly or as an attribute of one of our modules."""
    code = function.__code__
    names = set(_names(code))
    scopes = [function.__globals__]
    for scope in scopes:
        for name in names & scope.keys():
            value = scope[name]
            if not isinstance(value, ModuleType):
                yield name, value
            elif value.__name__.partition(".")[0] == package:
                if not any(vars(value) is known for known in scopes):
                    scopes.append(vars(value))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield name, cell.cell_contents
    yield "defaults", function.__defaults__


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _file_digest(module: str) -> str:
    spec: Any = sys.modules[module].__spec__
    if module not in _files or _files[module][0] is not spec:
        _files[module] = spec, sha256(spec.loader.get_data(spec.origin)).hexdigest()
    return _files[module][1]


def _digest(*parts: Any) -> str:
    return sha256(repr(parts).encode()).hexdigest()[:16]


def _write(path: Path, content: bytes) -> None:
    """Write in one step, so that no reader meets half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _remove_other_versions(path: Path) -> None:
    for other in path.parent.glob(f"{path.name.rpartition('-')[0]}-*.kernel"):
        if other != path:
            with suppress(OSError):
                other.unlink()
