"""Overdispersed counts of several categories, by their means and covariances.

With L L' a row's multinomial covariance and L lower triangular, the row's covariance is L Phi L'.
inv(L) turns its residuals into those of each category given the ones before it. Phi is a multiple
of the identity (the scaled multinomial), or diagonal or unrestricted (Morel and Koehler 1995).
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Derivatives, Observations, Predictors
from sparseglmm.families.multinomial import Multinomial
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.overdispersion.quasi.result import MeanVarianceResult
from sparseglmm.results.labels import Labels
from sparseglmm.results.summary import Summary

VARIANCES = {
    "constant": "scaled multinomial",
    "diagonal": "a scale for each category (Morel and Koehler)",
    "unstructured": "an unrestricted scale matrix (Morel and Koehler)",
}
#: A category with a smaller variance in some row is fitted exactly there.
_SEPARATED = 1e-9


class QuasiMultinomial(Multinomial):
    """Multinomial means, with the scale matrix Phi of a fit."""

    name = "quasi_multinomial"
    is_distribution = False
    #: None before it is estimated, which gives the multinomial's own derivatives.
    spread: Array | None = None

    def with_spread(self, spread: Array | None) -> "QuasiMultinomial":
        """The same categories, with this Phi."""
        family = copy.copy(self)
        family.spread = spread
        return family

    def pearson_residuals(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """Each is divided by the root of its own category's variance ratio."""
        plain = super().pearson_residuals(obs, eta, auxiliary)
        if self.spread is None:
            return plain
        factors = _decompose(self, obs, eta)[0]
        every = np.empty((len(factors) + 1, *factors.shape[1:]))
        every[:], every[self._others] = -factors.sum(axis=0), factors
        fitted = np.einsum("acn,cd,adn->na", every, self.spread, every)
        nominal = np.einsum("acn,acn->na", every, every)
        return plain * np.sqrt(nominal / np.where(fitted > 0, fitted, np.inf))

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        plain = super().derivatives(obs, eta, auxiliary)
        if self.spread is None:
            return plain
        return _QuasiScores(plain, *_decompose(self, obs, eta), positive_inverse(self.spread))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        raise ModelError(
            "A quasi-multinomial fit has no distribution to draw from. Use sg.fit with a random "
            "term for each row."
        )


class _QuasiScores(Derivatives):
    def __init__(
        self, plain: Derivatives, factors: Array, residuals: Array, inverse: Array
    ) -> None:
        self.loglik, pulled = plain.loglik, np.einsum("acn,cd->adn", factors, inverse)
        self.score = np.einsum("adn,dn->an", pulled, residuals).ravel()
        self.blocks = np.einsum("adn,bdn->abn", pulled, factors)

    def times(self, vectors: Array) -> Array:
        by_category = vectors.reshape(len(vectors), *self.blocks.shape[1:])
        return np.einsum("abn,kbn->kan", self.blocks, by_category).reshape(vectors.shape)

    def slope(self, left: Array, right: Array) -> Array:
        raise NotImplementedError  # only random effects need it


def _decompose(family: Multinomial, obs: Observations, eta: Array) -> tuple[Array, Array]:
    """Each row's L, (J, J, n), and inv(L) times its residuals, (J, n)."""
    means, trials, others = family.mean(eta).T, obs.y.sum(axis=1), family._others
    p, counts, tiny = means[others], obs.y.T[others], np.finfo(float).tiny
    ordered = np.vstack([p, np.delete(means, others, axis=0)])
    left = np.maximum(np.cumsum(ordered[::-1], axis=0)[::-1], tiny)
    roots = np.sqrt(trials * p * left[1:] / left[:-1])
    at_risk = trials - np.cumsum(counts, axis=0) + counts
    residuals = (counts - at_risk * p / left[:-1]) / np.where(roots > 0, roots, np.inf)
    below = np.tri(len(p), k=-1)[:, :, None] * p[:, None] / left[None, 1:]
    return (np.eye(len(p))[:, :, None] - below) * roots, residuals


@dataclass(frozen=True, kw_only=True)
class MultinomialEstimate(Estimate):
    """With Phi."""

    spread: Array
    df_resid: float


def estimate(model: Model, settings: Settings) -> MultinomialEstimate:
    """Phi from the residuals of the multinomial fit, then one scoring step from that fit."""
    assert isinstance(model.family, QuasiMultinomial)
    family, obs = model.family.with_spread(None), model.observations
    plain = glm.estimate(Problem(replace(model, family=family)), settings)
    variance = settings.options["variance"]
    X, size, held = model.whitened.take(), family.n_predictors, settings.options["held"]
    factors, residuals = _decompose(family, obs, plain.eta)
    is_free = np.einsum("aan->an", factors) ** 2 > (_SEPARATED if len(plain.unbounded) else 0.0)
    counts = obs.weighted(is_free.astype(float)).sum(axis=1)
    df = counts.sum() - len(plain.x) + len(plain.unbounded)
    if held is not None:
        spread = held * np.eye(size)
    else:
        shares = np.sqrt(np.maximum(counts * df / counts.sum(), 1e-9))
        products = obs.weighted(residuals) @ residuals.T
        spread = products / np.outer(shares, shares)
        if variance == "constant":
            spread = np.trace(products) / max(df, 1) * np.eye(size)
        elif variance == "diagonal":
            spread = np.diag(np.diag(spread))
        if df < 1 or np.linalg.eigvalsh(spread)[0] < 1e-10:
            raise DataError(
                "The model fits some category exactly, so its dispersion cannot be estimated. "
                'Fit fewer terms, or use variance="constant" or hold dispersion=.'
            )
    rows = family.with_spread(spread).derivatives(obs, plain.eta, ())
    assert isinstance(rows, _QuasiScores)
    blocks = [[np.asarray(X.gram(obs.weighted(w))) for w in row] for row in rows.blocks]
    covariance = positive_inverse(np.block(blocks) + plain.unbounded.T @ plain.unbounded)
    score = np.concatenate([X.project(obs.weighted(t)) for t in rows.score.reshape(size, -1)])
    x, phi = plain.x + covariance @ score, float(np.trace(spread) / size)
    return MultinomialEstimate(
        x=x,
        covariance=covariance,
        loglik=None,
        description=f"quasi-likelihood; {VARIANCES[variance]}",
        failure=plain.failure,
        n_iterations=plain.n_iterations,
        eta=np.concatenate([X.combine(beta) for beta in x.reshape(size, -1)]),
        unbounded=plain.unbounded,
        dispersion=phi,
        df=math.inf if held is not None else df,
        spread=spread,
        df_resid=df,
    )


class QuasiMultinomialResult(MeanVarianceResult):
    """A model of multinomial means with wider covariances, as `quasi` returns it."""

    _estimate: MultinomialEstimate

    def __init__(
        self, model: Model, labels: Labels, settings: Settings, estimate: MultinomialEstimate
    ) -> None:
        assert isinstance(model.family, QuasiMultinomial)
        model = replace(model, family=model.family.with_spread(estimate.spread))
        super().__init__(model, labels, settings, estimate)

    @property
    def df_resid(self) -> int:
        """The number of free counts, less the number of coefficients."""
        return round(self._estimate.df_resid)

    @property
    def dispersion_matrix(self) -> pd.DataFrame:
        """The covariance of the categories' Pearson residuals, each given the categories before.

        `dispersion` is the mean of its diagonal.
        """
        names = list(self.family.predictor_names)
        return pd.DataFrame(self._estimate.spread.copy(), names, names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        summary = super().summary(alpha)
        if self._settings.options["variance"] == "constant":
            return summary
        return replace(summary, tables=[("Scale matrix", self.dispersion_matrix), *summary.tables])

    def _deviance_at(self, maximal: MeanVarianceResult) -> float:
        if {fit._settings.options["variance"] for fit in (self, maximal)} != {"constant"}:
            raise ModelError(
                'Multinomial quasi fits have a deviance only with variance="constant". For Wald '
                "tests, give anova one fit."
            )
        return self.deviance / float(maximal.dispersion)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        if self._settings.options["variance"] != "constant":
            return []
        return [("Deviance", f"{self.deviance:,.3f} on {self.df_resid:,} degrees of freedom")]


METHOD = Method("quasi", estimate)
