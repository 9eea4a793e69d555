"""The posterior in coordinates that make it nearly a standard normal.

A working linear model gives beta and v a normal distribution for any variances h, with precision
J = L L' and mean inv(L') c. The sampler moves z = L' (v, beta) - c. So the effects shrink and
spread with their variances as they should, and z is nearly independent of h whether the clusters
are small or large. The working model shapes the coordinates only: densities are exact.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.part import Part, Point
from sparseglmm.families.base import Family
from sparseglmm.families.rows import RowFamily
from sparseglmm.linalg.cholesky import cholesky
from sparseglmm.methods.mcmc.priors import Coordinates


class WorkingModel:
    """A log-likelihood whose score is `pull(alpha) - weights * eta`, for a dispersion of 1.

    The pull is linear in alpha, so the effects follow a threshold, say, as it moves.
    """

    def __init__(self, part: Part, touch: Array) -> None:
        (eta, score, self.weights), (cross, at) = touch[:3], np.split(touch[3:], 2)
        self._pulls = (score + self.weights * eta)[None]
        if len(cross):
            known = part.auxiliary.predictors(np.zeros(part.auxiliary.size))
            self._pulls += sum(slope * (k - a) for slope, k, a in zip(cross, known, at))
            self._pulls = np.vstack([self._pulls, part.auxiliary.per_row(cross)])
        weighted, self._n_fixed = np.vstack([part.X * self.weights, self._pulls]), len(part.X)
        if part.offset is not None:
            weighted[self._n_fixed] -= self.weights * part.offset
        self._by_fixed = weighted @ part.X.T
        self._by_random = np.zeros((len(weighted), 0))
        if part.blocks:
            self._by_random = np.array([part.slots.transposed_times(part.z, v) for v in weighted])
        self.n_effects = self._by_random.shape[1]

    def pull(self, alpha: Array) -> Array:
        """The score at an eta of zero."""
        return _combined(self._pulls, alpha)

    def products(self, alpha: Array) -> list[Array]:
        """X' and Z' times the weighted columns of X and, last, the weighted working response."""
        return [
            np.vstack([rows[: self._n_fixed], _combined(rows[self._n_fixed :], alpha)])
            for rows in (self._by_fixed, self._by_random)
        ]


def _combined(rows: Array, alpha: Array) -> Array:
    return rows[0] + alpha @ rows[1:] if len(rows) > 1 else rows[0]


def linearise(part: Part, eta: Array, auxiliary: list[Array]) -> Array:
    """Where a `WorkingModel` touches the likelihood, as rows that can be averaged.

    They are eta, the score and the weights; then, unless they average to zero, the score's slope in
    each auxiliary predictor, and those predictors.
    """
    family, obs = part.family, part.obs
    derivatives, scale = family.evaluate(obs, eta, auxiliary), _precision(family, auxiliary)
    if family.is_glm:
        assert isinstance(family, RowFamily)
        weights = obs.weighted(family.expected_information(obs, eta, auxiliary))
        return np.array([eta, derivatives.score / scale, weights / scale])
    weights = np.maximum(derivatives.information, 0.0)
    cross = derivatives.auxiliary().cross / scale if auxiliary else np.zeros((0, len(eta)))
    if family.dispersion_multiplies_variance:
        cross[0] = 0.0
    at = np.broadcast_arrays(eta, *auxiliary)[1:]
    return np.array([eta, derivatives.score / scale, weights / scale, *cross, *at])


def _precision(family: Family, auxiliary: list[Array]) -> float:
    """The typical factor that the dispersion puts on the whole log-likelihood."""
    if not family.dispersion_multiplies_variance:
        return 1.0
    return float(np.exp(-auxiliary[0].sum() / len(auxiliary[0])))


class Draw(NamedTuple):
    """One point of the posterior."""

    z: Array
    beta: Array
    effects: Array  #: v
    eta: Array
    score: Array
    #: The log-density of (h, z).
    value: float


class Posterior(NamedTuple):
    """What defines the density, and the working model that sets its coordinates."""

    part: Part
    coordinates: Coordinates
    prior_mean: Array
    prior_precision: Array
    working: WorkingModel

    def given(self, h: Array) -> "Conditional | None":
        """The coordinates z at these variances; None where they have no density."""
        log_prior = self.coordinates.log_prior(h)
        if not math.isfinite(log_prior):
            return None
        conditional = Conditional(self, h)
        conditional.constant += log_prior
        return conditional if math.isfinite(conditional.constant - conditional.logdet) else None


class Conditional:
    """The posterior of z at one h. L has the blocks of H, of their link to beta, and of beta."""

    def __init__(self, posterior: Posterior, h: Array) -> None:
        self._posterior, self.h, self.x = posterior, h, posterior.coordinates.parameters(h)
        part, working = posterior.part, posterior.working
        self.parameters = part.layout.unpack(self.x)
        self.auxiliary = part.auxiliary.predictors(self.parameters.alpha)
        self._scale = _precision(part.family, self.auxiliary)
        #: log det L, and the terms of the log-density of (h, v, beta) that only h enters.
        self.logdet, self.constant = 0.0, 0.0
        self._point: Point | None = None
        by_fixed, solved = (self._scale * p for p in working.products(self.parameters.alpha))
        if part.blocks and not self._factor_effects(solved):
            self.constant = -math.inf
            return
        self._link, self._n_effects = solved[:-1], solved.shape[1]
        reduced = by_fixed - solved @ self._link.T
        self._inverse_root = reduced[:-1] + posterior.prior_precision
        if len(self._link):
            root, failed = lapack.dpotrf(self._inverse_root, lower=1)
            self._inverse_root = lapack.dtrtri(root, lower=1)[0]
            self.logdet += math.inf if failed else float(np.log(root.diagonal()).sum())
        pull = reduced[-1] + posterior.prior_precision @ posterior.prior_mean
        self._centre = np.concatenate([solved[-1], self._inverse_root @ pull])

    def _factor_effects(self, products: Array) -> bool:
        """Factor H, and turn each row Z' y of `products` into inv(L) Lambda' Z' y."""
        part = self._posterior.part
        self._point = point = part.at(self.parameters)
        weights = self._scale * self._posterior.working.weights
        values = part.slots.gram(point.design, point.design * weights)
        point.prior.add_to(values)
        if not part.solver.factor(values):
            return False
        self._root = cholesky(part.solver)
        self.logdet, self.constant = 0.5 * part.solver.logdet(), 0.5 * point.prior.logdet
        for block in part.blocks:
            by_level = products[:, block.columns].reshape(-1, block.dim)
            factor = self.parameters.factors[block.term]
            products[:, block.columns] = (by_level @ factor).reshape(len(products), -1)
        for row in products:
            _forward(*self._root, row.copy(), row)
        return True

    def at(self, z: Array) -> Draw:
        """The effects and the exact density at z."""
        posterior, point = self._posterior, self._point
        part, shifted = posterior.part, self._centre + z
        beta, effects = shifted[self._n_effects :] @ self._inverse_root, np.empty(self._n_effects)
        eta, distance = part.fixed_predictor(beta[None]), beta - posterior.prior_mean
        penalty = distance @ posterior.prior_precision @ distance
        if point is not None:
            _backward(*self._root, shifted[: self._n_effects] - beta @ self._link, effects)
            eta = part.slots.times(point.design, effects, eta)
            penalty += effects @ point.prior.times(effects)
        derivatives = part.family.evaluate(part.obs, eta, self.auxiliary)
        value = float(derivatives.loglik.sum() - 0.5 * penalty) + self.constant - self.logdet
        return Draw(z, beta, effects, eta, derivatives.score, value)

    def standardised(self, draw: Draw) -> Array:
        """The z here of a draw that was made in other coordinates."""
        random = draw.beta @ self._link
        if self._point is not None:
            indptr, indices, values, order = self._root
            random += np.add.reduceat(values * draw.effects[order][indices], indptr[:-1])
        fixed = np.linalg.solve(self._inverse_root.T, draw.beta)
        return np.concatenate([random, fixed]) - self._centre

    @cached_property
    def _pull(self) -> Array:
        return self._posterior.working.pull(self.parameters.alpha)

    def force(self, draw: Draw) -> Array:
        """The gradient in z of the log-density less that of a standard normal."""
        part, working = self._posterior.part, self._posterior.working
        residual = draw.score - self._scale * (self._pull - working.weights * draw.eta)
        force = np.empty(len(draw.z))
        on_effects = force[: self._n_effects]
        if self._point is not None:
            _forward(
                *self._root, part.slots.transposed_times(self._point.design, residual), on_effects
            )
        force[self._n_effects :] = self._inverse_root @ (
            part.X @ residual - self._link @ on_effects
        )
        return force


@kernel
def _forward(
    indptr: Array, indices: Array, values: Array, order: Array, rhs: Array, out: Array
) -> None:
    """out = inv(L) rhs[order]."""
    for column in range(len(out)):
        out[column] = rhs[order[column]]
    for column in range(len(out)):
        out[column] /= values[indptr[column]]
        for a in range(indptr[column] + 1, indptr[column + 1]):
            out[indices[a]] -= values[a] * out[column]


@kernel
def _backward(
    indptr: Array, indices: Array, values: Array, order: Array, rhs: Array, out: Array
) -> None:
    """out[order] = inv(L') rhs, which overwrites rhs."""
    for column in range(len(out) - 1, -1, -1):
        total = rhs[column]
        for a in range(indptr[column] + 1, indptr[column + 1]):
            total -= values[a] * rhs[indices[a]]
        rhs[column] = out[order[column]] = total / values[indptr[column]]
