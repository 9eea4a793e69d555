"""The precision P of a part's spherical effects v: the identity, or Q kron I for related levels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision


class Related(NamedTuple):
    """A term whose levels have a precision matrix."""

    term: int
    precision: LevelPrecision
    columns: slice
    dim: int

    def entries(self) -> tuple[Array, Array]:
        """The rows and columns of v that Q's entries join, effect by effect."""
        first = self.columns.start + np.arange(self.dim)[:, None]
        rows, columns = self.precision.rows, self.precision.columns
        return (first + self.dim * rows).ravel(), (first + self.dim * columns).ravel()

    def symmetric(self, values: Array) -> sparse.csr_array:
        """The whole matrix over levels, from values on Q's pattern."""
        rows, columns = self.precision.rows, self.precision.columns
        n_levels = (self.columns.stop - self.columns.start) // self.dim
        halved = np.where(rows == columns, 0.5, 1.0) * values
        lower = sparse.csr_array((halved, (rows, columns)), shape=(n_levels, n_levels))
        return sparse.csr_array(lower + lower.T)

    def by_level(self, vector: Array) -> Array:
        """The term's part of a vector, (levels, dim)."""
        return vector[self.columns].reshape(-1, self.dim)


class Prior:
    """P at given correlation parameters."""

    def __init__(
        self, related: Sequence[Related], rho: Sequence[Array], diagonal: Array, positions: Array
    ) -> None:
        self._related, self._rho = related, rho
        self._diagonal, self._positions = diagonal, positions
        self._values = [block.precision.values(rho[block.term]) for block in related]
        self._matrices = [
            block.symmetric(q) for block, q in zip(related, self._values, strict=True)
        ]
        self.logdet = sum(block.dim * block.precision.logdet(rho[block.term]) for block in related)

    def times(self, vector: Array) -> Array:
        """P vector; do not write to the result."""
        out = vector.copy() if self._related else vector
        for block, matrix in zip(self._related, self._matrices, strict=True):
            out[block.columns] = (matrix @ block.by_level(vector)).ravel()
        return out

    def add_to(self, values: Array) -> None:
        """Add P to a matrix on H's pattern."""
        if len(values) == len(self._diagonal) and not self._related:
            values += 1.0
            return
        ones = np.ones(len(self._diagonal))
        for (block, where), entries in zip(self._placed(), self._values, strict=True):
            ones[block.columns] = 0.0
            values[where] += entries
        np.add.at(values, self._diagonal, ones)

    def _placed(self) -> Iterator[tuple[Related, Array]]:
        start = 0
        for block in self._related:
            stop = start + block.dim * len(block.precision.rows)
            yield block, self._positions[start:stop].reshape(block.dim, -1)
            start = stop

    def gradients(
        self, left: Array, right: Array, inverse: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """For each term with correlation parameters, the gradient in rho of -left' P right.

        With the selected inverse of H, that of (log det P - log det H) / 2 is added.
        """
        for block, where in self._placed():
            if not block.precision.n_parameters:
                continue
            rows, columns = block.precision.rows, block.precision.columns
            a, b = block.by_level(left), block.by_level(right)
            products = (a[rows] * b[columns] + a[columns] * b[rows]).sum(axis=1)
            d_values, d_logdet = block.precision.derivatives(self._rho[block.term])
            if inverse is not None:
                products += inverse[where].sum(axis=0)
            gradient = -d_values @ (np.where(rows == columns, 0.5, 1.0) * products)
            yield block.term, gradient if inverse is None else gradient + 0.5 * block.dim * d_logdet

    def variates(self, mode: Array) -> Iterator[tuple[int, int, Array]]:
        """(term, parameter, -inv(P) dP mode): the working variates of average information."""
        from scipy.sparse.linalg import splu

        for block, matrix in zip(self._related, self._matrices, strict=True):
            for k, d_values in enumerate(block.precision.derivatives(self._rho[block.term])[0]):
                variate = np.zeros_like(mode)
                pulled = block.symmetric(d_values) @ block.by_level(mode)
                variate[block.columns] = -splu(matrix.tocsc()).solve(pulled).ravel()
                yield block.term, k, variate
