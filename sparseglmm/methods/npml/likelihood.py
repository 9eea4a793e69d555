"""The likelihood of a discrete mixing distribution: eta = X beta + z' a_k with probability pi_k.

Every function visits the mass points in turn, so nothing is held per row and point.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.information import conditional_curvature
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Derivatives
from sparseglmm.methods.quadrature.levels import level_codes, spread, totals


class Mixture(NamedTuple):
    """Parameters. As a vector they run: `fixed`, then each point followed by its logit."""

    fixed: Array  #: beta and alpha
    points: Array  #: (K, dim), for the standardised design
    logits: Array  #: the logs of the masses, up to a constant

    @property
    def log_masses(self) -> Array:
        """log pi."""
        return self.logits - np.logaddexp.reduce(self.logits)

    @property
    def vector(self) -> Array:
        """All parameters in one array."""
        return np.concatenate([self.fixed, np.column_stack([self.points, self.logits]).ravel()])

    @property
    def positions(self) -> Array:
        """Where each point and its logit lie in the vector, (K, dim + 1)."""
        return np.arange(len(self.fixed), len(self.vector)).reshape(len(self.points), -1)

    def moved(self, step: Array) -> "Mixture":
        """The parameters after a step in the vector."""
        fixed, rest = np.split(self.vector + step, [len(self.fixed)])
        table = rest.reshape(len(self.points), -1)
        return Mixture(fixed, table[:, :-1], table[:, -1])


class Expansion(NamedTuple):
    """The log-likelihood to second order, in the vector of a `Mixture`."""

    value: float
    noise: float
    gradient: Array
    #: The expected information if each level's mass point were known, and the share that is lost.
    complete: Array
    missing: Array


class _Rows:
    """A part's rows at given beta and alpha."""

    def __init__(self, part: Part, fixed: Array) -> None:
        self._part, (block,) = part, part.blocks
        self.codes, self.n_levels = level_codes(part, block, "npml"), max(len(block.levels), 1)
        self.eta, self._auxiliary = fixed_predictors(part, fixed)

    def at(self, point: Array, level_weights: Array | None = None) -> Derivatives:
        obs = self._part.obs
        if level_weights is not None:
            obs = replace(obs, weights=obs.weighted(spread(level_weights, self.codes)))
        return self._part.family.evaluate(obs, self.eta + point @ self._part.z, self._auxiliary)

    def by_level(self, per_row: Array, weights: Array | None = None) -> Array:
        return totals(per_row, self.codes, self.n_levels, weights)

    def scores(self, derivatives: Derivatives) -> list[Array]:
        """The levels' scores for beta, alpha and a mass point, as (parameters, levels) arrays."""
        part = self._part
        score = derivatives.score.reshape(part.n_predictors, -1)
        pieces = [self.by_level(part.X, row_scores) for row_scores in score]
        if part.auxiliary.size:
            pieces.append(self.by_level(part.auxiliary.per_row(derivatives.auxiliary_score())))
        by_point = np.einsum("dmn,mn->dn", part.z.reshape(-1, *score.shape), score)
        return [*pieces, self.by_level(by_point)]

    def information(self, derivatives: Derivatives) -> Array:
        """The information for beta, alpha and a mass point."""
        if derivatives.information is None or self._part.auxiliary.size:
            return conditional_curvature(self._part, derivatives, self._part.z).information
        columns, weighted = self._columns
        return columns @ np.multiply(columns, derivatives.information, out=weighted).T

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        # All points share the columns and a buffer, which cost more to allocate than to multiply.
        columns = np.concatenate([self._part.fixed_columns(), self._part.z])
        return columns, np.empty_like(columns)

    def log_density(self, point: Array) -> Array:
        return self.by_level(self.at(point).loglik)

    def log_joint(self, mixture: Mixture) -> Array:
        """The log-probability of each level's data and each mass point, (K, levels)."""
        return np.array(list(map(self.log_density, mixture.points))) + mixture.log_masses[:, None]


def _normalise(logs: Array) -> tuple[Array, Array]:
    """The log of each column's total, and its shares."""
    peak = logs.max(axis=0)
    shares = np.exp(logs - peak)
    total = shares.sum(axis=0)
    return peak + np.log(total), shares / total


def loglik(part: Part, mixture: Mixture) -> float | None:
    """The log-likelihood; None if a point is outside the range of the link."""
    value = _normalise(_Rows(part, mixture.fixed).log_joint(mixture))[0].sum() + part.constant
    return float(value) if np.isfinite(value) else None


def expansion(part: Part, mixture: Mixture) -> Expansion | None:
    """The E-step, with the two terms of Louis's formula for the observed information."""
    rows = _Rows(part, mixture.fixed)
    logs, posterior = _normalise(rows.log_joint(mixture))
    value = float(logs.sum())
    if not np.isfinite(value):
        return None
    n_fixed, size = len(mixture.fixed), len(mixture.vector)
    complete, missing = np.zeros((2, size, size))
    level_scores = np.zeros((size, rows.n_levels))
    for point, positions, shares in zip(mixture.points, mixture.positions, posterior):
        derivatives, indices = rows.at(point, shares), np.r_[:n_fixed, positions]
        complete[np.ix_(indices[:-1], indices[:-1])] += rows.information(derivatives)
        # Each level's score if it were at this point, times the probability that it is.
        scores = np.vstack([*rows.scores(derivatives), shares])
        level_scores[indices] += scores
        scores /= np.sqrt(np.maximum(shares, 1e-290))
        missing[np.ix_(indices, indices)] += scores @ scores.T
    missing -= level_scores @ level_scores.T

    gradient, logits = level_scores.sum(axis=1), mixture.positions[:, -1]
    masses = np.exp(mixture.log_masses)
    gradient[logits] -= rows.n_levels * masses
    complete[np.ix_(logits, logits)] = rows.n_levels * (np.diag(masses) - np.outer(masses, masses))
    if not np.isfinite(complete + missing).all():
        return None
    noise = 1e-13 * (abs(value) + abs(part.constant))
    return Expansion(value + part.constant, noise, gradient, complete, missing)


def gains(part: Part, mixture: Mixture, candidates: Array, masses: Array) -> Array:
    """The rise in log-likelihood from moving each of `masses` to each new point."""
    rows = _Rows(part, mixture.fixed)
    logs = _normalise(rows.log_joint(mixture))[0]
    out = np.empty((len(candidates), len(masses)))
    for point, point_gains in zip(candidates, out):
        ratios = np.expm1(np.minimum(rows.log_density(point) - logs, 600.0))
        point_gains[:] = np.log1p(masses[:, None] * ratios).sum(axis=1)
    return np.where(np.isnan(out), -np.inf, out)


def posteriors(
    part: Part, mixture: Mixture, finite: Array
) -> tuple[Array, list[Array], list[Array], list[Array]]:
    """eta, and each level's memberships and its mean and covariance over the finite points."""
    rows = _Rows(part, mixture.fixed)
    joint, points = rows.log_joint(mixture), mixture.points[finite]
    shares = _normalise(joint[finite])[1]
    means = shares.T @ points
    deviations = points[:, None] - means
    covariances = np.einsum("kg,kga,kgb->gab", shares, deviations, deviations)
    eta = part.slots.times(part.z, means.ravel(), rows.eta)
    return eta, [_normalise(joint)[1].T], [means], [covariances]
