"""Satterthwaite's degrees of freedom in a linear model with estimated variances.

A contrast with estimated variance v(theta) has 2 v^2 / var(v) of them.
"""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.linear.response import ResponseCovariance
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.reml import location_information
from sparseglmm.inference.delta import delta_variances, jacobian
from sparseglmm.linalg.wide.gram import Symmetric


class Satterthwaite:
    """The covariance of beta, with its derivatives in the variance parameters."""

    def __init__(self, model: Model, settings: Settings, estimate: Estimate) -> None:
        problem, layout = Problem(model, settings.solver), model.layout
        self._beta, spread = layout.beta, slice(layout.beta.stop, None)

        def covariance(x: Array) -> Array:
            return np.linalg.inv(problem.sum(_information, layout.unpack(x)))

        self._covariance = covariance(estimate.x)
        self._slopes = jacobian(covariance, estimate.x, estimate, layout, spread)
        self._of_variances = estimate.covariance[spread, spread]

    def each(self, rows: Array) -> Array:
        """For each function of x; infinite for one that beta does not enter."""
        rows = rows[:, self._beta]
        variances, *slopes = (
            ((rows @ matrix) * rows).sum(axis=1)
            for matrix in (self._covariance, *np.moveaxis(self._slopes, -1, 0))
        )
        spreads = delta_variances(np.transpose(slopes), self._of_variances)
        return np.where(spreads > 0, 2 * variances**2 / spreads, np.inf)

    def joint(self, rows: Array) -> float:
        """For an F test, by Fai and Cornelius's combination over independent contrasts."""
        beta_rows = rows[:, self._beta]
        each = self.each(np.linalg.eigh(beta_rows @ self._covariance @ beta_rows.T)[1].T @ rows)
        if len(each) == 1 or each.min() > (1 - 1e-6) * each.max():
            return float(each.mean())
        if each.min() <= 2:  # F then has no mean to match
            return 2.0
        excess = (2 / (each - 2)).sum()
        return float(2 + 2 * len(each) / excess)


def _information(part: Part, parameters: Parameters) -> Symmetric:
    if isinstance(part.family, CorrelatedErrors):
        return ResponseCovariance(part, parameters).information()
    if not part.blocks:
        (log_phi,) = part.auxiliary.predictors(parameters.alpha)
        return part.fixed.gram(part.obs.weighted(np.exp(-log_phi)))
    find_mode(part, part.at(parameters), 1e-12)
    return location_information(part, parameters)
