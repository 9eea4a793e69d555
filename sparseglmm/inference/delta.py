"""The delta method for any smooth function of the parameter vector."""

from collections.abc import Callable

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.layout import Layout

#: The step of a central difference, in standard errors.
_STEP = 1e-3


def jacobian(
    function: Callable[[Array], Array],
    x: Array,
    estimate: Estimate,
    layout: Layout,
    along: slice = slice(None),
) -> Array:
    """The derivatives of a function in x, or in a slice of it, on a new last axis."""
    errors = np.sqrt(np.diag(estimate.covariance))
    errors = np.where(np.isfinite(errors) & (errors > 0), errors, 1e-3)
    errors[layout.alpha] = np.minimum(errors[layout.alpha], 1.0)  # huge at the end of a range
    steps = np.maximum(_STEP * errors, 1e-9 * np.abs(x))
    columns = []
    for shift, step in zip(np.diag(steps)[along], steps[along]):
        columns.append((function(x + shift) - function(x - shift)) / (2 * step))
        advance("standard errors")
    return np.stack(columns, axis=-1)


def _used(slopes: Array, covariance: Array) -> tuple[Array, Array]:
    """Without the parameters that play no part, whose covariance may be missing."""
    used = (np.nan_to_num(slopes) != 0).any(axis=tuple(range(slopes.ndim - 1)))
    return slopes[..., used], covariance[np.ix_(used, used)]


def delta_variances(slopes: Array, covariance: Array) -> Array:
    """The variance of each value whose derivatives are `slopes`."""
    slopes, covariance = _used(slopes, covariance)
    return np.maximum(((slopes @ covariance) * slopes).sum(axis=-1), 0.0)


def delta_covariance(slopes: Array, covariance: Array) -> Array:
    """The covariance matrix of a vector whose derivatives are the rows of `slopes`."""
    slopes, covariance = _used(slopes, covariance)
    product = slopes @ covariance @ slopes.T
    return 0.5 * (product + product.T)


def is_unbounded(slopes: Array, unbounded: Array) -> Array:
    """Which values move along a direction in which the likelihood has no maximum."""
    if not len(unbounded):
        return np.zeros(slopes.shape[:-1], dtype=bool)
    return np.linalg.norm(slopes @ unbounded.T, axis=-1) > 1e-5 * np.linalg.norm(slopes, axis=-1)
