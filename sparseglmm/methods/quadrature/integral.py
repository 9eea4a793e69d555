"""Nested integrals on a product grid, in log space, with the posterior means of the scores.

Rows and spherical effects are treated alike, as *items*: each has a predictor that is linear in the
standard nodes z, and a log-density. An effect's is -v^2 / 2. Nodes are visited in turn and their
weighted means are updated as they go, so memory does not grow with the grid.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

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
    tiers, copies = hierarchy.tiers, hierarchy.copies

    def over_tier(t: int, centres: list[Array]) -> tuple[Array, list[Array]]:
        tier = tiers[t]
        nodes, log_weights = product_rule(counts[t], tier.dim)
        stop = -sum(outer.dim for outer in tiers[t + 1 :]) or None
        loadings = [kind.loadings[:stop][-tier.dim :] for kind in items[: t + 2]]
        posterior = Posterior(tier.size, [owners[t] for owners in hierarchy.owners[: t + 2]])
        singly = (slice(k, k + 1) for k in range(len(nodes)))
        for batch in singly if t else copies.batches(len(nodes)):
            stop_if_abandoned()
            *inner, effects = (_at_nodes(*pair, nodes[batch]) for pair in zip(centres, loadings))
            if t:
                below = tiers[t - 1]
                logs, moments = over_tier(t - 1, [at_nodes[:, 0] for at_nodes in inner])
                logs = totals((logs * below.weights)[None], below.parents, tier.size)
                values = [moment[:, :, None] for moment in moments]
            else:
                loglik, scores = copies.evaluate(inner[0], auxiliary)
                logs, values = totals(loglik, tier.codes, tier.size), [scores]
            logs += log_weights[batch, None] - 0.5 * np.einsum("dcn,dcn->cn", effects, effects)
            posterior.add(logs, [*values, -effects[None]], nodes[batch])
        return posterior.log_integrals(), posterior.means

    return over_tier(len(tiers) - 1, [kind.centre for kind in items])


class Posterior:
    """Running means over nodes, weighted within each level, for several kinds of member."""

    def __init__(self, n_levels: int, owners: Sequence[Array]) -> None:
        self._owners = owners
        self._peak, self._total = np.full(n_levels, _LOG_ZERO), np.zeros(n_levels)
        #: For each kind, the means of its m values and of the first value times each z.
        self.means: list[Array] = []

    def add(self, logs: Array, values: Sequence[Array], nodes: Array) -> None:
        """Add c nodes: their log-weights (c, levels), which are overwritten, and (m, M, c, n)."""
        if not self.means:
            shapes = (at_nodes.shape for at_nodes in values)
            self.means = [np.zeros((m + nodes.shape[1], M, n)) for m, M, _, n in shapes]
        kept, work = np.empty((2, len(self._peak)))
        _reweigh(logs, self._peak, self._total, kept, work)
        for owners, at_nodes, means in zip(self._owners, values, self.means):
            _update_means(owners, kept, logs, at_nodes, nodes, means, *np.empty((2, len(owners))))

    def log_integrals(self) -> Array:
        """The log of each level's total weight."""
        return self._peak + np.log(self._total)


def _at_nodes(centre: Array, loadings: Array, nodes: Array) -> Array:
    """The predictors at c nodes, (M, c, n)."""
    out = np.empty((len(centre), len(nodes), centre.shape[1]))
    _add_loadings(centre, loadings, nodes, out)
    return out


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
    kept: Array,
    shares: Array,
    values: Array,
    nodes: Array,
    means: Array,
    old: Array,
    new: Array,
) -> None:
    n_values = len(values)
    for k in range(len(nodes)):
        share = shares[k]
        for i in range(len(owners)):
            old[i] = kept[owners[i]] if k == 0 else 1.0
            new[i] = share[owners[i]]
        for r in range(len(means)):
            z = 1.0 if r < n_values else nodes[k, r - n_values]
            for m in range(means.shape[1]):
                source, target = values[r if r < n_values else 0, m, k], means[r, m]
                for i in range(len(owners)):
                    term = z * new[i] * source[i]
                    target[i] = old[i] * target[i] + (term if new[i] > 0.0 else 0.0)
