"""Which fits can have Satterthwaite's or Kenward and Roger's degrees of freedom."""

from dataclasses import replace

from sparseglmm.engine.estimate import Estimate
from sparseglmm.errors import ModelError
from sparseglmm.inference.kenward_roger import KenwardRoger
from sparseglmm.inference.satterthwaite import Satterthwaite
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.support import covariance_kind


def satterthwaite(fit: Fitted) -> tuple[Estimate, Satterthwaite]:
    """The estimate with a note on its degrees of freedom, and what gives them."""
    plain = _plain_estimate(fit, "Satterthwaite's")
    note = "Tests and limits use Satterthwaite's degrees of freedom."
    estimate = replace(plain, notes=(*plain.notes, note), model_based=plain)
    return estimate, Satterthwaite(fit.model, fit.settings, plain)


def kenward_roger(fit: Fitted) -> tuple[Estimate, KenwardRoger]:
    """The same, with the adjusted covariance of the coefficients."""
    plain, layout = _plain_estimate(fit, "Kenward and Roger's"), fit.model.layout
    if not fit.settings.reml:
        raise ModelError(
            "Kenward and Roger's method corrects REML estimates, and this fit is by maximum "
            "likelihood. Refit it with reml=True."
        )
    if plain.failure:
        raise ModelError(
            "Kenward and Roger's method needs a maximum, and this fit did not converge."
        )
    for labels, rho in zip(fit.labels.terms, layout.rho):
        if rho.stop > rho.start:
            raise ModelError(
                "Kenward and Roger's method is not available with an estimated correlation between "
                f"the levels of '{labels.group}'. Use satterthwaite(), or correlate the errors by "
                "residual=."
            )
    adjustment = KenwardRoger(fit.model, fit.settings, plain)
    covariance = plain.covariance.copy()
    covariance[layout.beta, layout.beta] = adjustment.covariance
    notes = (
        *plain.notes,
        "The coefficients have Kenward and Roger's errors and degrees of freedom.",
    )
    return replace(plain, covariance=covariance, notes=notes, model_based=plain), adjustment


def _plain_estimate(fit: Fitted, whose: str) -> Estimate:
    """The estimate as its method returned it; an error if it can have no such correction."""
    layout = fit.model.layout
    is_linear = fit.family.is_quadratic and fit.settings.method.reml == "gaussian"
    n_variances = layout.size - layout.beta.stop
    is_exact = not fit.model.terms and (not n_variances or fit.estimate.dispersion is not None)
    if is_exact or not is_linear:
        raise ModelError(
            f"{whose} degrees of freedom apply to a Gaussian model with the identity link and "
            "random terms, residual= or dispersion=, fitted by the default method. Without those "
            "its tests are already exact."
        )
    if (kind := covariance_kind(fit)) != "model":
        raise ModelError(
            f"{whose} degrees of freedom go with model-based standard errors, and this fit has "
            f"{kind} ones."
        )
    if not (layout.beta.stop and n_variances):
        raise ModelError(f"{whose} degrees of freedom need coefficients and an estimated variance.")
    return fit.estimate.model_based or fit.estimate
