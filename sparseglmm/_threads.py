"""A thread pool for GIL-free kernels, and the BLAS limits that go with it."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np

from sparseglmm._checks import check_count
from sparseglmm._memory import ran_out

Item = TypeVar("Item")
Output = TypeVar("Output")

#: From this many items on, a pass of a few nanoseconds each repays waking another thread.
SHARED_PASS = 80_000

_limit: ContextVar[int | None] = ContextVar("sparseglmm_threads", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("sparseglmm_abandoned", default=None)


def available_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The number of threads that the current computation may use."""
    return _limit.get() or available_cores()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(available_cores(), thread_name_prefix="sparseglmm")


def parallel_map(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Apply a function to every item on the allowed threads; nested calls run serially."""
    work = list(items)
    n_threads = min(thread_count(), len(work))
    if n_threads <= 1:
        return [function(item) for item in work]

    outputs: list[Any] = [None] * len(work)
    positions = iter(range(len(work)))
    error_state, abandoned = np.geterr(), threading.Event()

    def drain() -> None:
        _limit.set(1)
        _abandoned.set(abandoned)
        try:
            with np.errstate(**error_state):
                for position in positions:
                    outputs[position] = function(work[position])
        finally:
            # After an error or Ctrl-C the other threads must find nothing left to start.
            for _ in positions:
                pass

    # The pool keeps a task, even a cancelled one, until its thread next runs. So a task reaches
    # the caller's arrays only through this list, which is emptied on the way out.
    shares = [(copy_context(), drain) for _ in range(n_threads - 1)]

    def take_share() -> None:
        context, share = shares.pop()
        context.run(share)

    helpers = [_pool().submit(take_share) for _ in range(n_threads - 1)]
    try:
        copy_context().run(drain)
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        abandoned.set()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
    finally:
        shares.clear()
    return outputs


def stop_if_abandoned() -> None:
    """End a long item of `parallel_map` early once its caller has raised, as on Ctrl-C."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise CancelledError


def row_chunks(n_rows: int, size: int = 32_768) -> list[slice]:
    """Slices whose boundaries do not depend on the thread count."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def even_ranges(n_items: int) -> list[tuple[int, int]]:
    """One, two or four (start, stop) ranges for a light pass, whatever the thread count is."""
    count = 1 if n_items < SHARED_PASS else 2 if n_items < 16 * SHARED_PASS else 4
    return [(n_items * k // count, n_items * (k + 1) // count) for k in range(count)]


class _Blas:
    """BLAS thread counts are process-wide, so concurrent fits share one limit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.original: dict[str, int] = {}
        self.libraries: list[Any] | None = None

    def loaded(self) -> list[Any]:
        if self.libraries is None:
            from threadpoolctl import ThreadpoolController

            self.libraries = ThreadpoolController().lib_controllers
        return self.libraries

    def set_threads(self, count: int) -> None:
        for library in self.loaded():
            allowed = self.original.setdefault(library.filepath, library.num_threads)
            library.set_num_threads(min(count, allowed))

    def restore(self) -> None:
        self.set_threads(1 << 30)
        self.original.clear()


_blas = _Blas()


def notice_new_libraries() -> None:
    """Extend the BLAS limit to libraries that were loaded since it was set."""
    with _blas.lock:
        _blas.libraries = None
        if _blas.users:
            _blas.set_threads(1)


@contextmanager
def computing(threads: int | None = None) -> Iterator[None]:
    """The setting of every public computation.

    Limits our threads, keeps BLAS from competing with them, and silences floating-point
    warnings, since trial steps may overflow and are then rejected. Memory that runs out where no
    guard foresaw it is reported as the guards report it.
    """
    token = _limit.set(_limit.get() if threads is None else check_count("threads", threads))
    with _blas.lock:
        _blas.users += 1
        if _blas.users == 1:
            _blas.set_threads(1)
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError as error:
        raise ran_out(error) from error
    finally:
        _limit.reset(token)
        with _blas.lock:
            _blas.users = max(_blas.users - 1, 0)
            if not _blas.users:
                _blas.restore()


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Keep this thread's OpenMP regions on this thread.

    CHOLMOD asks for four threads around each small loop, whatever the limit is, and each loop
    waits for the slowest. Only a dynamic runtime may grant fewer than are asked for.
    """
    with _blas.lock:
        runtimes = [library.dynlib for library in _blas.loaded() if library.user_api == "openmp"]
    before = [(runtime.omp_get_dynamic(), runtime.omp_get_max_threads()) for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_dynamic(1)
        runtime.omp_set_num_threads(1)
    try:
        yield
    finally:
        for runtime, (is_dynamic, count) in zip(runtimes, before, strict=True):
            runtime.omp_set_dynamic(is_dynamic)
            runtime.omp_set_num_threads(count)


def _after_fork() -> None:
    _pool.cache_clear()
    _blas.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
