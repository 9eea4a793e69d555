"""Working correlations of estimating equations: how each is estimated, and how it is removed.

Every estimate is the least-squares fit of the structure to the products of a cluster's
standardised residuals, over all its pairs of rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array


class Clusters(NamedTuple):
    """Adjacent rows that make up whole clusters, each in order of time."""

    #: The first row of each cluster, then the number of rows.
    starts: Array
    #: For each row, its position in the structure's `lags` or times.
    codes: Array
    #: The root of each row's sampling weight; None if there are none.
    roots: Array | None = None

    def pair_factors(self) -> Array:
        """The weight of a pair of rows is the product of theirs."""
        return np.ones(len(self.codes)) if self.roots is None else self.roots


class Precision(NamedTuple):
    """inv(R) = diag(diagonal) + F diag(weights) F', where row i of F has `factors` at `codes`."""

    diagonal: float
    #: (s, n) each.
    codes: Array
    factors: Array
    weights: Array

    def times(self, vector: Array) -> Array:
        """inv(R) vector."""
        totals = np.bincount(self.codes.ravel(), (self.factors * vector).ravel(), len(self.weights))
        pulled = self.factors * (self.weights * totals)[self.codes]
        return self.diagonal * vector + pulled.sum(axis=0)


class WorkingCorrelation(ABC):
    """A cluster's correlation matrix R. Parameters of zero give the identity."""

    @abstractmethod
    def estimate(self, parts: Sequence[Clusters], residuals: Sequence[Array]) -> Array:
        """The parameters, from each part's residuals of mean square 1."""

    @abstractmethod
    def decorrelate(self, parameters: Array, clusters: Clusters, values: Array) -> float:
        """Multiply each row of `values` by a root of inv(R), in place.

        Returns the least variance left to a response given the others before it, which is
        positive if every R is a correlation matrix.
        """

    def precision(self, parameters: Array, clusters: Clusters) -> Precision | None:
        """inv(R) in sparse form, if the structure has one."""
        return None


class Independence(WorkingCorrelation):
    """R is the identity."""

    def estimate(self, parts: Sequence[Clusters], residuals: Sequence[Array]) -> Array:
        return np.zeros(0)

    def decorrelate(self, parameters: Array, clusters: Clusters, values: Array) -> float:
        return 1.0

    def precision(self, parameters: Array, clusters: Clusters) -> Precision:
        nothing = np.zeros((0, len(clusters.codes)))
        return Precision(1.0, nothing.astype(np.intp), nothing, np.zeros(0))


class Exchangeable(WorkingCorrelation):
    """One correlation for every pair of rows."""

    def estimate(self, parts: Sequence[Clusters], residuals: Sequence[Array]) -> Array:
        products = pairs = 0.0
        for clusters, z in zip(parts, residuals):
            roots = clusters.pair_factors()
            totals, sizes = (np.add.reduceat(values, clusters.starts[:-1]) for values in (z, roots))
            products += totals @ totals - z @ z
            pairs += sizes @ sizes - roots @ roots
        return np.array([products / pairs])

    def decorrelate(self, parameters: Array, clusters: Clusters, values: Array) -> float:
        rho, largest = float(parameters[0]), np.diff(clusters.starts).max()
        _remove_exchangeable(rho, clusters.starts, values)
        return float(min(1 - rho, 1 + (largest - 1) * rho))

    def precision(self, parameters: Array, clusters: Clusters) -> Precision:
        rho, sizes = float(parameters[0]), np.diff(clusters.starts)
        codes = np.repeat(np.arange(len(sizes)), sizes)[None]
        weights = -rho / ((1 - rho) * (1 + (sizes - 1) * rho))
        return Precision(1 / (1 - rho), codes, np.ones(codes.shape), weights)


class Autoregressive(WorkingCorrelation):
    """rho ** lag. The parameter is the correlation at the `typical` lag, with the sign of rho.

    `lags` are the distinct times since the row before; that of a cluster's first row is infinite.
    """

    def __init__(self, lags: Array, typical: float) -> None:
        self.lags, self.typical = lags, typical
        finite = np.where(np.isfinite(lags), lags, 0.0)
        self._odd = finite % 2 == 1
        self._may_be_negative = bool(self._odd.any() and (finite % 1 == 0).all())

    def per_unit_time(self, parameters: Array) -> float:
        """rho."""
        return float(np.sign(parameters[0]) * abs(parameters[0]) ** (1 / self.typical))

    def _at_lags(self, value: float) -> Array:
        sizes = min(abs(value), 1 - 1e-15) ** (self.lags / self.typical)
        return np.where(self._odd & (value < 0), -sizes, sizes)

    def estimate(self, parts: Sequence[Clusters], residuals: Sequence[Array]) -> Array:
        jobs = [(part.codes, part.pair_factors(), z) for part, z in zip(parts, residuals)]

        def misfit(value: float) -> float:
            links = self._at_lags(value)
            return sum(parallel_map(lambda job: _serial_misfit(links, *job), jobs))

        ranges = [(0.0, 1.0), (-1.0, 0.0)] if self._may_be_negative else [(0.0, 1.0)]
        options = {"xatol": 1e-9}
        best = [minimize_scalar(misfit, bounds=interval, options=options) for interval in ranges]
        return np.array([min(best, key=lambda found: found.fun).x])

    def decorrelate(self, parameters: Array, clusters: Clusters, values: Array) -> float:
        links = self._at_lags(float(parameters[0]))
        _remove_serial(links, 1 / np.sqrt(1 - links**2), clusters.codes, values)
        return float(1 - parameters[0] ** 2)

    def precision(self, parameters: Array, clusters: Clusters) -> Precision:
        # Each row enters its own innovation and the next; a cluster's first row has no link.
        links, rows = self._at_lags(float(parameters[0]))[clusters.codes], len(clusters.codes)
        codes = np.array([np.arange(rows), np.roll(np.arange(rows), -1)])
        return Precision(
            0.0, codes, np.array([np.ones(rows), -links[codes[1]]]), 1 / (1 - links**2)
        )


class Unstructured(WorkingCorrelation):
    """A correlation for each pair of times; NaN for a pair that no cluster has."""

    def __init__(self, n_times: int) -> None:
        self.n_times = n_times

    def estimate(self, parts: Sequence[Clusters], residuals: Sequence[Array]) -> Array:
        products, pairs = np.zeros((2, self.n_times, self.n_times))
        for clusters, z in zip(parts, residuals):
            _add_pairs(clusters.starts, clusters.codes, clusters.pair_factors(), z, products, pairs)
        means = (products + products.T) / (pairs + pairs.T)
        np.fill_diagonal(means, 0.0)
        return means

    def decorrelate(self, parameters: Array, clusters: Clusters, values: Array) -> float:
        work = np.zeros_like(parameters)
        return float(_remove_general(parameters, clusters.starts, clusters.codes, values, work))


@kernel
def _remove_exchangeable(rho: float, starts: Array, values: Array) -> None:
    scale = 1.0 / np.sqrt(1.0 - rho)
    for g in range(len(starts) - 1):
        size = starts[g + 1] - starts[g]
        share = (scale - 1.0 / np.sqrt(1.0 + (size - 1) * rho)) / size
        for k in range(values.shape[0]):
            total = 0.0
            for i in range(starts[g], starts[g + 1]):
                total += values[k, i]
            for i in range(starts[g], starts[g + 1]):
                values[k, i] = scale * values[k, i] - share * total


@kernel
def _serial_misfit(links: Array, codes: Array, roots: Array, z: Array) -> float:
    """The sum over pairs of r^2 - 2 r z_j z_k, by recursions over the earlier rows."""
    misfit = carried = squares = 0.0
    for i in range(len(z)):
        link = links[codes[i]]
        carried *= link
        squares *= link * link
        misfit += squares * roots[i] - 2.0 * carried * z[i]
        carried += z[i]
        squares += roots[i]
    return misfit


@kernel
def _remove_serial(links: Array, scales: Array, codes: Array, values: Array) -> None:
    for k in range(values.shape[0]):
        for i in range(len(codes) - 1, 0, -1):
            values[k, i] = (values[k, i] - links[codes[i]] * values[k, i - 1]) * scales[codes[i]]


@kernel
def _add_pairs(
    starts: Array, codes: Array, roots: Array, z: Array, products: Array, pairs: Array
) -> None:
    for g in range(len(starts) - 1):
        for i in range(starts[g], starts[g + 1]):
            for j in range(starts[g], i):
                products[codes[i], codes[j]] += z[i] * z[j]
                pairs[codes[i], codes[j]] += roots[i] * roots[j]


@kernel
def _remove_general(R: Array, starts: Array, codes: Array, values: Array, L: Array) -> float:
    least = 1.0
    for g in range(len(starts) - 1):
        first = starts[g]
        # Rows of the Cholesky factor are reused while the times are those of the cluster before.
        known = 0 if g == 0 else first - starts[g - 1]
        for a in range(starts[g + 1] - first):
            if a >= known or codes[first + a] != codes[starts[g - 1] + a]:
                known, pivot = 0, 1.0
                for b in range(a):
                    entry = R[codes[first + a], codes[first + b]]
                    for c in range(b):
                        entry -= L[a, c] * L[b, c]
                    L[a, b] = entry / L[b, b]
                    pivot -= L[a, b] * L[a, b]
                if pivot <= 0.0:
                    return pivot
                least, L[a, a] = min(least, pivot), np.sqrt(pivot)
            for k in range(values.shape[0]):
                entry = values[k, first + a]
                for b in range(a):
                    entry -= L[a, b] * values[k, first + b]
                values[k, first + a] = entry / L[a, a]
    return least
