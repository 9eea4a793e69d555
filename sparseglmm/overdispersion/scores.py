"""Dean's (1992) score tests for overdispersion in a binomial or Poisson regression.

With r = y - E y, V = var y and s = 1 - 2 p (1 for counts), q = r^2 - s r - V has mean zero and is
uncorrelated with r. Each statistic is a weighted sum of q, so estimating the coefficients leaves
its limiting distribution alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError
from sparseglmm.families.binomial import trials_of
from sparseglmm.families.rows import RowFamily
from sparseglmm.inference.residuals import orthonormal_columns

#: What each family can be tested against; the first is the default.
ALTERNATIVES = {
    "binomial": ("beta_binomial", "constant", "normal"),
    "poisson": ("negative_binomial", "constant", "normal"),
}
#: A row with less variance has been fitted exactly by an infinite coefficient.
_SEPARATED = 1e-10


class Score(NamedTuple):
    """A standardised score and its one-sided p-value."""

    statistic: float
    pvalue: float


def score_test(model: Model, eta: Array, against: str, *, corrected: bool) -> Score:
    """The score test of no overdispersion.

    If `corrected`, the statistic allows for the leverages, and is referred to a gamma distribution
    with its variance and skewness. Otherwise it is referred to the normal.
    """
    family, obs = model.family, model.observations
    assert isinstance(family, RowFamily)
    is_count, mean = family.support.is_count, family.mean(eta)
    _, r, variance, _ = family.natural_derivatives(obs, family.natural(eta), ())
    per_trial = np.zeros(len(obs)) if is_count else 1 / np.maximum(trials_of(obs), 1.0)
    skew, pairs = (np.ones(len(obs)) if is_count else 1 - 2 * mean), 1 - per_trial
    q = r * (r - skew) - variance
    q_variance = 2 * pairs * variance**2
    q_third = q_variance * (2 * skew**2 + 4 * (1 - 2 * per_trial) * variance)

    linear = np.zeros(len(obs))
    if against == "normal":  # the second derivative of the likelihood in eta, over the likelihood
        first, second = (family.link.expand(family.scale, eta) or (eta, 1.0, 0.0, 0.0))[1:3]
        weight = first**2 + linear
        linear = weight * skew + second
    elif against == "constant":
        weight = np.where(pairs > 0, 1 / (pairs * variance), 0.0)
    else:
        weight = np.ones(len(obs)) if is_count else 1 / (variance * per_trial)
    is_live = variance > _SEPARATED
    weight = np.where(is_live, weight, 0.0)

    def total(values: Array) -> float:
        return float(obs.weighted(values).sum())

    # The part of the linear term that the coefficients take up has no variance.
    columns, deviation = orthonormal_columns(model, eta, ()), np.sqrt(variance)
    linear = linear * deviation
    linear = np.where(is_live, (linear - columns @ obs.weighted(linear) @ columns) / deviation, 0.0)
    score, of_linear = total(weight * q + linear * r), total(linear**2 * variance)
    of_squares = total(weight**2 * q_variance)

    hat, spread = np.einsum("kn,kn->n", columns, columns), weight * np.sqrt(q_variance)
    fitted = 2 * total(hat * spread**2) - np.sum((obs.weighted(columns * spread) @ columns.T) ** 2)
    if not of_squares - fitted > 1e-8 * of_squares:
        raise DataError("The model fits every row that could show overdispersion exactly.")
    null_variance = of_squares + of_linear
    if not corrected:
        statistic = score / np.sqrt(null_variance)
        return Score(statistic, special.ndtr(-statistic))
    statistic = (score + total(weight * hat * variance * pairs)) / np.sqrt(null_variance)
    third = weight**3 * q_third + linear**3 * variance * skew
    third += 3 * weight * linear * q_variance * (2 * weight * skew + linear)
    kept = 1 - fitted / null_variance
    skewness = total(third) / null_variance**1.5 / np.sqrt(kept)
    return Score(statistic, _skewed_tail(statistic / np.sqrt(kept), skewness))


def _skewed_tail(z: float, skewness: float) -> float:
    """The upper tail of a gamma distribution with mean 0, variance 1 and this skewness."""
    if skewness < 1e-4:
        return float(special.ndtr(-z))
    shape = 4 / skewness**2
    return float(special.gammaincc(shape, max(shape + z * np.sqrt(shape), 0.0)))
