"""Refusal of computations that cannot fit in memory."""

import os
from functools import cache
from pathlib import Path

from sparseglmm.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def total_memory() -> float:
    """Bytes of memory that this process could use; infinite where the system does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise TooLargeError if `what` needs more memory than the machine has."""
    if n_bytes > 0.8 * total_memory():
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{total_memory() / 1e9:,.1f} GB. {advice}"
        )
