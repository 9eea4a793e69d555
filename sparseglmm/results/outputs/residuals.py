"""Residuals of the fitted rows."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm.engine.refit import generators
from sparseglmm.errors import ModelError
from sparseglmm.inference import residuals as arithmetic
from sparseglmm.results.outputs.prediction import label_rows
from sparseglmm.results.outputs.rows import fitted_rows

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def residuals(fit: "FitResult", kind: str, seed: Any = None) -> pd.Series | pd.DataFrame:
    """See `FitResult.residuals`."""
    check_choice("kind", kind, arithmetic.KINDS)
    if seed is not None and kind != "quantile":
        raise ModelError('seed= applies only to kind="quantile"; other residuals are not random.')
    values = arithmetic.residuals(fit._model, *fit._predictors, kind, generators(seed, 1)[0])
    return label_rows(fitted_rows(fit), values, fit._labels.response.categories)
