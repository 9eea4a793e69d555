"""The user's own functions and constants, which travel with the text of a formula."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sparseglmm.design.frames import as_frame, is_dask_frame
from sparseglmm.errors import FormulaError

Text = TypeVar("Text")


@dataclass(frozen=True)
class _Module:
    """A module by its name, since a module itself cannot be pickled."""

    name: str


@dataclass(frozen=True, eq=False)
class Context:
    """What the names in a formula stand for, apart from columns."""

    values: Mapping[str, Any] = field(default_factory=dict)
    #: Names that were columns of the fitted data too. They are the columns, unless called.
    hidden: frozenset[str] = frozenset()

    @property
    def constants(self) -> frozenset[str]:
        """The names that are never read from the data."""
        return frozenset(self.values) - self.hidden

    def get(self, name: str) -> Any:
        """The value of a name."""
        value = self.values[name]
        return import_module(value.name) if isinstance(value, _Module) else value


NO_CONTEXT = Context()


class FormulaText(str):
    """A formula with its context, so that whatever reads the formula again finds both."""

    context: Context = NO_CONTEXT


def with_context(formula: Text, context: Mapping[str, Any] | None, data: Any) -> Text:
    """Attach the entries of `context` that a formula names. Constants are copied."""
    if context is None:
        return formula
    if not isinstance(context, Mapping):
        raise FormulaError(
            'context must map names to functions and constants, as in {"cutoff": 65}, not '
            f"{type(context).__name__}."
        )
    if not isinstance(formula, str):
        return formula
    frame = data if is_dask_frame(data) else as_frame(data)
    names = set(re.findall(r"[^\W\d]\w*", formula)).intersection(context)
    hidden = frozenset(names.intersection(frame.columns))
    values = {name: kept_value(context[name]) for name in names if name not in hidden}
    values.update({name: context[name] for name in hidden if callable(context[name])})
    text: Any = FormulaText(formula)
    text.context = Context(values, hidden)
    return text


def context_of(formula: str) -> Context:
    """The context that a formula carries, if any."""
    return getattr(formula, "context", NO_CONTEXT)


def kept_value(value: Any) -> Any:
    """An entry of the user's context, safe from later edits."""
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    try:
        return value if callable(value) else copy.deepcopy(value)
    except TypeError:
        return value


def check_constant(name: str, value: Any, n_rows: int) -> None:
    """Refuse data in the context: they would miss the row mask, and new data would lack them."""
    is_lookup = isinstance(value, pd.Series) and value.index.dtype.kind not in "iu"
    is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list) and not is_lookup
    if is_array and np.shape(value)[:1] == (n_rows,):
        raise FormulaError(
            f"context['{name}'] has a value for each row. Add it to the data as a column."
        )
