"""Which fits can have Satterthwaite's degrees of freedom."""

from dataclasses import replace

from sparseglmm.engine.estimate import Estimate
from sparseglmm.errors import ModelError
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.support import covariance_kind


def noted_estimate(fit: Fitted) -> Estimate:
    """The estimate with a note on its degrees of freedom; an error if it can have none."""
    is_linear = fit.family.is_quadratic and fit.settings.method.reml == "gaussian"
    if not (is_linear and fit.model.terms):
        raise ModelError(
            "Satterthwaite's degrees of freedom apply to a Gaussian model with the identity "
            "link and random terms, fitted by the default method. Without random terms its "
            "tests are already exact."
        )
    if (kind := covariance_kind(fit)) != "model":
        raise ModelError(
            "Satterthwaite's degrees of freedom go with model-based standard errors, and "
            f"this fit has {kind} ones."
        )
    note = "Tests and limits use Satterthwaite's degrees of freedom."
    return replace(fit.estimate, notes=tuple({**dict.fromkeys(fit.estimate.notes), note: 0}))
