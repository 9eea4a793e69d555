"""Residuals of the fitted rows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm.errors import ModelError
from sparseglmm.results.prediction import label_rows
from sparseglmm.results.rows import fitted_rows

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def residuals(fit: "FitResult", kind: str, seed: Any = None) -> pd.Series | pd.DataFrame:
    """See `FitResult.residuals`."""
    check_choice("kind", kind, ("response", "pearson", "deviance"))
    family, obs, predictors = fit.family, fit._model.observations, fit._predictors
    if kind == "pearson":
        values = family.pearson_residuals(obs, *predictors)
    else:
        values = family.response(obs) - family.fitted(obs, *predictors)
    if kind == "deviance":
        if values.ndim > 1 or obs.sets is not None:
            raise ModelError(
                f"A row of a {family.name} model has no signed deviance residual; "
                'use kind="pearson".'
            )
        values = np.sign(np.nan_to_num(values)) * np.sqrt(family.unit_deviance(obs, *predictors))
    return label_rows(fitted_rows(fit), values, fit._labels.response.categories)
