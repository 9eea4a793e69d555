"""A model as arrays: eta = X beta + Z u + offset, and a family."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.structures import Structure
from sparseglmm.engine.layout import Layout
from sparseglmm.families.base import Family, Observations
from sparseglmm.linalg.whitening import Whitening
from sparseglmm.linalg.wide.design import Whitened


@dataclass(frozen=True)
class RandomTerm:
    """One term of Z u, with d design columns for each level of a factor."""

    #: (n, levels * d), in blocks of 1 x d.
    Z: sparse.bsr_array
    #: The covariance of a level's M * d effects, predictor by predictor.
    structure: Structure
    #: T of `Structure.scaling`.
    scaling: Array
    #: None if the levels are independent.
    precision: LevelPrecision | None = None
    #: The sampling weight of each level, given its parent. Only quadrature can use them.
    level_weights: Array | None = None

    @cached_property
    def one_per_row(self) -> bool:
        """Whether every row belongs to exactly one level."""
        indptr = self.Z.indptr
        return bool(indptr[-1] == len(indptr) - 1 and (indptr[1:] > indptr[:-1]).all())

    @property
    def n_levels(self) -> int:
        """The number of levels, with or without data."""
        return int(self.Z.shape[1] // self.Z.blocksize[1])


def grouped_design(codes: Array, n_levels: int, values: Array) -> sparse.bsr_array:
    """Z for rows that each belong to one level, from their (n, d) design."""
    n_rows, dim = values.shape
    index_type = np.int32 if max(n_rows, n_levels * dim) < 2**31 - 1 else np.int64
    if values.strides[0] or values.dtype != float:  # an intercept stays one number for all rows
        values = np.ascontiguousarray(values, dtype=float)
    arrays = (
        values[:, None],
        codes.astype(index_type, copy=False),
        np.arange(n_rows + 1, dtype=index_type),
    )
    return sparse.bsr_array(arrays, shape=(n_rows, n_levels * dim), blocksize=(1, dim))


def random_term(
    Z: sparse.bsr_array,
    structure: Structure,
    precision: LevelPrecision | None = None,
    moments: Array | None = None,
) -> RandomTerm:
    """A term whose design is standardised inside, as far as its structure allows.

    `moments` is the mean of z z', by default over the rows of Z.
    """
    blocks = Z.data[:, 0, :]
    moments = blocks.T @ blocks / Z.shape[0] if moments is None else moments
    moments = np.kron(np.eye(structure.dim // blocks.shape[1]), moments)
    return RandomTerm(Z, structure, structure.scaling(moments), precision)


@dataclass(frozen=True)
class AuxiliaryDesign:
    """One auxiliary predictor: `matrix` times some of the parameters alpha, plus an offset."""

    #: (n, k); None for one parameter that is the same in every row.
    matrix: Array | None
    parameters: slice
    #: (n,); only beside a matrix, which may have no columns.
    offset: Array | None = None
    #: Whether the matrix is an intercept, and the offset comes from precision weights alone.
    is_weighted: bool = False
    #: The values of the user's kept columns at which the matrix is zero, unless they are zeros.
    origin: Array | None = None

    @property
    def is_single(self) -> bool:
        """Whether it is one parameter for all rows, apart from their weights."""
        return self.matrix is None or self.is_weighted

    def predictor(self, alpha: Array) -> Array:
        """The predictor, (n,) or (1,)."""
        return self.change(alpha) if self.offset is None else self.change(alpha) + self.offset

    def change(self, alpha: Array) -> Array:
        """What a step in alpha adds to the predictor."""
        coefficients = alpha[self.parameters]
        return coefficients if self.matrix is None else self.matrix @ coefficients

    def with_columns(self, columns: Array, offset: Array | None) -> "AuxiliaryDesign":
        """For any rows of the user's kept columns, and so for the reported parameters."""
        matrix = columns if self.origin is None else columns - self.origin
        return replace(self, matrix=matrix, offset=offset)

    def take(self, rows: Array | slice) -> "AuxiliaryDesign":
        """The given rows only."""
        if self.matrix is None:
            return self
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, matrix=self.matrix[rows], offset=offset)

    def transposed_times(self, vectors: Array) -> Array:
        """The matrix's transpose applied along the last axis, of length n."""
        return vectors.sum(axis=-1, keepdims=True) if self.matrix is None else vectors @ self.matrix

    def scaled_columns(self, per_row: Array) -> Array:
        """The columns, each times a per-row factor, as a (k, n) array."""
        return per_row[None] if self.matrix is None else self.matrix.T * per_row


@dataclass(frozen=True)
class Auxiliary:
    """The extra parameters alpha, such as a dispersion or thresholds."""

    designs: tuple[AuxiliaryDesign, ...] = ()
    #: Takes a constant for each predictor to alpha; see `starting`.
    start: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The reported parameters are `transform @ alpha + shift @ beta`, with beta whitened.
    transform: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shift: Array | None = None

    @property
    def size(self) -> int:
        """The length of alpha."""
        return len(self.start)

    def starting(self, values: Array) -> Array:
        """The alpha at which the predictors lie near the given constants."""
        known = [0.0 if design.offset is None else design.offset.mean() for design in self.designs]
        return self.start @ (values - np.array(known))

    def predictors(self, alpha: Array) -> list[Array]:
        """Every auxiliary predictor."""
        return [design.predictor(alpha) for design in self.designs]

    def take(self, rows: Array | slice) -> "Auxiliary":
        """The given rows only."""
        return replace(self, designs=tuple(design.take(rows) for design in self.designs))

    def pull_back(self, per_predictor: Array) -> Array:
        """A gradient in alpha from per-row derivatives in the predictors, (m, n)."""
        gradient = np.zeros(self.size)
        for design, derivative in zip(self.designs, per_predictor, strict=True):
            gradient[design.parameters] += design.transposed_times(derivative)
        return gradient

    def per_row(self, per_predictor: Array) -> Array:
        """As `pull_back`, but not summed over rows: (size, n)."""
        out = np.zeros((self.size, per_predictor.shape[1]))
        for design, derivative in zip(self.designs, per_predictor, strict=True):
            out[design.parameters] += design.scaled_columns(derivative)
        return out


@dataclass(frozen=True)
class Model:
    """Everything that an estimator needs, in the user's row order."""

    family: Family
    observations: Observations
    #: (n, p) on the user's scale. Each of the family's predictors has its own coefficients.
    #: With many dummies it is a `CodedMatrix`, which NumPy writes out on demand.
    X: Array
    whitening: Whitening
    offset: Array | None = None
    terms: tuple[RandomTerm, ...] = ()
    auxiliary: Auxiliary = field(default_factory=Auxiliary)

    @cached_property
    def layout(self) -> Layout:
        """Where each parameter lies in the vector that estimators work on."""
        return Layout(
            (self.family.n_predictors, self.whitening.rank),
            self.auxiliary.size,
            [term.structure for term in self.terms],
            [term.precision for term in self.terms],
            auxiliary_is_location=self.family.auxiliary_is_location,
        )

    @cached_property
    def whitened(self) -> Whitened:
        """The columns that estimators work on."""
        return Whitened(self.X, self.whitening)

    @cached_property
    def coefficient_map(self) -> Array:
        """The matrix that takes the parameter vector to the coefficients of X's kept columns."""
        transform, (kept,) = self.whitening.transform, np.nonzero(self.whitening.kept)
        out = np.zeros((self.layout.beta.stop, self.layout.size))
        for first in range(0, len(out), max(len(kept), 1)):
            block = slice(first, first + len(kept))
            out[block, block] = transform if len(kept) == len(transform) else transform[kept]
        return out

    @cached_property
    def auxiliary_map(self) -> Array:
        """The matrix that takes the parameter vector to the reported extra parameters."""
        out = np.zeros((len(self.auxiliary.transform), self.layout.size))
        out[:, self.layout.alpha] = self.auxiliary.transform
        if self.auxiliary.shift is not None:
            out[:, self.layout.beta] = self.auxiliary.shift
        return out
