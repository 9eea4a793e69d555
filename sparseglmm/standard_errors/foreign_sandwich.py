"""Cluster-robust standard errors for a fit from statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._groups import group_totals
from sparseglmm._types import Array
from sparseglmm.design import Factor
from sparseglmm.design.factors import cross
from sparseglmm.errors import ModelError
from sparseglmm.inference import sandwich
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.results.corrected import Corrected
from sparseglmm.results.summary import Summary
from sparseglmm.standard_errors.foreign import ForeignFit
from sparseglmm.standard_errors.groups import factor_subsets, read_groups, sandwich_remarks


class RobustCoefficients(Corrected):
    """Another package's estimates with cluster-robust errors, as `robust_se` returns them."""

    def __init__(
        self, fit: ForeignFit, covariances: tuple[Array, Array], df: Any, remarks: tuple[Any, Any]
    ) -> None:
        transform = fit.source.whitening.transform
        self._model_covariance, covariance = (transform @ c @ transform.T for c in covariances)
        super().__init__(fit.names, fit.values, 0.5 * (covariance + covariance.T), df)
        self._facts, self._notes = remarks

    @property
    def _is_empirical(self) -> bool:
        return True

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t statistic."""
        return self._series(np.broadcast_to(self._df, len(self._values)).astype(float), "df")

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        tables = [("Coefficients", self._table(alpha))]
        return Summary("Cluster-robust standard errors", self._facts, tables, self._notes)


def foreign_sandwich(fit: ForeignFit, groups: Any, kind: str) -> RobustCoefficients:
    """See `robust_se`."""
    factors, source = read_groups(groups, fit.rows), fit.source
    if kind == "CR2" and len(factors) > 1:
        raise ModelError('kind="CR2" is for one grouping factor. Use kind="CR1".')
    X, is_used = source.whitening.apply(source.X), source.weights > 0
    X, weights, score = X[:, is_used], source.weights[is_used], source.score[is_used]
    factors = [_among(factor, is_used) for factor in factors]
    bread, subsets = positive_inverse((X * weights) @ X.T), factor_subsets(factors)
    crossed = [cross("groups", members) for members in subsets]
    totals = [group_totals(each.codes, len(each.labels), X * score) for each in crossed]
    facts, notes = sandwich_remarks(factors, kind, has_cr2=True)
    df: Any = min(len(factor.labels) for factor in factors) - 1.0
    if kind == "CR2":
        root, contrasts = sandwich.rotation(bread), source.whitening.transform
        columns = root.T @ X * np.sqrt(weights)
        sums = sandwich.sums_of_columns(columns, root, crossed[0].codes, totals[0], contrasts)
        covariance, df = sandwich.from_reduced_sums(sums, root)
    else:
        meat = sum(
            (-1) ** (len(subset) + 1)
            * sandwich.ScoreSums.of(scores).meat(small_sample=kind != "CR0")
            for subset, scores in zip(subsets, totals, strict=True)
        )
        covariance, is_cut = sandwich.without_negative_variances(bread @ meat @ bread, bread)
        notes += [
            "The multiway covariance had negative eigenvalues, which were set to zero."
        ] * is_cut
    return RobustCoefficients(fit, (bread, covariance), df, (facts, notes))


def _among(factor: Factor, is_used: Array) -> Factor:
    codes, present = pd.factorize(factor.codes[is_used], sort=True)
    if len(present) < 2:
        raise ModelError(f"Only one group of '{factor.name}' has any observations.")
    return Factor(factor.name, codes.astype(np.int32), factor.labels[present])
