"""Correlations that a table gives for each pair of visits.

Subjects with the same visits share their block of C, which is inverted once for all of them.
"""

from functools import cached_property

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import Correlation
from sparseglmm.methods.repeated.visits import Visits


class Tabled(Correlation):
    """`table` numbers the correlation of each pair of visits from 1, and has zeros elsewhere."""

    def __init__(self, visits: Visits, table: Array, values: Array, slopes: Array) -> None:
        patterns, self._codes = visits.patterns
        self._starts, self._slopes, self._counts = visits.starts, slopes, np.bincount(self._codes)
        # The padding of a short pattern finds a last row of zeros, and so gets the identity.
        self._entries = np.pad(table, (0, 1))[patterns[:, :, None], patterns[:, None]]
        self._blocks = self._filled(values) + np.eye(patterns.shape[1])
        try:
            self._roots = np.linalg.cholesky(self._blocks)
        except np.linalg.LinAlgError:
            self._roots = np.full_like(self._blocks, np.nan)
        self.logdet = float(
            2 * self._counts @ np.log(np.einsum("paa->pa", self._roots)).sum(axis=1)
        )
        self._inverses = np.linalg.inv(self._blocks) if np.isfinite(self.logdet) else self._roots
        self.logdet_gradient = self._by_parameter(self._counts[:, None, None] * self._inverses)

    def _filled(self, values: Array) -> Array:
        return np.append(0.0, values)[self._entries]

    def _by_parameter(self, blocks: Array) -> Array:
        """The gradient of the sum of the products of these blocks' entries with those of C."""
        sums = np.bincount(self._entries.ravel(), blocks.ravel(), len(self._slopes) + 1)
        return sums[1:] * self._slopes

    def _apply(self, blocks: Array, vectors: Array) -> Array:
        out = np.empty(vectors.shape)
        _multiply(self._starts, self._codes, blocks, np.ascontiguousarray(vectors), out)
        return out

    def _products(self, left: Array, right: Array) -> Array:
        """For each pattern, the sum of left right' over the rows of both and over its subjects."""
        out = np.zeros_like(self._blocks)
        _add_products(self._starts, self._codes, *map(np.ascontiguousarray, (left, right)), out)
        return out

    @cached_property
    def _inverse_roots(self) -> Array:
        return np.linalg.inv(self._roots)

    def times(self, vectors: Array) -> Array:
        return self._apply(self._blocks, vectors)

    def solve(self, vectors: Array) -> Array:
        return self._apply(self._inverses, vectors)

    def correlate(self, vectors: Array) -> Array:
        return self._apply(self._roots, vectors)

    def decorrelate(self, vectors: Array) -> Array:
        return self._apply(self._inverse_roots, vectors)

    def change_times(self, direction: Array, vectors: Array) -> Array:
        return self._apply(self._filled(direction * self._slopes), vectors)

    def gradient(self, left: Array, right: Array) -> Array:
        return self._by_parameter(self._products(left, right))

    def traces(self, scales: Array) -> tuple[Array, Array, Array]:
        inverses, ones = self._inverses, np.ones((1, scales.shape[1]))
        mixed = [self._by_parameter(inverses * self._products(row[None], ones)) for row in scales]
        weighted = self._counts[:, None, None] * inverses
        changes = map(self._filled, np.diag(self._slopes))
        return (
            scales @ self._apply(inverses * self._blocks, scales).T,
            np.reshape(mixed, (len(scales), len(self._slopes))),
            np.array([self._by_parameter(weighted @ change @ inverses) for change in changes]),
        )


@kernel
def _multiply(starts: Array, codes: Array, blocks: Array, vectors: Array, out: Array) -> None:
    for k in range(len(vectors)):
        for subject in range(len(codes)):
            first, code = np.uint64(starts[subject]), np.uint64(codes[subject])
            size = np.uint64(starts[subject + 1] - starts[subject])
            for a in range(size):
                total = 0.0
                for b in range(size):
                    total += blocks[code, a, b] * vectors[k, first + b]
                out[k, first + a] = total


@kernel
def _add_products(starts: Array, codes: Array, left: Array, right: Array, out: Array) -> None:
    for k in range(len(left)):
        for subject in range(len(codes)):
            first, code = np.uint64(starts[subject]), np.uint64(codes[subject])
            size = np.uint64(starts[subject + 1] - starts[subject])
            for a in range(size):
                value = left[k, first + a]
                for b in range(size):
                    out[code, a, b] += value * right[k, first + b]
