"""The restricted likelihood: the marginal one less half the log-determinant of C.

C is the information for the location parameters (beta, and thresholds) after the random effects
are absorbed; in a Gaussian model it is X' inv(V) X.
"""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.information import absorb, conditional_curvature
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import MarginalObjective, last_state
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.linalg.dense import inverse_root


class RestrictedObjective(MarginalObjective):
    """The REML log-likelihood of a Gaussian model, which beta maximises as it does the full one."""

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        full = super().likelihood(x, tolerance)
        if full is None:
            return None
        value, gradient = restriction(self.problem, self.problem.layout.unpack(x))
        return full[0] + value, full[1], full[2] + gradient


def restriction(problem: Problem, parameters: Parameters) -> tuple[float, Array]:
    """-log det(C / 2 pi) / 2 for the user's own columns, and its gradient with eta held.

    Every part must have just found its mode for these parameters.
    """
    root = inverse_root(problem.sum(location_information, parameters))
    return restriction_value(problem, root), problem.sum(_gradient, parameters, root)


def restriction_value(problem: Problem, root: Array) -> float:
    """The value of `restriction`, from the triangular root of inv(C)."""
    value = np.log(np.abs(np.diag(root))).sum() + 0.5 * len(root) * np.log(2 * np.pi)
    return float(value + problem.family.n_predictors * problem.model.whitening.log_determinant)


def location_information(part: Part, parameters: Parameters) -> Array:
    """A part's share of C."""
    state, size = last_state(part, parameters), part.layout.location.stop
    information, responses = conditional_curvature(part, state.derivatives)
    return information[:size, :size] - absorb(part, state, responses[:size])[1]


def _gradient(part: Part, parameters: Parameters, root: Array) -> Array:
    """A part's share of -trace(inv(C) dC) / 2, one column of the root of inv(C) at a time."""
    state, layout = last_state(part, parameters), part.layout
    point, derivatives = state.point, state.derivatives
    responses = root.T @ conditional_curvature(part, derivatives).responses[: len(root)]
    has_dispersion = part.auxiliary.size and not part.family.auxiliary_is_location
    by_slot, leverage, gradient = np.zeros_like(part.z), 0.0, np.zeros(layout.size)
    for k, shift in enumerate(absorb(part, state, responses)[0]):
        absorbed = part.slots.times(point.design, shift)
        part.slots.add_outer(by_slot, responses[k] - derivatives.times(absorbed[None])[0], shift)
        if has_dispersion:
            leverage += (root[:, k] @ part.X - absorbed) ** 2
        for term, by_rho in point.prior.gradients(0.5 * shift, shift):
            gradient[layout.rho[term]] += by_rho
    if has_dispersion:
        by_predictor = -0.5 * derivatives.auxiliary().slope * leverage
        gradient[layout.alpha] = part.auxiliary.pull_back(by_predictor)
    return gradient + part.design_gradient(parameters, by_slot)
