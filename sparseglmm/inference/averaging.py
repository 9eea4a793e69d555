"""The mean response averaged over normal random effects."""

import math
from itertools import product

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family, Predictors

#: The most points of a rule in several dimensions.
_MOST_POINTS = 2**13
#: Rows times points that are evaluated at once.
_BATCH = 2**16


class NormalAverage:
    """E mean(eta + e), where a row's e has an (M, M) covariance like those given here.

    The rule is chosen once, so that the average is smooth in the parameters.
    """

    def __init__(self, family: Family, covariances: Array) -> None:
        if family.link.name == "inverse":
            raise ModelError(
                "Under the inverse link the mean has no average over normal random effects, "
                'which can bring the predictor to zero. Use effects="zero".'
            )
        self._family = family
        #: Whether the mean is a multiple of the inverse link, so that closed forms hold.
        self._follows_link = not family.name.endswith("double_poisson")
        largest = math.sqrt(np.trace(covariances, axis1=1, axis2=2).max(initial=0.0))
        if family.n_predictors > 1:
            self._points, self._weights = _multivariate_rule(family.n_predictors, largest)
        elif family.link.is_unitless:
            self._points, self._weights = _trapezoid_rule(largest)
        else:  # the mean is a polynomial of degree 1 or 2
            self._points, self._weights = np.array([[-1.0], [1.0]]), np.full(2, 0.5)

    def __call__(self, eta: Array, covariances: Array, auxiliary: Predictors) -> Array:
        """The average for each row: (n,), or (n, K) for categories."""
        family, n_rows = self._family, len(covariances)
        if family.link.name == "log" and self._follows_link:
            return family.mean(eta + 0.5 * covariances[:, 0, 0], auxiliary)
        roots, centre = symmetric_roots(covariances), eta.reshape(-1, 1, n_rows)
        total, size = np.zeros(()), max(_BATCH // n_rows, 1)
        for start in range(0, len(self._weights), size):
            points, weights = (
                array[start : start + size] for array in (self._points, self._weights)
            )
            shifted = centre + np.einsum("nab,kb->akn", roots, points)
            tiled = [
                parameter if len(parameter) == 1 else np.tile(parameter, len(points))
                for parameter in auxiliary
            ]
            means = family.mean(shifted.ravel(), tiled)
            total = total + np.tensordot(
                weights, means.reshape(len(points), n_rows, *means.shape[1:]), 1
            )
        return total


def symmetric_roots(covariances: Array) -> Array:
    """The symmetric root of each of (n, M, M) matrices, which may be singular."""
    if covariances.shape[1] == 1:
        return np.sqrt(np.maximum(covariances, 0.0))
    if len(covariances) > 1 and (covariances == covariances[0]).all():
        return np.broadcast_to(symmetric_roots(covariances[:1]), covariances.shape)
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[:, None]) @ vectors.transpose(0, 2, 1)


def _trapezoid_rule(deviation: float) -> tuple[Array, Array]:
    """Even spacing, which unlike Gauss's rule stays accurate when the link is a sharp step."""
    spacing = 0.5 / max(deviation, 0.6)
    reach = math.ceil((6.0 + min(deviation, 3.0)) / spacing)
    points = spacing * np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * points**2)
    return points[:, None], weights / weights.sum()


def _multivariate_rule(dim: int, deviation: float) -> tuple[Array, Array]:
    """A product of Gauss-Hermite rules, or Sobol' points where that would be too large."""
    count = math.ceil(5 + 4 * deviation**2)
    if count**dim <= _MOST_POINTS:
        points, weights = special.roots_hermitenorm(count)
        grid = np.array(list(product(range(count), repeat=dim)))
        return points[grid], (weights / weights.sum())[grid].prod(axis=1)
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(dim, seed=0).random(_MOST_POINTS // 2))
    return np.vstack([half, -half]), np.full(_MOST_POINTS, 1 / _MOST_POINTS)
