"""The results of a survey's descriptive methods."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_alpha, check_choice, check_flag
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design.labels import listing, show
from sparseglmm.errors import DataWarning, warn
from sparseglmm.inference.wald import critical_values
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.summary import Summary
from sparseglmm.survey.descriptive.distribution import Distribution
from sparseglmm.survey.descriptive.sampling import Sampled
from sparseglmm.survey.variance import Spread


class Keys(NamedTuple):
    """What each estimate is of. Every domain has the same items."""

    by: Sequence[str]
    domains: pd.Index
    #: A variable, with a level, a probability or None.
    items: Sequence[tuple[str, Any]]
    level_name: str

    @property
    def item_names(self) -> list[str]:
        """A variable is named only where there are several, or where it has no levels."""
        if self.items[0][1] is not None and len({name for name, _ in self.items}) == 1:
            return [_named(name, level) for name, level in self.items]
        return [
            _named("total", name) if at is None else f"{name}[{_text(at)}]"
            for name, at in self.items
        ]

    @property
    def names(self) -> list[str]:
        """Such as "Black", "Black:F" or "Black:F:bmi"."""
        if not self.by:
            return self.item_names
        labels = self.domains if len(self.by) > 1 else zip(self.domains)
        domains, items = [":".join(map(_named, self.by, own)) for own in labels], self.item_names
        if len(items) == 1 and (self.items[0][1] is None or self.level_name == "q"):
            return domains
        return [f"{domain}:{item}" for domain in domains for item in items]

    def as_index(self) -> pd.MultiIndex:
        """The columns of `by`, then the variable and any level."""
        domains = self.domains.repeat(len(self.items))
        arrays = [domains.get_level_values(k) for k in range(len(self.by))]
        variables, levels = map(list, zip(*(list(self.items) * len(self.domains))))
        arrays += [variables, *[levels] * any(level is not None for level in levels)]
        names = [*self.by, "variable", self.level_name]
        return pd.MultiIndex.from_arrays(arrays, names=names[: len(arrays)])


def _text(label: Any) -> str:
    return label if isinstance(label, str) else show(label)


def _named(variable: str, label: Any) -> str:
    """A word as it is, and anything else with its variable: a hypothesis would read a number."""
    is_word = isinstance(label, str) and not re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", label)
    return label if is_word else f"{variable}[{_text(label)}]"


def undefined_in_replicates(names: pd.Index) -> list[str]:
    """The caution, if some replicates have no value for some estimates."""
    return [
        f"Some replicates give no estimate for {listing(names)}, as when a domain lies in few "
        "PSUs. They are left out, so those standard errors may be too small."
    ] * bool(len(names))


class _Replicable(Coefficients):
    """Design-based estimates, which may have a value in each replicate."""

    _replicates: tuple[Array, Spread] | None = None

    @property
    def _is_empirical(self) -> bool:
        return True

    def transform(self, function: Callable[[pd.Series], Any]) -> Coefficients:
        """Any function of the estimates: replicate by replicate, or else by the delta method.

        Parameters
        ----------
        function : callable
            From a Series like `params` to one number, or to a Series, dict or list of them.

        Returns
        -------
        Coefficients
        """
        linearised = super().transform(function)
        if self._replicates is None:
            return linearised
        with computing():
            values = np.array([self._evaluate(function, row)[1] for row in self._replicates[0]])
            return _Replicated(linearised, values, self._replicates[1])


class _Replicated(_Replicable):
    """Transformed estimates. The delta method still says which estimates each one involves."""

    def __init__(self, linearised: Coefficients, replicates: Array, spread: Spread) -> None:
        names, values = linearised._names, linearised._values
        covariance = spread.covariance_where_defined(values, replicates)
        unknown = np.isnan(linearised._errors)
        covariance[unknown] = covariance[:, unknown] = np.nan
        super().__init__(names, values, covariance, linearised._df, linearised._title)
        self._linearised, self._replicates = linearised, (replicates, spread)
        is_undefined = ~np.isfinite(replicates).all(axis=0) & ~unknown
        self._notes = undefined_in_replicates(names[is_undefined])
        for note in self._notes:
            warn(note, DataWarning)

    def _joint_df(self, weights: Array) -> float:
        return self._linearised._joint_df(weights)


class SurveyEstimates(_Replicable):
    """Means, totals or ratios of a survey, with the covariances between all of them."""

    def __init__(
        self,
        keys: Keys,
        sampled: Sampled,
        title: str,
        notes: Sequence[str],
        ends: Any = (-np.inf, np.inf),
    ) -> None:
        self._keys, self._sampled, self._notes, self._ends = keys, sampled, notes, ends
        df = self._by_estimate(sampled.domains.df)
        super().__init__(keys.names, sampled.values, sampled.covariance, df, title)
        self._replicates = sampled.replicates

    def _by_estimate(self, of_domains: Array) -> Array:
        return np.repeat(of_domains, len(self._keys.items))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._sampled.domains.n_rows.sum())

    @property
    def design_df(self) -> float:
        """The degrees of freedom of the design, which comparisons between domains use."""
        return self._sampled.df

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate: its domain's PSUs less their strata."""
        return self._series(np.asarray(self._df, float), "df")

    @property
    def design_effects(self) -> pd.Series:
        """Each variance over that from as many rows of its domain, drawn with replacement."""
        variances, simple = self._sampled.covariance.diagonal(), self._sampled.simple
        is_varied = (variances > 0) & (simple > 0) | (simple > 1e-10 * self._sampled.values**2)
        return self._series(variances / np.where(is_varied, simple, np.nan), "design_effect")

    def _joint_df(self, weights: Array) -> float:
        shares = np.nan_to_num(np.abs(weights) * self._errors)
        involved = (shares > 1e-6 * shares.max(axis=1, keepdims=True)).any(axis=0)
        domains = np.unique(np.flatnonzero(involved) // len(self._keys.items))
        return float(self._sampled.domains.df[domains[0]]) if len(domains) == 1 else self.design_df

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald confidence limits. A 0/1 variable's mean stays in 0 to 1, and a rate above 0.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``.
        """
        return super().conf_int(alpha)

    def _limits(self, lower: Array, upper: Array) -> pd.DataFrame:
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._names.copy())

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, indexed by its domain, variable and level.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, ``design_effect``,
            ``df``, and the domain's rows ``n`` and total weight ``population``.
        """
        table = self.tidy(alpha)[["estimate", "std_error", "conf_low", "conf_high"]].assign(
            design_effect=self.design_effects.to_numpy(),
            df=self._df,
            n=self._by_estimate(self._sampled.domains.n_rows),
            population=self._by_estimate(self._sampled.domains.sizes),
        )
        return table.set_axis(self._keys.as_index())

    def table(self, *, percent: bool = False) -> pd.DataFrame:
        """One row for each domain. For proportions, this is the table of row shares.

        Parameters
        ----------
        percent : bool
            Multiply the estimates and their errors by 100.

        Returns
        -------
        pandas.DataFrame
            With a column for each variable or level under ``estimate``, and under ``std_error``.
        """
        keys, scale = self._keys, 100 if check_flag("percent", percent) else 1
        index = keys.domains.copy() if keys.by else pd.Index(["all"])
        variables, levels = zip(*keys.items)
        columns = pd.Index(keys.item_names)
        if len(set(variables)) == 1 and levels[0] is not None:
            columns = pd.Index(levels, name=variables[0])
        sides = {
            name: pd.DataFrame(scale * values.reshape(len(index), -1), index, columns)
            for name, values in (("estimate", self._values), ("std_error", self._errors))
        }
        return pd.concat(sides, axis=1)

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha).iloc[:, [0, 1, 4, 5]]
        counts = self._by_estimate(self._sampled.domains.n_rows)
        df = np.asarray(self._df)
        df = df.astype(int) if (df % 1 == 0).all() else df
        return table.assign(Deff=self.design_effects.to_numpy(), df=df, Rows=counts)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        facts = [("Domains", ", ".join(self._keys.by))] * bool(self._keys.by)
        facts += [("Design", self._sampled.description), ("Design df", f"{self.design_df:,.6g}")]
        return replace(super().summary(alpha), facts=facts)


class SurveyProportions(SurveyEstimates):
    """The share of each level in each domain."""

    _range = (0.0, 1.0)

    def conf_int(self, alpha: float = 0.05, *, method: str = "logit") -> pd.DataFrame:
        """Confidence limits.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        method : {"logit", "beta", "wald"}
            Symmetric on the logit scale; Korn and Graubard's exact limits for the effective size
            of the sample; or symmetric, and cut at 0 and 1. A share of 0 or 1 has no logit, and
            gets the beta limits for the number of rows in its domain.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``.
        """
        check_choice("method", method, ("logit", "beta", "wald"))
        p, margins = self._values, critical_values(check_alpha(alpha), self._df) * self._errors
        if method == "wald":
            return self._limits(*np.clip([p - margins, p + margins], 0, 1))
        is_edge = np.abs(p - 0.5) > 0.5 - 1e-13
        with np.errstate(all="ignore"):
            n = self._by_estimate(self._sampled.domains.n_rows)
            damping = (critical_values(alpha, n - 1) / critical_values(alpha, self._df)) ** 2
            size = np.where(is_edge, n, p * (1 - p) / self._errors**2 * damping)
            events = size * np.clip(p, 0, 1)
            lower = np.where(p > 1e-13, special.betaincinv(events, size - events + 1, alpha / 2), 0)
            upper = special.betaincinv(events + 1, size - events, 1 - alpha / 2)
        beta = np.where(np.isinf(size), p, [lower, np.where(p < 1 - 1e-13, upper, 1)])
        logit = Coefficients.conf_int(self, alpha).to_numpy().T
        limits = np.where(is_edge | (method == "beta"), beta, logit)
        return self._limits(*np.where(np.isnan(margins), np.nan, limits))


class SurveyQuantiles(SurveyEstimates):
    """Quantiles with Woodruff's limits. A standard error is their 95% width over twice t.

    The correlations and design effects are those of the shares of the weight up to each quantile.
    """

    def __init__(
        self,
        keys: Keys,
        shares: Sampled,
        title: str,
        notes: Sequence[str],
        values: Array,
        distributions: Sequence[Distribution],
    ) -> None:
        super().__init__(keys, shares, title, notes)
        self._values, self._distributions, self._replicates = values, distributions, None
        lower, upper = self._woodruff(0.05)
        errors = (upper - lower) / (2 * critical_values(0.05, self._df))
        of_shares = np.sqrt(shares.covariance.diagonal())
        scales = errors / np.where(of_shares > 0, of_shares, 1.0)
        self._covariance = shares.covariance * np.outer(scales, scales)
        if len(beyond := self._names[np.isnan(errors) & np.isfinite(of_shares)]):
            self._notes = [
                *notes,
                f"A limit of {listing(beyond)} lies beyond the values in the sample, so there is "
                "no standard error.",
            ]

    def _woodruff(self, alpha: float) -> tuple[Array, ...]:
        shares = self._sampled
        margins = critical_values(alpha, self._df) * np.sqrt(shares.covariance.diagonal())
        ends = (shares.values - margins, shares.values + margins)
        by_row = (end.reshape(len(self._distributions), -1) for end in ends)
        return tuple(
            np.concatenate([own.quantiles(p) for own, p in zip(self._distributions, rows)])
            for rows in by_row
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The quantiles at the limits of the share of the weight up to each estimate.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``; NaN where a limit lies beyond the sample.
        """
        return self._limits(*self._woodruff(check_alpha(alpha)))
