"""Named estimates with a covariance matrix: what every result with coefficients shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha, check_flag
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.inference.linear import Linear
from sparseglmm.inference.wald import critical_values, two_sided_pvalues
from sparseglmm.results import restrictions
from sparseglmm.results.hypothesis import TestResult
from sparseglmm.results.summary import Printed, Summary


class Coefficients(Printed):
    """Estimates with Wald inference. It cannot be changed, and every accessor returns a copy."""

    def __init__(
        self,
        names: Sequence[str],
        values: Array,
        covariance: Array,
        df: Array | float = np.inf,
        title: str = "Coefficients",
    ) -> None:
        self._names, self._values, self._covariance = pd.Index(names), values, covariance
        self._df, self._title = df, title

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._names.copy(), name=name, copy=True)

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._covariance))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._errors, "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return self._series(two_sided_pvalues(self.tvalues.to_numpy(), self._df), "p_value")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = self._names.copy()
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald confidence limits.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``.
        """
        margin = critical_values(check_alpha(alpha), self._df) * self._errors
        limits = {"lower": self._values - margin, "upper": self._values + margin}
        return pd.DataFrame(limits, index=self._names.copy())

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table as a data frame.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.
        exponentiate : bool
            Give odds, rate or hazard ratios. Their standard errors follow by the delta method;
            the tests stay on the link scale.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``term``, with ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``.
        """
        table = pd.concat([self.params, self.bse, self.tvalues, self.pvalues], axis=1)
        table[["conf_low", "conf_high"]] = self.conf_int(alpha).to_numpy()
        if check_flag("exponentiate", exponentiate):
            with np.errstate(over="ignore", invalid="ignore"):
                for column in ("estimate", "conf_low", "conf_high"):
                    table[column] = np.exp(table[column])
            table["std_error"] *= table["estimate"]
        return table.rename_axis("term")

    def wald_test(self, hypothesis: Any, value: Any = None) -> TestResult:
        """Test linear restrictions on the estimates together, with this result's covariance.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            Text such as ``"x = 0, 2 * a - b = 1"`` or ``"a = b = c"``, with names as in `params`,
            or a matrix L with one column per estimate, for ``L @ params = value``.
        value : float or array_like, optional
            The right side for a matrix; by default zero.

        Returns
        -------
        TestResult
            Chi-squared, or F where the result's own tests use t.
        """
        with computing():
            return restrictions.wald_test(
                list(map(str, self._names)), self._linear(), hypothesis, value
            )

    def _linear(self) -> Linear:
        """The estimates as linear functions of parameters of like size."""
        is_finite = np.isfinite(self._values)
        scale = np.where(is_finite & (self._errors > 0), self._errors, 1.0)
        x, covariance = np.where(is_finite, self._values, 0.0) / scale, self._covariance
        matrix, unbounded = np.diag(scale), np.eye(len(x))[~is_finite]
        return Linear(
            matrix,
            x,
            covariance / np.outer(scale, scale),
            unbounded,
            lambda rows: self._joint_df(rows / scale),
        )

    def _joint_df(self, weights: Array) -> float:
        """The degrees of freedom of some combinations of the estimates: the fewest involved."""
        if np.ndim(self._df) == 0:
            return float(self._df)
        shares = np.nan_to_num(np.abs(weights) * self._errors)
        involved = (shares > 1e-6 * shares.max(axis=1, keepdims=True)).any(axis=0)
        return float(np.min(np.asarray(self._df)[involved] if involved.any() else self._df))

    def _table(self, alpha: float) -> pd.DataFrame:
        """`tidy` with the headings of a printed summary."""
        letter = "z" if np.all(np.isinf(self._df)) else "t"
        low, high = f"[{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%]"
        headings = ["Estimate", "Std. error", letter, f"P>|{letter}|", low, high]
        return self.tidy(alpha).iloc[:, :6].set_axis(headings, axis=1).rename_axis(None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        return Summary(self._title, tables=[("Estimates", self._table(alpha))])


def listed(values: Any) -> list[Any]:
    """An argument that holds one value or several, as a list."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def named_results(results: Any) -> dict[str, Coefficients]:
    """Several results by name, from a dict or a list of them."""
    if isinstance(results, list | tuple):
        results = {f"({number})": result for number, result in enumerate(results, start=1)}
    values = results.values() if isinstance(results, Mapping) else ()
    if not values or not all(isinstance(value, Coefficients) for value in values):
        raise ModelError("Give a list or a dict of one or more results with coefficients.")
    return dict(results)
