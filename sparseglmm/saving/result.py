"""The results that `load` returns."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataWarning, ModelError, warn
from sparseglmm.families.links import get_link
from sparseglmm.inference.kenward_roger import KenwardRoger
from sparseglmm.inference.linear import Linear
from sparseglmm.methods.mcmc.result import McmcResult
from sparseglmm.results import effects, report
from sparseglmm.results.coefficients import Coefficients, Savable
from sparseglmm.results.fit import FitResult, KenwardRogerResult
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.labels import Labels
from sparseglmm.results.outputs import margins, variance_shares
from sparseglmm.results.outputs.grid import Covariates
from sparseglmm.results.summary import Summary
from sparseglmm.saving.archive import known
from sparseglmm.saving.groups import ON_REQUEST
from sparseglmm.saving.stand_ins import SMALL_SAMPLE, needs_rows
from sparseglmm.saving.values import Record

_WITHOUT_EFFECTS = 'Use effects="zero" or effects="average".'


def _value(found: Record) -> Any:
    if "refused" in found:
        raise ModelError(found["refused"])
    return copy.deepcopy(found["value"])


class _Recorded(Coefficients):
    """Estimates whose other outputs come from their record."""

    _record: Record

    def _adopt(self, record: Record) -> None:
        self._record, df = record, record["coefficients"]["df"]
        self._df = np.array(df, dtype=float) if isinstance(df, list) else float(df)

    def _output(self, name: str) -> Any:
        return _value(self._record["outputs"][name])

    def __getattr__(self, name: str) -> Any:
        """The outputs that only some kinds of result have."""
        if name.startswith("_") or name not in self._record["outputs"]:
            raise AttributeError(f"This saved result has no attribute {name!r}.")
        return self._output(name)

    def __dir__(self) -> list[str]:
        saved = [name for name, found in self._record["outputs"].items() if "value" in found]
        return sorted({*super().__dir__(), *saved})

    @property
    def _is_empirical(self) -> bool:
        return self._record["coefficients"]["is_empirical"]

    @property
    def _cluster_df(self) -> float:
        return self._record["coefficients"]["cluster_df"]

    def _table(self, alpha: float) -> pd.DataFrame:
        further = self._record["summary"]["further_columns"]
        return super()._table(alpha).assign(**{k: v.to_numpy() for k, v in further.items()})

    def _tables_with_limits(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return [("Coefficients", self._table(alpha))]

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        found = self._record["summary"]
        above, below = (
            [(one["heading"], one["table"].copy()) for one in found[key]]
            for key in ("tables_above", "tables_below")
        )
        with computing():
            tables = [*above, *self._tables_with_limits(alpha), *below]
        facts = [(name, text) for name, text in found["facts"]]
        return Summary(found["title"], facts, tables, list(found["notes"]))


class SavedEstimates(_Recorded, Savable):
    """The adjusted estimates of another package's fit, from a file."""

    def __init__(self, record: Record) -> None:
        found = record["coefficients"]
        values = np.array(found["estimates"], dtype=float)
        super().__init__(found["names"], values, record["covariance"].reshape(2 * values.shape))
        self._adopt(record)


def _refusing(name: str, advice: str = "") -> Any:
    """In place of a method or property of `FitResult` that works on the fitted rows."""
    member = getattr(FitResult, name)

    def refuse(self: Any, *arguments: Any, **options: Any) -> NoReturn:
        raise ModelError(needs_rows(name, advice))

    return property(refuse) if isinstance(member, property) else wraps(member)(refuse)


def _reading(name: str, read: Callable[[Any], Any]) -> Any:
    return property(read, doc=getattr(FitResult, name).__doc__)


def _fact(name: str) -> Any:
    return _reading(name, lambda self: self._record["estimation"][name])


def _saved(name: str) -> Any:
    return _reading(name, lambda self: self._output(name))


class SavedFit(_Recorded, FitResult):
    """A fit from a file. It summarises, tests and predicts, and says so when it needs the rows."""

    _has_rows = False

    def __init__(
        self, model: Model, labels: Labels, settings: Settings, estimate: Estimate, record: Record
    ) -> None:
        FitResult.__init__(self, model, labels, settings, estimate)
        self._adopt(record)
        self._small_sample: Any = None
        if (found := record["small_sample"]) is not None:
            self._small_sample = SMALL_SAMPLE[known("test", found["method"], SMALL_SAMPLE)](found)

    nobs, df_resid = _fact("nobs"), _fact("df_resid")
    n_parameters, singular = _fact("n_parameters"), _fact("singular")
    deviance, dispersion = _saved("deviance"), _saved("dispersion")
    variance_components, correlations = _saved("variance_components"), _saved("correlations")

    fittedvalues = _refusing("fittedvalues", "Give predict() the data.")
    residuals, leverage = _refusing("residuals"), _refusing("leverage")
    cooks_distance, simulate = _refusing("cooks_distance"), _refusing("simulate")
    profile, bootstrap = _refusing("profile"), _refusing("bootstrap")
    marginal_effects = _refusing("marginal_effects", "See marginal_means.")
    poststratify = _refusing("poststratify")
    random_effects_rmse = _refusing("random_effects_rmse", "See random_effects_se.")
    satterthwaite = _refusing("satterthwaite", "Save the fit that satterthwaite() returns.")
    kenward_roger = _refusing("kenward_roger", "Save the fit that kenward_roger() returns.")

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        self._output("aic")  # a survey fit refuses, and one without a likelihood warns below
        return super().aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        self._output("bic")
        return super().bic

    # Groups

    def _by_group(self, key: str) -> dict[str, Array]:
        groups = self._record["groups"]
        found = {group["name"]: group[key] for group in groups if not group["left_out"]}
        if missing := ", ".join(group["name"] for group in groups if group["left_out"]):
            message = f"The labels and effects of {missing} were left out of the file."
            if not found:
                raise ModelError(message)
            warn(message, DataWarning)
        return found

    def _frames(self, key: str) -> dict[str, pd.DataFrame]:
        fit, positions = self._fitted, effects.groups(self._fitted)
        return {
            name: pd.DataFrame(
                values,
                fit.labels.terms[positions[name][0]].levels.copy(),
                effects.effect_names(fit, positions[name]),
                copy=True,
            )
            for name, values in self._by_group(key).items()
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of each grouping factor, indexed by its labels."""
        return self._frames("effects")

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, with the parameters taken as known."""
        return self._frames("std_errors")

    def _output(self, name: str) -> Any:
        if name != "memberships":
            return super()._output(name)
        (values,) = self._by_group(name).values()
        return pd.DataFrame(
            values, self._labels.terms[0].levels.copy(), self.masses.index, copy=True
        )

    # Tests and limits

    @wraps(FitResult.conf_int)
    def conf_int(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        if (method := options.get("method")) in ("profile", "bootstrap"):
            raise ModelError(needs_rows(f"A {method} interval", "Use Wald intervals."))
        return super().conf_int(alpha, **options)

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table, as the original fit gave it."""
        table = super().tidy(alpha, exponentiate=exponentiate)
        return table if self._small_sample is None else table.assign(df=self._df)

    def _linear(self) -> Linear:
        linear, method = super()._linear(), self._small_sample
        if isinstance(method, KenwardRoger):
            linear = linear._replace(test=self._scaled_test)
        return linear if method is None else linear._replace(df=method.joint)

    _scaled_test: Any = KenwardRogerResult._scaled_test

    def _df_of_each(self, slopes: Array) -> Array | float:
        method = self._small_sample
        return super()._df_of_each(slopes) if method is None else method.each(slopes)

    def _tables_with_limits(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return report.tables_with_limits(self, check_alpha(alpha))

    # Predictions

    @wraps(FitResult.predict)
    def predict(self, data: Any = None, **options: Any) -> pd.Series | pd.DataFrame:
        if data is None:
            raise ModelError(needs_rows("A prediction of the fitted rows", "Give the data."))
        missing = {g["name"]: g["left_out"] for g in self._record["groups"] if g["left_out"]}
        if missing and options.get("effects", "conditional") == "conditional":
            message = f"The labels and effects of {', '.join(missing)} were left out of the file"
            if ON_REQUEST in missing.values():
                raise ModelError(f"{message}. {_WITHOUT_EFFECTS}")
            warn(f"{message}, so each of its groups counts as a new one.", DataWarning)
        return super().predict(data, **options)

    @wraps(FitResult.predict_interval)
    def predict_interval(self, data: Any = None, **options: Any) -> pd.DataFrame:
        if data is None:
            raise ModelError(needs_rows("An interval for the fitted rows", "Give the data."))
        if self._model.terms and options.get("effects", "conditional") == "conditional":
            raise ModelError(needs_rows("An interval given the random effects", _WITHOUT_EFFECTS))
        return super().predict_interval(data, **options)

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
        """As `FitResult.marginal_means`, over the grid."""
        if over == "data":
            raise ModelError(needs_rows('over="data"', 'Use over="grid".'))
        with computing():
            data = _SavedGrid(self._fitted, _value(self._record["grid"]))
            return margins.marginal_means(self._fitted, by, at, over, scale, effects, data)

    # Shares of variance

    def icc(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `FitResult.icc`."""
        with computing():
            table = self._output("icc")
            return variance_shares.add_limits(self._fitted, table, get_link("logit"), alpha)

    def median_odds_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `FitResult.median_odds_ratio`."""
        with computing():
            ratios, errors = (column for _, column in self._output("median_odds_ratio").items())
            logs = pd.DataFrame({"estimate": np.log(ratios), "std_error": errors / ratios})
            table = variance_shares.add_limits(self._fitted, logs, get_link("log"), alpha)
            return np.exp(table).assign(std_error=errors)

    def r_squared(self) -> pd.Series | pd.DataFrame:
        """As `FitResult.r_squared`."""
        return self._output("r_squared")


class SavedPosterior(McmcResult, SavedFit):
    """A posterior sample from a file."""

    def __init__(
        self, model: Model, labels: Labels, settings: Settings, estimate: Estimate, record: Record
    ) -> None:
        SavedFit.__init__(self, model, labels, settings, estimate, record)
        self._draws, self._diagnostics = record["draws"], self._output("diagnostics")

    variance_components = _saved("variance_components")

    @property
    def effect_draws(self) -> dict[str, Array]:
        """As `McmcResult.effect_draws`."""
        if any(not group["left_out"] and "draws" not in group for group in self._record["groups"]):
            return super().effect_draws
        return {name: draws.copy() for name, draws in self._by_group("draws").items()}


class _SavedGrid(Covariates):
    """The levels and means of the predictors, as one row that stands for all."""

    def __init__(self, fit: Fitted, record: Record) -> None:
        self._fit, self._typical_values, self.weights = fit, {}, np.ones(1)
        self._levels = {column["name"]: column["levels"] for column in record["columns"]}
        self.frame = pd.DataFrame({one["name"]: [one["mean"]] for one in record["columns"]})
        self.offset = None if record["mean_offset"] is None else np.array([record["mean_offset"]])

    def levels(self, name: str) -> list[Any] | None:
        return self._levels[name]
