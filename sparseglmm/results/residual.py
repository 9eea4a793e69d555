"""The parameters of correlated errors, by the names under which a fit reports them."""

import math

import numpy as np

from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.errors import ModelError
from sparseglmm.families.links import get_link
from sparseglmm.inference.delta import delta_variances
from sparseglmm.inference.quantities import Coefficient, NamedCorrelation, Quantity
from sparseglmm.results.fitted import Fitted


def refuse_correlated(fit: Fitted, what: str, advice: str = "") -> None:
    """Raise if `what` takes the errors as independent, and the fit does not."""
    if isinstance(fit.family, CorrelatedErrors):
        raise ModelError(
            f"{what} takes the errors as independent, which a fit with residual= does not. "
            f"{advice}".strip()
        )


def quantities(fit: Fitted, *, variances: bool) -> dict[str, Quantity]:
    """The variances of the visits, or else the correlations and any range."""
    family, layout = fit.family, fit.model.layout
    if not isinstance(family, CorrelatedErrors):
        return {}
    padding = layout.alpha.start, layout.size - layout.alpha.stop
    found: dict[str, Quantity] = {
        name: Coefficient(np.pad(row, padding), get_link("log"))
        for name, row in (family.variances if variances else family.ranges).items()
    }
    if not variances:
        first = layout.alpha.start + fit.model.auxiliary.designs[-1].parameters.start
        psi = slice(first, layout.alpha.stop)
        for name in family.named_parameters(fit.x[psi]):
            found[name] = NamedCorrelation(family.named_parameters, name, psi)
    return {f"residual: {name}": quantity for name, quantity in found.items()}


def estimates(fit: Fitted, *, variances: bool) -> dict[str, tuple[float, float]]:
    """The value and the standard error of each of those."""
    found, is_flat = {}, any(ridge.residual for ridge in fit.estimate.ridges)
    for name, quantity in quantities(fit, variances=variances).items():
        value, slope = quantity(fit.x)
        error = math.nan if is_flat else math.sqrt(delta_variances(slope, fit.estimate.covariance))
        is_log = isinstance(quantity, Coefficient)
        found[name] = (np.exp(value), np.exp(value) * error) if is_log else (value, error)
    return found
