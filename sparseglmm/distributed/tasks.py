"""Functions of partitions as Dask tasks, on the active client or else the local scheduler."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.dataframe as dd
import pandas as pd

from sparseglmm._memory import total_memory
from sparseglmm._threads import computing

Delayed = Any
DaskFrame = Any


def each(function: Callable[..., Any], items: Iterable[Delayed], *arguments: Any) -> list[Delayed]:
    """`function(item, *arguments)` for every item, not yet computed."""
    # Inside a partial, the arguments are safe from being read as keys or collections.
    task = dask.delayed(partial(_run, function, arguments), pure=False)
    # Each call is a group of its own. Dask takes a large group with few inputs for tasks that may
    # run anywhere, and would move the inputs to them.
    group = f"{function.__name__.lstrip('_')}-{uuid4().hex}"
    return [task(item, dask_key_name=(group, k)) for k, item in enumerate(items)]


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], item: Any) -> Any:
    with computing(1):  # Dask's own threads fill the cores
        return function(item, *arguments)


def compute(function: Callable[..., Any], items: Iterable[Delayed], *arguments: Any) -> list[Any]:
    """The outputs of `each`, brought here."""
    return list(dask.compute(*each(function, items, *arguments), optimize_graph=False))


def persist(
    function: Callable[..., Any], items: Iterable[Delayed], *arguments: Any
) -> list[Delayed]:
    """The outputs of `each`, left on the workers. Dask computes again any that are lost."""
    return list(dask.persist(*each(function, items, *arguments), optimize_graph=False))


def together(*columns: Sequence[Delayed]) -> list[Delayed]:
    """One item for each position in several lists, which `each` passes on as a list."""
    return [list(items) for items in zip(*columns, strict=True)]


def as_dask(
    items: Sequence[Delayed], meta: pd.DataFrame | pd.Series, divisions: Any = None
) -> DaskFrame:
    """The Dask frame whose partitions are these items."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(items), meta=meta, divisions=divisions, verify_meta=False)


def worker_memory() -> float:
    """The memory limit of the smallest worker, or without a client this machine's memory."""
    limits = []
    if (module := sys.modules.get("distributed")) is not None:
        try:
            client = module.default_client()
        except ValueError:
            pass
        else:
            limits = [
                worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()
            ]
    return min(filter(None, limits), default=total_memory())
