"""Conjugate gradients on a block of vectors, and the Lanczos quadrature that they yield."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.errors import ModelError

MAX_STEPS = 5000


class Run(NamedTuple):
    """Solutions as columns, NaN if the matrix proved indefinite, and the (steps, k) scalars."""

    solution: Array
    lengths: Array
    ratios: Array

    def log_forms(self) -> Array:
        """z' log(A) z / z' z for each right-hand side z, by Gauss quadrature."""
        if np.isnan(self.solution[0, 0]):
            return self.solution[0]
        forms = np.zeros(self.solution.shape[1])
        for k, n_steps in enumerate(np.count_nonzero(self.lengths, axis=0)):
            if n_steps:
                lengths, ratios = self.lengths[:n_steps, k], self.ratios[: n_steps - 1, k]
                diagonal = 1 / lengths
                diagonal[1:] += ratios / lengths[:-1]
                nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
                forms[k] = vectors[0] ** 2 @ np.log(nodes)
        return forms


def conjugate_gradients(times: Callable[[Array], Array], rhs: Array, tolerance: float) -> Run:
    """Solve for each column of a (size, k) array, until its relative residual is `tolerance`."""
    residual = np.array(rhs, order="C")
    direction, solution = residual.copy(), np.zeros_like(residual)
    squares = _dots(residual, residual)
    targets = tolerance**2 * squares
    lengths, ratios = np.zeros((2, MAX_STEPS, rhs.shape[1]))
    for step in range(MAX_STEPS):
        is_active = ~(squares <= targets) | np.isinf(squares)
        if not is_active.any():
            return Run(solution, lengths[:step].copy(), ratios[:step].copy())
        pushed = times(direction)
        curvatures = _dots(direction, pushed)
        if not np.all(curvatures[is_active] > 0):
            return Run(np.full_like(solution, np.nan), lengths[:0], ratios[:0])
        np.divide(squares, curvatures, out=lengths[step], where=is_active)
        _advance(lengths[step], direction, pushed, solution, residual)
        previous, squares = squares, _dots(residual, residual)
        np.divide(squares, previous, out=ratios[step], where=is_active)
        direction *= ratios[step]
        direction += residual
    raise ModelError(
        f"The Krylov solver did not converge in {MAX_STEPS:,} steps, since the equations for the "
        'random effects are nearly singular. Use solver="cholmod" or solver="superlu".'
    )


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->k", left, right)


@kernel
def _advance(
    lengths: Array, direction: Array, pushed: Array, solution: Array, residual: Array
) -> None:
    for i in range(len(solution)):
        for k in range(len(lengths)):
            solution[i, k] += lengths[k] * direction[i, k]
            residual[i, k] -= lengths[k] * pushed[i, k]
