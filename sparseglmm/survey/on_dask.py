"""A Dask frame as partitions that hold whole PSUs."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from sparseglmm._threads import computing
from sparseglmm.design import as_frame
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import row_argument
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.arguments import stages, weight_args
from sparseglmm.survey.parts import Parts
from sparseglmm.survey.replicates import replicate_columns

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey

_PARTITION, _POSITION, _KEY = (f"_sparseglmm_{name}" for name in ("partition", "position", "psu"))


class DaskParts(Parts):
    """Items that are held by the active client's workers, or else by the local scheduler."""

    is_in_memory = False

    def __init__(self, items: Sequence[Any], data: Any = None) -> None:
        super().__init__(items)
        #: The frame before it was shuffled, which `by_row` needs.
        self._data = data

    def _each(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        # Inside a partial, the arguments are safe from being read as keys or collections.
        task = dask.delayed(partial(_run, function, arguments), pure=False)
        return [task(item) for item in self._items]

    def derive(self, function: Callable[..., Any], *arguments: Any) -> Parts:
        items = dask.persist(*self._each(function, arguments), optimize_graph=False)
        return DaskParts(items, self._data)

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        outputs = dask.compute(*self._each(function, arguments), optimize_graph=False)
        return [output for output in outputs if output is not None]

    def by_row(self, function: Callable[..., Any], names: list[str], *arguments: Any) -> Any:
        meta = pd.DataFrame(columns=[*names, _PARTITION, _POSITION], dtype=float)
        placed = self._each(_with_places, (function, names, arguments))
        pieces = [dask.delayed(partial(_or_else, meta), pure=False)(piece) for piece in placed]
        table = dd.from_delayed(pieces, meta=meta, verify_meta=False)
        # A division at every whole number sends each row back to the partition that it came from.
        divisions = [k - 0.5 for k in range(self._data.npartitions + 1)]
        homes = table.set_index(_PARTITION, divisions=divisions).to_delayed()
        restore = dask.delayed(partial(_in_order, names), pure=False)
        pieces = list(map(restore, homes, self._data.to_delayed()))
        meta = pd.DataFrame(columns=names, index=self._data._meta.index, dtype=float)
        return dd.from_delayed(pieces, meta, self._data.divisions, verify_meta=False)


def _with_places(
    sample: Any, function: Callable[..., Any], names: list[str], arguments: tuple[Any, ...]
) -> pd.DataFrame:
    places = {name: sample.frame[name].to_numpy(float) for name in (_PARTITION, _POSITION)}
    return function(sample, names, *arguments).assign(**places).reset_index(drop=True)


def _in_order(names: list[str], table: pd.DataFrame, original: pd.DataFrame) -> pd.DataFrame:
    values = np.zeros((len(original), len(names)))
    values[table[_POSITION].to_numpy(int)] = table[names].to_numpy()
    return pd.DataFrame(values, index=original.index, columns=names)


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], item: Any) -> Any:
    with computing(1):  # Dask's own threads fill the cores
        return None if item is None else function(item, *arguments)


def _or_else(default: Any, value: Any) -> Any:
    return default if value is None else value


def partitions(survey: "Survey", data: Any, variables: Sequence[Expression]) -> Parts:
    """The columns that are needed, shuffled by PSU unless replicate weights hold the design."""
    if getattr(data, "ndim", None) != 2 or not hasattr(data, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    meta = as_frame(data._meta)
    if list(meta.columns) != list(data.columns):
        data = data.rename(columns=str)
    names = needed_columns(survey, meta, variables)
    data = data[list(dict.fromkeys(names or meta.columns[:1]))]
    first = stages(survey)[0]
    keys = [] if first.psu is None else list(dict.fromkeys(filter(None, [first.strata, first.psu])))
    meta = data._meta.assign(**dict.fromkeys([_PARTITION, _POSITION, _KEY], 0))
    keyed = data.map_partitions(_with_keys, keys, meta=meta, enforce_metadata=False)
    return DaskParts((keyed.shuffle(_KEY) if keys else keyed).to_delayed(), data).derive(as_frame)


def _with_keys(frame: pd.DataFrame, keys: list[str], partition_info: Any = None) -> pd.DataFrame:
    added = {_PARTITION: partition_info["number"], _POSITION: np.arange(len(frame)), _KEY: 0}
    if keys:
        # A missing value makes one partition's integers floats, which would hash differently.
        numeric = {key: "float64" for key in keys if frame[key].dtype.kind in "biuf"}
        hashes = pd.util.hash_pandas_object(frame[keys].astype(numeric), index=False).to_numpy()
        added[_KEY] = (hashes >> np.uint64(33)).astype(np.int64)
    return frame.assign(**added)


def needed_columns(
    survey: "Survey", meta: pd.DataFrame, variables: Sequence[Expression] = ()
) -> list[str]:
    """The columns of the design and of the variables; an error if a partition cannot give one."""
    names = _design_columns(survey, meta)
    for variable in [*variables, *(survey.adjustments.variables if survey.adjustments else ())]:
        names += variable.columns(meta)
        if variable.reads_other_rows(meta) or variable.learns(meta):
            raise ModelError(
                f"'{variable.label}' reads other rows, which a partition of a Dask frame lacks. "
                "Add it to the frame as a column with .assign()."
            )
    return names


def _design_columns(survey: "Survey", meta: pd.DataFrame) -> list[str]:
    given = [*weight_args(survey).items(), ("subpopulation", survey.subpopulation)]
    given += [item for stage in stages(survey) for item in stage._asdict().items()]
    if survey.replicate_weights is not None:
        given += [("replicate_weights", c) for c in replicate_columns(survey.replicate_weights)]
    for key, value in given:
        if isinstance(value, str):
            row_argument(meta, value, key)
        elif not (value is None or isinstance(value, Real)):
            raise ModelError(
                f"With a Dask frame, {key} must be the name of a column, not "
                f"{type(value).__name__}. Add it to the frame with .assign()."
            )
    return [value for _, value in given if isinstance(value, str)]
