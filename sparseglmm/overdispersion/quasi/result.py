"""The result of a quasi-likelihood fit."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from sparseglmm._threads import computing
from sparseglmm.errors import ModelError
from sparseglmm.families.links import get_link
from sparseglmm.overdispersion.quasi import equations as quasi
from sparseglmm.overdispersion.quasi.family import Quasi
from sparseglmm.results import parameters
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Summary


class QuasiResult(FitResult):
    """A model of a mean and a variance, as `quasi` returns it. It has no likelihood."""

    _estimate: quasi.QuasiEstimate

    @property
    def family(self) -> Quasi:
        """The family object, with its `name` and `link.name`."""
        assert isinstance(self._model.family, Quasi)
        return self._model.family

    @property
    def df_resid(self) -> int:
        """The number of rows with trials, less the number of coefficients."""
        return round(self._estimate.df_resid)

    @property
    def dispersion_se(self) -> float | pd.Series:
        """The standard error of `dispersion`; NaN if that was held, or is on its boundary."""
        if self.family.held is not None or self._estimate.is_collapsed:
            return math.nan
        if self._model.auxiliary.designs[0].matrix is None:
            return parameters.dispersion_error(self._fitted)
        matrix, alpha = self._model.auxiliary.designs[0].matrix, self._model.layout.alpha
        variances = np.sum(matrix @ self._estimate.covariance[alpha, alpha] * matrix, axis=1)
        slopes = get_link(self.family.dispersion_link).inverse_slope(self._predictors[1][0])
        return pd.Series(slopes * np.sqrt(variances), self._labels.index, name="std_error")

    @property
    def scaled_deviance(self) -> float:
        """The quasi-deviance under the whole fitted variance, dispersion included.

        It differs from `deviance` only for the constant variance, where that leaves out phi.
        """
        obs, (eta, auxiliary) = self._model.observations, self._predictors
        with computing():
            rows = self.family.scaled_deviance(obs, eta, self.family.phi(auxiliary))
        return float(obs.weighted(rows).sum())

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        return replace(super().summary(alpha), title="Quasi-likelihood model")

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        deviance = f"{self.scaled_deviance:,.3f} on {self.df_resid:,} degrees of freedom"
        return [("Variance", _variance_formula(self.family)), ("Scaled deviance", deviance)]


def analysis_of_deviance(
    small: QuasiResult, large: QuasiResult, maximal: QuasiResult
) -> tuple[float, int, int | None, str]:
    """Test one model within another, with both at the dispersion of `maximal`.

    Returns the statistic, its degrees of freedom (two for F), and its name.
    """
    if not small.family.form == large.family.form == maximal.family.form:
        raise ModelError("An analysis of deviance needs quasi fits with the same variance=.")
    phi, df = maximal.family.phi(maximal._predictors[1]), len(large._values) - len(small._values)
    small_deviance, other = (
        quasi.scaled_deviance_at(f._model, f._settings, phi) for f in (small, large)
    )
    change = max(small_deviance - other, 0.0)
    if maximal.family.held is not None:
        return change, df, None, "Scaled deviance"
    return change / df, df, maximal.df_resid, "F"


def _variance_formula(family: Quasi) -> str:
    is_count, form = family.support.is_count, family.form
    nominal = "mu" if is_count else "m p (1 - p)"
    if form.is_constant:
        return f"phi {nominal}"
    bases = ["mu"] if is_count else ["(m - 1)", "(p (1 - p))"]
    factors = [
        base if power == 1 else f"{base}^{power:g}"
        for base, power in zip(bases, form.exponents)
        if power
    ]
    if form.function is not None:
        factors = ["f(mu)" if is_count else "f(p, m)"]
    return f"{nominal} [1 + {' '.join(['phi', *factors])}]"
