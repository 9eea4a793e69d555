"""Which outputs a fit can support, and the reason when it cannot."""

from typing import TYPE_CHECKING

import numpy as np

from sparseglmm._types import Array
from sparseglmm.design import Design
from sparseglmm.errors import ModelError

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def covariance_kind(fit: "FitResult") -> str:
    """Where the covariance of the estimates comes from: "model", "robust" or "survey"."""
    return fit._estimate.covariance_kind


def is_survey(fit: "FitResult") -> bool:
    """Whether the fit maximised a pseudo-likelihood under a sampling design."""
    return covariance_kind(fit) == "survey"


def is_distributed(fit: "FitResult") -> bool:
    """Whether the fit came from a Dask frame, and so holds no rows."""
    return getattr(fit, "_is_distributed", False)


def refuse_survey(fit: "FitResult", what: str) -> None:
    """Raise if `what` treats the sample as a draw from the model, and it is a survey."""
    if is_survey(fit):
        raise ModelError(
            f"{what} would ignore the sampling design: a survey fit maximises a weighted "
            "pseudo-likelihood. Use Wald tests and intervals, which are design-based."
        )


def require_model_based(fit: "FitResult", what: str) -> None:
    """Raise if `what` would pass for robust or design-based inference, and is neither."""
    refuse_survey(fit, what)
    if covariance_kind(fit) == "robust":
        raise ModelError(
            f"{what} takes the model as true, which this fit's robust standard errors do not. "
            "Use Wald intervals, or a fit by sg.fit with model-based standard errors."
        )


def require_likelihood(fit: "FitResult", what: str, advice: str) -> None:
    """Raise unless the fit maximised a true likelihood."""
    refuse_survey(fit, what)
    if fit._estimate.loglik is None:
        raise ModelError(
            f"{what} needs a likelihood, and a fit by method={fit.method!r} has none. {advice}"
        )


def require_normal_effects(fit: "FitResult", what: str, advice: str) -> None:
    """Raise if the random effects are not normal."""
    if (name := fit._estimate.effect_distribution) is not None:
        raise ModelError(
            f"{what} needs normal random effects, but those of this fit by "
            f"method={fit.method!r} are {name}. {advice}"
        )


def require_formula(fit: "FitResult", what: str) -> Design:
    """The design of a fit from a formula."""
    if fit._labels.design is None:
        raise ModelError(f"{what} needs the variables of a formula; this fit came from arrays.")
    return fit._labels.design


def population_weights(fit: "FitResult") -> Array:
    """How many individuals each fitted row stands for: its weight times its trials."""
    obs = fit._model.observations
    weights = obs.weighted(np.ones(len(obs)))
    if fit.family.response_kind == "nominal":
        return weights * obs.y.sum(axis=1)
    return weights if obs.trials is None else weights * obs.trials


def separated_directions(fit: "FitResult") -> Array:
    """The unbounded directions of x that shift the predictor, unlike a vanished dispersion."""
    unbounded = fit._estimate.unbounded
    return unbounded[unbounded[:, fit._model.layout.location].any(axis=1)]
