"""Named estimates with a covariance matrix: what every result with coefficients shares."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha, check_flag
from sparseglmm._keywords import check_methods
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.inference.delta import delta_covariance
from sparseglmm.inference.linear import Linear
from sparseglmm.inference.wald import critical_values, limits_in_range, two_sided_pvalues
from sparseglmm.results import restrictions
from sparseglmm.results.hypothesis import TestResult
from sparseglmm.results.summary import Printed, Summary
from sparseglmm.results.tabulated import TableColumn, Tabulated

#: The step of a central difference, in standard errors.
_STEP = 1e-4


class Coefficients(Printed, Tabulated):
    """Estimates with Wald inference. It cannot be changed, and every accessor returns a copy."""

    #: The values that the estimates can take, inside which their limits stay.
    _range: tuple[float, float] = (-np.inf, np.inf)
    #: Where the limits are cut off, for all estimates or for each.
    _ends: Any = (-np.inf, np.inf)
    #: Sentences for the foot of the summary.
    _notes: Sequence[str] = ()

    @property
    def _is_empirical(self) -> bool:
        """Whether the covariance is the scatter of some clusters or replicates."""
        return False

    @property
    def _cluster_df(self) -> float:
        """The degrees of freedom of that scatter, if single tests take them as infinite."""
        return np.inf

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
        return self._series(self._pvalues(self.tvalues.to_numpy(), self._df), "p_value")

    def _pvalues(self, statistics: Array, df: Array | float) -> Array:
        return two_sided_pvalues(statistics, df)

    def _critical_values(self, alpha: float, df: Array | float) -> Array:
        return critical_values(alpha, df)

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
        margins = self._critical_values(check_alpha(alpha), self._df) * self._errors
        lower, upper = np.clip(limits_in_range(self._values, margins, self._range), *self._ends)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._names.copy())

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

    def wald_test(
        self, hypothesis: Any, value: Any = None, *, adjust: bool | None = None
    ) -> TestResult:
        """Test linear restrictions on the estimates together, with this result's covariance.

        Parameters
        ----------
        hypothesis : str, list of str or array_like
            Text such as ``"x = 0, 2 * a - b = 1"`` or ``"a = b = c"``, with names as in `params`,
            or a matrix L with one column per estimate, for ``L @ params = value``.
        value : float or array_like, optional
            The right side for a matrix; by default zero.
        adjust : bool, optional
            For a survey or cluster-robust covariance on d degrees of freedom, refer k restrictions
            to the adjusted F on k and d - k + 1. It is the default wherever single tests use t.

        Returns
        -------
        TestResult
            Chi-squared, or F where the result's own tests use t.
        """
        adjust = None if adjust is None else check_flag("adjust", adjust)
        with computing():
            return restrictions.wald_test(
                list(map(str, self._names)), self._linear(), hypothesis, value, adjust
            )

    def transform(self, function: Callable[[pd.Series], Any]) -> "Coefficients":
        """Any smooth function of the estimates, with standard errors by the delta method.

        Parameters
        ----------
        function : callable
            From a Series like `params` to one number, or to a Series, dict or list of them.

        Returns
        -------
        Coefficients

        Examples
        --------
        >>> import numpy as np
        >>> import sparseglmm as sg
        >>> data = sg.datasets.load("clinics")
        >>> model = sg.fit("cured ~ treated", data, "binomial", trials="patients")
        >>> model.transform(lambda p: {"odds ratio": np.exp(p["treated"])}).params.round(2).item()
        1.5
        """
        with computing():
            names, values = self._evaluate(function, self._values)
            slopes = np.zeros((len(values), len(self._values)))
            steps = np.maximum(_STEP * self._errors, 1e-7 * np.abs(self._values))
            for j in np.flatnonzero(self._errors != 0):
                # An estimate with no standard error is only probed, to see if it plays a part.
                is_known = np.isfinite(steps[j])
                up, down = self._values.copy(), self._values.copy()
                up[j], down[j] = (up[j] + steps[j], up[j] - steps[j]) if is_known else (0.7, 0.3)
                change = self._evaluate(function, up)[1] - self._evaluate(function, down)[1]
                slopes[:, j] = change / (up[j] - down[j])
            return Transformed(self, names, values, slopes)

    def _evaluate(
        self, function: Callable[[pd.Series], Any], values: Array
    ) -> tuple[list[str], Array]:
        """The names and values that a user's function gives at some estimates."""
        if not callable(function):
            raise ModelError('transform takes a function, as in lambda p: p["a"] / p["b"].')
        try:
            output = function(self._series(values, "estimate"))
        except KeyError as error:
            known = ", ".join(map(str, self._names[:20]))
            raise ModelError(f"There is no estimate {error}. The names are: {known}.") from error
        try:
            if np.ndim(output) == 0 and not isinstance(output, Mapping):
                return ["transformed"], np.array([float(output)])
            named = pd.Series(output, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                "The function must return one number, or a Series, dict or list of numbers."
            ) from None
        return list(map(str, named.index)), named.to_numpy()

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
            self._is_empirical,
            self._cluster_df,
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

    def to_list(self) -> list[Any]:
        """This result as the columns of a table. ``maketables.ETable`` calls it.

        Without it, that library would take anything with `params` for a fit of statsmodels.
        """
        return [TableColumn(self, False, 0.05, self._statistics)]

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        return Summary(self._title, tables=[("Estimates", self._table(alpha))], notes=self._notes)


class Savable:
    """A result that `sparseglmm.save` can write."""

    def save(self, path: str | os.PathLike[str], *, groups: bool | None = None) -> None:
        """Write the fit to a file that holds no row of the data; `sparseglmm.load` reads it.

        Parameters
        ----------
        path : str or path
            The file is a zip of JSON and .npy arrays, which later releases can load too.
        groups : bool, optional
            Whether to save the labels and the random effects of the groups. By default they are
            saved, except for a factor most of whose groups are single rows.
        """
        import_module("sparseglmm").save(self, path, groups=groups)


check_methods(Savable)


class Transformed(Coefficients):
    """Functions of a result's estimates, given their derivatives in those."""

    def __init__(
        self, source: Coefficients, names: Sequence[str], values: Array, slopes: Array
    ) -> None:
        self._source, self._slopes = source, np.nan_to_num(slopes)
        is_known = np.isfinite(source._errors)
        covariance = delta_covariance(
            slopes[:, is_known], source._covariance[np.ix_(is_known, is_known)]
        )
        unknown = (slopes[:, ~is_known] != 0).any(axis=1) | ~np.isfinite(values)
        covariance[unknown] = covariance[:, unknown] = np.nan
        df = np.array([self._joint_df(row[None]) for row in np.eye(len(values))])
        super().__init__(names, values, covariance, df, "Transformed estimates")

    @property
    def _is_empirical(self) -> bool:
        return self._source._is_empirical

    @property
    def _cluster_df(self) -> float:
        return self._source._cluster_df

    def _joint_df(self, weights: Array) -> float:
        system = self._source._linear()
        rows = weights @ self._slopes @ system.matrix
        return system.df(rows) if rows.any() else float(np.min(self._source._df))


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
