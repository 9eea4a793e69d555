"""Each row's likelihood against its normal marginal: its mass, and the site that matches it.

Any family of one-row units is integrated through its derivatives. The commonest have fused kernels,
and probit models a closed form.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Family, Observations, Predictors
from sparseglmm.families.binomial import Binomial, trials_of
from sparseglmm.families.extended import VANISHED
from sparseglmm.families.links import Log, Logit, Probit
from sparseglmm.families.negative_binomial import NegativeBinomial
from sparseglmm.families.ordinal import Ordinal
from sparseglmm.families.poisson import Poisson
from sparseglmm.methods.ep import kernels

#: The numbers of nodes to choose from; all are even.
NODE_COUNTS = (4, 6, 8, 10, 12, 16, 20, 28, 40, 56, 80)


class Rows(NamedTuple):
    """Some rows with their marginals and sites. The weights of `obs` are not applied here."""

    family: Family
    obs: Observations
    auxiliary: Predictors
    #: (4, n): the marginal's mean and deviation, and the site's log-slope and precision there.
    site: Array

    @property
    def powers(self) -> Array | None:
        """A weight above 1 counts copies of a row, and one below is a power of its likelihood."""
        weights = self.obs.weights
        return None if weights is None or weights.min() >= 1 else np.minimum(weights, 1.0)


class Tilted(NamedTuple):
    """What the likelihood says of each site. The functions serve the last sweep alone."""

    slope_change: Array
    precision_change: Array
    #: The log of the mean under the marginal of the likelihood over the site, (n,), and its
    #: derivatives in the auxiliary predictors, (m, n).
    finish: Callable[[], tuple[Array, Array | None]]


def tilt(rows: Rows, nodes: int) -> Tilted:
    """Integrate in the fastest way that suits the family."""
    family = rows.family
    special = _SPECIAL.get((type(family), type(family.link))) if rows.powers is None else None
    return (special and special(rows, nodes)) or by_derivatives(rows, nodes)


def choose_nodes(rows: Rows, error: float) -> int:
    """The fewest nodes whose log-masses have at most this mean error."""
    masses = tilt(rows, NODE_COUNTS[0]).finish()[0]
    for count, more in zip(NODE_COUNTS, NODE_COUNTS[1:]):
        masses, last = tilt(rows, more).finish()[0], masses
        if np.abs(masses - last).mean() < error:
            return count
    return NODE_COUNTS[-1]


@cache
def _rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def _matched(rows: Rows, sums: Array, finish: Callable[[], tuple[Array, Array | None]]) -> Tilted:
    changes = np.empty((2, sums.shape[1]))
    kernels.match_moments(rows.site, sums, *changes)
    return Tilted(changes[0], changes[1], finish)


def by_derivatives(rows: Rows, nodes: int) -> Tilted:
    """Any family, from one call of it for each node."""
    family, obs, auxiliary, site = rows
    powers = 1.0 if rows.powers is None else rows.powers
    centre = family.derivatives(obs, site[0], auxiliary).loglik

    def integrate(with_auxiliary: bool) -> tuple[Array, Array | None]:
        sums, mass = np.zeros((4, len(obs))), np.empty(len(obs))
        scores = np.zeros((len(auxiliary), len(obs))) if with_auxiliary else None
        for z, weight in zip(*_rule(nodes), strict=True):
            at = family.derivatives(obs, site[0] + z * site[1], auxiliary)
            gain, score = (at.loglik - centre) * powers, at.score * powers
            kernels.add_node(z, weight, site, gain, score, sums, mass)
            if scores is not None:
                scores += np.where(mass > 0, mass * at.auxiliary_score(), 0.0)
        return sums, scores

    sums = integrate(False)[0]

    def finish() -> tuple[Array, Array | None]:
        scores = integrate(True)[1] if len(auxiliary) else None
        by_auxiliary = None if scores is None else scores * (powers / sums[0])
        return centre * powers + np.log(sums[0]), by_auxiliary

    return _matched(rows, sums, finish)


def _fused(
    rows: Rows,
    nodes: int,
    kernel: Callable[..., None],
    responses: Array,
    rise_of_scores: Callable[[Array, Array], Array] | None = None,
) -> Tilted:
    """`rise_of_scores` takes the tilted rise of the score, and that of the kernel's fifth sum."""
    family, obs, auxiliary, site = rows
    sums = np.empty((4 + (rise_of_scores is not None), len(obs)))
    kernel(*_rule(nodes), site, responses, sums)

    def finish() -> tuple[Array, Array | None]:
        centre = family.derivatives(obs, site[0], auxiliary)
        log_mass = centre.loglik + np.log(sums[0])
        if rise_of_scores is None:
            return log_mass, None
        score = site[2] + (sums[2] - site[3] * site[1] * sums[1]) / sums[0]
        rises = rise_of_scores(score - centre.score, sums[4] / sums[0])
        return log_mass, centre.auxiliary_score() + rises

    return _matched(rows, sums, finish)


def _binomial(rows: Rows, nodes: int) -> Tilted:
    obs = rows.obs
    if obs.trials is None:
        return _fused(rows, nodes, kernels.binary_sums, np.ascontiguousarray(obs.y))
    shape = np.array(np.broadcast_arrays(obs.y, trials_of(obs), 0.0))
    return _fused(rows, nodes, kernels.logistic_sums, shape)


def _poisson(rows: Rows, nodes: int) -> Tilted:
    return _fused(rows, nodes, kernels.poisson_sums, np.ascontiguousarray(rows.obs.y))


def _negative_binomial(rows: Rows, nodes: int) -> Tilted:
    y, log_phi = rows.obs.y, np.maximum(rows.auxiliary[0], VANISHED)
    size = np.exp(-log_phi)
    shape = np.array(np.broadcast_arrays(y, y + size, log_phi))
    return _fused(
        rows, nodes, kernels.logistic_sums, shape, lambda score, log: (score + size * log)[None]
    )


def _has_only_thresholds(family: Family) -> bool:
    return set(family.auxiliary_names) <= {"nominal"}


def _ordinal(rows: Rows, nodes: int) -> Tilted | None:
    if not _has_only_thresholds(rows.family):
        return None
    category, thresholds = (
        rows.obs.y.astype(np.intp),
        np.array(np.broadcast_arrays(*rows.auxiliary)),
    )
    beyond = np.full((1, thresholds.shape[1]), np.inf)
    padded, every_row = np.vstack([-beyond, thresholds, beyond]), np.arange(len(category))
    columns = every_row if thresholds.shape[1] > 1 else 0
    cuts = np.array([padded[category + 1, columns], padded[category, columns]])

    def rise_of_scores(score: Array, upper: Array) -> Array:
        rises = np.zeros((len(padded), len(category)))
        rises[category + 1, every_row], rises[category, every_row] = upper, -score - upper
        return rises[1:-1]

    return _fused(rows, nodes, kernels.ordinal_sums, cuts, rise_of_scores)


def _probit(rows: Rows, nodes: int) -> Tilted | None:
    """A normal cavity only widens the latent error, so the mass is the likelihood, rescaled."""
    family, obs, auxiliary, (mean, deviation, slope, precision) = rows
    if obs.trials is not None or not _has_only_thresholds(family):
        return None
    kept = 1 - precision * deviation**2
    cavity = deviation**2 / kept
    scale = 1 / np.sqrt(1 + cavity)
    at = family.derivatives(obs, (mean - cavity * slope) * scale, [a * scale for a in auxiliary])
    score, information = at.score * scale, at.information * scale**2
    matched = information / (1 - cavity * information)

    def finish() -> tuple[Array, Array | None]:
        log_mass = at.loglik + 0.5 * (cavity * slope**2 - np.log(kept))
        return log_mass, at.auxiliary_score() * scale if len(auxiliary) else None

    return Tilted((score - slope) * (1 + cavity * matched), matched - precision, finish)


#: By exact type, since a subclass may have another likelihood.
_SPECIAL: dict[tuple[type, type], Callable[[Rows, int], Tilted | None]] = {
    (Binomial, Logit): _binomial,
    (Binomial, Probit): _probit,
    (Poisson, Log): _poisson,
    (NegativeBinomial, Log): _negative_binomial,
    (Ordinal, Logit): _ordinal,
    (Ordinal, Probit): _probit,
}
