"""The search that every approximation to the marginal likelihood shares."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.boundary import boundary_curvature
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.limits import largest_change, residual_share, run_off, vanished_residual
from sparseglmm.engine.mode import State, factor_at, find_mode, state_at
from sparseglmm.engine.monte_carlo import monte_carlo_notes
from sparseglmm.engine.optimise import (
    INTERRUPTED,
    ON_EDGE,
    Evaluation,
    Objective,
    Optimum,
    maximise,
)
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.errors import DataError

#: A part's log-likelihood, the noise in it and its gradient, from (part, parameters, tolerance).
Contribution = Callable[[Part, Parameters, float], tuple[float, float, Array] | None]

#: An entry of Lambda within this many standard errors of zero is zero.
_NEGLIGIBLE = 1e-4
#: The share of the variance at which a vanished residual is held. Rounding grows as its reciprocal.
_HELD_SHARE = 1e-7
#: The share from which it sets out again, if the likelihood turns out to want it back.
_RELEASED_SHARE = 0.03
#: The variance given to its log, which marks it as run off.
_ADRIFT = 1e5
#: Each dimension that a model fits exactly gains 1/2 for every unit that the log variance falls.
EXACT_SLOPE = 0.25
EXACT_COEFFICIENT = (
    "the residual variance runs to zero and takes the standard error of a coefficient with it; "
    "there are too few rows within groups for this model"
)


class MarginalObjective(Objective):
    """A sum of contributions over the parts of a problem."""

    def __init__(self, problem: Problem, start: Start, contribution: Contribution) -> None:
        self.problem, self.start, self.contribution = problem, start, contribution
        self.sample_size = min(problem.level_counts, default=problem.total_weight)
        self.n_exact = problem.layout.beta.stop if problem.family.is_quadratic else 0
        # A quadratic penalty holds the unbounded directions where the start left them.
        self._pinned = np.zeros((len(start.x), len(start.x)))  # takes no memory until it is written
        if len(start.unbounded):
            self._pinned = start.unbounded.T @ start.unbounded
        self._rounding = 0.0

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
        return Evaluation(x, float(value), gradient, noise + self._rounding) if is_finite else None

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
        spent: int = 0,
    ) -> Optimum:
        """Search from x (by default the start), as `optimise.maximise` does."""
        x = self.start.x if x is None else x
        first = self.first_evaluation(x, 1e-2 if inverse is None else self.rough_decrement)
        watch = self._residual_watch()
        optimum = maximise(
            self, first, max_iterations, inverse, measure=measure, interrupt=watch, spent=spent
        )
        if optimum.failure == INTERRUPTED:
            optimum = self._without_residual(optimum, max_iterations, measure)
        return self.snap(optimum)

    def _residual_watch(self) -> Callable[[Evaluation], bool] | None:
        """A test for a residual variance that nears zero, where a search drowns in rounding."""
        alpha, size = self.problem.layout.alpha, self.problem.model.auxiliary.size
        if not (self.problem.family.is_quadratic and size):
            return None
        # A direction that moves only some of the rows is shorter.
        next_look, spacing = (8.0, 0.5) if size == 1 else (1.0, 0.2)

        def has_vanished(at: Evaluation) -> bool:
            nonlocal next_look
            distance = float(np.linalg.norm((at.x - self.start.x)[alpha]))
            if distance < next_look:
                return False
            next_look = distance + spacing
            directions = vanished_residual(self.problem, self.information(at.x))
            return bool(len(directions) and np.linalg.norm(directions @ at.gradient) < EXACT_SLOPE)

        return has_vanished

    def _without_residual(
        self, stopped: Optimum, max_iterations: int, measure: bool, *, may_return: bool = True
    ) -> Optimum:
        """Go on from a search that has just been interrupted, with the vanished residual held."""
        problem, information = self.problem, self.information(stopped.x)
        directions = vanished_residual(problem, information)
        fall = directions.T @ directions @ (stopped.x - self.start.x)
        fall /= np.linalg.norm(fall)
        share = float(residual_share(problem, fall @ information @ fall))
        fall /= max(problem.map(largest_change, fall))
        x = stopped.x + fall * math.log(max(share, 1e-3 * _HELD_SHARE) / _HELD_SHARE)

        held, root_n = copy.copy(self), math.sqrt(problem.total_weight)
        held.start = self.start._replace(x=x, unbounded=directions)
        held._pinned, held._rounding = directions.T @ directions, 1e-14 / _HELD_SHARE * root_n
        held.sample_size = max(self.sample_size, 1e4)  # longer differences, to rise above rounding
        first = held.first_evaluation(x, 1e-12)
        optimum = maximise(held, first, max_iterations, measure=measure, spent=stopped.n_iterations)
        spent = optimum.n_iterations

        last = self.evaluate(optimum.x, 1e-12)
        if last is not None and last.gradient @ fall > EXACT_SLOPE:  # there is no maximum to hold
            return maximise(self, last, max_iterations, measure=measure, spent=spent)
        if may_return and last is not None and -last.gradient @ fall > 0.01 * _HELD_SHARE * root_n:
            x = optimum.x - fall * math.log(_RELEASED_SHARE / _HELD_SHARE)
            first, watch = self.first_evaluation(x, 1e-12), self._residual_watch()
            again = maximise(
                self, first, max_iterations, measure=measure, interrupt=watch, spent=spent
            )
            if again.failure != INTERRUPTED:
                return again
            return self._without_residual(again, max_iterations, measure, may_return=False)
        if last is not None and not len(vanished_residual(problem, self.information(optimum.x))):
            optimum = optimum._replace(failure=optimum.failure or EXACT_COEFFICIENT)
        free = np.eye(len(x)) - held._pinned
        covariance = free @ optimum.covariance @ free + _ADRIFT * held._pinned
        return optimum._replace(covariance=covariance)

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

    def vanished(self, x: Array, covariance: Array, information: Array | None = None) -> Array:
        """The directions in which an extra parameter has run off, at the point evaluated last."""
        directions = run_off(self.problem, covariance)
        if len(directions) and self.problem.family.is_quadratic:
            information = self.information(x) if information is None else information
            return vanished_residual(self.problem, information)
        return directions

    def estimate(self, optimum: Optimum, description: str, **fields: Any) -> Estimate:
        """The estimate at the end of a search, with the conditional modes there."""
        notes = monte_carlo_notes(self.problem, self, optimum.x, optimum.covariance)
        fields["notes"] = (*fields.get("notes", ()), *notes)
        final = self.evaluate(optimum.x, 1e-12)
        return Estimate(
            x=optimum.x,
            covariance=optimum.covariance,
            loglik=np.nan if final is None else final.value,
            description=description,
            failure=optimum.failure or (ON_EDGE if final is None else None),
            n_iterations=optimum.n_iterations,
            unbounded=np.vstack(
                [self.start.unbounded, self.vanished(optimum.x, optimum.covariance)]
            ),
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
