"""The restricted likelihood: the marginal one less half the log-determinant of C.

C is the information for the location parameters (beta, and thresholds) after the random effects
are absorbed; in a Gaussian model it is X' inv(V) X.
"""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.information import absorb, absorbed_location, conditional_curvature
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import MarginalObjective, last_state
from sparseglmm.engine.mode import factor_at, state_at
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.linalg.dense import LARGE, inverse_root, positive_logdet
from sparseglmm.linalg.wide.gram import Symmetric

#: The analytic gradient takes a pass for each coefficient. With this many for each variance
#: parameter, it is quicker to difference log det C.
_COEFFICIENTS_PER_DIFFERENCE = 30
#: The step of those differences, as a share of the parameter's own scale.
_STEP = 1e-4


class RestrictedObjective(MarginalObjective):
    """The REML log-likelihood of a Gaussian model, which beta maximises as it does the full one."""

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        full = super().likelihood(x, tolerance)
        if full is None:
            return None
        layout = self.problem.layout
        fewest = max(LARGE, _COEFFICIENTS_PER_DIFFERENCE * (layout.size - layout.beta.stop))
        if layout.beta.stop < fewest or any(self.problem.map(_is_estimated)):
            value, gradient = restriction(self.problem, layout.unpack(x))
        else:
            value, gradient = self._differenced_restriction(x)
        return full[0] + value, full[1], full[2] + gradient

    def _differenced_restriction(self, x: Array) -> tuple[float, Array]:
        problem, layout = self.problem, self.problem.layout

        def at(point: Array) -> float:
            information = problem.sum(_refactored_information, layout.unpack(point))
            return np.nan if information is None else -0.5 * positive_logdet(information)

        gradient, steps = np.zeros(len(x)), _STEP * self.step_limits(x) / 3
        for k in range(layout.beta.stop, len(x)):
            shift = np.eye(1, len(x), k)[0] * steps[k]
            gradient[k] = (at(x + shift) - at(x - shift)) / (2 * steps[k])
        # x comes last, so that the parts are left with their factors there.
        return at(x) + _constant(problem), gradient


def restriction(problem: Problem, parameters: Parameters) -> tuple[float, Array]:
    """-log det(C / 2 pi) / 2 for the user's own columns, and its gradient with eta held.

    Every part must have just found its mode for these parameters.
    """
    root = inverse_root(problem.sum(location_information, parameters))
    return restriction_value(problem, root), problem.sum(_gradient, parameters, root)


def restriction_value(problem: Problem, root: Array) -> float:
    """The value of `restriction`, from the triangular root of inv(C)."""
    return float(np.log(np.abs(np.diag(root))).sum()) + _constant(problem)


def _constant(problem: Problem) -> float:
    of_whitening = problem.family.n_predictors * problem.model.whitening.log_determinant
    return float(0.5 * problem.layout.location.stop * np.log(2 * np.pi) + of_whitening)


def location_information(part: Part, parameters: Parameters) -> Symmetric:
    """A part's share of C."""
    return absorbed_location(part, last_state(part, parameters))


def _refactored_information(part: Part, parameters: Parameters) -> Symmetric | None:
    """The same at any parameters, since a Gaussian model's H does not depend on the mode."""
    state = state_at(part, part.at(parameters), part.mode)
    return absorbed_location(part, state) if factor_at(part, state) else None


def _is_estimated(part: Part) -> bool:
    """Whether the solver iterates, which is too rough for differences."""
    return part.solver.n_probes > 0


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
