"""Predictions for the fitted rows or for new ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.results.rows import Rows, fitted_rows, new_rows

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def predict(
    fit: "FitResult", data: Any, scale: str, effects: str, offset: Any, Z: Any
) -> pd.Series | pd.DataFrame:
    """See `FitResult.predict`."""
    check_choice("scale", scale, ("response", "link"))
    conditional = check_choice("effects", effects, ("conditional", "zero")) == "conditional"
    if data is None and offset is None and Z is None:
        rows = fitted_rows(fit)
    else:
        rows = new_rows(fit, data, offset, Z, groups=conditional)
    eta = rows.fixed_predictor(fit._x)
    if conditional:
        eta += rows.random_predictor(fit._estimate.effects)
    if scale == "link":
        names = fit.family.predictor_names
        return label_rows(rows, eta.reshape(len(names), -1).T if names else eta, names)
    mean = fit.family.fitted(rows.obs, eta, rows.auxiliary_predictors(fit._x))
    return label_rows(rows, mean, fit._labels.response.categories)


def label_rows(rows: Rows, values: Array, columns: Any = None) -> pd.Series | pd.DataFrame:
    """Per-row values under the data's index, with NaN for rows that were incomplete."""
    if rows.complete is not None:
        values, known = np.full((len(rows.index), *values.shape[1:]), np.nan), values
        values[rows.complete] = known
    if values.ndim == 1:
        return pd.Series(values, index=rows.index, copy=False)
    return pd.DataFrame(values, index=rows.index, columns=list(columns), copy=False)
