"""REML for a linear model with a dispersion formula and no random terms."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings, vanished_auxiliary
from sparseglmm.engine.optimise import Evaluation, Objective, maximise
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.linalg.dense import positive_inverse, positive_logdet
from sparseglmm.linalg.wide.gram import Symmetric


class _Restricted(Objective):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_exact = problem, problem.layout.beta.stop
        self.sample_size = problem.total_weight

    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        information = self.exact_block(x)
        if not np.isfinite(information).all():
            return None
        value, gradient = self.problem.sum(_contribution, x, positive_inverse(information))
        value += 0.5 * (self.n_exact * np.log(2 * np.pi) - positive_logdet(information))
        value += self.problem.model.whitening.log_determinant
        noise = 1e-13 * (abs(value) + self.sample_size)
        return Evaluation(x, float(value), gradient, noise) if np.isfinite(value) else None

    def exact_block(self, x: Array) -> Array:
        return self.problem.sum(_information, x)

    def metric(self, x: Array) -> Array:
        metric = 0.5 * self.sample_size * np.eye(len(x))  # the dispersion's columns are whitened
        metric[: self.n_exact, : self.n_exact] = self.exact_block(x)
        return metric

    def step_limits(self, x: Array) -> Array:
        return self.problem.layout.step_limits(x, [])


def estimate(problem: Problem, settings: Settings, start: Array) -> Estimate:
    """Search from a point at which the full likelihood exists."""
    objective, layout = _Restricted(problem), problem.layout
    first = objective.evaluate(start, 0.0)
    assert first is not None, "the full likelihood exists there"
    x, covariance, failure, n_iterations = maximise(objective, first, settings.max_iterations)
    covariance[layout.beta] = covariance[:, layout.beta] = 0.0
    covariance[layout.beta, layout.beta] = positive_inverse(objective.exact_block(x))
    final = objective.evaluate(x, 0.0)
    return Estimate(
        x=x,
        covariance=covariance,
        loglik=np.nan if final is None else final.value,
        description="REML",
        failure=failure,
        n_iterations=n_iterations,
        eta=problem.collect_rows(_predictor, x),
        unbounded=vanished_auxiliary(layout, covariance),
    )


def _predictor(part: Part, x: Array) -> Array:
    return part.fixed_predictor(x[None, part.layout.beta])


def _weights(part: Part, x: Array) -> Array:
    (log_phi,) = part.auxiliary.predictors(x[part.layout.alpha])
    return part.obs.weighted(np.exp(-log_phi))


def _information(part: Part, x: Array) -> Symmetric:
    return part.fixed.gram(_weights(part, x))


def _contribution(part: Part, x: Array, inverse: Array) -> tuple[float, Array]:
    """The full log-likelihood, and the gradient of the restricted one."""
    auxiliary = part.auxiliary.predictors(x[part.layout.alpha])
    derivatives = part.family.evaluate(part.obs, _predictor(part, x), auxiliary)
    leverages = _weights(part, x) * part.fixed.quadratic_forms(inverse)
    by_alpha = part.auxiliary.pull_back(derivatives.auxiliary_score() + 0.5 * leverages)
    gradient = np.concatenate([part.fixed_gradient(derivatives.score), by_alpha])
    return float(derivatives.loglik.sum()) + part.constant, gradient
