"""A snapshot of a solver's Cholesky factor."""

from typing import Any, NamedTuple

import numpy as np

from sparseglmm._types import Array


class Cholesky(NamedTuple):
    """L by columns, each starting at its diagonal; L L' is the matrix in the given order."""

    indptr: Array
    indices: Array
    values: Array
    order: Array


def cholesky(solver: Any) -> Cholesky:
    """The current factor of a direct solver, which later factorisations leave unchanged."""
    if solver.name == "block":
        indptr, diagonal = solver.pattern.indptr, solver.pattern.diagonal
        roots = solver._factor[diagonal] ** -0.5
        values = solver._factor * np.repeat(roots, indptr[1:] - diagonal)
        values[diagonal] = roots
        return Cholesky(indptr, solver.pattern.indices, values, np.arange(len(roots)))
    lower = solver.lower_factor()
    lower.sort_indices()
    order = solver.permutation
    indptr, indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return Cholesky(indptr, indices, lower.data.copy(), np.array(order, np.int64))
