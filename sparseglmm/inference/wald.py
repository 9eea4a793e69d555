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
