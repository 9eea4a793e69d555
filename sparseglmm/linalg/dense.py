"""Small dense symmetric matrices that may be indefinite or singular."""

import numpy as np

from sparseglmm._types import Array


def inverse_root(matrix: Array, floor: float = 1e-13) -> Array:
    """An upper triangular R with R R' the inverse of the matrix, made positive definite.

    After scaling to a unit diagonal, eigenvalues are replaced by their size, at least `floor`.
    """
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    scaled = matrix * scale * scale[:, None]
    try:
        lower = np.linalg.cholesky(scaled)
        usable = np.diag(lower).min(initial=1.0) ** 2 > floor
    except np.linalg.LinAlgError:
        usable = False
    if not usable:
        values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
        # Far from definite, the largest can be so large that `floor` is lost in its rounding.
        sizes = np.abs(values)
        root = vectors * np.sqrt(np.maximum(sizes, max(floor, 1e-20 * sizes.max())))
        lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return scale[:, None] * np.linalg.inv(lower.T)


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix, made positive definite as in `inverse_root`."""
    root = inverse_root(matrix)
    return root @ root.T
