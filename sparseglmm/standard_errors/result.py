"""Standard errors adjusted for ignored random effects, and how they depend on the variance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from sparseglmm._checks import check_alpha
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.errors import ModelError, SparseGLMMWarning, warn
from sparseglmm.inference.delta import delta_variances
from sparseglmm.inference.wald import critical_values, two_sided_pvalues
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.results.coefficients import Coefficients, Savable
from sparseglmm.results.corrected import Corrected, CorrectedFit, model_based, with_covariance
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Summary, format_number, format_pvalue
from sparseglmm.standard_errors.totals import ClusterTotals, mixed_increase, sandwich_increase

_KINDS = {
    "mixed": "adjusted to approximate those of the mixed model",
    "sandwich": "model-based sandwich for these estimates",
}
_ESTIMATED = (
    "The variances are moment estimates from the cluster totals of this fit's residuals. For a "
    "categorical or survival response they are smaller than a mixed model's, as the coefficients "
    "are. Under a log link they are larger: exp(variance) - 1."
)
_LARGEST_RATIO = 1.1
_MULTIPLES = (0.0, 0.5, 1.0, 1.5, 2.0, 4.0)
#: A variance this many times a group's sampling variance acts as an infinite one.
_UNLIMITED = 1e7


@dataclass(frozen=True)
class Adjustment:
    """Cluster totals with the covariance of each factor's effects."""

    totals: ClusterTotals
    information: Array
    kind: str
    names: Sequence[str]
    covariances: Sequence[Array]
    is_estimated: bool
    groups: str
    #: Words for the clusters, if they are few.
    few: str | None

    @property
    def variances(self) -> list[float]:
        """Each factor's variance, averaged over logits."""
        return [float(np.diag(covariance).mean()) for covariance in self.covariances]

    def increase(self, total: float | None = None) -> Array:
        """What is added to the covariance, with the variances rescaled to this total."""
        covariances = self.covariances
        if total is not None:
            if not sum(self.variances):
                covariances = [np.eye(self.totals.dim)] * len(covariances)
            present = sum(np.diag(covariance).mean() for covariance in covariances)
            covariances = [covariance * (total / present) for covariance in covariances]
        if self.kind == "mixed":
            return mixed_increase(self.information, self.totals.absorbed(covariances))
        return sandwich_increase(self.information, self.totals.spread(covariances))

    def facts(self) -> list[tuple[str, str]]:
        """What a summary says of it."""
        values = [
            ", ".join(map(format_number, np.diag(covariance))) for covariance in self.covariances
        ]
        listed = "; ".join(f"{name} {value}" for name, value in zip(self.names, values))
        return [
            ("Standard errors", _KINDS[self.kind]),
            ("Clusters", self.groups),
            ("Variance", f"{listed} ({'estimated' if self.is_estimated else 'given'})"),
        ]

    def notes(self, names: Sequence[str], transform: Array) -> list[str]:
        """Sentences for the foot of a summary. It warns where the errors understate."""
        notes = [_ESTIMATED] * self.is_estimated
        if self.is_estimated and self.few:
            notes.append(
                f"With {self.few}, the variances are uncertain, and limits that take them as known "
                'tend to be too narrow. robust_se with kind="CR2" allows for that.'
            )
        if self.kind == "sandwich" or not len(names):
            return notes
        plain = positive_inverse(self.information)
        ours, theirs = (
            delta_variances(transform, plain + how.increase())
            for how in (self, replace(self, kind="sandwich"))
        )
        ratios = np.nan_to_num(np.sqrt(theirs / ours))
        if ratios.max() > _LARGEST_RATIO:
            notes.append(
                "These are the standard errors that the mixed model would have, but the estimates "
                "are still those of the plain fit, which vary more: the error of "
                f"{names[int(ratios.argmax())]} is {ratios.max() - 1:.0%} larger. To report these "
                'estimates, use kind="sandwich".'
            )
            warn(notes[-1], SparseGLMMWarning)
        return notes


class AdjustedCoefficients(Corrected, Savable):
    """Estimates whose standard errors allow for clustering, as `adjust_se` returns them."""

    _logits: Sequence[str] = ()

    def __init__(
        self, names: Sequence[str], values: Array, df: float, transform: Array, how: Adjustment
    ) -> None:
        self._adjustment, self._transform = how, transform
        self._model_covariance = transform @ positive_inverse(how.information) @ transform.T
        covariance = self._model_covariance + transform @ how.increase() @ transform.T
        Coefficients.__init__(self, names, values, 0.5 * (covariance + covariance.T), df)
        self._notes = how.notes(names, transform)

    @property
    def variance(self) -> dict[str, Any]:
        """The variance used for each factor; a covariance matrix of the logits if several."""
        logits = list(self._logits)
        return {
            name: pd.DataFrame(covariance.copy(), logits, logits)
            if len(covariance) > 1
            else float(covariance[0, 0])
            for name, covariance in zip(self._adjustment.names, self._adjustment.covariances)
        }

    def sensitivity(self, variances: Any = None, *, alpha: float = 0.05) -> "Sensitivity":
        """How the standard errors and p-values depend on the variance.

        Parameters
        ----------
        variances : array_like, optional
            By default 0, 0.5, 1, 1.5, 2 and 4 times the variance in use. With several factors
            these are totals, which the factors share in their present proportions.
        alpha : float
            The level at which an effect counts as significant.

        Returns
        -------
        Sensitivity
        """
        how, plain = self._adjustment, np.diag(self._model_covariance)
        limit = np.abs(self._values) / critical_values(check_alpha(alpha), self._df)

        @cache
        def errors(total: float) -> Array:
            added = np.einsum("ak,ak->a", self._transform @ how.increase(total), self._transform)
            return np.sqrt(plain + added)

        with computing():
            sums, maxima = how.totals.information_sizes()
            typical = sum(how.variances) or 1 / max(sums / how.totals.level_counts)
            largest = max(_UNLIMITED / max(maxima), typical)
            grid = typical * np.array(_MULTIPLES) if variances is None else _check_grid(variances)
            table = np.column_stack([errors(float(total)) for total in grid])
            critical = [
                _crossing(errors, j, bound, typical, largest) for j, bound in enumerate(limit)
            ]
        frame = pd.DataFrame(table, self._names.copy(), pd.Index(grid, name="variance"))
        return Sensitivity(self, frame, self._series(np.array(critical), "variance"), alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        how, tables = self._adjustment, [("Coefficients", self._table(alpha))]
        return Summary("Standard errors adjusted for clustering", how.facts(), tables, self._notes)


class AdjustedFit(CorrectedFit, AdjustedCoefficients):
    """One of our fits with adjusted standard errors."""

    def __init__(self, fit: FitResult, how: Adjustment) -> None:
        plain, size = model_based(fit._estimate), len(how.information)
        covariance = plain.covariance.copy()
        covariance[:size, :size] += how.increase()
        transform = fit._model.coefficient_map[:, :size]
        notes = how.notes(list(fit._names), transform)
        estimate = with_covariance(plain, "robust", covariance, plain.df, notes)
        super().__init__(fit, estimate, how.facts())
        self._adjustment, self._transform = how, transform
        self._logits = fit.family.predictor_names

    summary = FitResult.summary


def _check_grid(variances: Any) -> Array:
    try:
        grid = np.atleast_1d(np.array(variances, dtype=float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or not (len(grid) and np.isfinite(grid).all() and grid.min() >= 0):
        raise ModelError(f"variances must be numbers that are not negative, not {variances!r}.")
    return grid


def _crossing(
    errors: Callable[[float], Array], j: int, limit: float, start: float, largest: float
) -> float:
    """The variance at which standard error j, which only grows with it, reaches the limit."""
    if not math.isfinite(limit):
        return math.nan
    if errors(0.0)[j] >= limit:
        return 0.0
    low, high = 0.0, start
    while errors(high)[j] < limit:
        if high >= largest:
            return math.inf
        low, high = high, min(16 * high, largest)
    root = optimize.brentq(lambda v: errors(v)[j] ** 2 - limit**2, low, high, xtol=1e-8 * high)
    return float(root)


class Sensitivity:
    """Standard errors and tests over a range of variances: a row per term, a column per value."""

    def __init__(
        self, estimates: Coefficients, errors: pd.DataFrame, critical: pd.Series, alpha: float
    ) -> None:
        self._values, self._df = estimates._values, estimates._df
        self._errors, self._critical, self._alpha = errors, critical, alpha

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors."""
        return self._errors.copy()

    @property
    def tvalues(self) -> pd.DataFrame:
        """The estimates over their standard errors."""
        return self._errors.rdiv(self._values, axis=0)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald p-values."""
        values = two_sided_pvalues(self.tvalues.to_numpy(), self._df)
        return pd.DataFrame(values, self._errors.index.copy(), self._errors.columns.copy())

    @property
    def critical_variance(self) -> pd.Series:
        """Where each effect stops being significant: 0 if it never is, inf if it always is."""
        return self._critical.copy()

    def summary(self) -> Summary:
        """A report to print."""
        headings = list(map(format_number, self._errors.columns))
        shown = self.pvalues.map(format_pvalue)
        critical = self._critical.replace({0.0: "never significant", math.inf: "none"})
        tables = [
            ("Standard errors, by variance", self._errors.set_axis(headings, axis=1)),
            ("p-values, by variance", shown.set_axis(headings, axis=1)),
            (f"Where p rises above {self._alpha:g}", critical.to_frame("Variance")),
        ]
        return Summary("Sensitivity to the variance between clusters", tables=tables)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
