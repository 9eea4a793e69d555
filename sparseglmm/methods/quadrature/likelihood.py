"""A part's log-likelihood by quadrature, with the exact gradient of that approximation."""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Part
from sparseglmm.engine.scores import RowScores, share_out
from sparseglmm.methods.quadrature import adaptation
from sparseglmm.methods.quadrature.integral import Items, integrate
from sparseglmm.methods.quadrature.tiers import Hierarchy, hierarchy_of


class Anchor(NamedTuple):
    """Where the shifts of the outer nodes are found, and with which counts for the inner ones."""

    x: Array
    nodes: tuple[int, ...]


class Rule(NamedTuple):
    """How to integrate."""

    #: For each term, the count in each of its dimensions.
    nodes: tuple[int, ...]
    adaptive: bool
    #: By default outer nodes are not shifted. Holding it during a search keeps the gradient exact.
    anchor: Anchor | None = None

    def anchored_at(self, x: Array) -> "Rule":
        """The rule with its outer nodes shifted as suits x."""
        return self._replace(anchor=Anchor(x.copy(), self.nodes))


class Integral(NamedTuple):
    """A part's log-likelihood, and its gradient before it is summed over rows."""

    value: float
    by_eta: Array  #: (N,)
    by_slot: Array  #: in the slot values of Z Lambda
    by_auxiliary: Array  #: (m, n)


def contribution(
    part: Part, parameters: Parameters, tolerance: float, rule: Rule
) -> tuple[float, float, Array] | None:
    """A part's log-likelihood, the noise in it, and its gradient."""
    found = _integral(part, parameters, tolerance, rule)
    if found is None:
        return None
    gradient = part.design_gradient(parameters, found.by_slot)
    gradient[part.layout.beta] = part.fixed_gradient(found.by_eta)
    gradient[part.layout.alpha] = part.auxiliary.pull_back(found.by_auxiliary)
    noise = 2 * tolerance * rule.adaptive + 2e-14 * (abs(found.value) + abs(part.constant))
    return found.value, noise, gradient


def row_scores(part: Part, x: Array, rule: Rule) -> RowScores:
    """Shares of the gradient, with all weights."""
    parameters = part.layout.unpack(x)
    found = _integral(part, parameters, 1e-16, rule)
    assert found is not None, "x was a fitted value"
    return share_out(part, parameters, found.by_eta, -found.by_slot, found.by_auxiliary)


def _integral(part: Part, parameters: Parameters, tolerance: float, rule: Rule) -> Integral | None:
    hierarchy = hierarchy_of(part)
    if rule.adaptive:
        found = _adaptive(part, hierarchy, parameters, tolerance, rule)
    else:
        found = _plain(part, hierarchy, parameters, rule)
    return found if found is not None and np.isfinite(found.value) else None


def _plain(part: Part, hierarchy: Hierarchy, parameters: Parameters, rule: Rule) -> Integral:
    point, tiers = part.at(parameters), hierarchy.tiers
    part.is_factored = False  # any mode that it holds is for other parameters
    design = hierarchy.stacked(point.design)
    items, path = [Items(point.fixed.reshape(design.shape[1:]), design)], len(design)
    for tier in tiers:
        loadings = np.repeat(np.eye(path, tier.dim)[:, :, None], tier.size, axis=2)
        items.append(Items(np.zeros(tier.columns.shape), loadings))
        path -= tier.dim
    logs, moments = integrate(hierarchy, items, point.auxiliary, hierarchy.counts(rule.nodes))
    adaptation.weigh(hierarchy, moments)
    return _with_nodes_held(hierarchy, logs, moments[0], moments[0][-len(design) :])


def _with_nodes_held(hierarchy: Hierarchy, logs: Array, rows: Array, by_design: Array) -> Integral:
    """The integral from the moments of the rows, and its gradient in the stacked design."""
    value = float(hierarchy.tiers[-1].weights @ logs)
    by_slot = hierarchy.unstacked(by_design)
    by_auxiliary = rows[1 : -len(by_design), 0]
    return Integral(value, rows[0].ravel(), by_slot, by_auxiliary)


def _adaptive(
    part: Part, hierarchy: Hierarchy, parameters: Parameters, tolerance: float, rule: Rule
) -> Integral | None:
    shifts = outer_shifts(part, hierarchy, rule)
    state = hierarchy.mode(part, parameters, tolerance)
    if state is None:
        return None
    placement, tiers = adaptation.place(hierarchy, state), hierarchy.tiers
    logs, moments = adaptation.integrate_shifted(
        hierarchy, placement.items, state.point.auxiliary, hierarchy.counts(rule.nodes), shifts
    )
    slots, design, derivatives = part.slots, state.point.design, state.derivatives
    by_design = adaptation.per_row_product(
        hierarchy, placement.roots[0], moments[0][-len(design) :]
    )
    value, by_eta, by_slot, by_auxiliary = _with_nodes_held(hierarchy, logs, moments[0], by_design)

    # The nodes move with H and with the mode. One adjoint solve carries both through the mode.
    sensitivity = adaptation.curvature_sensitivity(hierarchy, placement, moments)
    leverages = adaptation.per_row_product(hierarchy, sensitivity, hierarchy.stacked(design))
    leverages = hierarchy.unstacked(leverages)
    by_eta -= 0.5 * derivatives.slope(design, leverages)
    pull = slots.transposed_times(design, by_eta)
    for tier, moment in zip(tiers, moments[1:]):
        pull[tier.columns] += moment[0]
    adjoint = hierarchy.weighted_part(part).solver.solve(pull)
    change = slots.times(design, adjoint)
    by_eta -= derivatives.times(change[None])[0]
    by_slot -= derivatives.times(leverages)
    slots.add_outer(by_slot, by_eta, state.effects)
    slots.add_outer(by_slot, derivatives.score, adjoint)
    if len(by_auxiliary):
        extra = derivatives.auxiliary()
        by_auxiliary += extra.cross * change
        by_auxiliary -= 0.5 * extra.slope * np.einsum("kn,kn->n", design, leverages)
    value += placement.log_volume + float(adjoint @ state.gradient)
    return Integral(value, by_eta, by_slot, by_auxiliary)


def outer_shifts(part: Part, hierarchy: Hierarchy, rule: Rule) -> list[Array] | None:
    """How far the nodes of each tier lie from the joint mode, in z."""
    if rule.anchor is None or max(rule.nodes) == 1 or len(hierarchy.tiers) == 1:
        return None
    x, counts = rule.anchor.x, hierarchy.counts(rule.anchor.nodes)
    key, (known, near) = (counts[:-1], x.tobytes()), hierarchy.shifts or (None, None)
    if known != key:
        state = hierarchy.mode(part, part.layout.unpack(x), 1e-10)
        if state is None:
            return None
        near = adaptation.find_shifts(hierarchy, state, counts, near)
        hierarchy.shifts = key, near
    return near
