"""Cross-products of unwhitened columns, which are added up over parts before they are whitened."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._memory import require_memory
from sparseglmm._types import Array

#: Cross-products of more columns than this are held in sparse form.
MOST_DENSE = 300


@dataclass(frozen=True, eq=False)
class Basis:
    """The whitened columns as combinations of the raw ones: first full ones, then short ones."""

    full: Array
    short: sparse.csc_array | None = None

    @property
    def rank(self) -> int:
        """The number of whitened columns."""
        return int(self.full.shape[1] + (0 if self.short is None else self.short.shape[1]))

    def to_raw(self, coefficients: Array) -> Array:
        """The raw columns' coefficients, for (k, rank) whitened ones."""
        width = self.full.shape[1]
        raw = coefficients[:, :width] @ self.full.T
        return raw if self.short is None else raw + (self.short @ coefficients[:, width:].T).T

    def to_white(self, products: Array) -> Array:
        """Products with the whitened columns, for (k, raw) ones with the raw columns."""
        white = products @ self.full
        return white if self.short is None else np.hstack([white, products @ self.short])

    def whiten(self, raw: Any, out: Array) -> None:
        """Write basis' raw basis into an array of zeros."""
        width = self.full.shape[1]
        out[:width] = self.to_white((raw @ self.full).T)
        if self.short is not None:
            out[width:, :width] = out[:width, width:].T
            corner = self.short.T @ raw @ self.short
            if sparse.issparse(corner):
                corner = corner.tocoo()
                out[width + corner.row, width + corner.col] = corner.data
            else:
                out[width:, width:] = corner


@dataclass(frozen=True, eq=False)
class Gram:
    """A symmetric matrix whose leading block is basis' raw basis. `np.asarray` writes it out."""

    raw: Any
    basis: Basis
    #: Any rows below that block, whole.
    border: Array | None = None

    __array_ufunc__ = None  # so that a sum with an array comes to __radd__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        rank = self.basis.rank
        size = rank + (0 if self.border is None else len(self.border))
        out = np.zeros((size, size))
        self.basis.whiten(self.raw, out[:rank, :rank])
        if self.border is not None:
            out[rank:], out[:rank, rank:] = self.border, self.border[:, :rank].T
        return out

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Gram):
            return self if np.isscalar(other) and other == 0 else np.asarray(self) + other
        border = None if self.border is None else self.border + other.border
        return Gram(self.raw + other.raw, self.basis, border)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Gram":
        border = None if self.border is None else self.border * factor
        return Gram(self.raw * factor, self.basis, border)

    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Any:
        return -1.0 * self + other


#: A symmetric matrix in either form.
Symmetric = Any


def bordered(block: Symmetric, border: Array) -> Symmetric:
    """A symmetric matrix from its leading block and all the rows below that."""
    if not len(border):
        return block
    if isinstance(block, Gram):
        return replace(block, border=border)
    return np.vstack([np.hstack([block, border[:, : len(block)].T]), border])


def written_out(value: Any) -> Any:
    """The array that a `Gram` stands for; any other value as it is."""
    return np.asarray(value) if isinstance(value, Gram) else value


def require_square(size: int, n_copies: float) -> None:
    """Raise unless some dense matrices over all the coefficients fit in memory."""
    require_memory(
        8.0 * n_copies * size**2,
        f"The information matrix of {size:,} coefficients",
        "A factor with many levels takes little memory as a random term.",
    )
