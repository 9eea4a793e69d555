"""The progress bar of long computations, and the notice that kernels are compiling."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event

from sparseglmm._checks import check_flag

DELAY_SECONDS = 2.0


class _Bar:
    """A tqdm bar that is not even imported unless the work takes a while."""

    def __init__(self, label: str, total: int | None, delay: float) -> None:
        self.label, self.total, self.delay = label, total, delay
        self.show_at = time.monotonic() + delay
        self.count = 0
        self.tqdm: Any = None

    def advance(self, status: str) -> None:
        self.count += 1
        if self.tqdm is None:
            if time.monotonic() < self.show_at:
                return
            from tqdm import tqdm

            self.tqdm = tqdm(
                desc=self.label, total=self.total, initial=self.count - 1, unit="step", leave=False
            )
        self.tqdm.set_postfix_str(status, refresh=False)
        self.tqdm.update()


_current: ContextVar[_Bar | None] = ContextVar("sparseglmm_progress", default=None)


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[None]:
    """Collect `advance` calls: shown at once if True, never if False, after a delay if None."""
    progress = None if progress is None else check_flag("progress", progress)
    bar = None if progress is False else _Bar(label, total, 0.0 if progress else DELAY_SECONDS)
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar is not None and bar.tqdm is not None:
            bar.tqdm.close()


def advance(status: str = "") -> None:
    """Count one step on the innermost bar."""
    bar = _current.get()
    if bar is not None:
        bar.advance(status)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        ours = event.data["dispatcher"].py_func.__module__.startswith("sparseglmm.")
        if ours and not self.said and _current.get() is not None:
            self.said = True
            print("sparseglmm: compiling kernels on first use ...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        if (bar := _current.get()) is not None and bar.delay:  # compiling is not a slow fit
            bar.show_at = time.monotonic() + bar.delay


event.register("numba:compile", _CompileNotice())
