"""Variances from a solver that estimates its inverse with random probes."""

from collections.abc import Callable, Sequence

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import SparseGLMMWarning, warn
from sparseglmm.linalg.solver import Solver

#: The largest relative error to leave in any standard error.
_TOLERANCE = 0.05
_FEWEST_SETS, _MOST_SETS = 4, 128
#: The worst of very many errors lies this many of its standard errors out.
_WORST = 3.5


def over_probes(solvers: Sequence[Solver], covariances: Callable[[], Array]) -> tuple[Array, Array]:
    """Some variances or (n, M, M) covariances: with the usual probes, and averaged over enough."""
    first = covariances()
    if not any(solver.logdet_error for solver in solvers):
        return first, first

    def variances(values: Array) -> Array:
        return values if values.ndim == 1 else np.einsum("naa->na", values)

    total, squares, error = np.zeros_like(first), np.zeros_like(variances(first)), np.inf
    for count in range(2, _MOST_SETS + 1):
        for solver in solvers:
            solver.draw_probes(count - 1)
        change = covariances() - first
        total += change
        squares += variances(change) ** 2
        noise = np.sqrt(np.abs(squares - variances(total) ** 2 / count) / (count * (count - 1)))
        sizes = np.abs(variances(first + total / count))
        error = _WORST * np.max(noise / (2 * np.where(sizes > 0, sizes, np.inf)), initial=0.0)
        if count >= _FEWEST_SETS and error <= _TOLERANCE:
            break
    for solver in solvers:
        solver.draw_probes(0)
    if error > _TOLERANCE:
        warn(
            f"The Krylov solver leaves a Monte Carlo error of up to about {error:.0%} in these "
            "standard errors, because some random effects are nearly confounded. A direct "
            "solver, if memory allows, gives exact ones.",
            SparseGLMMWarning,
        )
    return first, first + total / count
