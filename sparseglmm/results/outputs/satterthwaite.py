"""A linear mixed model whose tests use Satterthwaite's degrees of freedom."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.inference.linear import Linear
from sparseglmm.inference.satterthwaite import Satterthwaite
from sparseglmm.results.fit import FitResult
from sparseglmm.results.support import covariance_kind


class SatterthwaiteResult(FitResult):
    """The same fit, with t and F in place of z and chi-squared."""

    def __init__(self, fit: FitResult) -> None:
        is_linear = fit.family.is_quadratic and fit._settings.method.reml == "gaussian"
        if not (is_linear and fit._model.terms):
            raise ModelError(
                "Satterthwaite's degrees of freedom apply to a Gaussian model with the identity "
                "link and random terms, fitted by the default method. Without random terms its "
                "tests are already exact."
            )
        if (kind := covariance_kind(fit)) != "model":
            raise ModelError(
                "Satterthwaite's degrees of freedom go with model-based standard errors, and "
                f"this fit has {kind} ones."
            )
        note = "Tests and limits use Satterthwaite's degrees of freedom."
        estimate = replace(
            fit._estimate, notes=tuple({**dict.fromkeys(fit._estimate.notes), note: 0})
        )
        super().__init__(fit._model, fit._labels, fit._settings, estimate)
        self._satterthwaite = Satterthwaite(fit._model, fit._settings, estimate)
        self._df = self._df_of_each(fit._model.coefficient_map)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient."""
        return self._series(np.asarray(self._df), "df")

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table, as in any fit, with a further column ``df``."""
        return super().tidy(alpha, exponentiate=exponentiate).assign(df=self._df)

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).assign(df=self._df)

    def _linear(self) -> Linear:
        return super()._linear()._replace(df=self._satterthwaite.joint)

    def _df_of_each(self, slopes: Array) -> Array:
        return self._satterthwaite.each(slopes)
