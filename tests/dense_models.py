"""Small, slow and independent implementations to check the engine against."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special


def numeric_gradient(function, x, step=1e-5):
    """Central differences; the last axis of the result runs over x."""
    columns = [
        (function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))
    ]
    return np.stack(columns, axis=-1)


def cholesky(matrix):
    """A lower factor that also exists for a singular matrix."""
    return np.linalg.cholesky(np.asarray(matrix) + 1e-14 * np.eye(len(matrix)))


def indicators(labels, values=None):
    """A dense Z, level by level, for the (n, d) design `values`."""
    levels = pd.get_dummies(np.asarray(labels)).to_numpy(float)
    values = np.ones((len(levels), 1)) if values is None else np.asarray(values, float)
    return (levels[:, :, None] * values.reshape(len(levels), 1, -1)).reshape(len(levels), -1)


def laplace(moments, fixed, ZL):
    """Laplace's log-likelihood; `moments(eta)` gives the log-likelihood, score and dense B."""
    v = np.zeros(ZL.shape[1])
    for _ in range(100):
        value, score, B = moments(fixed + ZL @ v)
        H = ZL.T @ B @ ZL + np.eye(len(v))
        step = np.linalg.solve(H, ZL.T @ score - v)
        if np.abs(step).max() < 1e-11:
            return value - 0.5 * v @ v - 0.5 * np.linalg.slogdet(H)[1]
        v += step / max(1.0, np.abs(step).max())
    raise RuntimeError("no mode")


def binary_moments(y):
    def moments(eta):
        p = special.expit(eta)
        return np.sum(y * eta - np.logaddexp(0, eta)), y - p, np.diag(p * (1 - p))

    return moments


def multinomial_moments(counts):
    """The first column is the reference; eta runs row by row."""
    trials = counts.sum(axis=1)
    constant = np.sum(special.gammaln(trials + 1)) - special.gammaln(counts + 1).sum()

    def moments(eta):
        logits = np.column_stack([np.zeros(len(counts)), eta.reshape(len(counts), -1)])
        log_p = special.log_softmax(logits, axis=1)
        p, width = np.exp(log_p[:, 1:]), counts.shape[1] - 1
        B = np.zeros((len(eta), len(eta)))
        for i, (m, p_i) in enumerate(zip(trials, p)):
            block = slice(i * width, (i + 1) * width)
            B[block, block] = m * (np.diag(p_i) - np.outer(p_i, p_i))
        return constant + np.sum(counts * log_p), (counts[:, 1:] - trials[:, None] * p).ravel(), B

    return moments


def matched_moments(y, sets):
    """The conditional likelihood by listing every subset."""
    listed = []
    for label in np.unique(sets):
        rows = np.flatnonzero(sets == label)
        subsets = combinations(range(len(rows)), int(y[rows].sum()))
        listed.append((rows, np.array([np.isin(range(len(rows)), s) for s in subsets], float)))

    def moments(eta):
        value, score, B = 0.0, np.zeros(len(y)), np.zeros((len(y), len(y)))
        for rows, subsets in listed:
            logs = subsets @ eta[rows]
            total = np.logaddexp.reduce(logs)
            weights = np.exp(logs - total)
            mean = weights @ subsets
            value += y[rows] @ eta[rows] - total
            score[rows] = y[rows] - mean
            B[np.ix_(rows, rows)] = (subsets.T * weights) @ subsets - np.outer(mean, mean)
        return value, score, B

    return moments


def check_maximum(function, x, value, errors):
    """`function` has this value and its maximum at x, with these leading standard errors."""
    np.testing.assert_allclose(function(x), value, rtol=0, atol=1e-7)
    gradient = numeric_gradient(function, x)
    hessian = numeric_gradient(lambda z: numeric_gradient(function, z, 1e-3), x, 1e-3)
    covariance = np.linalg.inv(-hessian)
    assert gradient @ covariance @ gradient < 1e-9
    np.testing.assert_allclose(np.sqrt(np.diag(covariance))[: len(errors)], errors, rtol=1e-4)


def pql(moments, X, Zs, reml, rounds=2000):
    """Schall's iteration. Returns beta, its covariance, the variances and the inverse T."""
    Z, sizes = np.hstack(Zs), [block.shape[1] for block in Zs]
    W, p = np.hstack([X, Z]), X.shape[1]
    coefficients, variances = np.zeros(W.shape[1]), np.ones(len(Zs))
    bounds = np.cumsum(sizes)[:-1]
    for _ in range(rounds):
        penalty = np.concatenate([np.zeros(p), 1 / np.repeat(variances, sizes)])
        _, score, B = moments(W @ coefficients)
        V = W.T @ B @ W + np.diag(penalty)
        coefficients += np.linalg.solve(V, W.T @ score - penalty * coefficients)
        T = np.linalg.inv(V)[p:, p:] if reml else np.linalg.inv(V[p:, p:])
        parts = zip(np.split(coefficients[p:], bounds), np.split(np.diag(T), bounds), variances)
        updated = np.array([u @ u / (len(u) - t.sum() / phi) for u, t, phi in parts])
        variances, change = updated, np.abs(updated - variances).max()
        if change < 1e-11:
            return coefficients[:p], np.linalg.inv(V)[:p, :p], variances, T
    raise RuntimeError("no convergence")
