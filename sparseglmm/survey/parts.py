"""The partitions of a sample, each with whole PSUs. A frame in memory is one partition."""

from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from sparseglmm.design import as_frame, code_factor
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import is_dask_frame

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


class Parts:
    """An item for each partition. An item of None, as an empty partition gives, is passed over."""

    #: Whether a row's position and label identify it.
    is_in_memory = True

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items

    def derive(self, function: Callable[..., Any], *arguments: Any) -> "Parts":
        """`function(item, *arguments)` of each, kept where the item is."""
        return Parts(self.map(function, *arguments))

    def map(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(item, *arguments)` of each, brought here."""
        outputs = (function(item, *arguments) for item in self._items)
        return [output for output in outputs if output is not None]

    def by_row(self, function: Callable[..., Any], names: list[str], *arguments: Any) -> Any:
        """One frame in the data's order, from the `function(sample, names, ...)` of each."""
        return self.map(function, names, *arguments)[0]

    def sum(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The sum of each of the function's several outputs."""
        return [sum(outputs[1:], outputs[0]) for outputs in zip(*self.map(function, *arguments))]


def partitions(survey: "Survey", data: Any, variables: Iterable[Expression]) -> Parts:
    """Frames that hold at least the design's columns and those of the variables."""
    if is_dask_frame(data):
        on_dask = import_module("sparseglmm.survey.on_dask")
        parts: Parts = on_dask.partitions(survey, data, list(variables))
        return parts
    return Parts([as_frame(data)])


def merged_labels(pieces: Sequence[pd.Index], types: Sequence[Any] = ()) -> pd.Index:
    """The labels of all partitions, sorted; a categorical among `types` gives its own order."""
    if len(pieces) == 1:
        return pieces[0]
    columns = [
        pd.concat([pd.Series(piece.get_level_values(k), name=name) for piece in pieces])
        for k, name in enumerate(pieces[0].names)
    ]
    for k, dtype in enumerate(types):
        if isinstance(dtype, pd.CategoricalDtype) and columns[k].isin(dtype.categories).all():
            columns[k] = columns[k].astype(dtype)
    return code_factor("labels", columns).labels
