"""What an analyst asks of a fit: intervals, predictions, margins and shares of variance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha, check_choice, check_flag
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.inference.linear import Linear
from sparseglmm.results.areas.estimate import poststratify
from sparseglmm.results.areas.finite import Finite
from sparseglmm.results.areas.population import Population, read_population
from sparseglmm.results.areas.result import AreaEstimates
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fitted import Fitted, Sample
from sparseglmm.results.labels import Labels
from sparseglmm.results.outputs import intervals, margins, prediction, simulation, variance_shares

_DRAWS = 1000


class AfterFit(Coefficients):
    """The methods of `FitResult` that compute something new from the estimates."""

    _model: Model
    _labels: Labels
    _settings: Settings
    _estimate: Estimate
    _sampling: Sample | None = None

    @property
    def _fitted(self) -> Fitted:
        return Fitted(
            self._model,
            self._labels,
            self._settings,
            self._estimate,
            self._linear,
            self._df_of_each,
            self._sampling,
        )

    # Intervals and tests

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        parameters: str | Sequence[str] = "coefficients",
        draws: int | None = None,
        seed: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence limits.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        method : {"wald", "profile", "bootstrap"}
            Wald limits of variances are symmetric on the log scale, and those of correlations on
            Fisher's. A REML fit is profiled by maximum likelihood. The bootstrap is parametric,
            with new random effects, and gives percentile limits.
        parameters : {"coefficients", "variances", "all"}, or one or more names
            "variances" covers correlations and the dispersion too. Names are those of the
            returned rows, such as ``"herd: var(Intercept)"``.
        draws : int, optional
            Bootstrap refits; by default 1,000.
        seed : int or numpy.random.Generator, optional
            For the bootstrap.
        threads, progress : optional
            As in `fit`, for the profile and the bootstrap.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        check_choice("method", method, ("wald", "profile", "bootstrap"))
        foreign = {} if method == "bootstrap" else {"draws": draws, "seed": seed}
        foreign.update({"threads": threads, "progress": progress} if method == "wald" else {})
        for name, value in foreign.items():
            if value is not None:
                raise ModelError(f"{name}= does not apply to method={method!r}.")
        if method == "wald" and isinstance(parameters, str) and parameters == "coefficients":
            return super().conf_int(alpha)
        with computing(threads):
            fit, chosen = self._fitted, intervals.select(self._fitted, parameters)
            if method == "wald":
                return intervals.wald_limits(fit, chosen, alpha, super().conf_int(alpha))
            if method == "profile":
                return intervals.profile_limits(fit, chosen, alpha, progress)
            count = _DRAWS if draws is None else draws
            return intervals.bootstrap_limits(fit, chosen, alpha, count, seed, progress)

    def profile(
        self,
        parameters: str | Sequence[str] = "all",
        *,
        alpha: float = 0.05,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Points of the profile likelihood, out to a little beyond the 1 - `alpha` limits.

        The arguments are those of `conf_int`.

        Returns
        -------
        pandas.DataFrame
            With the columns ``parameter``, ``value`` and ``signed_root``, whose square is twice
            the fall in log-likelihood.
        """
        with computing(threads):
            chosen = intervals.select(self._fitted, parameters)
            return intervals.profile(self._fitted, chosen, check_alpha(alpha) / 5, progress)

    def bootstrap(
        self,
        parameters: str | Sequence[str] = "all",
        *,
        draws: int = _DRAWS,
        seed: Any = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit the model to responses that are simulated from it with new random effects.

        The arguments are those of `conf_int`. A seed gives the same draws on any number of threads.

        Returns
        -------
        pandas.DataFrame
            A row for each refit that converged, and a column for each parameter.
        """
        with computing(threads):
            chosen = intervals.select(self._fitted, parameters)
            return intervals.bootstrap(self._fitted, chosen, draws, seed, progress)

    # Predictions

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        effects: str = "conditional",
        offset: Any = None,
        Z: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the mean of new rows, or of the fitted ones.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            For a fit from arrays, the new X. A row with a missing value gives NaN.
        scale : {"response", "link"}
        effects : {"conditional", "zero", "average"}
            Use each group's conditional mode (zero for a new group), set all effects to zero, or
            average over the population of groups.
        offset : str or array_like, optional
            Needed if the model was fitted with an array as offset.
        Z : sparse matrix, or list or dict of them, optional
            For a fit from arrays, the new rows of Z.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed like the data; one column per category or logit where there are several.
        """
        with computing():
            return prediction.predict(self._fitted, data, scale, effects, offset, Z)

    def predict_interval(
        self,
        data: Any = None,
        *,
        alpha: float = 0.05,
        scale: str = "response",
        effects: str = "conditional",
        offset: Any = None,
        Z: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """As `predict`, with standard errors and 1 - `alpha` confidence limits for the mean.

        They allow for the uncertainty of every parameter. Conditional ones also allow for that
        of the group's effects, which for a new group is their whole variance.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``, each of which has a
            column per category or logit where there are several.
        """
        with computing(), progress_bar(progress, "predictions"):
            return prediction.predict_interval(self._fitted, data, alpha, scale, effects, offset, Z)

    def simulate(self, draws: int = 1, *, effects: str = "new", seed: Any = None) -> pd.DataFrame:
        """Draw responses from the fitted model, for the fitted rows.

        Parameters
        ----------
        draws : int
            The number of responses for each row.
        effects : {"new", "fitted"}
            Draw new random effects each time, or hold them at their conditional modes.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            One column per draw, indexed like the data: binomial successes, labels where the
            response had labels, and a column per draw and category for ``cbind`` counts. A row
            with `freq_weights` appears that many times, each with a draw of its own.
        """
        with computing():
            return simulation.simulate(self._fitted, draws, effects, seed)

    # Margins

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        scale: str = "response",
        effects: str = "average",
        progress: bool | None = None,
    ) -> margins.Margins:
        """Average marginal effects, over the fitted rows with their weights and trials.

        A number gets its mean slope. A factor, or a number with two values, gets the mean change
        from its first level to each other one.

        Parameters
        ----------
        variables : str or list of str, optional
            Data columns; by default all predictors.
        scale : {"response", "link"}
        effects : {"average", "zero"}
            As in `predict`.
        progress : bool, optional
            As in `fit`.

        Returns
        -------
        Margins
            With `params`, `bse`, `pvalues`, `conf_int`, `tidy` and `wald_test`.
        """
        with computing(), progress_bar(progress, "margins"):
            return margins.marginal_effects(self._fitted, variables, scale, effects)

    def marginal_means(
        self,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: str = "grid",
        scale: str = "response",
        effects: str = "average",
        progress: bool | None = None,
    ) -> margins.MarginalMeans:
        """The mean prediction at each level of some predictors.

        Parameters
        ----------
        by : str or list of str, optional
            Data columns, with one mean for each combination of their levels.
        at : dict, optional
            Values for some columns. One with several values also splits the means.
        over : {"grid", "data"}
            Average the other predictors over all combinations of their levels, with numbers at
            their means, or over the fitted rows with their weights (predictive margins).
        scale : {"response", "link"}
            The scale on which predictions are averaged and compared.
        effects : {"average", "zero"}
            As in `predict`.
        progress : bool, optional
            As in `fit`.

        Returns
        -------
        MarginalMeans
            With `params`, `bse`, `conf_int`, `tidy`, `wald_test` and `pairwise`.
        """
        with computing(), progress_bar(progress, "margins"):
            return margins.marginal_means(self._fitted, by, at, over, scale, effects)

    # Small areas

    def poststratify(
        self,
        cells: Any,
        by: str | Sequence[str] | None = None,
        weights: Any = None,
        *,
        finite: bool = False,
        offset: Any = None,
    ) -> AreaEstimates:
        """The mean of each area: predictions, random effects included, averaged over a population.

        Parameters
        ----------
        cells : DataFrame or dict of arrays
            The population's members, or its cells. A group that the fit has not seen gets its
            synthetic mean. The effects of a factor that has no column here are averaged over.
        by : str or list of str, optional
            The columns that name the areas; by default there is one.
        weights : str or array_like, optional
            The number of members of each cell.
        finite : bool
            If True, predict the mean response of the actual members, of whom the sample is a
            part, and not its expectation. That matters for areas with few members.
        offset : str or array_like, optional
            As in `predict`.

        Returns
        -------
        AreaEstimates
            Its `bse` is the root mean squared error of prediction, which allows for the random
            effects, the coefficients and the estimated variances.

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = sg.datasets.load("clinics")
        >>> model = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
        >>> model.poststratify(data, by="clinic", weights="patients").params.round(2).iloc[0].item()
        0.29
        """
        with computing():
            fit = self._fitted
            population = read_population(fit, cells, by, weights, offset)
            return self._area_estimates(
                population, Finite(fit, population) if check_flag("finite", finite) else None
            )

    def _area_estimates(self, population: Population, finite: Finite | None) -> AreaEstimates:
        return poststratify(self._fitted, population, finite)

    # Shares of variance

    def icc(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each grouping factor's share of the variance that the fixed effects leave.

        It is on the latent scale for categories and on the log scale under a log link. Random
        slopes count by their mean variance over the rows.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``std_error`` and the 1 - `alpha` limits ``conf_low`` and
            ``conf_high``, for each grouping factor, and for their "total" if there are several.
        """
        with computing():
            return variance_shares.icc(self._fitted, alpha)

    def median_odds_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """The median odds ratio between two random groups, the higher over the lower.

        Under a log link it is the median rate or hazard ratio. The table is like that of `icc`.
        """
        with computing():
            return variance_shares.median_odds_ratio(self._fitted, alpha)

    def r_squared(self) -> pd.Series | pd.DataFrame:
        """The share of variance, on the scale of `icc`, that the model explains.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``marginal`` for the fixed effects and ``conditional`` for all effects; one row per
            logit for a multinomial model.
        """
        with computing():
            return variance_shares.r_squared(self._fitted)

    @property
    def _is_empirical(self) -> bool:
        return self._estimate.covariance_kind == "survey"

    def _linear(self) -> Linear:
        matrix, estimate = self._model.coefficient_map, self._estimate

        def df(rows: Array) -> float:
            beta = self._model.layout.beta
            return self._joint_df(np.linalg.solve(matrix[:, beta].T, rows[:, beta].T).T)

        return Linear(
            matrix,
            estimate.x,
            estimate.covariance,
            estimate.unbounded,
            df,
            self._is_empirical,
            self._cluster_df,
        )

    def _df_of_each(self, slopes: Array) -> Array | float:
        """The degrees of freedom of functions of the parameters, from their derivatives."""
        return float(np.min(np.asarray(self._df, dtype=float), initial=np.inf))
