"""Chowdhury's (1998) estimating equations for Poisson counts with one term of gamma effects.

Beta and u maximise the h-likelihood (his 3.24). The variance solves v var = s's + tr T (3.25),
where s is u itself or exp(u) - 1 (3.10), and T is the effects' block of the inverse of the
information averaged over them. With one term, T is diagonal plus a matrix of low rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ModelError
from sparseglmm.linalg.dense import inverse_root, positive_inverse

#: What each equation squares, from exp(u).
EQUATIONS: dict[str, Callable[[Array], Array]] = {
    "effects": np.log,
    "factors": lambda factors: factors - 1,
}
_SMALLEST, _LARGEST = 1e-7, 1e3


class _Spread(NamedTuple):
    """The inverse information: beta's block, and T as diag(diagonal) + low_rank' low_rank."""

    of_beta: Array
    diagonal: Array
    low_rank: Array


class _Equations:
    def __init__(self, model: Model, settings: Settings) -> None:
        (term,) = model.terms
        self._model, self._settings, self._obs = model, settings, model.observations
        self._X, self.codes, self._count = model.whitened.take(), term.Z.indices, term.n_levels
        self._totals = self._by_level(self._obs.weighted(self._obs.y))
        plain = Model(model.family, self._obs, model.X, model.whitening, model.offset)
        start = glm.maximise_fixed(Problem(plain), settings.max_iterations)
        self.beta, self.unbounded, self.n_steps = start.x, start.unbounded, 0
        self.failure: str | None = None

    def _by_level(self, values: Array) -> Array:
        return np.bincount(self.codes, values, self._count)

    def eta(self) -> Array:
        offset = self._model.offset
        return self._X.combine(self.beta) + (0.0 if offset is None else offset)

    def _inverse(self, weights: Array, precisions: Array | float) -> _Spread:
        diagonal = 1 / (self._by_level(weights) + precisions)
        cross = self._X.totals(self.codes, weights, self._count).columns
        schur = np.asarray(self._X.gram(weights)) - (cross * diagonal) @ cross.T
        schur += self.unbounded.T @ self.unbounded
        low_rank = inverse_root(schur).T @ cross * diagonal
        return _Spread(positive_inverse(schur), diagonal, low_rank * self._settings.reml)

    def solve(self, variance: float) -> tuple[Array, _Spread]:
        """Move beta to the mode at this variance; exp(u) there, and the inverse information."""
        for _ in range(self._settings.max_iterations):
            means = self._obs.weighted(np.exp(self.eta()))
            factors = (1 + variance * self._totals) / (1 + variance * self._by_level(means))
            fitted = means * factors[self.codes]
            score = self._X.project(self._obs.weighted(self._obs.y) - fitted)
            step = self._inverse(fitted, factors / variance).of_beta @ score
            if step @ score < 1e-16:
                break
            self.beta = self.beta + step / max(1.0, np.abs(self._X.combine(step)).max())
            self.n_steps += 1
        else:
            self.failure = f"it reached max_iterations={self._settings.max_iterations}"
        return factors, self._inverse(means, 1 / variance)

    def excess(self, log_variance: float) -> float:
        """The log of the ratio of the squares to their expectation."""
        variance = math.exp(log_variance)
        factors, spread = self.solve(variance)
        values = EQUATIONS[self._settings.options["variance_equation"]](factors)
        expected = np.sum(variance - spread.diagonal) - np.vdot(spread.low_rank, spread.low_rank)
        return math.log(max(float(values @ values), 1e-300) / max(float(expected), 1e-300))


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model whose family and terms suit the h-likelihood."""
    equation = settings.options["variance_equation"]
    if model.family.name != "poisson" or [t.structure.n_parameters for t in model.terms] != [1]:
        raise ModelError(
            f"variance_equation={equation!r} is for the poisson family with one random intercept, "
            "whose variance is estimated."
        )
    equations, bounds = _Equations(model, settings), np.log([_SMALLEST, _LARGEST])
    root, failure = bounds[0], None
    if equations.excess(root) > 0:  # the first root on the way up
        grid = np.linspace(bounds[0], bounds[1], 21)
        above = next((k for k in range(1, len(grid)) if equations.excess(grid[k]) < 0), None)
        if above is None:
            root, failure = bounds[1], "the equation for the variance has no root"
        else:
            root = optimize.brentq(equations.excess, grid[above - 1], grid[above], xtol=1e-10)
    variance, is_zero = math.exp(root), root == bounds[0]
    equations.failure = None
    factors, spread = equations.solve(variance)
    effects, sigma = np.log(factors) * (not is_zero), math.sqrt(variance) * (not is_zero)

    # Equation 3.26: Var = 2 tr[(var I - T)^2] / v^2.
    gaps, low_rank = variance - spread.diagonal, spread.low_rank
    trace = gaps @ gaps - 2 * np.sum(low_rank**2 * gaps) + np.sum((low_rank @ low_rank.T) ** 2)
    covariance = np.pad(spread.of_beta, (0, 1))
    covariance[-1, -1] = 0.0 if is_zero else 2 * trace / len(gaps) ** 2 / (4 * variance)
    return Estimate(
        x=np.append(equations.beta, sigma),
        covariance=covariance,
        loglik=None,
        description=(
            f"h-likelihood with log-gamma effects, {'REML' if settings.reml else 'ML'} variance "
            f"from the squares of the {equation}"
        ),
        failure=failure or equations.failure,
        n_iterations=equations.n_steps,
        eta=equations.eta() + effects[equations.codes],
        effects=(effects[:, None],),
        effect_covariances=(spread.diagonal[:, None, None] * (not is_zero),),
        unbounded=np.pad(equations.unbounded, [(0, 0), (0, 1)]),
        notes=("The variance has the standard error of a moment formula, which is too small.",),
    )
