"""The result of `method="mcmc"`."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha, check_choice
from sparseglmm._keywords import refuse_unknown
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.inference.quantities import Coefficient, Quantity
from sparseglmm.methods.mcmc import diagnostics as mcmc
from sparseglmm.methods.mcmc.areas import posterior_areas
from sparseglmm.results import effects
from sparseglmm.results.areas.finite import Finite
from sparseglmm.results.areas.population import Population
from sparseglmm.results.areas.result import AreaEstimates
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels
from sparseglmm.results.outputs import intervals
from sparseglmm.results.summary import Summary

_LARGEST_R_HAT, _SMALLEST_SIZE = 1.01, 400


@dataclass(frozen=True, kw_only=True)
class McmcEstimate(Estimate):
    """With the draws."""

    #: (chains, draws, parameters)
    draws: Array
    #: For each term, (chains, draws, levels, effects); None if they were not kept.
    effect_draws: list[Array] | None


class McmcResult(FitResult):
    """A posterior sample. Estimates are its means, and standard errors its standard deviations.

    `converged` says whether every R-hat is at most 1.01 and every effective size at least 400.
    """

    _estimate: McmcEstimate

    def __init__(
        self, model: Model, labels: Labels, settings: Settings, estimate: McmcEstimate
    ) -> None:
        super().__init__(model, labels, settings, estimate)
        quantities = intervals.select(self._fitted, "all").items()
        self._draws = {name: _evaluate(quantity, estimate.draws) for name, quantity in quantities}
        measures = mcmc.mean_error, mcmc.bulk_size, mcmc.tail_size, mcmc.r_hat
        rows = [[measure(chains) for measure in measures] for chains in self._draws.values()]
        columns = ["mcse", "ess_bulk", "ess_tail", "r_hat"]
        self._diagnostics = pd.DataFrame(rows, list(self._draws), columns, dtype=float)
        self._estimate = replace(estimate, failure=_failure(self._diagnostics))

    @property
    def draws(self) -> dict[str, Array]:
        """A (chains, draws) array for each parameter, as ``arviz.from_dict`` takes them."""
        return {name: chains.copy() for name, chains in self._draws.items()}

    @property
    def effect_draws(self) -> dict[str, Array]:
        """A (chains, draws, levels, effects) array for each grouping factor.

        The last two axes are the rows and columns of `random_effects`.
        """
        if (kept := self._estimate.effect_draws) is None:
            raise ModelError("The draws of the effects were not kept; use keep_effects=True.")
        return {
            group: np.concatenate([kept[term] for term in terms], axis=3)
            for group, terms in effects.groups(self._fitted).items()
        }

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data, with those of the effects if they were kept.

        The effects of a factor g are the variable "g: effects", with the dimensions "g" and
        "g: effect". This needs the ``arviz`` extra.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError(
                "to_arviz needs the arviz extra of sparseglmm: pip install arviz"
            ) from error
        try:
            effect_draws = self.effect_draws
        except ModelError:
            effect_draws = {}
        posterior, dims = self.draws, {}
        coords: dict[str, Any] = {}
        for group, draws in effect_draws.items():
            frame, name = self.random_effects[group], f"{group}: effects"
            # ArviZ has taken these two names.
            axis = f"{group}: level" if group in ("chain", "draw") else group
            labels = frame.index
            if labels.nlevels > 1:
                labels = labels.map(lambda parts: ":".join(map(str, parts)))
            posterior[name], dims[name] = draws, [axis, f"{group}: effect"]
            coords.update(zip(dims[name], (np.asarray(labels), list(frame.columns))))
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
        return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each parameter: ``mcse`` of its mean, ``ess_bulk``, ``ess_tail`` and ``r_hat``."""
        return self._diagnostics.copy()

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign; at least 2 / (draws + 1)."""
        positive = np.array([(self._draws[name] > 0).sum() for name in self._names])
        total = self._estimate.draws[:, :, :1].size
        tail = (np.minimum(positive, total - positive) + 1) / (total + 1)
        return self._series(np.minimum(2 * tail, 1.0), "p_value")

    @property
    def variance_components(self) -> pd.DataFrame:
        """Posterior means and standard deviations of the variances and covariances."""
        table, layout = super().variance_components, self._model.layout
        x = np.concatenate(self._estimate.draws)
        for k, term in enumerate(self._model.terms):
            if not term.structure.n_parameters:
                continue
            roots = term.scaling @ [term.structure.factor(theta) for theta in x[:, layout.theta[k]]]
            matrices, names = (
                roots @ roots.transpose(0, 2, 1),
                effects.effect_names(self._fitted, [k]),
            )
            in_term = (table["group"] == self._labels.terms[k].group) & table["effect"].isin(names)
            for row in table[in_term].itertuples():
                entry = matrices[:, names.index(row.effect), names.index(row.other or row.effect)]
                table.loc[row.Index, "std_error"] = entry.std(ddof=1)
        return table

    @property
    def correlations(self) -> pd.DataFrame:
        """The posterior mean and standard deviation of each correlation in `covariance`."""
        return self._moments(list(effects.correlation_parameters(self._fitted)))

    @property
    def random_effects_rmse(self) -> dict[str, pd.DataFrame]:
        """The same as `random_effects_se`: the posterior allows for every parameter."""
        return self.random_effects_se

    def _area_estimates(self, population: Population, finite: Finite | None) -> AreaEstimates:
        if finite is not None:
            raise ModelError("finite=True does not apply to an mcmc fit.")
        if (effect_draws := self._estimate.effect_draws) is None:
            raise ModelError("poststratify needs the draws of the effects; use keep_effects=True.")
        return posterior_areas(self._fitted, population, self._estimate.draws, effect_draws)

    def _variance_estimates(self) -> pd.DataFrame:
        return self._moments(list(intervals.variance_quantities(self._fitted)))

    def _error_kind(self) -> str:
        return "posterior"

    def _moments(self, names: list[str]) -> pd.DataFrame:
        rows = [(self._draws[name].mean(), self._draws[name].std(ddof=1)) for name in names]
        return pd.DataFrame(rows, names, ["estimate", "std_error"], dtype=float)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "posterior",
        parameters: str | Sequence[str] = "coefficients",
        **others: Any,
    ) -> pd.DataFrame:
        """Equal-tailed credible limits.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        method : {"posterior"}
        parameters : {"coefficients", "variances", "all"}, or one or more names

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``.
        """
        check_choice("For an mcmc fit, method", method, ("posterior",))
        known = list(inspect.signature(FitResult.conf_int).parameters)[1:]
        for name, value in others.items():
            refuse_unknown(name, known, "conf_int")
            if value is not None:
                raise ModelError(f"{name}= does not apply to the credible limits of an mcmc fit.")
        tails = [check_alpha(alpha) / 2, 1 - alpha / 2]
        names = list(intervals.select(self._fitted, parameters))
        limits = [np.quantile(self._draws[name], tails) for name in names]
        return pd.DataFrame(limits, names, ["lower", "upper"], dtype=float)

    def profile(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: `draws` holds the posterior of each parameter."""
        raise ModelError(
            "An mcmc fit has no profile likelihood. Use conf_int() for credible limits and draws "
            'for the whole posterior, or fit the model by method="laplace".'
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` credible limits."""
        limits, checks = self.conf_int(alpha, parameters="all"), self._diagnostics
        table = self._moments(list(self._draws)).set_axis(["Mean", "SD"], axis=1)
        table[[f"[{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%]"]] = limits.to_numpy()
        table["ESS"] = checks[["ess_bulk", "ess_tail"]].min(axis=1).astype(int)
        table["R-hat"] = checks["r_hat"].map("{:.3f}".format)
        coefficients, rest = table.iloc[: len(self._names)], table.iloc[len(self._names) :]
        is_variance = rest.index.isin(list(intervals.variance_quantities(self._fitted)))
        tables = [
            ("Variance components", rest[is_variance]),
            ("Coefficients", coefficients),
            ("Other parameters", rest[~is_variance]),
        ]
        return replace(super().summary(alpha), tables=[pair for pair in tables if len(pair[1])])

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        options = self._settings.options
        chains = f"{options['chains']} x {options['draws']:,}, after {options['warmup']:,} warm-up"
        given = ", ".join(options["priors"] or ())
        priors = (
            f"as given for {given}; otherwise the weak defaults" if given else "the weak defaults"
        )
        return [("Draws", chains), ("Priors", priors)]


def _evaluate(quantity: Quantity, x: Array) -> Array:
    if isinstance(quantity, Coefficient):
        return quantity.reported(x @ quantity.row)
    return quantity.reported(np.array([[quantity(draw)[0] for draw in chain] for chain in x]))


def _failure(diagnostics: pd.DataFrame) -> str | None:
    r_hats, sizes = diagnostics["r_hat"], diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)
    found = []
    if r_hats.max() > _LARGEST_R_HAT:
        found.append(f"R-hat is {r_hats.max():.3f} for '{r_hats.idxmax()}'")
    if sizes.min() < _SMALLEST_SIZE:
        found.append(f"the effective sample size is {sizes.min():.0f} for '{sizes.idxmin()}'")
    aim = f"R-hat is at most {_LARGEST_R_HAT} and the size at least {_SMALLEST_SIZE}"
    return f"{' and '.join(found)}; raise draws= until {aim}" if found else None
