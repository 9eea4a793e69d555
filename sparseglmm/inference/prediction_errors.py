"""The error of weighted sums b'u of predicted random effects, part by part.

With A = Z' B Z and C = Lambda inv(H) Lambda', the error has the covariance b' C b at known
parameters. Estimated coefficients move the modes. Estimated variances add twice Prasad and Rao's
term, the mean squared change of the prediction over the sampling distribution of the variances.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Block, Part
from sparseglmm.engine.prior import Related
from sparseglmm.families.rows import RowFamily

#: The entries of the right sides that are solved for at once.
_BATCH = 2**21


class SumErrors(NamedTuple):
    """Of k sums."""

    #: (k, k), with the parameters known.
    covariance: Array
    #: (k, location parameters): how the predicted sums move with those.
    slopes: Array
    #: (k,): what the estimated variances add to each mean squared error.
    excess: Array
    #: (k, changes): how the variances in `covariance` move with each change in the variances.
    drifts: Array


def variance_changes(model: Model, estimate: Estimate) -> Array:
    """A root, as rows, of the covariance of the variances and of a common residual variance."""
    layout, covariance = model.layout, estimate.covariance
    is_variance = np.arange(layout.size) >= layout.alpha.stop
    is_variance[layout.alpha] = model.family.has_residual_variance and model.auxiliary.size == 1
    # A parameter that has run off, or has no standard error, is taken as known.
    has_run_off = estimate.unbounded.reshape(-1, layout.size).any(axis=0)
    is_variance &= np.isfinite(np.diag(covariance)) & ~has_run_off
    values, vectors = np.linalg.eigh(covariance[np.ix_(is_variance, is_variance)])
    changes = np.zeros((len(values), layout.size))
    changes[:, is_variance] = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    return changes


def mode_slopes(part: Part, state: State) -> Array:
    """(location parameters, effects): the derivatives of the mode, with H factored there."""
    layout, design, derivatives = part.layout, state.point.design, state.derivatives
    pulls = np.empty((layout.location.stop, len(state.effects)))
    if part.n_predictors == 1 and isinstance(part.family, RowFamily):
        weighted = derivatives.times(design)
        totals = part.fixed.totals(part.slots.index, weighted, len(state.effects))
        pulls[layout.beta] = -totals.columns
    else:
        origin = part.fixed_predictor(np.zeros(layout.beta_shape))
        for j in range(layout.beta.stop):
            unit = np.eye(1, layout.beta.stop, j).reshape(layout.beta_shape)
            column = part.fixed_predictor(unit) - origin
            pulls[j] = -part.slots.transposed_times(design, derivatives.times(column[None])[0])
    if layout.location.stop > layout.beta.stop:
        cross, size = derivatives.auxiliary().cross, part.auxiliary.size
        origins = part.auxiliary.predictors(np.zeros(size))
        for j, unit in zip(range(layout.beta.stop, len(pulls)), np.eye(size)):
            moved = zip(cross, part.auxiliary.predictors(unit), origins, strict=True)
            pulls[j] = part.slots.transposed_times(
                design, np.add.reduce([c * (a - b) for c, a, b in moved])
            )
    return part.solver.solve(pulls) if len(pulls) else pulls


def sum_errors(
    part: Part, state: State, loadings: Sequence[sparse.csc_array], changes: Array, is_sample: bool
) -> tuple[Array, SumErrors] | None:
    """The sums that involve the part, and its share of their errors.

    `loadings` holds b for each term, (k, levels * dim), for the standardised effects. The rows of
    `changes` are a root of the covariance of x, in the variance parameters only. If `is_sample`,
    the rows' weights are sampling weights, which add no information.
    """
    parameters = state.point.parameters
    b = sparse.csr_array(sparse.hstack([_of_block(loadings[k.term], k) for k in part.blocks]))
    touched = np.flatnonzero(np.diff(b.indptr))
    if not len(touched):
        return None
    b, factor = b[touched], _by_level(part, [parameters.factors[k.term] for k in part.blocks])
    spherical, gram = sparse.csr_array(b @ factor), _gram(part, state, 1.0)
    # Sampling weights w give the scores the variance Z' w B Z, where B holds w once already.
    surplus = (
        _gram(part, state, part.obs.weighted(np.ones(len(part.obs))) - 1) if is_sample else None
    )
    movers = [_covariance_change(part, parameters, change) for change in changes]

    def conditional(vectors: Array) -> Array:
        return part.solver.solve(np.ascontiguousarray(vectors @ factor)) @ factor.T

    covariance, excess = np.empty((len(touched),) * 2), np.zeros(len(touched))
    drifts = np.outer(np.ones(len(touched)), changes[:, part.layout.alpha].sum(axis=1))
    for sums in row_chunks(len(touched), max(_BATCH // b.shape[1], 1)):
        dense = b[sums].toarray()
        solved = conditional(dense)
        covariance[sums] = (b @ solved.T).T
        if surplus is not None:
            covariance[sums] += (b @ conditional(solved @ surplus).T).T
        unexplained = dense - solved @ gram
        drifts[sums] *= np.einsum("kq,kq->k", dense, solved)[:, None]
        for change, mover in enumerate(movers):
            moved = mover(unexplained)
            drifts[sums, change] += np.einsum("kq,kq->k", unexplained, moved)
            pulled = moved @ gram
            excess[sums] += 2 * np.einsum("kq,kq->k", pulled, moved - conditional(pulled))
    slopes = spherical @ mode_slopes(part, state).T
    return touched, SumErrors(covariance, slopes, excess, drifts)


def _of_block(loadings: sparse.csc_array, block: Block) -> sparse.csc_array:
    if not len(block.levels):
        return sparse.csc_array((loadings.shape[0], block.dim))
    return loadings[:, (block.levels[:, None] * block.dim + np.arange(block.dim)).ravel()]


def _by_level(part: Part, matrices: Sequence[Array]) -> sparse.csr_array:
    """A matrix over the part's effects, with each block's matrix on the diagonal for each level."""
    pairs = zip(part.blocks, matrices, strict=True)
    blocks = [sparse.kron(sparse.identity(max(len(k.levels), 1)), matrix) for k, matrix in pairs]
    return sparse.csr_array(sparse.block_diag(blocks))


def _gram(part: Part, state: State, factors: Array | float) -> sparse.csc_array:
    weighted = state.derivatives.times(part.z)
    by_row = weighted.reshape(len(weighted), part.n_predictors, -1) * factors
    return part.slots.pattern.symmetric(part.slots.gram(part.z, by_row.reshape(weighted.shape)))


def _covariance_change(
    part: Part, parameters: Parameters, change: Array
) -> Callable[[Array], Array]:
    """The change in the covariance of the effects along a direction of x, applied to rows.

    Predictions depend on variances over the dispersion, so a rise in that is a fall in those.
    """
    layout, steps = part.layout, []
    for block in part.blocks:
        factor, theta = parameters.factors[block.term], layout.theta[block.term]
        half = np.tensordot(change[theta], parameters.factor_derivatives[block.term], 1) @ factor.T
        within = half + half.T - change[layout.alpha].sum() * factor @ factor.T
        steps.append((block, within, factor @ factor.T, _between(part, parameters, block, change)))

    def apply(vectors: Array) -> Array:
        out = np.empty_like(vectors)
        for block, within, covariance, between in steps:
            by_level = vectors[:, block.columns].reshape(len(vectors), -1, block.dim)
            moved = by_level @ within
            if between is not None:
                moved = between(moved, by_level @ covariance)
            out[:, block.columns] = moved.reshape(len(vectors), -1)
        return out

    return apply


def _between(
    part: Part, parameters: Parameters, block: Block, change: Array
) -> Callable[[Array, Array], Array] | None:
    """For related levels: inv(Q) (first - dQ inv(Q) second), along the axis of levels."""
    if (precision := part.layout.precisions[block.term]) is None:
        return None
    from scipy.sparse.linalg import splu

    related, rho = (
        Related(block.term, precision, block.columns, block.dim),
        parameters.rho[block.term],
    )
    solve = splu(sparse.csc_matrix(related.symmetric(precision.values(rho)))).solve
    slope = related.symmetric(change[part.layout.rho[block.term]] @ precision.derivatives(rho)[0])

    def apply(first: Array, second: Array) -> Array:
        a, b = (np.concatenate(values, axis=1) for values in (first, second))
        solved = solve(a - slope @ solve(b))
        return solved.reshape(len(solved), len(first), -1).swapaxes(0, 1)

    return apply
