"""The result of a fit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import SparseGLMMWarning, warn
from sparseglmm.families.base import Family
from sparseglmm.inference.kenward_roger import KenwardRoger
from sparseglmm.inference.linear import Linear, Wald, referred, wald_statistic
from sparseglmm.inference.satterthwaite import Satterthwaite
from sparseglmm.results import effects, parameters, report
from sparseglmm.results.after_fit import AfterFit
from sparseglmm.results.coefficients import Coefficients, Savable
from sparseglmm.results.labels import Labels
from sparseglmm.results.outputs import effect_errors, influence, intervals, residuals, small_sample
from sparseglmm.results.summary import Summary
from sparseglmm.results.support import is_survey
from sparseglmm.results.tabulated import Sections, submodel_rows


class FitResult(AfterFit, Savable):
    """A fitted model, as `fit` and `fit_arrays` return it.

    It cannot be changed. `save` writes it without its data. It can also be pickled, with its data,
    for the same version of sparseglmm.
    """

    #: Whether the fit came from a Dask frame, and so holds no rows.
    _is_distributed = False
    #: Whether the fitted rows are in memory, as they are not after Dask or `load`.
    _has_rows = True

    def __init__(
        self, model: Model, labels: Labels, settings: Settings, estimate: Estimate
    ) -> None:
        self._model, self._labels = model, labels
        self._settings, self._estimate = settings.of(estimate), estimate
        names = parameters.coefficient_names(model, labels)
        super().__init__(names, *parameters.mapped(estimate, model.coefficient_map), estimate.df)

    # What was fitted

    @property
    def formula(self) -> str | None:
        """The formula; None for a fit from arrays."""
        return self._fitted.formula

    @property
    def family(self) -> Family:
        """The family object, with its `name` and `link.name`."""
        return self._model.family

    @property
    def method(self) -> str:
        """The name of the estimation method."""
        return self._settings.method.name

    @property
    def reml(self) -> bool:
        """Whether the variances are REML estimates."""
        return self._settings.reml

    @property
    def solver(self) -> str | None:
        """The solver of the mixed-model equations; None without random terms."""
        return self._estimate.solver

    @property
    def nobs(self) -> int:
        """The number of rows used, each counted `freq_weights` times."""
        return round(self._model.observations.total_weight)

    @property
    def n_dropped(self) -> int:
        """The number of rows of the data that were left out."""
        return 0 if self._labels.design is None else self._labels.design.n_dropped

    @property
    def dropped_columns(self) -> list[str]:
        """The fixed-effect columns that were left out as collinear."""
        return self._labels.fixed.dropped_names

    # How well

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum; if not, the summary says why."""
        return self._estimate.failure is None

    @property
    def singular(self) -> bool:
        """Whether an estimated variance is zero, or a correlation is 1 or -1."""
        return bool(effects.singular_groups(self._fitted))

    @property
    def llf(self) -> float:
        """The log-likelihood with all constants; the restricted one under REML.

        NaN, with a warning, for a method that has no likelihood.
        """
        if self._estimate.loglik is None:
            warn(report.no_likelihood(self._fitted), SparseGLMMWarning)
            return math.nan
        return float(self._estimate.loglik)

    @property
    def n_parameters(self) -> int:
        """The number of estimated parameters, variances included."""
        return len(self._estimate.x)

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self.nobs - len(self._values)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return -2 * self.llf + math.log(self.nobs) * self.n_parameters

    @property
    def deviance(self) -> float:
        """The residual deviance, given the random effects."""
        obs = self._model.observations
        with computing():
            return float(obs.weighted(self.family.unit_deviance(obs, *self._predictors)).sum())

    # Parameters besides the coefficients

    @property
    def dispersion(self) -> float | pd.Series:
        """The dispersion phi: 1 if the family has none, and one per row if it has a formula.

        With `precision_weights`, it is that of a row of weight 1.
        """
        return parameters.dispersion(self._fitted)

    @property
    def thresholds(self) -> pd.Series:
        """The thresholds of an ordinal model: ``P(Y <= j) = G(threshold_j - eta)``."""
        return parameters.thresholds(self._fitted)

    @property
    def submodels(self) -> dict[str, Coefficients]:
        """The coefficients of "thresholds", "nominal", "dispersion", "power" and "zero_inflation".

        Each has `params`, `bse`, `conf_int` and `tidy`, on its link scale; Tweedie's power is on
        its own. Where a dispersion or zero inflation has vanished in every row, its intercept is
        -inf and its slopes are NaN.
        """
        return parameters.submodels(self._fitted)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of the effects of each grouping factor."""
        return effects.covariance_frames(self._fitted)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances and covariances with standard errors, one per row.

        The columns are ``group``, ``effect``, ``other`` (the second effect of a covariance),
        ``estimate``, ``std_error``, and ``sd`` or ``correlation``.
        """
        return effects.variance_components(self._fitted)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations and ranges of `covariance` and `residual`, with standard errors."""
        found = effects.correlation_parameters(self._fitted)
        return pd.DataFrame(list(found.values()), list(found), ["estimate", "std_error"], float)

    @property
    def loadings(self) -> dict[str, pd.DataFrame]:
        """For each covariance of reduced rank, the matrix L for which `cov_re` is L L'."""
        return effects.loading_frames(self._fitted)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of each grouping factor, indexed by its labels."""
        return effects.by_group(self._fitted, self._estimate.effects)

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, with the parameters taken as known."""
        return effects.by_group(self._fitted, list(map(np.sqrt, self._effect_variances)))

    @property
    def random_effects_rmse(self) -> dict[str, pd.DataFrame]:
        """Their errors of prediction, which also allow for the estimated coefficients."""
        with computing():
            added = effect_errors.coefficient_variances(self._fitted)
        pairs = zip(self._effect_variances, added, strict=True)
        return effects.by_group(self._fitted, [np.sqrt(a + b) for a, b in pairs])

    @cached_property
    def _effect_variances(self) -> list[Array]:
        with computing():
            return effect_errors.conditional_variances(self._fitted)

    # Row by row

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The mean of each row given the random effects; a probability for each category."""
        return self.predict()

    def residuals(self, kind: str = "response", *, seed: Any = None) -> pd.Series | pd.DataFrame:
        """Residuals given the random effects.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "std_pearson", "std_deviance", "quantile"}
            A binomial response residual is a difference of proportions. With `freq_weights`, a
            residual is that of each of the identical rows. The standardised kinds allow for
            dispersion and leverage.
        seed : int or numpy.random.Generator, optional
            For the randomised quantile residuals of a discrete response.
        """
        with computing():
            return residuals.residuals(self._fitted, kind, seed)

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix of a model without random terms."""
        with computing():
            return influence.leverage(self._fitted)

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance of each row of a model without random terms."""
        with computing():
            return influence.cooks_distance(self._fitted)

    def satterthwaite(self) -> "SatterthwaiteResult":
        """This linear model with Satterthwaite's degrees of freedom.

        It needs random terms, `residual` or `dispersion`.

        Returns
        -------
        FitResult
            With a Series `df`. Its summary, limits, Wald tests, `anova` and margins use t and F.
        """
        with computing():
            return SatterthwaiteResult(self, *small_sample.satterthwaite(self._fitted))

    def kenward_roger(self) -> "KenwardRogerResult":
        """This REML fit with Kenward and Roger's standard errors and degrees of freedom.

        The errors of the coefficients allow for the estimation of the variances, and joint tests
        use a scaled F. It applies to the same models as `satterthwaite`.

        Returns
        -------
        FitResult
            With a Series `df`. Its summary, limits, Wald tests, `anova` and margins use t and F.
        """
        with computing():
            return KenwardRogerResult(self, *small_sample.kenward_roger(self._fitted))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        with computing():
            return report.fit_summary(self, alpha)

    # In a table of several fits

    def _response_name(self) -> str:
        return self._labels.response.name

    def _error_kind(self) -> str:
        return self._estimate.covariance_kind

    def _variance_estimates(self) -> pd.DataFrame:
        return intervals.estimates(self._fitted, intervals.variance_quantities(self._fitted))

    def _sections(self, alpha: float | None) -> Sections:
        with computing():
            variances = self._variance_estimates()
            if alpha is not None and len(variances):
                limits = self.conf_int(alpha, parameters=list(variances.index))
                variances[["conf_low", "conf_high"]] = limits.to_numpy()
            if self._estimate.dispersion is not None and "dispersion" not in variances.index:
                variances.loc["dispersion", "estimate"] = self._estimate.dispersion
            facts: dict[str, float] = {"nobs": self.nobs}
            facts.update({f"groups: {term.group}": len(term.levels) for term in self._labels.terms})
            if self._estimate.loglik is not None and not is_survey(self._fitted):
                # Restricted likelihoods get their own rows, so no one compares them with full ones.
                suffix = " (REML)" * self.reml
                facts.update({name + suffix: getattr(self, name) for name in ("llf", "aic", "bic")})
            return {
                "submodels": submodel_rows(self.submodels, variances.index, alpha),
                "variances": variances,
                "fit": pd.Series(facts, dtype=float).to_frame("estimate"),
            }

    # Shared by the modules that the methods above delegate to

    @cached_property
    def _x(self) -> Array:
        """The parameter vector, with the reported dispersion in it."""
        return self._fitted.x

    @property
    def _predictors(self) -> tuple[Array, list[Array]]:
        """eta given the random effects, and the auxiliary predictors, of the fitted rows."""
        return self._fitted.predictors

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        return report.likelihood_facts(self)

    @property
    def _separation_note(self) -> str | None:
        return report.separation_note(self._fitted)


class SatterthwaiteResult(FitResult):
    """The same fit, with t and F in place of z and chi-squared."""

    def __init__(
        self, fit: FitResult, estimate: Estimate, method: Satterthwaite | KenwardRoger
    ) -> None:
        super().__init__(fit._model, fit._labels, fit._settings, estimate)
        self._plain: FitResult = fit._plain if isinstance(fit, SatterthwaiteResult) else fit
        self._small_sample = method
        self._df = self._df_of_each(fit._model.coefficient_map)

    def __getattr__(self, name: str) -> Any:
        """The outputs that only some kinds of fit have."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def residuals(self, kind: str = "response", *, seed: Any = None) -> pd.Series | pd.DataFrame:
        """The residuals of the plain fit; see `FitResult.residuals`."""
        return self._plain.residuals(kind, seed=seed)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        return self._plain._likelihood_facts()

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient."""
        return self._series(np.asarray(self._df), "df")

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table, as in any fit, with a further column ``df``."""
        return super().tidy(alpha, exponentiate=exponentiate).assign(df=self._df)

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).assign(df=self._df)

    def _linear(self) -> Linear:
        return super()._linear()._replace(df=self._small_sample.joint)

    def _df_of_each(self, slopes: Array) -> Array:
        return self._small_sample.each(slopes)


class KenwardRogerResult(SatterthwaiteResult):
    """The same fit, with Kenward and Roger's covariance of the coefficients, and their t and F."""

    _small_sample: KenwardRoger

    def _linear(self) -> Linear:
        return super()._linear()._replace(test=self._scaled_test)

    def _scaled_test(self, rows: Array, values: Array, adjust: bool | None) -> Wald:
        scale, df = self._small_sample.reference(rows)
        return referred(scale * wald_statistic(self._linear(), rows, values), len(rows), df)
