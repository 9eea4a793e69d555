"""CR2 for a linear model whose rows are correlated within the clusters.

With V a cluster's fitted covariance and S that of its residuals, Bell and McCaffrey multiply the
residuals by the symmetric A for which A S A = V. That takes a matrix over each cluster's rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sparseglmm._memory import require_memory
from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import add_up
from sparseglmm.engine.simulation import fixed_predictor, repeat_rows
from sparseglmm.inference import sandwich
from sparseglmm.linalg.pattern import sort_by_key

#: The most entries of a batch of matrices.
_BATCH = 2**19
#: A cluster with more rows than this is first reduced to the span of its columns, if it can be.
_LARGE = 100


def bias_reduced(
    model: Model, x: Array, codes: Array, inverse: Array, contrasts: Array
) -> tuple[Array, Array]:
    """The covariance of beta, and Satterthwaite's degrees of freedom for the contrasts."""
    if model.observations.weights is not None:
        model, rows = repeat_rows(model, model.observations.weights)
        codes = codes[rows]
    root = sandwich.rotation(inverse)
    clusters, rotated = _Clusters(model, x, root), root.T @ contrasts.T
    batches = list(_batches(codes, len(root)))
    totals: list[tuple[Array, ...]] = []
    for some in row_chunks(len(batches), 4):  # a few at a time, as the sums are p x p x p
        sums = parallel_map(lambda rows: _sums(*clusters.take(rows), rotated), batches[some])
        totals = [add_up(totals + sums)]
    return sandwich.from_reduced_sums(sandwich.ReducedSums(*totals[0]), root)


def _batches(codes: Array, n_columns: int) -> Iterator[Array]:
    """The rows of clusters of one size, as (clusters, size) arrays."""
    order, starts = sort_by_key(codes, int(codes.max()) + 1)
    sizes = np.diff(starts)
    for size in map(int, np.unique(sizes[sizes > 0])):
        firsts = starts[:-1][sizes == size]
        count = 1 if size > _LARGE else max(_BATCH // max(size, n_columns) ** 2, 1)
        for some in row_chunks(len(firsts), count):
            yield order[firsts[some, None] + np.arange(size)]


class _Clusters:
    """A fitted model, with the columns of X rotated to have the information I."""

    def __init__(self, model: Model, x: Array, root: Array) -> None:
        parameters, self._model = model.layout.unpack(x), model
        self._columns = model.whitened.take().combine(root.T).T
        self._residuals = model.observations.y - fixed_predictor(model, x)
        self._auxiliary = model.auxiliary.predictors(parameters.alpha)
        blocks = [sparse.csr_array((len(self._residuals), 0))]
        for term, factor in zip(model.terms, parameters.factors, strict=True):
            arrays = term.Z.data @ (term.scaling @ factor), term.Z.indices, term.Z.indptr
            blocks.append(sparse.bsr_array(arrays, term.Z.shape).tocsr())
        self._effects = sparse.csr_array(sparse.hstack(blocks, format="csr"))  # Z Lambda

    def take(self, rows: Array) -> tuple[Array, Array, Array]:
        """V, X and the marginal residuals of each cluster, in any orthonormal basis."""
        family, log_phi, size = self._model.family, self._auxiliary[0], rows.shape[1]
        X, residuals, Z = self._columns[rows], self._residuals[rows], self._effects[rows.ravel()]
        deviations = np.exp(0.5 * np.broadcast_to(log_phi, len(self._residuals))[rows])
        is_correlated = isinstance(family, CorrelatedErrors)
        used, places = np.unique(Z.indices, return_inverse=True)
        Z = sparse.csr_array((Z.data, places, Z.indptr), shape=(rows.size, len(used)))
        can_reduce = size > _LARGE and not (is_correlated or np.ptp(deviations))
        width = min(size, len(used) + X.shape[2] + 1) if can_reduce else size
        require_memory(
            80.0 * size * width, f"CR2 for a cluster of {size:,} rows", 'Use kind="CR1".'
        )
        if width < size:  # outside the span of Z and X, both V and S are multiples of I
            columns = np.column_stack([Z.toarray(), X[0], residuals[0]])
            small = np.asarray(np.linalg.qr(columns, mode="r"))
            effects = small[:, : len(used)]
            V = effects @ effects.T + deviations[0, 0] ** 2 * np.eye(width)
            return V[None], small[None, :, len(used) : -1], small[None, :, -1]
        V = deviations[:, :, None] * deviations[:, None]
        if isinstance(family, CorrelatedErrors):
            V *= family.between(self._model.observations, self._auxiliary[1], rows)
        else:
            V *= np.eye(size)
        shared = (Z @ Z.T).tocoo()
        V.reshape(-1, size)[shared.row, shared.col % size] += shared.data
        return V, X, residuals


def _sums(V: Array, X: Array, residuals: Array, contrasts: Array) -> sandwich.ReducedSums:
    """With V = L L', A is L (L' S L)^(-1/2) L', where S = V - X X'."""
    lower = np.linalg.cholesky(V)
    upper, white = lower.transpose(0, 2, 1), np.linalg.solve(lower, X)
    values, vectors = np.linalg.eigh(upper @ (V - X @ X.transpose(0, 2, 1)) @ lower)
    # A direction that one cluster alone determines has no residual to inflate.
    n_lost, is_high = np.zeros(len(V), int), (white**2).sum(axis=(1, 2)) > 0.999
    leverages = np.linalg.svd(white[is_high], compute_uv=False) ** 2
    n_lost[is_high] = (sandwich.leverage_factors(leverages, 1.0) == 0).sum(axis=1)
    is_kept = (np.arange(V.shape[1]) >= n_lost[:, None]) & (values > 0)
    inflation = np.where(is_kept, values, np.inf) ** -0.5
    weights = lower @ (vectors * inflation[:, None]) @ (vectors.transpose(0, 2, 1) @ white)
    directions = weights @ contrasts
    shared = X.transpose(0, 2, 1) @ directions
    return sandwich.ReducedSums.of(
        np.einsum("gmp,gm->gp", weights, residuals), shared, ((upper @ directions) ** 2).sum(axis=1)
    )
