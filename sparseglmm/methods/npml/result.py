"""The result of a fit with a discrete mixing distribution."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.results import effects
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Summary


class MixingDistribution(NamedTuple):
    """The fitted distribution, on the user's scale."""

    masses: Array
    mass_errors: Array
    #: (K, dim), measured from their mean; infinite for a point that has run off.
    points: Array
    point_errors: Array
    #: (levels, K)
    memberships: Array


@dataclass(frozen=True, kw_only=True)
class NpmlEstimate(Estimate):
    """With the distribution of the effects."""

    mixing: MixingDistribution


class NpmlResult(FitResult):
    """A fit by ``method="npml"``.

    The coefficients include the mean of the mass points, `cov_re` is their covariance, and
    `random_effects` are posterior means. Points are numbered from 1, in rising order.
    """

    _estimate: NpmlEstimate

    @property
    def masses(self) -> pd.Series:
        """The probability of each mass point."""
        return pd.Series(self._mixing.masses, self._numbers, name="mass", copy=True)

    @property
    def masses_se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._mixing.mass_errors, self._numbers, name="std_error", copy=True)

    @property
    def mass_points(self) -> pd.DataFrame:
        """The mass points as deviations from their mean, with a column for each effect."""
        return self._by_effect(self._mixing.points)

    @property
    def mass_points_se(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_effect(self._mixing.point_errors)

    @property
    def memberships(self) -> pd.DataFrame:
        """The posterior probability that each level of the factor has each mass point."""
        levels = self._labels.terms[0].levels.copy()
        return pd.DataFrame(self._mixing.memberships, levels, self._numbers, copy=True)

    @property
    def n_parameters(self) -> int:
        """The number of estimated parameters, points and masses included."""
        count, dim = self._mixing.points.shape
        return int(self._model.layout.fixed.stop + (count - 1) * (dim + 1))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        plain, points, errors = super().summary(alpha), self.mass_points, self.mass_points_se
        columns = [self.masses.rename("Mass"), self.masses_se.rename("Std. error")]
        for name in points:
            columns += [points[name], errors[name].rename("Std. error")]
        table = pd.concat(columns, axis=1).rename_axis(None)
        heading = f"Mass points of {self._labels.terms[0].group}, about their mean"
        notes = [*plain.notes, *filter(None, [self._infinite_note])]
        return replace(plain, tables=[(heading, table), *plain.tables], notes=notes)

    @property
    def _mixing(self) -> MixingDistribution:
        return self._estimate.mixing

    @property
    def _numbers(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._mixing.masses) + 1, name="point")

    def _by_effect(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(
            values, self._numbers, effects.effect_names(self._fitted, [0]), copy=True
        )

    @property
    def _infinite_note(self) -> str | None:
        mass = self._mixing.masses[np.isinf(self._mixing.points[:, 0])].sum()
        if not mass:
            return None
        return (
            f"A mass of {mass:.3g} lies at infinity, because some levels of "
            f"{self._labels.terms[0].group} can be fitted perfectly, as when their responses are "
            "all zero or all alike. The mean among the coefficients, the variance and the random "
            "effects are those of the finite mass points."
        )

    @property
    def _separation_note(self) -> str | None:
        return " ".join(filter(None, [super()._separation_note, self._infinite_note])) or None
