"""Checks and copies of the matrices that a user builds without a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._coded import compact
from sparseglmm._types import Array
from sparseglmm.design.frames import as_frame
from sparseglmm.design.matrix import ModelMatrix
from sparseglmm.errors import DataError


def fixed_matrix(X: Any, n_rows: int | None = None) -> ModelMatrix:
    """A copy of X as floats, named by its columns if it has any."""
    is_sparse = sparse.issparse(X)
    values = compact(_sparse_numbers(X, "X", n_rows)) if is_sparse else _numbers(X, "X", n_rows)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise DataError(f"X must have two dimensions, but has shape {values.shape}.")
    plain = (f"x{j}" for j in range(values.shape[1]))
    names = tuple(as_frame(X).columns if hasattr(X, "columns") else plain)
    if len(set(names)) < len(names):
        raise DataError("The columns of X must have different names.")
    return ModelMatrix(values, names, names)


def row_vector(values: Any, what: str, n_rows: int) -> Array | None:
    """A copy of a per-row argument as floats."""
    if values is None:
        return None
    vector = _numbers(values, what, n_rows)
    if vector.ndim != 1:
        raise DataError(f"{what} must have one dimension, but has shape {vector.shape}.")
    return vector


def random_matrices(Z: Any, n_rows: int) -> dict[str, sparse.bsr_array]:
    """Copies of one matrix, or a list or dict of them, by name."""
    if Z is None:
        return {}
    if not isinstance(Z, Mapping):
        Z = {f"Z{k}": block for k, block in enumerate(Z if isinstance(Z, list | tuple) else [Z])}
    matrices = {}
    for name, given in Z.items():
        block = given if sparse.issparse(given) else _numbers(given, name, n_rows)
        if block.ndim != 2 or block.shape[0] != n_rows or not block.shape[1]:
            raise DataError(
                f"{name} must be a matrix of {n_rows:,} rows, but has shape {block.shape}."
            )
        matrix = _sparse_numbers(block, name, n_rows)
        matrices[str(name)] = sparse.bsr_array(matrix.tobsr(blocksize=(1, 1)))
    return matrices


def _sparse_numbers(values: Any, what: str, n_rows: int | None) -> sparse.csr_array:
    if n_rows is not None and values.shape[0] != n_rows:
        raise DataError(f"{what} must have one row per response, but has shape {values.shape}.")
    matrix = sparse.csr_array(values.reshape(values.shape[0], -1), dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
        row = np.searchsorted(matrix.indptr, bad[0], side="right") - 1
        raise DataError(f"{what} must be finite, but row {row} holds {matrix.data[bad[0]]}.")
    return matrix


def _numbers(values: Any, what: str, n_rows: int | None) -> Array:
    try:
        # Asked directly for a copy, pandas 2.2 hands NumPy 2 its own memory.
        array = np.array(np.asarray(values), dtype=float, order="F")
    except (TypeError, ValueError):
        raise DataError(f"{what} must be an array of numbers with no missing values.") from None
    if not array.ndim or (n_rows is not None and len(array) != n_rows):
        raise DataError(f"{what} must have one row per response, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0])
        raise DataError(f"{what} must be finite, but row {place[0]} holds {array[place]}.")
    return array
