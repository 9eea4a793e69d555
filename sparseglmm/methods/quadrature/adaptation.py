"""Where the nodes go, and how the integral changes when they move.

With H = L L' factored from the inner tiers outwards and W the weights of the levels, the nodes are
v = mode + T z for T = inv(L') sqrt(W). So a level's nodes follow those of its ancestors, and a
single node gives Laplace's approximation. Only T's entries along each path are needed.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.mode import State
from sparseglmm.families.base import Predictors
from sparseglmm.methods.quadrature.integral import Items, integrate
from sparseglmm.methods.quadrature.levels import level_products, outer_totals, spread, totals
from sparseglmm.methods.quadrature.tiers import Hierarchy

_MAX_SHIFT_STEPS = 20
#: In standard deviations, the length of the last step. The rule makes up for far more than this.
_SHIFT_TOLERANCE = 1e-2


class Placement(NamedTuple):
    """The nodes of a part."""

    #: The rows, then the effects of each tier.
    items: list[Items]
    #: T on the paths of each tier's levels, (path, path, levels).
    roots: list[Array]
    #: The weighted log-determinant of T.
    log_volume: float


def place(hierarchy: Hierarchy, state: State) -> Placement:
    """Centre the nodes at the mode, and scale them by the curvature there."""
    tiers = hierarchy.tiers
    design = hierarchy.stacked(state.point.design)
    weighted = hierarchy.stacked(state.derivatives.times(state.point.design))
    front, lowers = outer_totals(design, weighted, tiers[0].codes, tiers[0].size), []
    for tier, above in zip_longest(tiers, tiers[1:]):
        for j in range(tier.dim):
            front[j, j] += tier.total_weights
            front[j:, j] /= np.sqrt(front[j, j])
            front[j + 1 :, j + 1 :] -= front[j + 1 :, j, None] * front[None, j + 1 :, j]
        lowers.append(front)
        if above is not None:
            front = totals(front[tier.dim :, tier.dim :], tier.parents, above.size)

    roots: list[Array] = []
    effects: list[Items] = []
    log_volume = 0.0
    for tier, lower in zip(tiers[::-1], lowers[::-1]):
        root = np.zeros_like(lower)
        if roots:
            root[tier.dim :, tier.dim :] = spread(roots[0], tier.parents)
        for j in reversed(range(tier.dim)):
            root[j] = -np.einsum("an,abn->bn", lower[j + 1 :, j], root[j + 1 :])
            root[j, j] = np.sqrt(tier.total_weights)
            root[j] /= lower[j, j]
            log_volume += float(tier.total_weights @ np.log(root[j, j]))
        roots.insert(0, root)
        loadings = np.ascontiguousarray(root[: tier.dim].swapaxes(0, 1))
        effects.insert(0, Items(state.effects[tier.columns], loadings))
    loadings = per_row_product(hierarchy, roots[0].swapaxes(0, 1), design)
    rows = Items(state.eta.reshape(design.shape[1:]), loadings)
    return Placement([rows, *effects], roots, log_volume)


def per_row_product(hierarchy: Hierarchy, matrices: Array, vectors: Array) -> Array:
    """Each row's vectors, (path, M, n), times the matrix of its innermost level."""
    return level_products(matrices, hierarchy.tiers[0].codes, vectors)


def weigh(hierarchy: Hierarchy, moments: Sequence[Array]) -> None:
    """Multiply the moments of all items by the weights of their levels, in place."""
    if hierarchy.is_weighted:
        weights = [hierarchy.row_weights, *(tier.total_weights for tier in hierarchy.tiers)]
        for moment, weight in zip(moments, weights):
            moment *= weight


def shifted(
    hierarchy: Hierarchy, items: Sequence[Items], shifts: Sequence[Array] | None
) -> tuple[Sequence[Items], list[Array]]:
    """The items with z moved by `shifts`, (dim, levels) per tier, and the move along each path."""
    if shifts is None:
        return items, []
    paths = hierarchy.paths(shifts)
    offsets = [spread(paths[0], hierarchy.tiers[0].codes), *paths]
    moved = [
        Items(centre + np.einsum("amn,an->mn", loadings, offset), loadings)
        for (centre, loadings), offset in zip(items, offsets)
    ]
    return moved, offsets


def integrate_shifted(
    hierarchy: Hierarchy,
    items: Sequence[Items],
    auxiliary: Predictors,
    counts: Sequence[int],
    shifts: Sequence[Array] | None,
) -> tuple[Array, list[Array]]:
    """As `integrate` with z moved by `shifts`, and weighted moments."""
    items, offsets = shifted(hierarchy, items, shifts)
    logs, moments = integrate(hierarchy, items, auxiliary, counts)
    for moment, offset in zip(moments, offsets):
        moment[-len(offset) :] += offset[:, None] * moment[0]
    weigh(hierarchy, moments)
    return logs, moments


def _standardised_totals(
    hierarchy: Hierarchy, items: Sequence[Items], moments: Sequence[Array]
) -> list[Array]:
    """For each level, d log(integrand) / dz of its own z times the items' given moments.

    Each kind of item has (k, M, n) moments. Where k falls from tier to tier, the last ones go on.
    """
    tiers, found = hierarchy.tiers, []
    carried = outer_totals(items[0].loadings, moments[0], tiers[0].codes, tiers[0].size)
    for t, (tier, tier_items, moment) in enumerate(zip(tiers, items[1:], moments[1:])):
        carried = carried[:, -len(moment) :]
        if t:
            carried = totals(carried[tiers[t - 1].dim :], tiers[t - 1].parents, tier.size)
        carried += np.einsum("amn,bmn->abn", tier_items.loadings, moment)
        found.append(carried[: tier.dim] / tier.total_weights)
    return found


def curvature_sensitivity(
    hierarchy: Hierarchy, placement: Placement, moments: Sequence[Array]
) -> Array:
    """S on the innermost paths, such that moving H changes the log integral by -tr(S dH) / 2.

    It is inv(H) for one node, and vanishes as the rule becomes exact.
    """
    items = placement.items
    by_node = [moment[-len(tier_items.loadings) :] for moment, tier_items in zip(moments, items)]
    uppers, middle = _standardised_totals(hierarchy, items, by_node), np.zeros(0)
    for tier, upper in zip(hierarchy.tiers[::-1], uppers[::-1]):
        above, middle = middle, np.empty((upper.shape[1], *upper.shape[1:]))
        if len(above):
            middle[tier.dim :, tier.dim :] = spread(above, tier.parents)
        for j in range(tier.dim):
            middle[j, j:] = middle[j:, j] = upper[j, j:]
            middle[j, j] += 1.0
    root = placement.roots[0]
    return np.einsum("acn,dcn->adn", np.einsum("abn,bcn->acn", root, middle), root)


def find_shifts(
    hierarchy: Hierarchy, state: State, counts: Sequence[int], near: Sequence[Array] | None
) -> list[Array]:
    """Move each outer level's nodes to the mode of its integrand, with inner tiers integrated out.

    That is not the joint mode: they are more standard deviations apart the more inner levels
    there are. The search starts from any shifts that are `near`.
    """
    tiers, items = hierarchy.tiers, place(hierarchy, state).items
    shifts = [np.zeros(tier.columns.shape) for tier in tiers]
    for t in range(1, len(tiers)):
        inner = [*counts[:t], *[1] * (len(tiers) - t)]
        if near is not None:
            shifts[t] += near[t]
        lengths, previous = np.ones(tiers[t].size), np.zeros_like(shifts[t])
        for _ in range(_MAX_SHIFT_STEPS):
            moments = integrate_shifted(hierarchy, items, state.point.auxiliary, inner, shifts)[1]
            slope = _standardised_totals(hierarchy, items, [moment[:1] for moment in moments])[t][
                :, 0
            ]
            if not np.isfinite(slope).all():
                break
            # The curvature in z is near 1; a level that overshoots takes shorter steps.
            lengths[(slope * previous).sum(axis=0) < -0.5 * (previous**2).sum(axis=0)] *= 0.5
            shifts[t] += lengths * slope
            if np.abs(slope).max() < _SHIFT_TOLERANCE:
                break
            previous = slope
    return shifts
