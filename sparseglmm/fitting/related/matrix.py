"""`sg.Relationship`: a known covariance between the levels of a grouping factor."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparseglmm._memory import require_memory
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.covariance.levels import KnownPrecision
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, ModelError
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.pattern import build_pattern

#: A level whose variance given the others is a smaller share of its own is taken as redundant.
_SINGULAR = 1e-10
#: Partial correlations below this are rounding errors of the inversion.
_NEGLIGIBLE = 1e-12


class Relationship:
    """A known matrix A: the effects of a grouping factor have covariance ``variance * A``.

    Give it to `fit` as ``covariance={"group": relationship}``. Levels that have no data are kept,
    and their effects are predicted from their relatives.

    Parameters
    ----------
    covariance, precision : DataFrame, array_like or sparse matrix
        One of the two: A, or its inverse. It must be symmetric and positive definite, with both
        triangles filled. A covariance is inverted, as a dense matrix for each set of connected
        levels, so give a large matrix as a sparse precision.
    labels : array_like, optional
        The level of each row, in order. A DataFrame has its own.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> sg.Relationship(covariance=[[1, 0.5], [0.5, 1]], labels=["dam", "calf"])
    <Relationship of 2 levels>
    """

    def __init__(
        self, *, covariance: Any = None, precision: Any = None, labels: Any = None
    ) -> None:
        if (covariance is None) == (precision is None):
            raise ModelError("A Relationship takes either covariance= or precision=.")
        what, given = ("precision", precision) if covariance is None else ("covariance", covariance)
        if isinstance(given, pd.DataFrame):
            if labels is not None:
                raise ModelError("labels= does not apply to a DataFrame, which has its own.")
            labels, given = given.index, _aligned(given, what)
        matrix = _symmetric(given, what)
        self._labels = _checked_labels(labels, matrix.shape[0])
        with computing():
            self._precision = (_from_precision if covariance is None else _from_covariance)(matrix)

    @property
    def labels(self) -> pd.Index:
        """The levels, in the order of the matrix."""
        return self._labels.copy()

    @property
    def precision(self) -> sparse.csr_array:
        """The inverse of A."""
        entries, size = self._precision, len(self._labels)
        lower = sparse.csr_array(
            (entries.values(np.zeros(0)), (entries.rows, entries.columns)), (size, size)
        )
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._labels):,} levels>"

    def _covering(self, name: str, levels: pd.Index) -> tuple[pd.Index, KnownPrecision]:
        """The labels and the precision for a factor with these levels."""
        return self._labels, self._precision


def _aligned(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """The frame with its columns in the order of its rows."""
    rows = _checked_labels(frame.index, len(frame))
    if frame.columns.is_unique and frame.shape[1] == len(rows):
        if (order := frame.columns.get_indexer(rows)).min(initial=0) >= 0:
            return frame.iloc[:, order]
        # read_csv leaves a header as text while it reads the same labels as numbers in a column.
        if list(map(str, frame.columns)) == list(map(str, rows)):
            return frame
    raise DataError(
        f"The {what} must have the same labels on its rows ({listing(rows, 3)}) and on its "
        f"columns ({listing(frame.columns, 3)})."
    )


def _checked_labels(labels: Any, size: int) -> pd.Index:
    if labels is None:
        raise ModelError("A Relationship needs labels=, the level of each row of its matrix.")
    if hasattr(labels, "to_pylist"):  # the items of an Arrow array are not Python's values
        labels = labels.to_pylist()
    if not pd.api.types.is_list_like(labels, allow_sets=False):
        raise ModelError("labels= must list the levels in the order of the matrix.")
    index = labels.copy() if isinstance(labels, pd.MultiIndex) else pd.Index(list(labels))
    if len(index) != size:
        raise DataError(f"There are {len(index):,} labels for a matrix of {size:,} rows.")
    if index.to_frame(index=False).isna().any(axis=None):
        raise DataError("A label of the Relationship is missing.")
    if not index.is_unique:
        raise DataError(f"These labels occur twice: {listing(index[index.duplicated()].unique())}.")
    return index


def _symmetric(given: Any, what: str) -> sparse.csr_array:
    try:
        values = given.astype(float) if sparse.issparse(given) else np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The {what} must be a matrix of numbers.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.shape[0]:
        raise DataError(f"The {what} must be a square matrix, but has shape {values.shape}.")
    matrix = sparse.csr_array(values)
    if not np.isfinite(matrix.data).all():
        raise DataError(f"The {what} has missing or infinite entries.")
    if matrix.diagonal().min() <= 0:
        raise _not_positive(what)
    if abs(matrix - matrix.T).max() > 1e-6 * matrix.diagonal().max():
        raise DataError(f"The {what} is not symmetric. Both of its triangles must be filled.")
    return sparse.csr_array(0.5 * (matrix + matrix.T))


def _not_positive(what: str) -> DataError:
    return DataError(
        f"The {what} is not positive definite. If it is singular, as a genomic matrix or one "
        "with clones is, add a small constant such as 0.01 to its diagonal."
    )


def _from_precision(matrix: sparse.csr_array) -> KnownPrecision:
    lower = sparse.coo_array(sparse.tril(matrix))
    pattern, positions = build_pattern(matrix.shape[0], lower.row, lower.col)
    solver, values = make_solver(pattern), np.zeros(len(pattern.indices))
    values[positions] = lower.data
    if not solver.factor(values):
        raise _not_positive("precision")
    logdet, variances = solver.logdet(), solver.selected_inverse()[pattern.diagonal]
    if not (variances * matrix.diagonal()).max() < 1 / _SINGULAR:
        raise _not_positive("precision")
    return KnownPrecision(lower, logdet, variances)


def _from_covariance(matrix: sparse.csr_array) -> KnownPrecision:
    """Invert the sets of connected levels, all sets of one size at a time."""
    sets = connected_components(matrix, directed=False)[1]
    order = np.argsort(sets, kind="stable")
    sizes = np.bincount(sets)[sets[order]]
    require_memory(
        80.0 * sizes.sum(dtype=float),
        f"Inverting a covariance that connects {sizes.max():,} levels",
        "Give its sparse inverse as precision=, or use sg.pedigree.",
    )
    pieces, logdet = [], 0.0
    for size in np.unique(sizes):
        members = order[sizes == size]
        entries = sparse.coo_array(matrix[members][:, members])
        blocks = np.zeros((len(members) // size, size, size))
        blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
        inverses, block_logdet = _invert(blocks)
        block, row, column = np.nonzero(np.tril(inverses))
        at = block * size
        pieces.append((inverses[block, row, column], members[at + row], members[at + column]))
        logdet -= block_logdet
    values, rows, columns = map(np.concatenate, zip(*pieces))
    lower = sparse.coo_array((values, (rows, columns)), shape=matrix.shape)
    return KnownPrecision(lower, logdet, matrix.diagonal())


def _invert(blocks: Array) -> tuple[Array, float]:
    """The inverses of a stack of matrices, and the sum of their log-determinants."""
    try:
        pivots = np.einsum("kii->ki", np.linalg.cholesky(blocks)).copy()
        inverses = np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        raise _not_positive("covariance") from None
    scales = np.sqrt(np.einsum("kii->ki", inverses))
    if not (scales**2 * np.einsum("kii->ki", blocks)).max() < 1 / _SINGULAR:
        raise _not_positive("covariance")
    inverses[np.abs(inverses) < _NEGLIGIBLE * scales[:, :, None] * scales[:, None]] = 0.0
    return inverses, 2 * float(np.log(pivots).sum())
