"""Residuals of the fitted rows."""

from typing import Any

import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm.engine.refit import generators
from sparseglmm.errors import ModelError
from sparseglmm.inference import residuals as arithmetic
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.prediction import label_rows
from sparseglmm.results.outputs.rows import fitted_rows


def residuals(fit: Fitted, kind: str, seed: Any = None) -> pd.Series | pd.DataFrame:
    """See `FitResult.residuals`."""
    check_choice("kind", kind, arithmetic.KINDS)
    if seed is not None and kind != "quantile":
        raise ModelError('seed= applies only to kind="quantile"; other residuals are not random.')
    values = arithmetic.residuals(fit.model, *fit.predictors, kind, generators(seed, 1)[0])
    return label_rows(fitted_rows(fit), values, fit.labels.response.categories)
