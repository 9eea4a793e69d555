"""Random effects drawn from their fitted distribution, and rows repeated by their counts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.engine.model import Model


def fixed_predictor(model: Model, x: Array) -> Array:
    """X beta + offset as estimators see it, which is centred where there is no intercept."""
    eta = model.whitened.take().combine(x[model.layout.beta].reshape(model.layout.beta_shape))
    return (eta if model.offset is None else eta + model.offset).ravel()


class RandomPredictor:
    """Draws of Z u, with u normal as the parameters x say."""

    def __init__(self, model: Model, x: Array) -> None:
        parameters = model.layout.unpack(x)
        self._model = model
        self._factors = [t.scaling @ factor for t, factor in zip(model.terms, parameters.factors)]
        self._mixers = [
            None if term.precision is None else LevelRoot(term.precision, rho, term.n_levels)
            for term, rho in zip(model.terms, parameters.rho)
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        """Z u for new effects u, (N,)."""
        model = self._model
        eta = np.zeros((model.family.n_predictors, len(model.observations)))
        for term, factor, mixer in zip(model.terms, self._factors, self._mixers):
            spherical = rng.standard_normal((term.n_levels, len(factor)))
            effects = (spherical if mixer is None else mixer.times(spherical)) @ factor.T
            for target, share in zip(eta, np.split(effects, len(eta), axis=1)):
                target += term.Z @ share.ravel()
        return eta.ravel()


class LevelRoot:
    """A root of the covariance of related levels: inv(Q) R, where R R' = Q."""

    def __init__(self, precision: LevelPrecision, rho: Array, n_levels: int) -> None:
        from scipy.sparse.linalg import splu

        rows, columns = precision.rows.astype(np.intc), precision.columns.astype(np.intc)
        halved = np.where(rows == columns, 0.5, 1.0) * precision.values(rho)
        lower = sparse.csc_array((halved, (rows, columns)), shape=(n_levels, n_levels))
        # Without pivoting, the LU of a positive definite matrix is L D L'.
        self._lu = splu(
            sparse.csc_array(lower + lower.T),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        self._unit, self._scale = self._lu.L, np.sqrt(self._lu.U.diagonal())[:, None]

    def times(self, independent: Array) -> Array:
        """Correlate the rows of a (levels, k) array."""
        return self._lu.solve((self._unit @ (self._scale * independent))[self._lu.perm_r])


def repeat_rows(model: Model, counts: Array) -> tuple[Model, Array]:
    """The model with each row written out `counts` times, and the source of each new row."""
    counts = np.rint(counts).astype(np.int64)
    require_memory(
        8.0 * counts.sum() * (2 * model.X.shape[1] + 20),
        f"Writing out the {counts.sum():,} rows that freq_weights stand for",
        "Give a binomial response as successes and trials, or a nominal one as cbind() counts.",
    )
    rows = np.repeat(np.arange(len(counts)), counts)
    repeated = replace(
        model,
        observations=replace(model.observations.take(rows), weights=None),
        X=model.X[rows],
        offset=None if model.offset is None else model.offset[rows],
        terms=tuple(replace(term, Z=_take_rows(term.Z, rows)) for term in model.terms),
        auxiliary=model.auxiliary.take(rows),
    )
    return repeated, rows


def _take_rows(Z: sparse.bsr_array, rows: Array) -> sparse.bsr_array:
    lengths = np.diff(Z.indptr)[rows]
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    blocks = np.arange(indptr[-1]) + np.repeat(Z.indptr[rows] - indptr[:-1], lengths)
    arrays = Z.data[blocks], Z.indices[blocks], indptr.astype(Z.indices.dtype)
    return sparse.bsr_array(arrays, shape=(len(rows), Z.shape[1]), blocksize=Z.blocksize)
