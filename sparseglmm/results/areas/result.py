"""The result of `poststratify`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha
from sparseglmm._types import Array
from sparseglmm.inference.wald import limits_in_range
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.grid import show_value


def _keys(fit: Fitted, areas: pd.Index) -> pd.Index:
    """The labels of each estimate, category by category if the response has several."""
    categories = fit.labels.response.categories if fit.family.support.has_categories else None
    if not categories:
        return areas
    repeated = areas[np.tile(np.arange(len(areas)), len(categories))]
    levels = [repeated.get_level_values(level) for level in range(areas.nlevels)]
    return pd.MultiIndex.from_arrays(
        [*levels, pd.Index(categories, name="category").repeat(len(areas))]
    )


class Limits(NamedTuple):
    """What the limits are built from, where the error is far from symmetric."""

    medians: Array
    spreads: Array
    #: Whether a mean can be at the end of its range, as the share in a small finite area can.
    is_attainable: bool = False


class AreaEstimates(Coefficients):
    """The mean of each area, whose `bse` is the root mean squared error of its prediction."""

    def __init__(
        self,
        fit: Fitted,
        areas: pd.Index,
        values: Array,
        covariance: Array,
        notes: Sequence[str],
        df: Array | float = np.inf,
        limits: Limits | None = None,
    ) -> None:
        self._keys = _keys(fit, areas)
        labels = (key if isinstance(key, tuple) else (key,) for key in self._keys)
        names = [":".join(map(show_value, label)) for label in labels]
        super().__init__(names, values, covariance, df, "Small-area estimates")
        self._range, self._notes = fit.family.support.mean_range, notes
        self._limits = limits or Limits(values, self._errors)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for each area's own mean. They stay in its range."""
        centres, spreads, is_attainable = self._limits
        margins = self._critical_values(check_alpha(alpha), self._df) * spreads
        if is_attainable:
            lower, upper = np.clip([centres - margins, centres + margins], *self._range)
        else:
            lower, upper = limits_in_range(centres, margins, self._range)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._names.copy())

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each estimate, indexed by the population frame's own labels of its area.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            With ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``, ready to join to
            other data on the areas. A response with categories adds the index level ``category``.
        """
        table = self.tidy(alpha)[["estimate", "std_error", "conf_low", "conf_high"]]
        return table.set_axis(self._keys.copy())

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).iloc[:, [0, 1, 4, 5]]
