"""Elimination cluster by cluster, for nested designs.

With inner levels first, each column holds exactly its ancestors, so the entries below its diagonal
repeat its parent's column. LDL' then has no fill, and needs no search for any entry.
"""

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.solver import Solver


def is_nested(pattern: Pattern) -> bool:
    """True if the block solver applies."""
    return len(pattern.indices) == pattern.size or bool(_repeats_parents(*_unsigned(pattern)))


class BlockSolver(Solver):
    """LDL' in place; the diagonal holds 1 / D."""

    name = "block"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._structure = _unsigned(pattern)
        self._is_diagonal = len(pattern.indices) == pattern.size

    def factor(self, values: Array) -> bool:
        self._factor = values
        if self._is_diagonal:
            return bool(np.reciprocal(values, out=values).min() > 0)
        return bool(_factor(*self._structure, values))

    @property
    def values(self) -> Array:
        """The factor, on the pattern."""
        return self._factor

    def solve(self, rhs: Array) -> Array:
        if self._is_diagonal:
            return rhs * self._factor
        solution = rhs.copy()
        vectors = solution.reshape(-1, self.pattern.size)
        n_in_threes = len(vectors) - len(vectors) % 3
        if n_in_threes:
            _solve_in_threes(*self._structure, self._factor, vectors[:n_in_threes])
        _solve(*self._structure, self._factor, vectors[n_in_threes:])
        return solution

    def logdet(self) -> float:
        return -float(np.log(self._factor[self.pattern.diagonal]).sum())

    def selected_inverse(self) -> Array:
        if self._is_diagonal:
            return self._factor
        inverse = np.zeros_like(self._factor)
        _invert(*self._structure, self._factor, inverse)
        return inverse


def _unsigned(pattern: Pattern) -> tuple[Array, Array]:
    # Unsigned indices spare the kernels a test for negative ones.
    return pattern.indptr.view(np.uint64), pattern.indices.view(np.uint64)


_ONE = np.uint64(1)


@kernel
def _repeats_parents(indptr: Array, indices: Array) -> bool:
    for column in range(len(indptr) - 1):
        below, stop = indptr[column] + _ONE, indptr[column + 1]
        if below < stop:
            parent = indices[below]
            if indptr[parent + _ONE] - indptr[parent] != stop - below:
                return False
            for k in range(stop - below):
                if indices[below + k] != indices[indptr[parent] + k]:
                    return False
    return True


@kernel
def _factor(indptr: Array, indices: Array, values: Array) -> bool:
    for column in range(len(indptr) - 1):
        a, stop = indptr[column], indptr[column + 1]
        if not 0.0 < values[a] < np.inf:
            return False
        reciprocal = 1.0 / values[a]
        values[a] = reciprocal
        a += _ONE
        while a < stop:
            multiplier = values[a] * reciprocal
            b, target = a, indptr[indices[a]]
            while b < stop:
                values[target] -= multiplier * values[b]
                b += _ONE
                target += _ONE
            values[a] = multiplier
            a += _ONE
    return True


@kernel
def _solve(indptr: Array, indices: Array, factor: Array, vectors: Array) -> None:
    size = len(indptr) - 1
    for k in range(len(vectors)):
        x = vectors[k]
        for column in range(size):
            value, a = x[column], indptr[column] + _ONE
            while a < indptr[column + 1]:
                x[indices[a]] -= factor[a] * value
                a += _ONE
        for column in range(size - 1, -1, -1):
            value, a = x[column] * factor[indptr[column]], indptr[column] + _ONE
            while a < indptr[column + 1]:
                value -= factor[a] * x[indices[a]]
                a += _ONE
            x[column] = value


@kernel
def _solve_in_threes(indptr: Array, indices: Array, factor: Array, vectors: Array) -> None:
    """As `_solve`, whose every step waits for the last; here three vectors share that wait."""
    size = len(indptr) - 1
    for k in range(0, len(vectors), 3):
        x, y, z = vectors[k], vectors[k + 1], vectors[k + 2]
        for column in range(size):
            u, v, w = x[column], y[column], z[column]
            a, stop = indptr[column] + _ONE, indptr[column + 1]
            while a < stop:
                row, entry = indices[a], factor[a]
                x[row] -= entry * u
                y[row] -= entry * v
                z[row] -= entry * w
                a += _ONE
        for column in range(size - 1, -1, -1):
            entry = factor[indptr[column]]
            u, v, w = x[column] * entry, y[column] * entry, z[column] * entry
            a, stop = indptr[column] + _ONE, indptr[column + 1]
            while a < stop:
                row, entry = indices[a], factor[a]
                u -= entry * x[row]
                v -= entry * y[row]
                w -= entry * z[row]
                a += _ONE
            x[column], y[column], z[column] = u, v, w


@kernel
def _invert(indptr: Array, indices: Array, factor: Array, inverse: Array) -> None:
    for column in range(len(indptr) - 2, -1, -1):
        start, stop = indptr[column], indptr[column + 1]
        diagonal, a = factor[start], start + _ONE
        while a < stop:
            source = indptr[indices[a]]
            total = inverse[a] - inverse[source] * factor[a]
            b = a + _ONE
            while b < stop:
                source += _ONE
                total -= inverse[source] * factor[b]
                inverse[b] -= inverse[source] * factor[a]
                b += _ONE
            inverse[a] = total
            diagonal -= total * factor[a]
            a += _ONE
        inverse[start] = diagonal
