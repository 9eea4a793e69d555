"""The Monte Carlo error that a solver with random probes leaves in a fit."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.optimise import Objective
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem


def monte_carlo_notes(
    problem: Problem, objective: Objective, x: Array, covariance: Array, *, has_loglik: bool = True
) -> tuple[str, ...]:
    """The summary's sentence, if any; the objective must be evaluated again afterwards."""
    errors, counts = zip(*problem.map(_error), strict=True)
    if not any(errors):
        return ()
    note = f"The Krylov solver used {max(counts)} fixed random probes."
    if has_loglik:
        error = 0.5 * np.linalg.norm(errors)
        note += f" The log-likelihood has a Monte Carlo standard error of {error:.2g}."
    # The gradient with the usual probes is zero at x, so the Newton step is the whole change.
    problem.map(_draw_probes, 1)
    other = objective.evaluate(x, 1e-12)
    problem.map(_draw_probes, 0)
    if other is not None and np.isfinite(covariance).all():
        shifts = np.abs(covariance @ other.gradient) / np.sqrt(np.diag(covariance))
        note += f" Other probes moved the estimates by at most {shifts.max():.1g} standard errors."
    return (note,)


def _error(part: Part) -> tuple[float, int]:
    error = part.solver.logdet_error
    return error, part.solver.n_probes if error else 0


def _draw_probes(part: Part, seed: int) -> None:
    part.solver.draw_probes(seed)
