"""Normal and t reference distributions; infinite degrees of freedom mean the normal."""

import numpy as np
from scipy import special

from sparseglmm._types import Array


def two_sided_pvalues(statistics: Array, df: Array | float) -> Array:
    """P(|T| > |statistic|)."""
    size = -np.abs(statistics)
    return 2 * np.where(np.isinf(df), special.ndtr(size), special.stdtr(df, size))


def critical_values(alpha: float, df: Array | float) -> Array:
    """The multiple of a standard error that gives 1 - alpha two-sided limits."""
    return -np.where(np.isinf(df), special.ndtri(alpha / 2), special.stdtrit(df, alpha / 2))


def limits_in_range(
    values: Array, margins: Array, bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """Limits that are symmetric on the logit or log scale, as the bounds are (0, 1) or (a, inf).

    `margins` are those of symmetric limits. An estimate beyond a bound keeps them.
    """
    low, high = values - margins, values + margins
    inside = (values > bounds[0]) & (values < bounds[1])
    if np.isinf(bounds[0]):
        return low, high
    with np.errstate(all="ignore"):
        if np.isinf(bounds[1]):
            excess = values - bounds[0]
            ends = [bounds[0] + excess * np.exp(sign * margins / excess) for sign in (-1, 1)]
        else:
            logits, spread = special.logit(values), margins / (values * (1 - values))
            ends = [special.expit(logits + sign * spread) for sign in (-1, 1)]
    is_edge = (values == bounds[0]) | (values == bounds[1])
    low, high = (np.where(is_edge, np.clip(end, *bounds), end) for end in (low, high))
    return np.where(inside, ends[0], low), np.where(inside, ends[1], high)
