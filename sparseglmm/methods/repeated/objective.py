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


class RepeatedObjective(MarginalObjective):
    """The correlations are the last parameters of alpha."""

    def __init__(self, problem: Problem, start: Start, *, reml: bool) -> None:
        super().__init__(problem, start, lambda *_: None)
        n_subjects = sum(len(part.obs.unit_starts) - 1 for part in problem.parts)
        self.sample_size, self._reml = min(self.sample_size, n_subjects), reml
        self._x: Array | None = None

    def _at(self, x: Array) -> list[ResponseCovariance]:
        """V for each part. The last are kept, since their solvers still hold the factors."""
        if self._x is None or not np.array_equal(x, self._x):
            self._parts = self.problem.map(ResponseCovariance, self.problem.layout.unpack(x))
            self._x, self._of_beta = x.copy(), None
        return self._parts

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        parts, root, restriction = self._at(x), np.zeros((0, 0)), 0.0
        if not math.isfinite(sum(part.logdet for part in parts)):
            return None
        if self._reml:
            if not np.isfinite(self.exact_block(x)).all():
                return None
            root = inverse_root(self.exact_block(x))
            restriction = restriction_value(self.problem, root)
        value, noise, gradient = add_up(parallel_map(lambda V: _likelihood(V, root), parts))
        return value + restriction, noise, gradient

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


def _likelihood(V: ResponseCovariance, root: Array) -> tuple[float, float, Array]:
    """With a root of inv(X' inv(V) X), the gradient is that of REML."""
    part, residuals = V.part, _residuals(V)
    solved = V.solve(residuals)
    gradient = V.form_gradient(solved) - V.logdet_gradient()
    for _, columns in V.solve_columns(root.T):
        gradient += V.form_gradient(columns)
    gradient *= 0.5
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
