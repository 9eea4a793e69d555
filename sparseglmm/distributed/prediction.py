"""Predictions, partition by partition. New rows travel to their random effects, and back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm.design import as_frame
from sparseglmm.distributed import clusters, effects, tasks
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.reading import Reading
from sparseglmm.distributed.remote import Remote
from sparseglmm.distributed.tasks import DaskFrame, Delayed
from sparseglmm.results.effects import groups
from sparseglmm.results.fit import FitResult

_SOURCE, _POSITION, _INDEX = (f"_sparseglmm_{name}" for name in ("source", "position", "index"))
#: Gives a Series or a frame, indexed like the rows, from a fit and those rows.
Predict = Callable[[FitResult, pd.DataFrame], Any]


def fitted_rows(remote: Remote) -> DaskFrame:
    """The rows of the data that the fit used."""
    data, reading = remote.data, remote.blueprint.coding.reading
    return data.map_partitions(_complete, reading, meta=data._meta, enforce_metadata=False)


def _complete(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    table = reading.complete_rows(as_frame(frame))[0]
    return frame if table.complete else frame.take(table.rows)


def in_place(fit: FitResult, data: DaskFrame, predict: Predict) -> DaskFrame:
    """For predictions that need no other row, and no random effect."""
    pieces = tasks.each(_apply, data.to_delayed(), fit, predict)
    return _like(data, pieces, predict(fit, data._meta))


def _apply(frame: pd.DataFrame, fit: FitResult, predict: Predict) -> Any:
    return predict(fit, frame)


def _like(data: DaskFrame, pieces: Sequence[Delayed], meta: Any) -> DaskFrame:
    is_divided = data.known_divisions and data.npartitions == len(pieces)
    joined = tasks.as_dask(pieces, meta, data.divisions if is_divided else None)
    # Dask cannot align a Series that has no name.
    return joined.rename("prediction") if meta.ndim == 1 and meta.name is None else joined


def by_cluster(
    fit: FitResult,
    data: Any,
    predict: Predict,
    top: Grouping,
    remote: Remote | None,
    columns: Sequence[str],
) -> Any:
    """Predict with whole clusters in view, and with the random effects of `remote`, if given.

    Only the `columns` travel. The output is a Dask or a pandas object, as the data are.
    """
    if isinstance(data, pd.DataFrame):
        rows = data[list(columns)].reset_index(drop=True)
        lazy = tasks.as_dask([dask.delayed(rows, pure=False)], rows.iloc[:0])
        found = by_cluster(fit, lazy, predict, top, remote, columns).compute().set_axis(data.index)
        return found.rename(None) if found.ndim == 1 else found

    meta = predict(fit, data._meta)
    sources = data.to_delayed()
    numbered = tasks.each(_number, tasks.together(sources, range(len(sources))), columns)
    empty = _number([data._meta, 0], columns)
    count = len(sources) if remote is None else len(remote.modes)
    shuffled = clusters.shuffle(tasks.as_dask(numbered, empty), top, count).to_delayed()
    levels = (
        [] if remote is None else [effects.at_home(remote, name) for name in groups(fit._fitted)]
    )
    values = tasks.each(_predict, tasks.together(shuffled, *levels), fit, predict)
    returned = tasks.as_dask(values, _predict([empty], fit, predict)).set_index(
        _SOURCE, divisions=list(range(len(sources) + 1))
    )
    pieces = tasks.each(_restore, returned.to_delayed(), meta)
    return _like(data, pieces, meta)


def _number(item: list[Any], columns: Sequence[str]) -> pd.DataFrame:
    frame, source = item
    places = {_SOURCE: np.int32(source), _POSITION: np.arange(len(frame)), _INDEX: frame.index}
    rows = as_frame(frame)[list(columns)].reset_index(drop=True).assign(**places)
    # Partitions may know different categories, which a shuffle cannot join.
    plain = {
        name: object if column.hasnans else column.dtype.categories.dtype
        for name, column in rows.items()
        if column.dtype == "category"
    }
    return rows.astype(plain)


def _predict(item: list[pd.DataFrame], fit: FitResult, predict: Predict) -> pd.DataFrame:
    frame, *levels = item
    if levels and len(levels[0]):
        fit = _with_effects(fit, dict(zip(groups(fit._fitted), levels, strict=True)))
    values = pd.DataFrame(predict(fit, frame)).to_numpy()
    columns = {f"value {j}": column for j, column in enumerate(values.T)}
    return frame[[_SOURCE, _POSITION, _INDEX]].assign(**columns)


def _restore(frame: pd.DataFrame, meta: Any) -> Any:
    frame = frame.sort_values(_POSITION)
    values, index = (
        effects.values_of(frame, "value"),
        pd.Index(frame[_INDEX].array, name=meta.index.name),
    )
    if isinstance(meta, pd.Series):
        return pd.Series(values[:, 0], index, name=meta.name)
    return pd.DataFrame(values, index, meta.columns)


def _with_effects(fit: FitResult, levels: dict[str, pd.DataFrame]) -> FitResult:
    """The fit as if it had these levels alone."""
    design: Any = fit._labels.design
    terms, specs = list(fit._model.terms), list(design.spec.random)
    modes: list[Any] = [None] * len(terms)
    for name, positions in groups(fit._fitted).items():
        group = specs[positions[0]].group
        group = replace(group, labels=clusters.label_index(levels[name], group.labels.names))
        values = effects.values_of(levels[name], "mode")
        for t in positions:
            dim, block = terms[t].structure.dim, terms[t].Z.blocksize
            modes[t], values = values[:, :dim], values[:, dim:]
            Z = sparse.bsr_array((1, len(group.labels) * block[1]), blocksize=block)
            terms[t], specs[t] = replace(terms[t], Z=Z), replace(specs[t], group=group)
    design = design.holding(None)
    design.spec = replace(design.spec, random=tuple(specs))
    return FitResult(
        replace(fit._model, terms=tuple(terms)),
        replace(fit._labels, design=design),
        fit._settings,
        replace(fit._estimate, effects=tuple(modes)),
    )
