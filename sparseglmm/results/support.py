"""Which outputs a fit can support, and the reason when it cannot."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.design import Design
from sparseglmm.errors import ModelError
from sparseglmm.results.fitted import Fitted


def covariance_kind(fit: Fitted) -> str:
    """Where the covariance of the estimates comes from: "model", "robust" or "survey"."""
    return fit.estimate.covariance_kind


def is_survey(fit: Fitted) -> bool:
    """Whether the fit maximised a pseudo-likelihood under a sampling design."""
    return covariance_kind(fit) == "survey"


def refuse_survey(fit: Fitted, what: str) -> None:
    """Raise if `what` treats the sample as a draw from the model, and it is a survey."""
    if is_survey(fit):
        raise ModelError(
            f"{what} would ignore the sampling design: a survey fit maximises a weighted "
            "pseudo-likelihood. Wald tests and intervals are design-based, and so are "
            'sg.anova(..., test="rao_scott") and design_aic.'
        )


def require_model_based(fit: Fitted, what: str) -> None:
    """Raise if `what` would pass for robust or design-based inference, and is neither."""
    refuse_survey(fit, what)
    if covariance_kind(fit) == "robust":
        raise ModelError(
            f"{what} takes the model as true, which this fit's robust standard errors do not. "
            "Use Wald intervals, or a fit by sg.fit with model-based standard errors."
        )


def require_likelihood(fit: Fitted, what: str, advice: str) -> None:
    """Raise unless the fit maximised a true likelihood."""
    refuse_survey(fit, what)
    if fit.estimate.loglik is None:
        raise ModelError(
            f"{what} needs a likelihood, and a fit by method={fit.method!r} has none. {advice}"
        )


def require_normal_effects(fit: Fitted, what: str, advice: str) -> None:
    """Raise if the random effects are not normal."""
    if (name := fit.estimate.effect_distribution) is not None:
        raise ModelError(
            f"{what} needs normal random effects, but those of this fit by "
            f"method={fit.method!r} are {name}. {advice}"
        )


def require_formula(fit: Fitted, what: str) -> Design:
    """The design of a fit from a formula."""
    if fit.labels.design is None:
        raise ModelError(f"{what} needs the variables of a formula; this fit came from arrays.")
    return fit.labels.design


def population_weights(fit: Fitted) -> Array:
    """How many individuals each fitted row stands for: its weight times its trials."""
    obs = fit.model.observations
    weights = obs.weighted(np.ones(len(obs)))
    if fit.family.support.has_categories and fit.family.support.has_trials:
        return weights * obs.y.sum(axis=1)
    return weights if obs.trials is None else weights * obs.trials


def separated_directions(fit: Fitted) -> Array:
    """The unbounded directions of x that shift the predictor, unlike a vanished dispersion."""
    unbounded = fit.estimate.unbounded
    return unbounded[unbounded[:, fit.model.layout.location].any(axis=1)]
