"""The search that every approximation to the marginal likelihood shares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.boundary import boundary_curvature
from sparseglmm.engine.estimate import Estimate, vanished_auxiliary
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State, factor_at, find_mode, state_at
from sparseglmm.engine.monte_carlo import monte_carlo_notes
from sparseglmm.engine.optimise import ON_EDGE, Evaluation, Objective, Optimum, maximise
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.errors import DataError

#: A part's log-likelihood, the noise in it and its gradient, from (part, parameters, tolerance).
Contribution = Callable[[Part, Parameters, float], tuple[float, float, Array] | None]

#: An entry of Lambda within this many standard errors of zero is zero.
_NEGLIGIBLE = 1e-4


class MarginalObjective(Objective):
    """A sum of contributions over the parts of a problem."""

    def __init__(self, problem: Problem, start: Start, contribution: Contribution) -> None:
        self.problem, self.start, self.contribution = problem, start, contribution
        self.sample_size = min(problem.level_counts)
        self.n_exact = problem.layout.beta.stop if problem.family.is_quadratic else 0
        # A quadratic penalty holds the unbounded directions where the start left them.
        self._pinned = start.unbounded.T @ start.unbounded

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        """The log-likelihood, the noise in it and its gradient, with nothing pinned."""
        return self.problem.sum(self.contribution, self.problem.layout.unpack(x), tolerance)

    def information(self, x: Array) -> Array:
        """The average information at the point that was evaluated last, with nothing pinned."""
        return self.problem.sum(_metric, self.problem.layout.unpack(x))

    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        total = self.likelihood(x, tolerance)
        if total is None:
            return None
        value, noise, gradient = total
        if len(self.start.unbounded):
            pull = self._pinned @ (x - self.start.x)
            value, gradient = value - 0.5 * pull @ pull, gradient - pull
        is_finite = np.isfinite(value + gradient.sum())
        return Evaluation(x, float(value), gradient, noise) if is_finite else None

    def metric(self, x: Array) -> Array:
        return self.information(x) + self._pinned

    def search_metric(self, at: Evaluation) -> Array:
        # Average information vanishes with a variance, which would send the step far past zero.
        layout, metric = self.problem.layout, self.metric(at.x)
        limits = self.step_limits(at.x)
        for structure, theta in zip(layout.structures, layout.theta):
            metric[theta, theta] += boundary_curvature(structure, at.x[theta], at.gradient[theta])
            metric[theta, theta] += np.diag(limits[theta] ** -2.0)
        for precision, rho in zip(layout.precisions, layout.rho):
            if precision is not None:
                metric[rho, rho] += precision.boundary_curvature(at.x[rho], at.gradient[rho])
        return metric

    def step_limits(self, x: Array) -> Array:
        limits = self.problem.layout.step_limits(x, self.start.deviations)
        if self.problem.family.link.is_unitless:
            limits[self.problem.layout.beta] = 5.0
        return limits

    def maximise(
        self,
        max_iterations: int,
        x: Array | None = None,
        inverse: Array | None = None,
        *,
        measure: bool = True,
    ) -> Optimum:
        """Search from x (by default the start), as `optimise.maximise` does."""
        x = self.start.x if x is None else x
        first = self.first_evaluation(x, 1e-2 if inverse is None else self.rough_decrement)
        return self.snap(maximise(self, first, max_iterations, inverse, measure=measure))

    def first_evaluation(self, x: Array, tolerance: float) -> Evaluation:
        """Evaluate at x, shrinking its variances until the random effects have a mode."""
        x = x.copy()
        for _ in range(12):
            if (first := self.evaluate(x, tolerance)) is not None:
                return first
            x[self.problem.layout.random] *= 0.3
        raise DataError(
            "The random effects have no mode inside the range of the "
            f"{self.problem.family.link.name} link. Use the family's default link."
        )

    def snap(self, optimum: Optimum) -> Optimum:
        """Put vanishing variances at exactly zero."""
        layout = self.problem.layout
        x, errors = optimum.x.copy(), np.sqrt(np.diag(optimum.covariance))
        limits = self.step_limits(x)
        is_zero = (np.abs(x) < _NEGLIGIBLE * errors) & (np.abs(x) < 0.05 * limits)
        for structure, theta in zip(layout.structures, layout.theta, strict=True):
            x[theta][is_zero[theta] & structure.vanishing()] = 0.0
        return optimum._replace(x=x)

    def estimate(self, optimum: Optimum, description: str, **fields: Any) -> Estimate:
        """The estimate at the end of a search, with the conditional modes there."""
        notes = monte_carlo_notes(self.problem, self, optimum.x, optimum.covariance)
        fields["notes"] = (*fields.get("notes", ()), *notes)
        final = self.evaluate(optimum.x, 1e-12)
        vanished = vanished_auxiliary(self.problem.layout, optimum.covariance)
        return Estimate(
            x=optimum.x,
            covariance=optimum.covariance,
            loglik=np.nan if final is None else final.value,
            description=description,
            failure=optimum.failure or (ON_EDGE if final is None else None),
            n_iterations=optimum.n_iterations,
            unbounded=np.vstack([self.start.unbounded, vanished]),
            **conditional_modes(self.problem, optimum.x),
            **fields,
        )


def conditional_modes(problem: Problem, x: Array) -> dict[str, Any]:
    """The fields of an `Estimate` that describe the random effects at x."""
    parameters = problem.layout.unpack(x)
    terms = zip(problem.model.terms, parameters.factors, strict=True)
    scalings = [term.scaling @ factor for term, factor in terms]
    return problem.collect_modes(_conditional, parameters, scalings)


def last_state(part: Part, parameters: Parameters) -> State:
    """The state at the mode that the part found last, which must be for these parameters."""
    point = part.at(parameters)
    if part.is_factored:
        return state_at(part, point, part.mode)
    if (state := find_mode(part, point, 1e-12)) is not None:
        return state
    # The search has failed and will say so; any valid state lets it report where it stopped.
    for effects in (part.mode, np.zeros_like(part.mode)):
        state = state_at(part, point, effects)
        if factor_at(part, state, positive=True):
            part.mode = effects
            return state
    raise DataError(f"The model cannot be fitted to these data: {ON_EDGE}.")


def _metric(part: Part, parameters: Parameters) -> Array:
    return average_information(part, last_state(part, parameters))


def _conditional(
    part: Part, parameters: Parameters, scalings: list[Array]
) -> tuple[Array, list[Array], list[Array], str]:
    state, inverse = last_state(part, parameters), part.solver.selected_inverse()
    modes, covariances = [], []
    for block in part.blocks:
        scaling = scalings[block.term]
        modes.append(block.of_columns(state.effects) @ scaling.T)
        # A level's effects are adjacent, so they follow one another below each diagonal entry.
        diagonal = block.of_columns(part.slots.pattern.diagonal)
        a, b = np.indices((block.dim, block.dim)).reshape(2, -1)
        spherical = inverse[diagonal[:, np.minimum(a, b)] + np.abs(a - b)]
        covariances.append((spherical @ np.kron(scaling, scaling).T).reshape(-1, *scaling.shape))
    return state.eta, modes, covariances, part.solver.name
