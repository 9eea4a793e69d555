"""Refusal of computations that cannot fit in memory."""

import ctypes
import math
import sys
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from sparseglmm.errors import TooLargeError

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: The share of the memory that one computation may plan for.
_USABLE = 0.8
#: Smaller needs are not worth asking the system what the process holds.
_SMALL_BYTES = 2**24


def total_memory() -> float:
    """Bytes that this process could use: the machine's, unless a container or ulimit gives less."""
    return min(_resident_limit(), *_address_limits().values())


def free_memory() -> float:
    """Bytes that this process could still take. What other processes hold is not counted."""
    held = psutil.Process().memory_info()
    rooms = [limit - getattr(held, use, 0) for use, limit in _address_limits().items()]
    return max(0.0, min(_resident_limit() - held.rss, *rooms))


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise TooLargeError unless `what`, whose peak is `n_bytes`, fits beside what is held."""
    total = total_memory()
    if n_bytes > _USABLE * total:
        room = f"this process may use {_amount(total)} in all"
    elif n_bytes > _SMALL_BYTES and n_bytes > (free := free_memory()):
        room = f"this process has {_amount(free)} left of the {_amount(total)} that it may use"
    else:
        return
    raise TooLargeError(f"{what} needs about {_amount(n_bytes)}, and {room}. {advice}")


def release_freed_memory() -> None:
    """Give back the freed blocks that glibc keeps, since large arrays cannot use them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _RanOutError(TooLargeError, MemoryError):
    """Caught by programs that expect either."""


def ran_out(error: MemoryError) -> TooLargeError:
    """The error for an allocation that the system refused."""
    if isinstance(error, TooLargeError):
        return error
    return _RanOutError(
        f"The computation ran out of memory, of which this process may use "
        f"{_amount(total_memory())}. Use fewer rows, columns or random slopes. {error}".strip()
    )


def _amount(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"


@cache
def _resident_limit() -> float:
    return min(psutil.virtual_memory().total, _container_limit())


def _container_limit() -> float:
    """The lowest limit on this process's control group or one above it, as Docker and Slurm set."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return math.inf
    limit = math.inf
    for _, controllers, name in memberships:
        if not controllers:
            root, file = _GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, file = _GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                limit = min(limit, int((root / folder / file).read_text()))
            except (OSError, ValueError):  # hidden from a container, or "max"
                continue
    return limit


def _address_limits() -> dict[str, float]:
    """`ulimit -v` and `ulimit -d`, under psutil's names for what they limit."""
    limits = {"vms": math.inf if sys.maxsize > 2**32 else 2.0**31}
    if sys.platform == "linux":  # macOS does not enforce them, and Windows has none
        import resource

        for use, kind in (("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits[use] = limit
    return limits
