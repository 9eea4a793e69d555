"""Rank-normalised split R-hat and effective sample sizes of (chains, draws) arrays.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
"""

import math

import numpy as np
from scipy import special, stats

from sparseglmm._types import Array


def r_hat(draws: Array) -> float:
    """The larger of the split R-hats for the location and for the spread; 1 at convergence."""
    halves = _split(draws)
    variances = [_variances(_normal_scores(v)) for v in (halves, abs(halves - np.median(halves)))]
    return max(math.sqrt(total / within) if within else math.inf for within, total in variances)


def bulk_size(draws: Array) -> float:
    """The effective sample size for the centre of the distribution."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_size(draws: Array) -> float:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    limits = np.quantile(draws, [0.05, 0.95])
    return min(_effective_size(_split(draws <= limit).astype(float)) for limit in limits)


def mean_error(draws: Array) -> float:
    """The Monte Carlo standard error of the mean."""
    return float(draws.std(ddof=1)) / math.sqrt(_effective_size(_split(draws)))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    return special.ndtri((stats.rankdata(draws) - 0.375) / (draws.size + 0.25)).reshape(draws.shape)


def _variances(chains: Array) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = float(chains.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / chains.shape[1]) + float(chains.mean(axis=1).var(ddof=1))


def _effective_size(chains: Array) -> float:
    """Sum pairs of autocorrelations while they are positive, forcing them to fall."""
    length, (within, total) = chains.shape[1], _variances(chains)
    if not total > 0:
        return 1.0
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:length] / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / total)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    n_pairs = int(np.argmax(np.append(pairs, 0.0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:n_pairs]).sum() - 1
    if n_pairs < len(pairs):
        time += max(correlations[2 * n_pairs], 0.0)
    return chains.size / max(float(time), 1 / math.log10(chains.size))
