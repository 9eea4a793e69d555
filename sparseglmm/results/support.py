"""Which outputs a fit can support, and the reason when it cannot."""

from typing import TYPE_CHECKING

from sparseglmm.errors import ModelError

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def covariance_kind(fit: "FitResult") -> str:
    """Where the covariance of the estimates comes from: "model", "robust" or "survey"."""
    return str(fit._estimate.extras.get("covariance_kind", "model"))


def is_survey(fit: "FitResult") -> bool:
    """Whether the fit maximised a pseudo-likelihood under a sampling design."""
    return covariance_kind(fit) == "survey"


def refuse_survey(fit: "FitResult", what: str) -> None:
    """Raise if `what` treats the sample as a draw from the model, and it is a survey."""
    if is_survey(fit):
        raise ModelError(
            f"{what} would ignore the sampling design: a survey fit maximises a weighted "
            "pseudo-likelihood. Use Wald tests and intervals, which are design-based."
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
    if (name := fit._estimate.extras.get("effect_distribution")) is not None:
        raise ModelError(
            f"{what} assumes that they are normal, but those of this fit by "
            f"method={fit.method!r} are {name}. {advice}"
        )
