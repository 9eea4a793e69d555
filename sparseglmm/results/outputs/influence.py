"""How much each row weighs on a fit without random terms."""

from typing import TYPE_CHECKING

import pandas as pd

from sparseglmm.errors import ModelError
from sparseglmm.inference import residuals
from sparseglmm.results.support import refuse_survey

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def leverage(fit: "FitResult") -> pd.Series:
    """See `FitResult.leverage`."""
    _require_independent(fit, "Leverage")
    values = residuals.leverage(fit._model, *fit._predictors)
    return pd.Series(values, index=fit._labels.index, name="leverage")


def cooks_distance(fit: "FitResult") -> pd.Series:
    """See `FitResult.cooks_distance`."""
    _require_independent(fit, "Cook's distance")
    values = residuals.cooks_distance(fit._model, *fit._predictors)
    return pd.Series(values, index=fit._labels.index, name="cooks_distance")


def _require_independent(fit: "FitResult", what: str) -> None:
    refuse_survey(fit, what)
    if fit._settings.method.allows_for_clusters:
        raise ModelError(f"{what} takes rows as independent, which sg.gee does not. Use sg.fit.")
