"""The mean response averaged over normal random effects."""

import math
from itertools import product

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family, Predictors

#: The most points of a rule in several dimensions.
_MOST_POINTS = 2**13
#: The corners of a product rule hold most of its points, and less than this weight each.
_NEGLIGIBLE_WEIGHT = 1e-12
#: Rows times points that are evaluated at once.
_BATCH = 2**16
#: A cubic through knots this close in eta is exact to about 1e-12.
_KNOT_SPACING, _MOST_KNOTS = 2.0**-8, 2**14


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
        self._follows_link = family.mean_follows_link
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
        if not (varies := covariances.any(axis=(1, 2))).all():
            means = np.array(family.mean(eta, auxiliary))
            if varies.any():
                chosen = [values if len(values) == 1 else values[varies] for values in auxiliary]
                means[varies] = self(
                    eta.reshape(-1, n_rows)[:, varies].ravel(), covariances[varies], chosen
                )
            return means
        if family.n_predictors == 1 and family.link.is_unitless and n_rows > _MOST_KNOTS:
            is_alike = all(len(predictor) == 1 for predictor in auxiliary)
            if (
                is_alike
                and np.ptp(eta) < _MOST_KNOTS * _KNOT_SPACING / 2
                and not np.ptp(covariances)
            ):
                return self._interpolated(eta, covariances[:1], auxiliary)
        roots, centre = symmetric_roots(covariances), eta.reshape(-1, 1, n_rows)
        if family.n_predictors > 1 and (covariances == covariances[0]).all():
            return self._of_logits(eta, roots[0] @ self._points.T)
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

    def _of_logits(self, eta: Array, shifts: Array) -> Array:
        """Shifting logits multiplies the odds, so shared shifts need no exponentials."""
        at_rows, at_shifts = self._family.mean(eta), self._family.mean(shifts.ravel())
        averages = np.empty_like(at_rows)
        for rows in row_chunks(len(at_rows), max(_BATCH // len(at_shifts), 16)):
            shares = self._weights / (at_rows[rows] @ at_shifts.T)
            averages[rows] = at_rows[rows] * (shares @ at_shifts)
        return averages

    def _interpolated(self, eta: Array, covariance: Array, auxiliary: Predictors) -> Array:
        """Where rows differ only in eta, the average is one smooth curve, found at a few knots."""
        # The knots are multiples of the spacing, so that the curve does not move with the rows.
        first, last = (
            math.floor(eta.min() / _KNOT_SPACING) - 1,
            math.floor(eta.max() / _KNOT_SPACING) + 2,
        )
        knots = _KNOT_SPACING * np.arange(first, last + 1)
        table = self(knots, np.broadcast_to(covariance, (len(knots), 1, 1)), auxiliary)
        means = np.empty((len(eta), table[0].size))
        _cubic(table.reshape(len(knots), -1), first, eta, means)
        return np.clip(means, *self._family.support.mean_range).reshape(len(eta), *table.shape[1:])


@kernel
def _cubic(table: Array, first: int, eta: Array, out: Array) -> None:
    for i in range(len(eta)):
        place = eta[i] / _KNOT_SPACING
        k = math.floor(place)
        t, k = place - k, k - first
        for j in range(table.shape[1]):
            outer = (t + 1) * table[k + 2, j] - (t - 2) * table[k - 1, j]
            inner = (t - 1) * table[k, j] - t * table[k + 1, j]
            out[i, j] = t * (t - 1) * outer / 6 + (t + 1) * (t - 2) * inner / 2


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
        weights = (weights / weights.sum())[grid].prod(axis=1)
        matters = weights > _NEGLIGIBLE_WEIGHT
        return points[grid[matters]], weights[matters] / weights[matters].sum()
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(dim, seed=0).random(_MOST_POINTS // 2))
    return np.vstack([half, -half]), np.full(_MOST_POINTS, 1 / _MOST_POINTS)
