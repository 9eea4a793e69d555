"""The results of the linearised methods."""

import math

import numpy as np

from sparseglmm._threads import computing
from sparseglmm.engine.estimate import Estimate
from sparseglmm.methods.linearised.equations import LinearisedEstimate
from sparseglmm.results import parameters
from sparseglmm.results.fit import FitResult


def adjusted_profile(estimate: Estimate) -> float:
    """h - log det(V22) / 2 at PQL's estimates; the log-likelihood of a fit that has one."""
    if estimate.loglik is not None:
        return estimate.loglik
    assert isinstance(estimate, LinearisedEstimate)
    return float(estimate.penalised_loglik - 0.5 * estimate.logdet_random)


class LinearisedResult(FitResult):
    """A fit by PQL, MQL or GAR."""

    @property
    def dispersion_se(self) -> float:
        """The standard error of a constant `dispersion`; NaN if there is none to be estimated."""
        fit = self._fitted
        if fit.estimate.dispersion is not None or "dispersion" not in fit.family.auxiliary_names:
            return fit.estimate.dispersion_error
        if parameters.has_dispersion_formula(fit):
            return math.nan
        return parameters.dispersion_error(fit)

    @property
    def deviance_without_effects(self) -> float:
        """The residual deviance at the fitted coefficients, with every random effect at zero."""
        model = self._model
        with computing():
            beta = self._x[model.layout.beta].reshape(model.layout.beta_shape)
            eta = np.ravel(model.whitened.take().combine(beta))
            eta = eta if model.offset is None else eta + model.offset
            rows = self.family.unit_deviance(model.observations, eta, self._predictors[1])
        return float(model.observations.weighted(rows).sum())


class PqlResult(LinearisedResult):
    """A fit by ``method="pql"``."""

    @property
    def adjusted_profile(self) -> float:
        """The adjusted profile h-likelihood, by which `anova` compares PQL fits.

        It is Laplace's approximation of the log-likelihood at estimates that do not maximise it.
        """
        return adjusted_profile(self._estimate)
