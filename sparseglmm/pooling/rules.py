"""The arithmetic of Rubin's rules, and the degrees of freedom that go with them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.inference import linear


class Combined(NamedTuple):
    """The mean of m estimates, with the mean of their covariances and their own scatter."""

    values: Array
    within: Array
    #: The covariance between the estimates, times 1 + 1 / m.
    between: Array
    n_sets: int

    @property
    def total(self) -> Array:
        """The covariance of `values`."""
        return self.within + self.between

    @property
    def missing_share(self) -> Array:
        """The share of each variance that lies between the estimates."""
        total = np.diag(self.total)
        return np.diag(self.between) / np.where(total == 0, 1.0, total)

    def df(self, complete: Array | float) -> Array:
        """Barnard and Rubin's degrees of freedom, from those that complete data would have."""
        share = self.missing_share
        observed = (1 - share) * complete * (1 - 2 / (np.asarray(complete) + 3))
        found = 1 / (share**2 / (self.n_sets - 1) + 1 / observed)
        # Estimates that all agree have lost nothing, although the formula would lower their df.
        return np.where(share > 1e-12, found, complete)


def combine(values: Sequence[Array], covariances: Sequence[Array]) -> Combined:
    """Apply Rubin's rules."""
    count, mean = len(values), np.mean(values, axis=0)
    deviations = np.asarray(values) - mean
    between = deviations.T @ deviations * ((1 + 1 / count) / (count - 1))
    return Combined(mean, np.mean(covariances, axis=0), between, count)


def joint_test(
    combined: Combined, values: Array, complete: float, *, is_empirical: bool
) -> linear.Wald:
    """The test D1 of Li, Raghunathan and Rubin (1991) that the estimates have these values.

    A few estimates cannot show a whole covariance between them, so it is taken as proportional to
    that within. An empirical covariance gets Hotelling's adjustment, as for complete data.
    """
    size = len(values)
    system = linear.Linear(
        np.eye(size), combined.values, combined.within, np.zeros((0, size)), lambda _: complete
    )
    within = linear.wald_test(system._replace(is_empirical=is_empirical), system.matrix, values)
    chi_squared = within.statistic * (size if np.isfinite(within.df_denominator) else 1)
    increase = float(np.trace(np.linalg.solve(combined.within, combined.between))) / size
    if size == 1:
        denominator = float(combined.df(complete)[0])
    else:
        denominator = _joint_df(increase, size * (combined.n_sets - 1), size, within.df_denominator)
    return linear.referred(chi_squared / (1 + increase), size, denominator)


def _joint_df(increase: float, between_df: int, size: int, complete: float) -> float:
    """Their large-sample value, combined with that of complete data as in `Combined.df`."""
    if increase < 1e-12:
        return complete
    if between_df > 4:
        large = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2
    else:
        large = 0.5 * between_df * (1 + 1 / size) * (1 + 1 / increase) ** 2
    observed = complete * (1 - 2 / (complete + 3)) / (1 + increase)
    return 1 / (1 / large + 1 / observed)
