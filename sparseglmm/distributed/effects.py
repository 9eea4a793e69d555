"""Random effects as Dask frames."""

from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.distributed import tasks
from sparseglmm.distributed.clusters import KEY, label_index
from sparseglmm.distributed.problem import effect_frame
from sparseglmm.distributed.remote import Remote
from sparseglmm.distributed.tasks import DaskFrame, Delayed


def _example(remote: Remote, group: str) -> tuple[pd.DataFrame, list[Any]]:
    """An empty frame of a factor's levels, and the names of its variables."""
    blueprint = remote.blueprint
    pairs = zip(blueprint.coding.witness.random, blueprint.model.terms, strict=True)
    terms = [(random.factor.labels, term) for random, term in pairs if random.factor.name == group]
    labels, values = terms[0][0], np.zeros((0, sum(term.structure.dim for _, term in terms)))
    return effect_frame(labels[:0], np.zeros(0, np.int32), values, values), list(labels.names)


def _frame(found: list[dict[str, Any]], group: str, empty: pd.DataFrame) -> pd.DataFrame:
    return found[0]["frames"][group] if found else empty


def labelled(remote: Remote, group: str, kind: str, names: list[str]) -> DaskFrame:
    """Each level's "mode" or "deviation", in the user's terms."""
    empty, variables = _example(remote, group)
    frames = tasks.each(_frame, remote.modes, group, empty)
    arguments = variables, kind, names
    return tasks.as_dask(tasks.each(_label, frames, *arguments), _label(empty, *arguments))


def _label(frame: pd.DataFrame, variables: list[Any], kind: str, names: list[str]) -> pd.DataFrame:
    values = pd.DataFrame(values_of(frame, kind), label_index(frame, variables), names)
    if len(variables) == 1:
        return values
    return values.reset_index(allow_duplicates=True)  # Dask has no MultiIndex


def values_of(frame: pd.DataFrame, kind: str) -> Any:
    """The (levels, effects) array of modes or of deviations."""
    return frame[[name for name in frame.columns if name.startswith(kind)]].to_numpy()


def at_home(remote: Remote, group: str) -> list[Delayed]:
    """A factor's levels, in the partitions that a shuffle of new rows sends theirs to."""
    empty = _example(remote, group)[0]
    frames = tasks.each(_frame, remote.modes, group, empty)
    if remote.is_at_home:
        return frames
    return list(tasks.as_dask(frames, empty).shuffle(KEY, npartitions=len(frames)).to_delayed())
