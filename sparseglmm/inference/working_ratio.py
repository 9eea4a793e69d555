"""The law of a likelihood ratio whose model misstates the variance of the estimates.

It is that of a sum of chi-squared variables on one degree of freedom, each times one generalised
design effect (Rao and Scott).
"""

import math

import numpy as np
from scipy import optimize, special

from sparseglmm._types import Array
from sparseglmm.linalg.dense import inverse_root


def design_effects(rows: Array, working: Array, actual: Array) -> Array:
    """The eigenvalues of the actual covariance of `rows @ x` relative to the working one."""
    used = rows.any(axis=0)
    rows, block = rows[:, used], np.ix_(used, used)
    root = inverse_root(rows @ working[block] @ rows.T)
    values = np.linalg.eigvalsh(root.T @ rows @ actual[block] @ rows.T @ root)
    return np.maximum(values[::-1], 0.0)


def weighted_f_tail(statistic: float, weights: Array, df: float) -> float:
    """P(sum of weights * chi2(1) > statistic * chi2(df) / df), by the saddlepoint."""
    weights = weights[weights > 1e-12 * weights.max()]
    if not len(weights) or math.isnan(statistic):
        return math.nan
    if statistic <= 0:
        return 1.0
    if np.ptp(weights) <= 1e-9 * weights[0]:
        return float(special.fdtrc(len(weights), min(df, 1e12), statistic / weights.sum()))
    # The slopes at the mean are 0 / 0, so step to either side of it.
    if abs(statistic / weights.sum() - 1) < 1e-3:
        sides = weights.sum() * np.array([0.998, 1.002])
        return float(np.interp(statistic, sides, [weighted_f_tail(s, weights, df) for s in sides]))
    df = min(df, 1e7)
    scales = np.append(weights, -statistic / df) / weights.max()
    counts = np.append(np.ones(len(weights)), df)
    ends = (1 - 1e-14) / (2 * scales[-1]), (1 - 1e-14) / 2
    at = optimize.brentq(lambda t: counts @ (scales / (1 - 2 * t * scales)), *ends, xtol=1e-15)
    w = math.copysign(math.sqrt(counts @ np.log1p(-2 * at * scales)), at)
    v = at * math.sqrt(2 * counts @ (scales / (1 - 2 * at * scales)) ** 2)
    return float(special.ndtr(-w - math.log(v / w) / w))
