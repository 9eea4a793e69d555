"""Fits whose covariance matrix does not come from their own likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.engine.estimate import CovarianceKind, Estimate
from sparseglmm.linalg.dense import inverse_root
from sparseglmm.results import parameters
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fit import FitResult

_TOO_FEW = (
    "The clusters cannot show the variance of every combination of coefficients: there are too few "
    "of them, or a term picks out single clusters. The errors of such a term are far too small."
)


def model_based(estimate: Estimate) -> Estimate:
    """The estimate as its method returned it."""
    return estimate.model_based or estimate


def with_covariance(
    estimate: Estimate,
    kind: CovarianceKind,
    covariance: Array,
    df: float,
    notes: Sequence[str] = (),
) -> Estimate:
    """The estimate with a "robust" or "survey" covariance in place of its own."""
    plain = model_based(estimate)
    return replace(
        plain,
        covariance=covariance,
        df=df,
        notes=(*plain.notes, *notes),
        covariance_kind=kind,
        model_based=plain,
    )


def rank_notes(fit: FitResult, covariance: Array) -> list[str]:
    """A caution if a sandwich or replicate covariance is singular in the coefficients."""
    plain, location = model_based(fit._estimate), fit._model.layout.location
    ours, theirs = covariance[location, location], plain.covariance[location, location]
    if not (np.isfinite(ours + theirs).all() and ours.any()):
        return []
    root = inverse_root(theirs)
    ratios = np.linalg.eigvalsh(root.T @ ours @ root)
    return [_TOO_FEW] * bool((ratios < 1e-9 * ratios[-1]).sum() > len(plain.unbounded))


class Corrected(Coefficients):
    """Estimates that have model-based standard errors to compare with."""

    _model_covariance: Array

    @property
    def model_bse(self) -> pd.Series:
        """The standard errors that the model itself implies."""
        return self._series(np.sqrt(np.diag(self._model_covariance)), "model_std_error")

    @property
    def design_effects(self) -> pd.Series:
        """The variance of each estimate over the variance that the model itself implies."""
        return ((self.bse / self.model_bse) ** 2).rename("design_effect")

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).assign(Deff=self.design_effects.to_numpy())


class CorrectedFit(Corrected, FitResult):
    """A fit with another covariance matrix, which all its tests and intervals use."""

    def __init__(
        self, fit: FitResult, estimate: Estimate, facts: Sequence[tuple[str, str]]
    ) -> None:
        FitResult.__init__(self, fit._model, fit._labels, fit._settings, estimate)
        plain = model_based(estimate)
        self._model_covariance = parameters.mapped(plain, fit._model.coefficient_map)[1]
        self._facts = list(facts)
        self._plain: FitResult = fit._plain if isinstance(fit, CorrectedFit) else fit

    def __getattr__(self, name: str) -> Any:
        """The outputs that only some kinds of fit have, such as a baseline hazard."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plain, name)

    def residuals(self, *kind: Any, **options: Any) -> pd.Series | pd.DataFrame:
        """The residuals of the uncorrected fit; see `FitResult.residuals`."""
        return self._plain.residuals(*kind, **options)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        return [*self._plain._likelihood_facts(), *self._facts]


class RobustFit(CorrectedFit):
    """A fit with cluster-robust standard errors, as `robust_se` returns it."""

    def __init__(
        self, fit: FitResult, estimate: Estimate, facts: Sequence[tuple[str, str]], df: Any
    ) -> None:
        super().__init__(fit, estimate, facts)
        self._df = df

    @property
    def _is_empirical(self) -> bool:
        return True

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t statistic."""
        return self._series(np.broadcast_to(self._df, len(self._values)).astype(float), "df")

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        return table.assign(df=self._df) if np.ndim(self._df) else table
