"""The quadrature log-likelihood as a function to maximise."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.mode import State, factor_at, state_at
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Evaluation, Optimum
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.linalg.dense import inverse_root, positive_inverse
from sparseglmm.methods.quadrature.adaptation import place
from sparseglmm.methods.quadrature.counts import Chosen, n_points, next_count
from sparseglmm.methods.quadrature.likelihood import Rule, contribution
from sparseglmm.methods.quadrature.louis import coefficient_information
from sparseglmm.methods.quadrature.tiers import hierarchy_of

#: Nested rules are anchored again until a search moves less than this many standard errors.
_SETTLED = 0.05
#: The same for chosen counts, which are accurate and so hardly depend on where their nodes lie.
_SETTLED_IF_CHOSEN = 2.0
#: Louis's identity costs about as much as differences for this many coefficients.
_FEWEST_FOR_LOUIS = 6
#: With fewer rows times coefficients than this, the differences take no time worth saving.
_SMALLEST_FOR_LOUIS = 50_000
#: It takes a small difference of large terms, so it can need more nodes than the likelihood does.
_FEWEST_LOUIS_NODES = 5
#: The relative error in its information that is accepted, and the step, in standard errors, of
#: the difference that measures that error.
_LOUIS_ERROR, _CHECK_STEP = 2e-3, 1e-4
#: The information is computed again after a move of this many standard errors.
_STALE = 0.01
#: Within this many standard errors of its maximum, the log-likelihood is quadratic to rounding.
_BESIDE = 2e-3
#: Enough for the base point of any differences.
_PRECISE = 1e-24


class QuadratureObjective(MarginalObjective):
    """A sum of integrals. A nested adaptive rule is anchored at the first point evaluated."""

    #: How often one search may anchor the rule.
    max_rounds = 6

    def __init__(self, problem: Problem, start: Start, rule: Rule) -> None:
        super().__init__(problem, start, partial(contribution, rule=rule))
        self.rule, self.n_exact = rule, 0
        n_tiers, self._is_weighted = max(problem.map(_outline))
        self._needs_anchor = rule.adaptive and max(rule.nodes) > 1 and n_tiers > 1
        #: The rule for Louis's identity, where it was last applied, and the information there.
        self._louis: tuple[Rule, Array, Array] | None = None
        #: The last evaluation, and the model and the tolerance that it was for.
        self._last: tuple[Evaluation, Model, float] | None = None

    def _anchor(self, x: Array) -> None:
        if self._needs_anchor:
            self.rule, self._last = self.rule.anchored_at(x), None
            self.contribution = partial(contribution, rule=self.rule)

    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        if self.rule.anchor is None:
            self._anchor(x)
        if self._last is not None:
            last, model, reached = self._last
            if model is self.problem.model and reached <= tolerance and np.array_equal(last.x, x):
                return last
        found = super().evaluate(x.copy(), tolerance)
        self._last = None if found is None else (found, self.problem.model, tolerance)
        return found

    def metric(self, x: Array) -> Array:
        return self.problem.sum(_metric, self.problem.layout.unpack(x)) + self._pinned

    def maximise(
        self,
        max_iterations: int,
        x: Array | None = None,
        inverse: Array | None = None,
        *,
        measure: bool = True,
        spent: int = 0,
    ) -> Optimum:
        """Search from x, in rounds that each hold the anchor of a nested rule."""
        self.n_exact, wants_louis = 0, measure and self._suits_louis()
        if not (self._needs_anchor or wants_louis):
            return super().maximise(max_iterations, x, inverse, measure=measure, spent=spent)
        x = self.start.x if x is None else x
        is_chosen = isinstance(self.rule.nodes, Chosen)
        settled = _SETTLED_IF_CHOSEN if is_chosen else _SETTLED
        if self.rule.anchor is None or not np.array_equal(self.rule.anchor.x, x):
            self._anchor(x)
        for _ in range(self.max_rounds if self._needs_anchor else 1):
            optimum = super().maximise(max_iterations, x, inverse, measure=False, spent=spent)
            step, spent = optimum.x - x, optimum.n_iterations
            x, inverse = optimum.x, usable_inverse(optimum)
            is_settled = inverse is None or step @ positive_inverse(inverse) @ step < settled**2
            if not (is_settled and is_chosen):
                self._anchor(x)
            if is_settled:
                break
        if measure:
            if wants_louis and inverse is not None and self._agrees_with_louis(x):
                self.n_exact = self.problem.layout.beta.stop
            optimum = super().maximise(max_iterations, x, inverse, spent=spent)
        return optimum

    def exact_block(self, x: Array) -> Array:
        assert self._louis is not None
        rule, at, information = self._louis
        step = (x - at) / self.step_limits(x)
        moved = (x - at)[: self.n_exact]
        if moved @ information @ moved > _STALE**2 or np.abs(step).max() > 1e-4:
            self._apply_louis(x, rule)
        return self._louis[2]

    def _suits_louis(self) -> bool:
        width = self.problem.layout.beta.stop
        if width < _FEWEST_FOR_LOUIS or not self.rule.adaptive or min(self.rule.nodes) < 3:
            return False
        return bool(width * self.problem.sum(count_rows) >= _SMALLEST_FOR_LOUIS)

    def _apply_louis(self, x: Array, rule: Rule) -> Array | None:
        layout = self.problem.layout
        information = self.problem.sum(coefficient_information, layout.unpack(x), rule)
        if information is None or not np.isfinite(information).all():
            return None
        self._louis = rule, x.copy(), information + self._pinned[layout.beta, layout.beta]
        return self._louis[2]

    def _agrees_with_louis(self, x: Array) -> bool:
        """Whether the identity, which holds for exact integrals, gives this rule's curvature.

        One difference of the gradient, along all directions at once, shows an error in any.
        """
        layout = self.problem.layout
        counts = tuple(max(count, _FEWEST_LOUIS_NODES) for count in self.rule.nodes)
        information = self._apply_louis(x, self.rule._replace(nodes=counts))
        if information is None:
            return False
        root, beta = inverse_root(information), layout.beta
        if (np.abs(root) > self.step_limits(x)[beta, None]).any():
            return False  # nearly flat, which only differences report
        direction, moved = root @ np.random.default_rng(0).choice([-1.0, 1.0], len(root)), x.copy()
        moved[beta] += _CHECK_STEP * direction
        there, here = self.evaluate(moved, (1e-5 * _CHECK_STEP) ** 2), self.evaluate(x, _PRECISE)
        if here is None or there is None:
            return False
        change = (here.gradient - there.gradient)[beta] / _CHECK_STEP

        def fits(candidate: Array | None) -> bool:
            if candidate is None:
                return False
            return bool(np.linalg.norm((change - candidate @ direction) @ root) < _LOUIS_ERROR)

        if fits(information):
            return True
        more = tuple(map(next_count, counts))
        cost = n_points(more, layout) / n_points(self.rule.nodes, layout)
        is_worth_it = _FEWEST_FOR_LOUIS * cost < len(root)
        return is_worth_it and fits(self._apply_louis(x, self.rule._replace(nodes=more)))

    def _arrive(self, optimum: Optimum) -> None:
        """Spare a pass over the grid at a maximum that lies beside the last point evaluated."""
        known, self._last = self._last, None
        if known is None or optimum.failure is not None or not self.rule.adaptive:
            return
        (last, model, reached), problem, x = known, self.problem, optimum.x
        step = x - last.x
        is_beside = step @ positive_inverse(optimum.covariance) @ step < _BESIDE**2
        if model is not problem.model or reached > 1e-12 or not is_beside:
            return
        if all(problem.map(_reach_mode, problem.layout.unpack(x))):
            value = last.value + 0.5 * float(step @ last.gradient)  # the slope ends at zero
            self._last = Evaluation(x, value, np.zeros(len(x)), last.noise), model, reached

    def estimate(self, optimum: Optimum, description: str, **fields: Any) -> Estimate:
        """As for any marginal likelihood, with the weights of levels in the conditional modes."""
        self._arrive(optimum)
        estimate, problem = super().estimate(optimum, description, **fields), self.problem
        self._last = None
        if not self._is_weighted:
            return estimate
        parameters = problem.layout.unpack(optimum.x)
        terms = zip(problem.model.terms, parameters.factors)
        scalings = [term.scaling @ factor for term, factor in terms]
        return replace(estimate, **problem.collect_modes(_weighted_modes, parameters, scalings))


def usable_inverse(optimum: Optimum) -> Array | None:
    """The inverse Hessian of a search, if another may start from it."""
    return optimum.covariance if optimum.failure is None else None


def count_rows(part: Part) -> int:
    """The rows of a part, to be added up over a problem."""
    return len(part.obs)


def _outline(part: Part) -> tuple[int, bool]:
    hierarchy = hierarchy_of(part)
    return len(hierarchy.tiers), hierarchy.is_weighted


def _reach_mode(part: Part, parameters: Parameters) -> bool:
    return hierarchy_of(part).mode(part, parameters, 1e-12) is not None


def _state(part: Part, parameters: Parameters, tolerance: float) -> State:
    """The weighted mode or, where there is none, the last one with H made positive."""
    hierarchy = hierarchy_of(part)
    state = hierarchy.mode(part, parameters, tolerance)
    if state is None:
        weighted = hierarchy.weighted_part(part)
        state = state_at(weighted, hierarchy.point(part, parameters), weighted.mode)
        factor_at(weighted, state, positive=True)
    return state


def _metric(part: Part, parameters: Parameters) -> Array:
    state = _state(part, parameters, 1e-2)
    return average_information(hierarchy_of(part).weighted_part(part), state)


def _weighted_modes(
    part: Part, parameters: Parameters, scalings: list[Array]
) -> tuple[Array, list[Array], list[Array], str]:
    hierarchy, state = hierarchy_of(part), _state(part, parameters, 1e-12)
    covariances = {}
    for tier, root in zip(hierarchy.tiers, place(hierarchy, state).roots):
        for block in tier.blocks:
            scaled_root = np.einsum("ab,bcn->nac", scalings[block.term], root[: block.dim])
            covariances[block.term], root = (
                scaled_root @ scaled_root.swapaxes(1, 2),
                root[block.dim :],
            )
    modes = [block.of_columns(state.effects) @ scalings[block.term].T for block in part.blocks]
    solver = hierarchy.weighted_part(part).solver.name
    return state.eta, modes, [covariances[block.term] for block in part.blocks], solver
