"""Baseline-category logits. A row with m trials has the block B = m (diag(p) - p p')."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Derivatives, Family, Observations, Predictors
from sparseglmm.families.support import NOMINAL


class Multinomial(Family):
    """Unordered categories, each with its own log-odds against a reference.

    Parameters
    ----------
    link : {"logit"}
    reference : optional
        The label, or the ``cbind`` column, of the baseline category; by default the first.
    """

    name = "multinomial"
    has_latent_response = True
    links = ("logit",)
    support = NOMINAL

    def __init__(self, link: str | None = None, *, reference: Any = None) -> None:
        super().__init__(link)
        self.reference = reference

    def for_categories(self, categories: Sequence[Any]) -> "Multinomial":
        labels = list(categories)
        reference = labels[0] if self.reference is None else self.reference
        if np.ndim(reference) or reference not in labels:
            raise ModelError(
                f"reference={reference!r} is not a category of the response, which has "
                f"{', '.join(map(repr, labels[:20]))}."
            )
        family = copy.copy(self)
        family.reference = reference
        family._others = np.delete(np.arange(len(labels)), labels.index(reference))
        family.predictor_names = tuple(str(labels[k]) for k in family._others)
        return family

    #: The column of y that goes with each predictor.
    _others: Array

    def describe_categories(self, categories: Sequence[Any]) -> str:
        return f"{super().describe_categories(categories)} (reference: {self.reference})"

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        return _Derivatives(obs, self._others, eta.reshape(self.n_predictors, -1))

    def constant(self, obs: Observations) -> Array:
        trials = _trials(obs)
        if trials.max() <= 1:
            return np.zeros(len(obs))
        return special.gammaln(trials + 1) - special.gammaln(obs.y + 1).sum(axis=1)

    def start_eta(self, obs: Observations) -> Array:
        logs = np.log(obs.y.T + 0.5)
        return (logs[self._others] - np.delete(logs, self._others, axis=0)).ravel()

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        logits = np.zeros((self.n_predictors + 1, len(eta) // self.n_predictors))
        logits[self._others] = eta.reshape(self.n_predictors, -1)
        return special.softmax(logits, axis=0).T

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        saturated = special.rel_entr(obs.y, _trials(obs)[:, None]).sum(axis=1)
        return np.maximum(2 * (saturated - self.derivatives(obs, eta, auxiliary).loglik), 0.0)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return rng.multinomial(_trials(obs).astype(np.int64), self.mean(eta)).astype(float)


def _trials(obs: Observations) -> Array:
    return obs.y.sum(axis=1) if obs.trials is None else obs.trials


class _Derivatives(Derivatives):
    def __init__(self, obs: Observations, others: Array, eta: Array) -> None:
        self._trials, self._p, score = _trials(obs), np.empty_like(eta), np.empty_like(eta)
        self.loglik, shift, total = np.zeros((3, eta.shape[1]))
        _softmax(obs.y, others, self._trials, eta, shift, total, self.loglik, self._p, score)
        self.score = score.ravel()

    def _by_category(self, vectors: Array) -> Array:
        return np.ascontiguousarray(vectors).reshape(len(vectors), *self._p.shape)

    def times(self, vectors: Array) -> Array:
        out, mean = np.empty(vectors.shape), np.empty(_TILE)
        _covariance(self._p, self._trials, self._by_category(vectors), mean, self._by_category(out))
        return out

    def slope(self, left: Array, right: Array) -> Array:
        out, pair = np.zeros_like(self._p), (self._by_category(left), self._by_category(right))
        _third_cumulant(self._p, self._trials, *pair, *np.empty((3, _TILE)), out)
        return out.ravel()


#: Rows are taken this many at a time, so that the passes over the categories stay in cache.
_TILE = 512


@kernel
def _softmax(
    y: Array,
    others: Array,
    trials: Array,
    eta: Array,
    shift: Array,
    total: Array,
    loglik: Array,
    p: Array,
    score: Array,
) -> None:
    n_rows = len(trials)
    for k in range(len(eta)):
        logits, counts, column = eta[k], score[k], y[:, others[k]]
        for i in range(n_rows):
            counts[i] = column[i]
        for i in range(n_rows):
            shift[i] = logits[i] if logits[i] > shift[i] else shift[i]
            loglik[i] += counts[i] * logits[i]
    for i in range(n_rows):
        total[i] = exp(-shift[i])
    for k in range(len(eta)):
        logits, p_k = eta[k], p[k]
        for i in range(n_rows):
            p_k[i] = exp(logits[i] - shift[i])
            total[i] += p_k[i]
    for i in range(n_rows):
        loglik[i] -= trials[i] * (shift[i] + log(total[i]))
        total[i] = 1.0 / total[i]
    for k in range(len(eta)):
        p_k, counts = p[k], score[k]
        for i in range(n_rows):
            p_k[i] *= total[i]
            counts[i] -= trials[i] * p_k[i]


@kernel
def _covariance(p: Array, trials: Array, vectors: Array, mean: Array, out: Array) -> None:
    for start in range(0, len(trials), _TILE):
        rows = slice(start, start + _TILE)
        m = trials[rows]
        for j in range(len(vectors)):
            mean[:] = 0.0
            for k in range(len(p)):
                p_k, vector = p[k, rows], vectors[j, k, rows]
                for i in range(len(m)):
                    mean[i] += p_k[i] * vector[i]
            for k in range(len(p)):
                p_k, vector, target = p[k, rows], vectors[j, k, rows], out[j, k, rows]
                for i in range(len(m)):
                    target[i] = m[i] * p_k[i] * (vector[i] - mean[i])


@kernel
def _third_cumulant(
    p: Array,
    trials: Array,
    left: Array,
    right: Array,
    mean_a: Array,
    mean_b: Array,
    mean_ab: Array,
    out: Array,
) -> None:
    for start in range(0, len(trials), _TILE):
        rows = slice(start, start + _TILE)
        m = trials[rows]
        for j in range(len(left)):
            mean_a[:] = mean_b[:] = mean_ab[:] = 0.0
            for k in range(len(p)):
                p_k, a, b = p[k, rows], left[j, k, rows], right[j, k, rows]
                for i in range(len(m)):
                    mean_a[i] += p_k[i] * a[i]
                    mean_b[i] += p_k[i] * b[i]
                    mean_ab[i] += p_k[i] * a[i] * b[i]
            for k in range(len(p)):
                p_k, a, b, target = p[k, rows], left[j, k, rows], right[j, k, rows], out[k, rows]
                for i in range(len(m)):
                    covariance = mean_ab[i] - mean_a[i] * mean_b[i]
                    product = (a[i] - mean_a[i]) * (b[i] - mean_b[i])
                    target[i] += m[i] * p_k[i] * (product - covariance)
