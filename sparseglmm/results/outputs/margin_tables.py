"""The results of `marginal_effects` and `marginal_means`."""

from collections.abc import Sequence
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataWarning, ModelError, warn
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.results.coefficients import Coefficients, listed
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.averages import Sums
from sparseglmm.results.outputs.estimable import WHY_INESTIMABLE, is_inestimable


class Margins(Coefficients):
    """Averages of a fit's predictions, with the delta method's covariance."""

    def __init__(
        self, fit: Fitted, names: Sequence[str], sums: Sums, title: str, note: str
    ) -> None:
        self._fit, self._sums, self._note = fit, sums, note
        values, covariance = sums.values.copy(), sums.covariance(fit)
        is_open = is_inestimable(fit, sums.by_coefficient)
        unknown = is_unbounded(sums.slopes, fit.estimate.unbounded) | is_open
        values[is_open] = covariance[unknown] = covariance[:, unknown] = np.nan
        self._notes = [note]
        if is_open.any():
            shown = listing(list(compress(names, is_open)))
            self._notes.append(f"The data cannot estimate {shown}: {WHY_INESTIMABLE}")
            warn(self._notes[-1], DataWarning)
        super().__init__(names, values, covariance, fit.df_of_each(sums.slopes), title)

    @property
    def _is_empirical(self) -> bool:
        return self._fit.linear().is_empirical

    @property
    def _cluster_df(self) -> float:
        return self._fit.linear().cluster_df

    def _joint_df(self, weights: Array) -> float:
        return self._fit.linear().df(weights @ self._sums.slopes)


class MarginalMeans(Margins):
    """Marginal means, as `FitResult.marginal_means` returns them."""

    def __init__(self, cells: pd.DataFrame, bounds: tuple[float, float], *arguments: Any) -> None:
        super().__init__(*arguments)
        #: The label of each mean under each variable, and under None its category.
        self._cells = cells
        self._range = bounds

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).iloc[:, [0, 1, 4, 5]]

    def pairwise(
        self, *, within: str | Sequence[str] | None = None, adjust: str = "tukey"
    ) -> "Contrasts":
        """The difference of every pair of means; for categories, within each category.

        Parameters
        ----------
        within : str or list of str, optional
            Compare only means that share these variables of `by`.
        adjust : {"tukey", "bonferroni", "none"}
            For the p-values and limits of each set of means that are compared.
        """
        check_choice("adjust", adjust, ("tukey", "bonferroni", "none"))
        within = [] if within is None else listed(within)
        if unknown := [name for name in within if name not in list(self._cells)[1:]]:
            raise ModelError(f"within names {unknown[0]!r}, which the means are not split by.")
        keys = self._cells[[self._cells.columns[0], *within]].itertuples(index=False, name=None)
        sets: dict[Any, list[int]] = {}
        for position, key in enumerate(keys):
            sets.setdefault(key, []).append(position)
        pairs = [pair for members in sets.values() for pair in combinations(members, 2)]
        if not pairs:
            raise ModelError("There are no two means to compare.")
        a, b = np.transpose(pairs)
        names = [f"{self._names[i]} - {self._names[j]}" for i, j in pairs]
        size = len(self._names) // len(sets)
        note = f"{self._note} Adjustment for {size * (size - 1) // 2} comparisons: {adjust}."
        with computing():
            return Contrasts(
                adjust,
                size,
                self._fit,
                names,
                self._sums.differences(a, b),
                "Pairwise contrasts",
                note,
            )


class Contrasts(Margins):
    """Differences within sets of `n_means` means, with adjusted p-values and limits."""

    def __init__(self, adjust: str, n_means: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_tukey, self._n_means = adjust == "tukey" and n_means > 2, n_means
        self._n_tests = n_means * (n_means - 1) // 2 if adjust == "bonferroni" else 1

    def _pvalues(self, statistics: Array, df: Array | float) -> Array:
        if not self._is_tukey:
            return np.minimum(super()._pvalues(statistics, df) * self._n_tests, 1.0)
        from scipy.stats import studentized_range

        return studentized_range.sf(np.sqrt(2) * np.abs(statistics), self._n_means, df)

    def _critical_values(self, alpha: float, df: Array | float) -> Array:
        if not self._is_tukey:
            return super()._critical_values(alpha / self._n_tests, df)
        from scipy.stats import studentized_range

        counts, which = np.unique(df, return_inverse=True)
        return studentized_range.isf(alpha, self._n_means, counts)[which] / np.sqrt(2)
