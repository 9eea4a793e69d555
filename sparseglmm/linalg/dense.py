"""Dense symmetric matrices that may be indefinite or singular."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array

#: From this order on, copies and eigenvectors cost more than the interpreter does.
LARGE = 200
_FLOOR = 1e-13
_PANEL = 256


def inverse_root(matrix: Array, floor: float = _FLOOR) -> Array:
    """An upper triangular R with R R' the inverse of the matrix, made positive definite.

    After scaling to a unit diagonal, eigenvalues are replaced by their size, at least `floor`.
    """
    if not len(matrix):
        return np.zeros((0, 0))
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    scaled = matrix * scale * scale[:, None]
    # LAPACK directly: NumPy's checks take longer than the work on a small matrix.
    lower, failed = lapack.dpotrf(scaled, lower=1)
    if failed or not lower.diagonal().min() ** 2 > floor:
        values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
        # Far from definite, the largest can be so large that `floor` is lost in its rounding.
        sizes = np.abs(values)
        root = vectors * np.sqrt(np.maximum(sizes, max(floor, 1e-20 * sizes.max())))
        lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return np.asarray(scale[:, None] * lapack.dtrtri(lower, lower=1)[0].T)


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix, made positive definite as in `inverse_root`."""
    if len(matrix) >= LARGE:
        for attempt in (_arrow_inverse, _cholesky_inverse):
            if (inverse := attempt(matrix)) is not None:
                return inverse
    root = inverse_root(matrix)
    return root @ root.T


def null_directions(matrix: Array, least: float, share: float) -> Array:
    """Eigenvectors, as rows, whose values are smaller than `least` or `share` of the largest."""
    if len(matrix) < LARGE:
        values, vectors = np.linalg.eigh(matrix)
        return vectors.T[np.abs(values) < max(least, share * values.max(initial=0))]
    # They dominate the inverse, and so lie among those of its columns that have a large diagonal.
    least, inverse = max(least, share * matrix.diagonal().max()), positive_inverse(matrix)
    suspect = (inverse.diagonal() * least * len(matrix) > 1) | (matrix.diagonal() < least)
    basis = np.linalg.qr(inverse[:, suspect])[0]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    return (basis @ vectors[:, np.abs(values) < least]).T


def positive_logdet(matrix: Array) -> float:
    """The log-determinant of the matrix, made positive definite as in `inverse_root`."""
    if len(matrix) >= LARGE:
        if (arrow := _as_arrow(matrix)) is not None:
            _, rest, _, complement = arrow
            return float(np.log(matrix.diagonal()[rest]).sum()) + positive_logdet(complement)
        if (factor := _safe_cholesky(matrix)) is not None:
            return 2 * float(np.log(factor.diagonal()).sum())
    return -2 * float(np.log(np.abs(inverse_root(matrix).diagonal())).sum())


def congruent(matrix: Array, symmetric: Array) -> Array:
    """matrix symmetric matrix', exactly symmetric. A large matrix may well be mostly zero."""
    if len(matrix) < LARGE:
        product = matrix @ symmetric @ matrix.T
        return 0.5 * (product + product.T)
    left = sparse.csr_array(matrix) if 20 * np.count_nonzero(matrix) < matrix.size else matrix
    product = np.empty((len(matrix), len(matrix)))
    for rows in row_chunks(len(matrix), _PANEL):
        product[rows] = (left @ (left[rows] @ symmetric).T).T
    return _mirror_upper(product)


def _as_arrow(matrix: Array) -> tuple[Array, Array, Array, Array] | None:
    """For a matrix that is diagonal but for some rows and columns, as a wide factor's is.

    Returns those, the others, the slopes of the former on the latter, and the Schur complement.
    """
    diagonal = matrix.diagonal()
    counts = np.array([np.count_nonzero(row != 0) for row in matrix])
    is_full = (counts > np.median(counts)) | ~(diagonal > 1e-290)
    (full,), (rest,) = np.nonzero(is_full), np.nonzero(~is_full)
    if 2 * len(full) > len(matrix):
        return None
    border = matrix[np.ix_(rest, full)]
    if counts[rest].sum() != np.count_nonzero(border) + len(rest):
        return None
    slopes, corner = border / diagonal[rest, None], matrix[np.ix_(full, full)]
    complement = corner - border.T @ slopes
    # What is lost in the rounding of that difference must not pass for curvature.
    complement[np.diag_indices(len(full))] += _FLOOR * corner.diagonal()
    return full, rest, slopes, complement


def _arrow_inverse(matrix: Array) -> Array | None:
    if (arrow := _as_arrow(matrix)) is None:
        return None
    full, rest, slopes, complement = arrow
    root = np.empty((len(matrix), len(full)))
    root[full] = inverse_root(complement)
    root[rest] = -slopes @ root[full]
    inverse = root @ root.T.copy()
    inverse[rest, rest] += 1 / matrix.diagonal()[rest]
    return inverse


def _safe_cholesky(matrix: Array) -> Array | None:
    """With one copy of the matrix; None unless that is safely positive definite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    is_safe = not failed and (factor.diagonal() ** 2 > _FLOOR * matrix.diagonal()).all()
    return factor if is_safe else None


def _cholesky_inverse(matrix: Array) -> Array | None:
    if (factor := _safe_cholesky(matrix)) is None:
        return None
    return _mirror_upper(lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T)


def _mirror_upper(matrix: Array) -> Array:
    for rows in row_chunks(len(matrix), _PANEL):
        matrix[rows, : rows.start] = matrix[: rows.start, rows].T
        matrix[rows, rows] = np.triu(matrix[rows, rows]) + np.triu(matrix[rows, rows], 1).T
    return matrix
