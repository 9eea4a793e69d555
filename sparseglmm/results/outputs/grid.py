"""The predictors of a fit as data columns, and the rows that result from setting them."""

import math
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.design.factors import code_labels
from sparseglmm.design.frames import clean, frame_column
from sparseglmm.errors import ModelError
from sparseglmm.results.coefficients import listed
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.rows import Rows, new_rows
from sparseglmm.results.support import population_weights, require_formula


class Covariates:
    """The columns that a fit's predictors read, for the fitted rows, with the rows' weights."""

    def __init__(self, fit: Fitted, what: str) -> None:
        design = require_formula(fit, what)
        spec, self._fit = design.spec, fit
        if across := spec.predictors_across_rows:
            raise ModelError(
                f"{what} changes the data, and '{across[0].label}' would change with them. "
                "Use center() or scale(), which remember the fitted values, or a new column."
            )
        self.weights = population_weights(fit)
        self.weights = self.weights / self.weights.sum()
        columns = [*spec.predictor_columns, *filter(None, [spec.offset_column])]
        arrays = {
            name: clean(frame_column(design.frame, name).iloc[design.rows]).array
            for name in columns
        }
        self.frame = pd.DataFrame(arrays, index=pd.RangeIndex(len(design.rows)))
        is_array = spec.has_offset_argument and spec.offset_column is None
        self.offset = design.numeric("offset") if is_array else None
        #: For each predictor, the most levels that a factor made from it has; 0 if there is none.
        self._n_levels: dict[str, int] = {}
        self._typical_values: dict[str, Sequence[Any]] = {}
        for variable in spec.predictors:
            for name in variable.expression.columns(design.frame):
                count = 0 if variable.levels is None else len(variable.levels)
                self._n_levels[name] = max(self._n_levels.get(name, 0), count)

    @property
    def predictors(self) -> list[str]:
        """The columns that are more than part of an offset."""
        return list(self._n_levels)

    def check(self, argument: str, names: Any) -> list[str]:
        """One name or several as a list, if the model uses them all."""
        names, known = listed(names), list(self.frame)
        for name in names:
            if name not in known:
                close = get_close_matches(str(name), known, n=1)
                hint = (
                    f"Did you mean {close[0]!r}?"
                    if close
                    else f"They are: {', '.join(known) or 'none'}."
                )
                raise ModelError(
                    f"{argument} names {name!r}, which is not a data column among the "
                    f"predictors. {hint}"
                )
        return list(dict.fromkeys(names))

    def levels(self, name: str) -> list[Any] | None:
        """The values of a factor or of a two-valued number; None for any other number."""
        column = self.frame[name]
        if column.dtype.kind in "iuf" and column.nunique() > max(self._n_levels.get(name, 0), 2):
            return None
        if column.dtype.kind in "iuf" and name not in self._n_levels:
            return None
        return list(code_labels(name, column)[1])

    def is_cut(self, name: str) -> bool:
        """Whether a number enters the model through a factor, and so in steps."""
        return self._n_levels.get(name, 0) > 0 and self.levels(name) is None

    def mean(self, name: str) -> float:
        """The weighted mean of a number."""
        return float(self.weights @ self.frame[name].to_numpy(dtype=float))

    def observed(self, values: Mapping[str, Any]) -> Rows:
        """The fitted rows, with some columns set to one value or to an array."""
        return self._rows(self.frame, values, self.offset)

    def grid(self, values: Mapping[str, Any]) -> Rows:
        """Every combination of the other factors, with the other numbers at their means."""
        others = {name: self._typical(name) for name in self.frame if name not in values}
        size = math.prod(map(len, others.values()))
        require_memory(
            8.0 * size * (self._fit.model.X.shape[1] + 50),
            f"A grid of {size:,} combinations of factors",
            'Use over="data", or hold some factors with at=.',
        )
        frame = pd.DataFrame(index=range(1))
        if others:
            frame = pd.MultiIndex.from_product(others.values(), names=list(others)).to_frame(
                index=False
            )
        offset = None if self.offset is None else np.full(size, self.weights @ self.offset)
        return self._rows(frame, values, offset)

    def _typical(self, name: str) -> Sequence[Any]:
        if name not in self._typical_values:
            self._typical_values[name] = self.levels(name) or [self.mean(name)]
        return self._typical_values[name]

    def _rows(self, frame: pd.DataFrame, values: Mapping[str, Any], offset: Array | None) -> Rows:
        frame = frame.copy(deep=False)
        for name, value in values.items():
            frame[name] = value
        rows = new_rows(self._fit, frame, offset, groups=False, sets=False)
        if rows.complete is not None:
            raise ModelError("at= cannot hold a missing value.")
        return rows


def show_value(value: Any) -> str:
    """A level or a number, as it appears in a name."""
    return f"{value:.12g}" if isinstance(value, float | np.floating) else str(value)
