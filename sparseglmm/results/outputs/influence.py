"""How much each row weighs on a fit without random terms."""

import pandas as pd

from sparseglmm.errors import ModelError
from sparseglmm.inference import residuals
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.residual import refuse_correlated
from sparseglmm.results.support import refuse_survey


def leverage(fit: Fitted) -> pd.Series:
    """See `FitResult.leverage`."""
    _require_independent(fit, "Leverage")
    values = residuals.leverage(fit.model, *fit.predictors)
    return pd.Series(values, index=fit.labels.index, name="leverage")


def cooks_distance(fit: Fitted) -> pd.Series:
    """See `FitResult.cooks_distance`."""
    _require_independent(fit, "Cook's distance")
    values = residuals.cooks_distance(fit.model, *fit.predictors)
    return pd.Series(values, index=fit.labels.index, name="cooks_distance")


def _require_independent(fit: Fitted, what: str) -> None:
    refuse_survey(fit, what)
    refuse_correlated(fit, what, 'See residuals("normalized").')
    if fit.settings.method.allows_for_clusters:
        raise ModelError(f"{what} takes rows as independent, which sg.gee does not. Use sg.fit.")
