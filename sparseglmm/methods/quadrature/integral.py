"""Nested integrals on a product grid, in log space, with the posterior means of the scores.

Rows and spherical effects are treated alike, as *items*: each has a predictor that is linear in the
standard nodes z, and a log-density. An effect's is -v^2 / 2. Nodes are visited in batches and
their weighted means are updated as they go, so memory does not grow with the grid.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._threads import stop_if_abandoned
from sparseglmm._types import Array
from sparseglmm._vecmath import exp
from sparseglmm.families.base import Predictors
from sparseglmm.methods.quadrature.levels import totals
from sparseglmm.methods.quadrature.tiers import Hierarchy

#: Stands for log(0) where differences of logs must stay finite.
_LOG_ZERO = -1e300
#: The scores at this many pairs of a row and an innermost node are kept, and averaged at once.
_HELD_VALUES = 1_000_000
#: Means are updated for this many members at a time, which stay in the first-level cache.
_BLOCK = 512


AnyPosterior = TypeVar("AnyPosterior", bound="Posterior")


class Items(NamedTuple):
    """The rows, or the effects of one tier: `centre + loadings' z` along each one's path."""

    centre: Array  #: (M, n) or (dim, levels)
    loadings: Array  #: (path, M, n) or (path, dim, levels)


@lru_cache(maxsize=32)
def product_rule(count: int, dim: int) -> tuple[Array, Array]:
    """Nodes (points, dim) and log-weights for integrating f(z) / (2 pi)^(dim / 2)."""
    nodes, weights = special.roots_hermitenorm(count)
    logs = np.log(weights / weights.sum()) + 0.5 * nodes**2
    index = np.indices((count,) * dim).reshape(dim, -1).T
    return np.ascontiguousarray(nodes[index]), logs[index].sum(axis=1)


def integrate(
    hierarchy: Hierarchy, items: Sequence[Items], auxiliary: Predictors, counts: Sequence[int]
) -> tuple[Array, list[Array]]:
    """The log integral of each top-level cluster, and the posterior moments of all items.

    `items` holds the rows, then the effects of each tier, which has `counts` nodes per dimension.
    The moments of an item are the means of its score, of its auxiliary scores if it is a row, and
    of its score times each z on its path. They do not include the weights of levels.
    """
    posterior = posterior_of(hierarchy, items, auxiliary, counts, Posterior)
    return posterior.log_integrals(), posterior.means


def posterior_of(
    hierarchy: Hierarchy,
    items: Sequence[Items],
    auxiliary: Predictors,
    counts: Sequence[int],
    kind: type[AnyPosterior],
) -> AnyPosterior:
    """The top tier's posterior, once every node has been added to it."""
    tiers, copies = hierarchy.tiers, hierarchy.copies
    n_predictors, n_rows = items[0].centre.shape
    n_values = 1 + len(auxiliary) + kind.with_information
    n_held = min(max(_HELD_VALUES // (n_predictors * n_rows), 1), counts[0] ** tiers[0].dim)
    held = np.empty(n_values * n_predictors * n_held * n_rows)

    def add_rows(centre: Array, loadings: Array, nodes: Array, logs: Array) -> Array:
        shape = n_values, n_predictors, len(nodes), n_rows
        values = held[: math.prod(shape)].reshape(shape)
        for batch in _batches(len(nodes), copies.limit):
            eta = _at_nodes(centre, loadings, nodes[batch])
            copies.evaluate(eta, auxiliary, tiers[0].codes, logs[batch], values[:, :, batch])
        return values

    def over_tier(t: int, centres: list[Array]) -> AnyPosterior:
        tier = tiers[t]
        nodes, log_weights = product_rule(counts[t], tier.dim)
        stop = -sum(outer.dim for outer in tiers[t + 1 :]) or None
        loadings = [each.loadings[:stop][-tier.dim :] for each in items[: t + 2]]
        posterior = kind(hierarchy, t)
        for batch in _batches(len(nodes), 1 if t else n_held):
            stop_if_abandoned()
            at = nodes[batch]
            logs, scores = _prior_at(centres[-1], loadings[-1], at, log_weights[batch])
            if t:
                moved = [_at_nodes(*pair, at)[:, 0] for pair in zip(centres[:-1], loadings)]
                inner, below = over_tier(t - 1, moved), tiers[t - 1]
                logs += totals(inner.log_integrals(), below.parents, tier.size, below.weights)
                values = [moment[:, :, None] for moment in inner.means]
            else:
                inner, values = None, [add_rows(centres[0], loadings[0], at, logs)]
            posterior.add(logs, [*values, scores[None]], at, inner)
        return posterior

    try:
        return over_tier(len(tiers) - 1, [each.centre for each in items])
    finally:
        # It refers to itself, and would hold its arrays until the garbage collector ran.
        over_tier = None  # type: ignore[assignment]


def _batches(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


class Posterior:
    """Running means over nodes, weighted within each level, for several kinds of member."""

    #: Whether a row's last value is its information.
    with_information = False

    def __init__(self, hierarchy: Hierarchy, t: int) -> None:
        n_levels = hierarchy.tiers[t].size
        self._owners = [owners[t] for owners in hierarchy.owners[: t + 2]]
        self._peak, self._total = np.full(n_levels, _LOG_ZERO), np.zeros(n_levels)
        #: For each kind, the means of its m values and of the first value times each z.
        self.means: list[Array] = []

    def add(self, logs: Array, values: Sequence[Array], nodes: Array, inner: Any) -> Array:
        """Add c nodes, and return the share of each level's weight that the earlier ones keep.

        Their log-weights, (c, levels), become their shares. Each kind has (m, M, c, n) values.
        `inner` is the posterior of the tier below, from which the values came.
        """
        is_first = not self.means
        if is_first:
            shapes = (at_nodes.shape for at_nodes in values)
            self.means = [np.zeros((m + nodes.shape[1], M, n)) for m, M, _, n in shapes]
        kept, work = np.empty((2, len(self._peak)))
        _reweigh(logs, self._peak, self._total, kept, work)
        for owners, at_nodes, means in zip(self._owners, values, self.means):
            _update_means(owners, is_first, kept, logs, at_nodes, nodes, means)
        return kept

    def log_integrals(self) -> Array:
        """The log of each level's total weight."""
        return self._peak + np.log(self._total)


def _at_nodes(centre: Array, loadings: Array, nodes: Array) -> Array:
    """The predictors at c nodes, (M, c, n)."""
    out = np.empty((len(centre), len(nodes), centre.shape[1]))
    _add_loadings(centre, loadings, nodes, out)
    return out


def _prior_at(
    centre: Array, loadings: Array, nodes: Array, log_weights: Array
) -> tuple[Array, Array]:
    """At c nodes, the log-weights with the effects' log-density, (c, levels), and its score."""
    scores, logs = _at_nodes(centre, loadings, nodes), np.empty((len(nodes), centre.shape[1]))
    _normal_density(scores, log_weights, logs)
    return logs, scores


@kernel
def _normal_density(effects: Array, log_weights: Array, logs: Array) -> None:
    """Fill `logs`, and turn the effects into their scores."""
    for k in range(len(logs)):
        target = logs[k]
        target[:] = log_weights[k]
        for d in range(len(effects)):
            source = effects[d, k]
            for j in range(len(target)):
                target[j] -= 0.5 * source[j] * source[j]
                source[j] = -source[j]


@kernel
def _add_loadings(centre: Array, loadings: Array, nodes: Array, out: Array) -> None:
    for m in range(len(centre)):
        for k in range(len(nodes)):
            source, target = centre[m], out[m, k]
            for d in range(len(loadings)):
                loading, z = loadings[d, m], nodes[k, d]
                if d == 0:
                    for i in range(len(target)):
                        target[i] = source[i] + z * loading[i]
                else:
                    for i in range(len(target)):
                        target[i] += z * loading[i]


@kernel
def _reweigh(logs: Array, peak: Array, total: Array, kept: Array, work: Array) -> None:
    """Turn `logs` into shares of the new total, of which the earlier nodes keep `kept`."""
    for j in range(len(peak)):
        work[j] = peak[j]
    for k in range(len(logs)):
        for j in range(len(peak)):
            peak[j] = logs[k, j] if logs[k, j] > peak[j] else peak[j]
    for j in range(len(peak)):
        kept[j] = total[j] * exp(work[j] - peak[j])
        total[j] = kept[j]
    for k in range(len(logs)):
        for j in range(len(peak)):
            # A node outside the range of the link has a NaN, and no weight.
            weight = exp(logs[k, j] - peak[j])
            logs[k, j] = weight if weight > 0.0 else 0.0
            total[j] += logs[k, j]
    for j in range(len(peak)):
        work[j] = 1.0 / total[j] if total[j] > 0.0 else 0.0
        kept[j] *= work[j]
    for k in range(len(logs)):
        for j in range(len(peak)):
            logs[k, j] *= work[j]


@kernel
def _update_means(
    owners: Array,
    is_first: bool,
    kept: Array,
    shares: Array,
    values: Array,
    nodes: Array,
    means: Array,
) -> None:
    n_values, factors = len(values), np.empty(_BLOCK)
    for first in range(0, len(owners), _BLOCK):
        block = owners[first : first + _BLOCK]
        size = len(block)
        if not is_first:
            for i in range(size):
                factors[i] = kept[block[i]]
            for r in range(len(means)):
                for m in range(means.shape[1]):
                    target = means[r, m, first : first + size]
                    for i in range(size):
                        target[i] *= factors[i]
        for k in range(len(nodes)):
            share = shares[k]
            for m in range(means.shape[1]):
                for r in range(n_values - 1, -1, -1):
                    source = values[r, m, k, first : first + size]
                    target = means[r, m, first : first + size]
                    for i in range(size):
                        # A node outside the range of the link has NaN scores, and no weight.
                        weight = share[block[i]]
                        factors[i] = weight * source[i] if weight > 0.0 else 0.0
                        target[i] += factors[i]
                for d in range(nodes.shape[1]):
                    z, target = nodes[k, d], means[n_values + d, m, first : first + size]
                    for i in range(size):
                        target[i] += z * factors[i]
