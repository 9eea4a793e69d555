"""The errors of the predicted random effects."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import ModelError, SparseGLMMWarning, warn
from sparseglmm.inference.conditional import Conditional
from sparseglmm.linalg.krylov.solver import KrylovSolver
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.support import require_normal_effects


def conditional_variances(fit: Fitted) -> list[Array]:
    """For each term, the (levels, D) variances of its effects at known parameters."""
    estimate = fit.estimate
    variances = [np.einsum("laa->la", matrices) for matrices in estimate.effect_covariances]
    if KrylovSolver.name in (estimate.solver or ""):
        # The probes of the fit suffice for sums over all effects, but not for single ones.
        if fit.family.support.has_risk_sets:
            warn(
                "The Krylov solver leaves a Monte Carlo error in the standard errors of single "
                "frailties. It can be tens of percent where they are nearly confounded.",
                SparseGLMMWarning,
            )
        else:
            corrections = Conditional(fit.model, fit.settings, estimate).probe_corrections()
            variances = [a + b for a, b in zip(variances, corrections, strict=True)]
    return [np.maximum(variance, 0.0) for variance in variances]


def coefficient_variances(fit: Fitted) -> tuple[Array, ...]:
    """For each term, the (levels, D) variances that the estimated coefficients add to those."""
    if not fit.model.terms:
        return ()
    what = "An error of prediction that allows for the coefficients"
    require_normal_effects(fit, what, "See random_effects_se.")
    if fit.family.support.has_risk_sets:
        raise ModelError(f"{what} is not available for a Cox model. See random_effects_se.")
    return Conditional(fit.model, fit.settings, fit.estimate).coefficient_variances()
