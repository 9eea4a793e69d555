"""The likelihood of a linear model with correlated errors, full or restricted."""

import math

import numpy as np

from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.linear.response import Change, ResponseCovariance, parameter_changes
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.problem import Problem, add_up
from sparseglmm.engine.reml import restriction_value
from sparseglmm.engine.start import Start
from sparseglmm.linalg.dense import inverse_root

#: With this much information for each coefficient, REML differs little from maximum likelihood.
AMPLE = 500.0
#: A share of a step's limit, which the differences for a Hessian then stay within.
_TINY = 2e-4


class RepeatedObjective(MarginalObjective):
    """The correlations are the last parameters of alpha."""

    def __init__(self, problem: Problem, start: Start, *, reml: bool) -> None:
        super().__init__(problem, start, lambda *_: None)
        n_subjects = sum(len(part.obs.unit_starts) - 1 for part in problem.parts)
        self.sample_size, self._reml = min(self.sample_size, n_subjects), reml
        self._x: Array | None = None
        self._last: Array | None = None
        self._tiny_steps: Array | None = None

    def _at(self, x: Array) -> list[ResponseCovariance]:
        """V for each part. The last are kept, since their solvers still hold the factors."""
        if self._x is None or not np.array_equal(x, self._x):
            self._parts = self.problem.map(ResponseCovariance, self.problem.layout.unpack(x))
            self._x, self._of_beta = x.copy(), None
        return self._parts

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        parts = self._at(x)
        if not math.isfinite(sum(part.logdet for part in parts)):
            return None
        value, noise, gradient = add_up(parallel_map(_likelihood, parts))
        if not self._reml:
            return value, noise, gradient
        if not self._is_beside_last(x):
            if not np.isfinite(self.exact_block(x)).all():
                return None
            root = inverse_root(self.exact_block(x))
            slope = add_up(parallel_map(lambda V: _restriction_gradient(V, root), parts))
            self._tangent = x.copy(), restriction_value(self.problem, root), slope
        self._last, (origin, restriction, slope) = x.copy(), self._tangent
        return value + restriction + slope @ (x - origin), noise, gradient + slope

    def spare_restriction(self, x: Array, covariance: Array) -> None:
        """Take the restriction as linear over tiny steps, if the data dwarf its curvature.

        That curvature is at most about the number of coefficients, on the scale of the steps'
        limits. It costs a pass for each coefficient, which most differences can then do without.
        """
        first, limits = self.n_exact, self.step_limits(x)
        if first * (covariance.diagonal() / limits**2)[first:].max() < 1 / AMPLE:
            self._tiny_steps = _TINY * limits

    def _is_beside_last(self, x: Array) -> bool:
        if self._last is None or self._tiny_steps is None:
            return False
        return bool((np.abs(x - self._last) < self._tiny_steps).all())

    def exact_block(self, x: Array) -> Array:
        parts = self._at(x)
        if self._of_beta is None:
            self._of_beta = add_up(parallel_map(ResponseCovariance.information, parts))
        return self._of_beta

    def variate_products(self, x: Array) -> tuple[Array, Array]:
        """The products under inv(V) of the variates dV inv(V) r, with each other and with X."""
        changes = parameter_changes(self.problem.layout, x)
        return add_up(parallel_map(lambda V: _variate_products(V, changes), self._at(x)))

    def information(self, x: Array) -> Array:
        beta, information = self.problem.layout.beta, np.zeros((len(x), len(x)))
        information[beta, beta] = self.exact_block(x)
        information[beta.stop :, beta.stop :] = 0.5 * self.variate_products(x)[0]
        return information

    def step_limits(self, x: Array) -> Array:
        limits, psi = super().step_limits(x), self.problem.model.auxiliary.designs[1].parameters
        limits[self.problem.layout.alpha][psi] = 1.0
        return limits

    def _residual_watch(self) -> None:
        return None


def _residuals(V: ResponseCovariance) -> Array:
    return (V.part.obs.y - V.part.fixed_predictor(V.parameters.beta))[None]


def _restriction_gradient(V: ResponseCovariance, root: Array) -> Array:
    """From a root of inv(X' inv(V) X)."""
    gradients = (V.form_gradient(columns) for _, columns in V.solve_columns(root.T))
    return 0.5 * sum(gradients, np.zeros(V.part.layout.size))


def _likelihood(V: ResponseCovariance) -> tuple[float, float, Array]:
    part, residuals = V.part, _residuals(V)
    solved = V.solve(residuals)
    gradient = 0.5 * (V.form_gradient(solved) - V.logdet_gradient())
    gradient[part.layout.beta] = part.fixed_gradient(solved.values[0])
    squares = float(solved.values[0] @ residuals[0])
    noise = 1e-14 * (squares + abs(V.logdet) + abs(part.constant))
    noise += 1e-15 * float(np.abs(solved.values[0]) @ np.abs(part.obs.y))
    noise += part.solver.logdet_error if part.blocks else 0.0
    return part.constant - 0.5 * (V.logdet + squares), noise, gradient


def _variate_products(V: ResponseCovariance, changes: list[Change]) -> tuple[Array, Array]:
    scores = V.solve(_residuals(V)).values
    variates = np.concatenate([V.change_times(change, scores) for change in changes])
    solved = V.solve(variates).values
    return variates @ solved.T, V.part.fixed.project(solved)
