"""The result of a quasi-likelihood fit."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm.errors import ModelError
from sparseglmm.families.links import get_link
from sparseglmm.overdispersion.quasi import criteria
from sparseglmm.overdispersion.quasi import equations as quasi
from sparseglmm.overdispersion.quasi.family import Quasi
from sparseglmm.results import parameters
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Summary


class MeanVarianceResult(FitResult):
    """What all the results of `quasi` share."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        return replace(super().summary(alpha), title="Quasi-likelihood model")

    def _deviance_at(self, maximal: Any) -> float:
        """The scaled deviance of this model, fitted with the dispersion of a larger one."""
        raise NotImplementedError


class QuasiResult(MeanVarianceResult):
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

    @property
    def extended_quasi_likelihood(self) -> float:
        """Nelder and Pregibon's Q+ at the estimates, not corrected for degrees of freedom."""
        is_whole = self._settings.options["method"] == "eql_variance"
        return self._criterion("eql_variance" if is_whole else "eql", corrected=False)

    @property
    def pseudo_likelihood(self) -> float:
        """The normal log-likelihood of the responses, with the fitted means and variances."""
        return self._criterion("pl", corrected=False)

    def exponent_profile(self, values: Any, *, exponent: str = "a") -> pd.DataFrame:
        """Refit the model at other values of an exponent of its variance.

        The fit's `method` must be "eql", "eql_variance" or "pl", whose criterion is profiled.

        Parameters
        ----------
        values : sequence of float
            The values to try. The best one between them is added.
        exponent : {"a", "b"}
            Which exponent of ``(m - 1)^a (p (1 - p))^b`` or ``mu^a`` varies.

        Returns
        -------
        DataFrame
            For each value, the ``dispersion`` (its mean, if it has a formula), the ``criterion``,
            and its test against the best value, as ``statistic`` and ``p_value``. They are NaN
            where the equations have no solution.
        """
        names = ("a", "b")[: len(self.family.form.exponents)]
        if not names:
            raise ModelError(
                'This variance has no exponent. Fit with variance="general", whose exponents of '
                "zero give the constant variance."
            )
        position = names.index(check_choice("exponent", exponent, names))
        grid = np.atleast_1d(np.asarray(values))
        if (
            grid.dtype.kind not in "iuf"
            or grid.ndim > 1
            or not (grid.size and np.isfinite(grid).all())
        ):
            raise ModelError(
                f"values must be a list of numbers, such as [0, 1, 2], not {values!r}."
            )
        with computing():
            found = criteria.exponent_profile(
                self._model, self._settings, np.unique(grid), position
            )
        index = pd.Index(list(found), name=exponent)
        table = pd.DataFrame(list(found.values()), index, ["dispersion", "criterion"])
        statistic = 2 * (table["criterion"].max() - table["criterion"])
        return table.assign(statistic=statistic, p_value=special.chdtrc(1, statistic))

    def _criterion(self, method: str, *, corrected: bool) -> float:
        with computing():
            return criteria.criterion(self._model, self._estimate, method, corrected=corrected)

    def _deviance_at(self, maximal: "QuasiResult") -> float:
        if self.family.form != maximal.family.form:
            raise ModelError("An analysis of deviance needs quasi fits with the same variance=.")
        phi = maximal.family.phi(maximal._predictors[1])
        return quasi.scaled_deviance_at(self._model, self._settings, phi)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        deviance = f"{self.scaled_deviance:,.3f} on {self.df_resid:,} degrees of freedom"
        return [("Variance", _variance_formula(self.family)), ("Scaled deviance", deviance)]


def analysis_of_deviance(
    small: MeanVarianceResult, large: MeanVarianceResult, maximal: MeanVarianceResult
) -> tuple[float, int, int | None, str]:
    """Test one model within another, with both at the dispersion of `maximal`.

    Returns the statistic, its degrees of freedom (two for F), and its name.
    """
    df = len(large._values) - len(small._values)
    change = max(small._deviance_at(maximal) - large._deviance_at(maximal), 0.0)
    if math.isinf(maximal._estimate.df):  # the dispersion was held
        return change, df, None, "Scaled deviance"
    return change / df, df, maximal.df_resid, "F"


def dispersion_change(small: MeanVarianceResult, large: MeanVarianceResult) -> tuple[float, str]:
    """Twice the gain from a larger dispersion formula, and the name of what has gained."""
    assert isinstance(small, QuasiResult) and isinstance(large, QuasiResult)
    what = "A test between dispersion formulas"
    methods = [criteria.require_criterion(f._model, f._settings, what) for f in (small, large)]
    corrections = [fit._settings.options["df_correction"] for fit in (small, large)]
    has_formula = small._model.auxiliary.designs[0].matrix is not None
    for name, differs in {
        "variance": small.family.form != large.family.form,
        "method": methods[0] != methods[1],
        "df_correction": corrections[0] != corrections[1],
        "dispersion_link": has_formula
        and small.family.dispersion_link != large.family.dispersion_link,
    }.items():
        if differs:
            raise ModelError(f"{what} needs quasi fits with the same {name}=.")
    lower, upper = (f._criterion(methods[0], corrected=corrections[0]) for f in (small, large))
    name = criteria.CRITERIA[methods[0]] + ", corrected for degrees of freedom" * corrections[0]
    return max(2 * (upper - lower), 0.0), name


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
