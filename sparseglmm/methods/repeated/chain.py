"""Errors that depend on the past only through the last visit, at a cost linear in the visits."""

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import Correlation


class Chain(Correlation):
    """`links` holds each row's correlation with the one before, and `slopes` its derivative.

    Both are zero at a subject's first row. The inverse of C is tridiagonal.
    """

    def __init__(self, links: Array, slopes: Array) -> None:
        self._links, self._slopes = links, slopes
        self._fresh = (1 - links) * (1 + links)  # the variance of what is new in each row
        self.logdet = float(np.log(self._fresh).sum()) if self._fresh.min() > 0 else np.nan
        self.logdet_gradient = np.array([-2 * (links / self._fresh) @ slopes])

    def times(self, vectors: Array) -> Array:
        return self._products(vectors, 1.0, 0.0)

    def change_times(self, direction: Array, vectors: Array) -> Array:
        return self._products(vectors, 0.0, float(direction[0]))

    def _products(self, vectors: Array, of_matrix: float, of_slope: float) -> Array:
        out = np.empty(vectors.shape)
        _sweep(self._links, self._slopes, of_matrix, of_slope, np.ascontiguousarray(vectors), out)
        return out

    def solve(self, vectors: Array) -> Array:
        out = np.empty(vectors.shape)
        _solve(self._links, 1 / self._fresh, np.ascontiguousarray(vectors), out)
        return out

    def correlate(self, vectors: Array) -> Array:
        out = np.ascontiguousarray(vectors * np.sqrt(self._fresh))
        _carry(self._links, out)
        return out

    def decorrelate(self, vectors: Array) -> Array:
        return (vectors - self._links * np.roll(vectors, 1, axis=1)) / np.sqrt(self._fresh)

    def traces(self, scales: Array) -> tuple[Array, Array, Array]:
        links, slopes, fresh = self._links, self._slopes, self._fresh
        before = np.roll(scales, 1, axis=1)
        steps = scales - before
        return (
            scales @ scales.T + (steps * (links**2 / fresh)) @ steps.T,
            -(scales + before) @ (links * slopes / fresh)[:, None],
            np.array([[2 * (1 + links**2) @ (slopes / fresh) ** 2]]),
        )


@kernel
def _sweep(
    links: Array, slopes: Array, of_matrix: float, of_slope: float, vectors: Array, out: Array
) -> None:
    for k in range(len(vectors)):
        total = slope = 0.0
        for i in range(len(links)):
            slope = links[i] * slope + slopes[i] * total
            total = links[i] * total + vectors[k, i]
            out[k, i] = of_matrix * total + of_slope * slope
        total = slope = 0.0
        for i in range(len(links) - 1, -1, -1):
            out[k, i] += of_matrix * total + of_slope * slope
            total += vectors[k, i]
            slope = links[i] * slope + slopes[i] * total
            total *= links[i]


@kernel
def _solve(links: Array, precisions: Array, vectors: Array, out: Array) -> None:
    for k in range(len(vectors)):
        last = vectors[k, 0]
        for i in range(1, len(links)):
            new = (vectors[k, i] - links[i] * vectors[k, i - 1]) * precisions[i]
            out[k, i - 1] = last - links[i] * new
            last = new
        out[k, len(links) - 1] = last


@kernel
def _carry(links: Array, vectors: Array) -> None:
    for k in range(len(vectors)):
        for i in range(1, len(links)):
            vectors[k, i] += links[i] * vectors[k, i - 1]
