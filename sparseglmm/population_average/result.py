"""The result of `sg.gee`."""

import math
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import SparseGLMMWarning, warn
from sparseglmm.population_average.equations import GeeEstimate
from sparseglmm.population_average.sampled import Sampled
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels
from sparseglmm.results.summary import Summary

_ERRORS = {
    "robust": "robust (sandwich)",
    "kauermann_carroll": "robust, with Kauermann and Carroll's correction",
    "mancl_derouen": "robust, with Mancl and DeRouen's correction",
    "model": "model-based; valid only if the working correlation is right",
}
#: With fewer clusters than this the plain sandwich is noticeably too small.
FEW_CLUSTERS = 50


class Clustering(NamedTuple):
    """The clusters of a GEE fit and what was estimated about them."""

    group: str
    n_groups: int
    sizes: tuple[int, int]  #: of the smallest and the largest
    structure: str
    correlation: float | pd.DataFrame
    few: str | None  #: words for the clusters, if they are too few for the plain sandwich


class GeeResult(FitResult):
    """A population-averaged fit. Tests, limits and predictions use its own standard errors."""

    _estimate: GeeEstimate

    def __init__(
        self,
        model: Model,
        labels: Labels,
        settings: Settings,
        estimate: Estimate,
        clustering: Clustering,
        sampled: Sampled | None = None,
    ) -> None:
        super().__init__(model, labels, settings, estimate)
        self._clustering, self._sampled = clustering, sampled
        self._sampling = None if sampled is None else sampled.sampling

    @property
    def _is_empirical(self) -> bool:
        return bool(self._settings.options["se"] != "model")

    @property
    def _cluster_df(self) -> float:
        return self.n_groups - 1.0 if self._is_empirical else math.inf

    @property
    def n_groups(self) -> int:
        """The number of clusters."""
        return self._clustering.n_groups

    @property
    def correlation(self) -> float | pd.DataFrame:
        """The working correlation: a matrix by time if unstructured, and otherwise one number.

        For ar1 it is that of rows one unit of time apart.
        """
        value = self._clustering.correlation
        return value.copy() if isinstance(value, pd.DataFrame) else value

    @property
    def llf(self) -> float:
        """NaN, with a warning, as are `aic` and `bic`: compare fits by `qic`."""
        warn(
            "A GEE fit has no likelihood, and so no AIC or BIC. Compare formulas by qic or qicu, "
            "and working correlations by cic.",
            SparseGLMMWarning,
        )
        return math.nan

    @property
    def cic(self) -> float:
        """The correlation information criterion, for choosing among working correlations.

        It is the trace of the information under independence times the sandwich covariance.
        """
        return self._estimate.cic

    @property
    def qic(self) -> float:
        """Pan's QIC: -2 times the log-likelihood under independence, plus 2 `cic`."""
        return -2 * self._estimate.independence_loglik + 2 * self.cic

    @property
    def qicu(self) -> float:
        """QIC with the number of coefficients and thresholds in place of `cic`."""
        return self.qic + 2 * (self._model.layout.location.stop - self.cic)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        report = super().summary(alpha)
        tables, notes = list(report.tables), list(report.notes)
        if isinstance(correlation := self.correlation, pd.DataFrame):
            tables.append(("Working correlation", correlation))
        is_plain = self._settings.options["se"] == "robust" and self._sampled is None
        if is_plain and (few := self._clustering.few):
            notes.append(
                f"With only {few} these standard errors tend to be too small; "
                'se="mancl_derouen" corrects them.'
            )
        return replace(report, title="Population-averaged model", tables=tables, notes=notes)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        group, n_groups, (smallest, largest), structure, correlation, _ = self._clustering
        sizes = f"{smallest:,}" + (f" to {largest:,}" if largest > smallest else "")
        if structure in ("exchangeable", "ar1"):
            structure += f", {correlation:.4f}" + " per unit of time" * (structure == "ar1")
        df = self._estimate.df
        reference = f"; t with {df:,.0f} degrees of freedom" if df < float("inf") else ""
        errors = _ERRORS[self._settings.options["se"]]
        if self._sampled is not None:
            errors = f"design-based ({self._sampled.description})"
        return [
            ("Groups", f"{group} ({n_groups:,} clusters of {sizes} rows)"),
            ("Correlation", structure),
            ("Std. errors", errors + reference),
            ("QIC", f"{self.qic:,.2f}   QICu: {self.qicu:,.2f}   CIC: {self.cic:,.3f}"),
        ]
