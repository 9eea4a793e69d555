"""The progress bar of long computations, and the notice that kernels are compiling."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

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
_has_explained = False


def _is_watched() -> bool:
    """True if the error stream is a terminal or a notebook, and not a file or a pipe."""
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # absent or closed
        return False


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[None]:
    """Collect `advance` calls: shown at once if True, and never if False.

    With None they are shown after a delay, unless the error stream is redirected.
    """
    if progress is None:
        bar = _Bar(label, total, DELAY_SECONDS) if _is_watched() else None
    else:
        bar = _Bar(label, total, 0.0) if check_flag("progress", progress) else None
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        if bar is not None and bar.tqdm is not None:
            bar.tqdm.close()


def expect(total: int) -> None:
    """Count the innermost bar from zero again, for a stage of this many steps."""
    if (bar := _current.get()) is not None:
        bar.count, bar.total = 0, total
        if bar.tqdm is not None:
            bar.tqdm.reset(total)


def advance(status: str = "") -> None:
    """Count one step on the innermost bar."""
    bar = _current.get()
    if bar is not None:
        bar.advance(status)


def compiling_starts() -> None:
    """Explain the wait, once in a process and only where a bar could be shown."""
    global _has_explained
    if not _has_explained and _current.get() is not None:
        _has_explained = True
        print("sparseglmm: compiling kernels on first use ...", file=sys.stderr)


def compiling_ends() -> None:
    """Start the bar's delay again, since compiling is not a slow fit."""
    if (bar := _current.get()) is not None and bar.delay:
        bar.show_at = time.monotonic() + bar.delay
