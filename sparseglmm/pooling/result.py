"""The results of `sg.pool`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.inference.linear import Linear, Wald
from sparseglmm.pooling.rules import combine, joint_test
from sparseglmm.results.coefficients import Coefficients, Savable
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Summary
from sparseglmm.results.tabulated import Sections, submodel_rows


class Pooled(Coefficients):
    """Estimates combined over plausible values or imputations, by Rubin's rules."""

    def __init__(self, results: Sequence[Coefficients]) -> None:
        first = results[0]
        self._results, self._range = list(results), first._range
        lowest, highest = zip(*(result._ends for result in results))
        self._ends = reduce(np.minimum, lowest), reduce(np.maximum, highest)
        with np.errstate(all="ignore"):
            self._combined = combine([r._values for r in results], [r._covariance for r in results])
            complete = np.min([np.broadcast_to(r._df, len(r._values)) for r in results], axis=0)
            df = self._combined.df(complete)
        title = f"{first._title}, pooled over {len(results)} data sets"
        super().__init__(first._names, self._combined.values, self._combined.total, df, title)

    @property
    def df(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom of each estimate."""
        return self._series(np.asarray(self._df), "df")

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of the information on each estimate that is missing."""
        share = self._combined.missing_share
        return self._series(share + 2 * (1 - share) / (self._df + 3), "missing_information")

    def transform(self, function: Callable[[pd.Series], Any]) -> "Pooled":
        """A function of the estimates, found in each data set and then pooled."""
        return self._each("transform", function)

    def pairwise(self, **options: Any) -> "Pooled":
        """For pooled marginal means, their differences; see `MarginalMeans.pairwise`."""
        return self._each("pairwise", **options)

    def _each(self, method: str, *arguments: Any, **options: Any) -> "Pooled":
        if not hasattr(self._results[0], method):
            raise ModelError(f"The results that were pooled have no {method}().")
        return pooled([getattr(r, method)(*arguments, **options) for r in self._results])

    def _pvalues(self, statistics: Array, df: Array | float) -> Array:
        return self._results[0]._pvalues(statistics, df)

    def _critical_values(self, alpha: float, df: Array | float) -> Array:
        return self._results[0]._critical_values(alpha, df)

    @property
    def _is_empirical(self) -> bool:
        return self._results[0]._is_empirical

    def _linear(self) -> Linear:
        system = super()._linear()
        scale = np.diag(system.matrix)

        def test(rows: Array, values: Array, adjust: bool | None) -> Wald:
            weights = rows / scale
            used = weights.any(axis=0)
            estimates = [weights[:, used] @ r._values[used] for r in self._results]
            covariances = [
                weights[:, used] @ r._covariance[np.ix_(used, used)] @ weights[:, used].T
                for r in self._results
            ]
            systems = [r._linear() for r in self._results]
            complete = min(each.df(weights @ each.matrix) for each in systems)
            if adjust:
                complete = min(complete, systems[0].cluster_df)
            is_empirical = self._is_empirical and adjust is not False
            return joint_test(
                combine(estimates, covariances), values, complete, is_empirical=is_empirical
            )

        return system._replace(test=test)

    def _table(self, alpha: float) -> pd.DataFrame:
        missing = self.missing_information.to_numpy()
        return super()._table(alpha).assign(df=self._df, Missing=missing)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        notes = dict.fromkeys(note for result in self._results for note in result._notes)
        explained = "Missing is the fraction of the information that is missing."
        return replace(super().summary(alpha), notes=[*notes, explained])


class PooledFit(Pooled, Savable):
    """One model, fitted to each data set and pooled. `sg.anova` tests its terms."""

    _results: list[FitResult]  # type: ignore[assignment]

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return all(fit.converged for fit in self._results)

    @property
    def submodels(self) -> dict[str, Pooled]:
        """The thresholds, dispersion and the like, pooled on their link scales."""
        found = [fit.submodels for fit in self._results]
        return {name: pooled([each[name] for each in found]) for name in found[0]}

    @property
    def dispersion(self) -> float | pd.Series:
        """The mean of the fits' dispersions."""
        return sum(fit.dispersion for fit in self._results) / len(self._results)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The mean of the covariance matrices of each grouping factor's effects."""
        found = [fit.cov_re for fit in self._results]
        return {name: sum(each[name] for each in found) / len(found) for name in found[0]}

    @property
    def variance_components(self) -> pd.DataFrame:
        """Variances and covariances with standard errors, pooled on their own scale."""
        tables = [fit.variance_components.set_index(_KEYS) for fit in self._results]
        index = pd.concat(tables).index.unique()  # a covariance of zero may have no row
        table = _pooled_errors([each.reindex(index).fillna({"estimate": 0.0}) for each in tables])
        table = table.reset_index()
        deviations = {
            (row.group, row.effect): np.sqrt(row.estimate)
            for row in table.itertuples()
            if not row.other
        }
        scales = np.array(
            [
                deviations[row.group, row.effect] * deviations.get((row.group, row.other), np.nan)
                for row in table.itertuples()
            ]
        )
        return table.assign(
            sd=np.sqrt(table["estimate"].where(table["other"] == "")),
            correlation=table["estimate"] / np.where(scales > 0, scales, np.nan),
        )

    def predict(self, *arguments: Any, **options: Any) -> pd.Series | pd.DataFrame:
        """The mean of the fits' predictions; see `FitResult.predict`."""
        return sum(fit.predict(*arguments, **options) for fit in self._results) / len(self._results)

    def marginal_effects(self, *arguments: Any, **options: Any) -> Pooled:
        """Average marginal effects, pooled; see `FitResult.marginal_effects`."""
        return self._each("marginal_effects", *arguments, **options)

    def poststratify(self, *arguments: Any, **options: Any) -> Pooled:
        """Small-area estimates, pooled; see `FitResult.poststratify`."""
        return self._each("poststratify", *arguments, **options)

    def marginal_means(self, *arguments: Any, **options: Any) -> Pooled:
        """Marginal means, pooled; see `FitResult.marginal_means`.

        Numbers are held at the means of each data set, unless `at` gives their values.
        """
        return self._each("marginal_means", *arguments, **options)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        first, report = self._results[0], super().summary(alpha)
        formulas = dict.fromkeys(fit.formula or "from arrays" for fit in self._results)
        facts = [
            ("Formula", next(iter(formulas)) + ", and the like" * (len(formulas) > 1)),
            ("Family", f"{first.family.name}, {first.family.link.name} link"),
            ("Method", first._estimate.description),
            ("Data sets", str(len(self._results))),
            ("Converged", "yes" if self.converged else "NO, not in every data set"),
        ]
        variances = self._variance_estimates().set_axis(["Estimate", "Std. error"], axis=1)
        tables = [("Variance components", variances), ("Coefficients", self._table(alpha))]
        tables += [
            (name.replace("_", " ").capitalize(), submodel._table(alpha))
            for name, submodel in self.submodels.items()
            if name not in variances.index
        ]
        title = f"{first.family.title(is_mixed=bool(first._model.terms))}, pooled by Rubin's rules"
        return Summary(title, facts, [pair for pair in tables if len(pair[1])], report.notes)

    def _variance_estimates(self) -> pd.DataFrame:
        return _pooled_errors([fit._variance_estimates() for fit in self._results])

    def _response_name(self) -> str:
        return self._results[0]._response_name()

    def _error_kind(self) -> str:
        return f"{self._results[0]._error_kind()}, pooled"

    def _sections(self, alpha: float | None) -> Sections:
        variances, facts = self._variance_estimates(), self._results[0]._sections(None)["fit"]
        return {
            "submodels": submodel_rows(self.submodels, variances.index, alpha),
            "variances": variances,
            "fit": facts[facts.index.str.startswith(("nobs", "groups"))],
        }


_KEYS = ["group", "effect", "other"]


def _pooled_errors(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rubin's rules for each row of tables of ``estimate`` and ``std_error``."""
    combined = combine(
        [table["estimate"].to_numpy(float) for table in tables],
        [np.diag(table["std_error"].to_numpy(float) ** 2) for table in tables],
    )
    columns = {"estimate": combined.values, "std_error": np.sqrt(np.diag(combined.total))}
    return pd.DataFrame(columns, tables[0].index)


def pooled(results: Sequence[Coefficients]) -> Pooled:
    """Pool results that have the same estimates, in the same order."""
    for number, result in enumerate(results[1:], start=2):
        if not result._names.equals(results[0]._names):
            apart = list(results[0]._names.symmetric_difference(result._names)[:5])
            how = (
                f"only one of them has {', '.join(map(str, apart))}"
                if apart
                else "their order differs"
            )
            raise ModelError(
                f"Results 1 and {number} have different estimates: {how}. Give a variable the "
                "same name and the same levels in every data set."
            )
    return (PooledFit if isinstance(results[0], FitResult) else Pooled)(results)
