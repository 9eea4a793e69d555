"""Sandwich covariances: the inverse information on both sides of the variance of the score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.information import auxiliary_information, observed_information
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.linear.response import ResponseCovariance
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.refit import settled
from sparseglmm.engine.scores import RowScores, share_out
from sparseglmm.families.rows import RowFamily
from sparseglmm.linalg.dense import inverse_root, positive_inverse
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.linalg.wide.gram import Symmetric, bordered

Scorer = Callable[[Part, Array, Settings], RowScores]

#: A leverage this close to 1 is 1 but for rounding.
_SOLE_LEVERAGE = 1e-9


def has_scores(settings: Settings) -> bool:
    """Whether the method's equations for the coefficients are sums over top-level clusters."""
    return settings.method.has_conditional_scores or settings.method.row_scores is not None


def is_location_only(problem: Problem, settings: Settings) -> bool:
    """Whether only the coefficients and thresholds solve score equations."""
    is_conditional = settings.method.has_conditional_scores and bool(problem.level_counts)
    is_conditional |= isinstance(problem.family, CorrelatedErrors)
    return is_conditional or not problem.family.is_distribution


def score_totals(
    problem: Problem, settings: Settings, estimate: Estimate, groupings: Sequence[Array]
) -> list[Array]:
    """For each array of row codes, the (groups, parameters) totals of the score."""
    row_scores: Scorer = settings.method.row_scores or laplace.row_scores
    if is_location_only(problem, settings):
        row_scores = partial(_conditional_scores, estimate)
    arguments = row_scores, estimate.x, settled(settings, estimate)
    totals = [np.zeros((codes.max() + 1, len(estimate.x))) for codes in groupings]
    for pieces in problem.map(_part_totals, groupings, *arguments):
        for total, (groups, part_total) in zip(totals, pieces, strict=True):
            total[groups] += part_total
    return totals


def _part_totals(
    part: Part, groupings: Sequence[Array], row_scores: Scorer, x: Array, settings: Settings
) -> list[tuple[Array, Array]]:
    scores = row_scores(part, x, settings)
    found = (np.unique(codes[part.rows], return_inverse=True) for codes in groupings)
    return [(groups, scores.totals(local_codes, len(groups))) for groups, local_codes in found]


def _conditional_scores(estimate: Estimate, part: Part, x: Array, settings: Settings) -> RowScores:
    """The scores of the location parameters, given any random effects and dispersion."""
    eta = estimate.eta.reshape(part.n_predictors, -1)[:, part.rows].ravel()
    auxiliary = part.auxiliary.predictors(x[part.layout.alpha])
    derivatives = part.family.evaluate(part.obs, eta, auxiliary)
    scale = (estimate.dispersion or 1.0) if part.family.is_distribution else 1.0
    is_location = part.family.auxiliary_is_location
    by_auxiliary = derivatives.auxiliary().score / scale if is_location else None
    return share_out(part, None, derivatives.score / scale, None, by_auxiliary)


def bread(problem: Problem, settings: Settings, estimate: Estimate) -> Array:
    """The inverse information on the scale of `score_totals`; the expected one for a GLM."""
    if is_location_only(problem, settings):
        location, inverse = problem.layout.location, np.eye(len(estimate.x))
        inverse[location, location] = estimate.covariance[location, location]
        if isinstance(problem.family, CorrelatedErrors):
            parts = problem.map(ResponseCovariance, problem.layout.unpack(estimate.x))
            information = sum(parallel_map(ResponseCovariance.information, parts))
            inverse[location, location] = positive_inverse(np.asarray(information))
        return inverse
    if problem.level_counts:
        return estimate.covariance
    pinned = estimate.unbounded.reshape(-1, len(estimate.x))
    return positive_inverse(problem.sum(_information, estimate.x) + pinned.T @ pinned)


def _information(part: Part, x: Array) -> Symmetric:
    derivatives = part.family.evaluate(part.obs, *glm.fixed_predictors(part, x))
    if not part.family.is_glm:
        return observed_information(part, derivatives)
    border = np.zeros((part.auxiliary.size, len(x)))
    if len(border):
        border[:, part.layout.alpha] = auxiliary_information(part, derivatives.auxiliary())
    return bordered(part.fixed.gram(_expected_weights(part, x)), border)


def _expected_weights(part: Part, x: Array) -> Array:
    assert isinstance(part.family, RowFamily)
    predictors = glm.fixed_predictors(part, x)
    return part.obs.weighted(part.family.expected_information(part.obs, *predictors))


class ScoreSums(NamedTuple):
    """Over clusters: their number, and the sums of their scores and of the outer squares."""

    n_clusters: int
    total: Array
    squares: Array

    @classmethod
    def of(cls, totals: Array, n_clusters: int | None = None) -> "ScoreSums":
        """From (clusters, parameters) totals, of which only `n_clusters` may have any data."""
        count = len(totals) if n_clusters is None else n_clusters
        return cls(count, totals.sum(axis=0), totals.T @ totals)

    def meat(self, *, small_sample: bool) -> Array:
        """The scatter of the clusters' scores, times G / (G - 1) if asked."""
        count = self.n_clusters
        # Centred, since the variances' scores do not add up to zero under REML.
        scatter = self.squares - np.outer(self.total, self.total) / count
        return scatter * (count / (count - 1) if small_sample else 1.0)


def leverage_factors(leverages: Array, power: float) -> Array:
    """(1 - leverage) ** power, by which a cluster's residuals are inflated in each direction."""
    # A direction that one cluster alone determines has no residual to inflate.
    return np.where(leverages < 1 - _SOLE_LEVERAGE, np.abs(1 - leverages) ** power, 0.0)


def without_negative_variances(covariance: Array, metric: Array) -> tuple[Array, bool]:
    """The covariance without its negative eigenvalues relative to `metric`, and if it had any."""
    root = inverse_root(metric)
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    factor = metric @ root @ vectors * np.sqrt(np.maximum(values, 0.0))
    return factor @ factor.T, bool((values < -1e-10).any())


class ReducedSums(NamedTuple):
    """Sums over clusters for CR2, with coefficients rotated to have the information I."""

    meat: Array
    #: For each contrast, the terms of the mean and variance of its estimated variance.
    mean: Array
    squares: Array
    products: Array

    @classmethod
    def of(cls, adjusted: Array, shared: Array, variances: Array) -> "ReducedSums":
        """From the clusters' adjusted scores, and the weights that each contrast gives their rows:
        the (clusters, p, contrasts) products of those with X, and the variances of their sums.
        """
        overlap = (shared**2).sum(axis=1)
        diagonal, by_contrast = variances - overlap, np.ascontiguousarray(shared.T)
        products = by_contrast @ by_contrast.transpose(0, 2, 1)
        return cls(
            adjusted.T @ adjusted, diagonal.sum(0), (diagonal**2 - overlap**2).sum(0), products
        )


def bias_reduced(
    problem: Problem, x: Array, inverse: Array, codes: Array, scores: Array, contrasts: Array
) -> tuple[Array, Array]:
    """CR2 for the coefficients of a GLM, and Satterthwaite's degrees of freedom for contrasts.

    Each cluster's Pearson residuals are multiplied by (I - H)^(-1/2), with H its block of the hat
    matrix. That equals a p x p matrix applied to its score, whatever the cluster's size.
    """
    root = rotation(inverse)
    return from_reduced_sums(cluster_sums(problem, x, root, codes, scores, contrasts), root)


def rotation(inverse: Array) -> Array:
    """What rotates the coefficients to have the information I."""
    return np.linalg.inv(inverse_root(inverse)).T


def cluster_sums(
    problem: Problem, x: Array, root: Array, codes: Array, scores: Array, contrasts: Array
) -> ReducedSums:
    """The sums behind `bias_reduced`, over the clusters of a problem."""
    columns = problem.join_rows(problem.map(_orthonormal_columns, x, root))
    return sums_of_columns(columns, root, codes, scores, contrasts)


def sums_of_columns(
    columns: Array, root: Array, codes: Array, scores: Array, contrasts: Array
) -> ReducedSums:
    """The same from the (p, n) weighted columns of X, rotated by `root`."""
    order, starts = sort_by_key(codes, len(scores))
    scores, rotated = scores @ root, root.T @ contrasts.T
    batch = max(2**18 // len(root) ** 2, 1)
    rows = np.ascontiguousarray(columns.T)

    def of_batch(first: int) -> ReducedSums:
        batch_scores = scores[first : first + batch]
        grams = np.zeros((len(batch_scores), len(root), len(root)))
        _add_grams(rows, order, starts[first : first + batch + 1], grams)
        return reduced_sums(grams, batch_scores, rotated)

    firsts, total = range(0, len(scores), batch), ReducedSums(*np.zeros(4))
    for start in range(0, len(firsts), 4):  # a few at a time, as `products` is p x p x p
        batches = parallel_map(of_batch, firsts[start : start + 4])
        total = ReducedSums(
            *(np.add.reduce(parts[1:]) + parts[0] for parts in zip(total, *batches))
        )
    return total


def from_reduced_sums(total: ReducedSums, root: Array) -> tuple[Array, Array]:
    """The outputs of `bias_reduced`."""
    df = total.mean**2 / (total.squares + (total.products**2).sum(axis=(1, 2)))
    return root @ total.meat @ root.T, np.where(df >= 1, df, 1.0)


def reduced_sums(grams: Array, scores: Array, contrasts: Array) -> ReducedSums:
    """The sums for clusters with these shares of the information and these scores."""
    leverages, vectors = np.linalg.eigh(grams)
    inflation = leverage_factors(leverages, -0.5)
    adjustments = (vectors * inflation[:, None]) @ vectors.transpose(0, 2, 1)
    adjusted = np.einsum("gab,gb->ga", adjustments, scores)
    directions = adjustments @ contrasts
    shared = grams @ directions
    return ReducedSums.of(adjusted, shared, (directions * shared).sum(axis=1))


def _orthonormal_columns(part: Part, x: Array, root: Array) -> Array:
    return part.fixed.combine(root.T) * np.sqrt(_expected_weights(part, x))


@kernel
def _add_grams(rows: Array, order: Array, starts: Array, grams: Array) -> None:
    for cluster in range(len(grams)):
        for position in range(starts[cluster], starts[cluster + 1]):
            i = order[position]
            for a in range(rows.shape[1]):
                for b in range(rows.shape[1]):
                    grams[cluster, a, b] += rows[i, a] * rows[i, b]
