"""The random effects given the data: how their modes move, and the variance of Z u."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import conditional_modes
from sparseglmm.engine.mode import State, find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ModelError
from sparseglmm.inference.delta import delta_variances
from sparseglmm.inference.prediction_errors import (
    SumErrors,
    mode_slopes,
    sum_errors,
    variance_changes,
)
from sparseglmm.inference.probing import over_probes
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.slots import Slots, gather_blocks

#: Rows that mix more levels than this are solved for, in batches of about so many entries.
_WIDE, _BATCH = 32, 2**22


class Conditional:
    """The normal approximation to the distribution of u given the data, at any parameters."""

    def __init__(self, model: Model, settings: Settings, estimate: Estimate) -> None:
        if estimate.dispersion is not None and "dispersion" not in model.family.auxiliary_names:
            obs = model.observations  # a scale factor divides the information of every row
            weights = obs.weighted(np.full(len(obs), 1 / estimate.dispersion))
            model = replace(model, observations=replace(obs, weights=weights))
        self._model, self._problem = model, Problem(model, settings.solver)
        self._estimate = estimate

    def mode_slopes(self) -> tuple[Array, ...]:
        """For each term, the (levels, D, location parameters) derivatives of its modes."""
        return self._problem.join_levels(self._problem.map(_slopes, *self._at(self._estimate.x)))

    def probe_corrections(self) -> tuple[Array, ...]:
        """For each term, what further random probes add to its (levels, D) variances."""
        problem, x, shapes = self._problem, self._estimate.x, self._estimate.effects
        problem.map(_state, self._model.layout.unpack(x))

        def variances() -> Array:
            terms = conditional_modes(problem, x)["effect_covariances"]
            return np.concatenate([np.einsum("laa->la", matrices).ravel() for matrices in terms])

        first, mean = over_probes([part.solver for part in problem.parts], variances)
        pieces = np.split(mean - first, np.cumsum([effects.size for effects in shapes])[:-1])
        return tuple(piece.reshape(effects.shape) for piece, effects in zip(pieces, shapes))

    def coefficient_variances(self) -> tuple[Array, ...]:
        """For each term, the (levels, D) variances that estimated coefficients give its modes."""
        location = self._model.layout.location
        covariance = self._estimate.covariance[location, location]

        def of_part(part: Part, *at: Any) -> list[Array]:
            return [delta_variances(slopes, covariance) for slopes in _slopes(part, *at)]

        return self._problem.join_levels(self._problem.map(of_part, *self._at(self._estimate.x)))

    def sum_errors(self, loadings: Sequence[sparse.csr_array]) -> SumErrors:
        """The errors of k sums of the modes, given each term's (k, levels * D) weights."""
        model, count = self._model, loadings[0].shape[0]
        parameters = model.layout.unpack(self._estimate.x)
        standardised = [
            sparse.csc_array(weights @ sparse.kron(sparse.identity(term.n_levels), term.scaling))
            for term, weights in zip(model.terms, loadings, strict=True)
        ]
        changes = variance_changes(model, self._estimate)
        arguments = standardised, changes, self._estimate.covariance_kind == "survey"
        widths = (count,), (model.layout.location.stop,), (), (len(changes),)
        total = SumErrors(*(np.zeros((count, *width)) for width in widths))
        lock = threading.Lock()

        def add(part: Part) -> None:
            if found := sum_errors(part, _state(part, parameters), *arguments):
                sums, errors = found
                with lock:  # the shares are too large to keep for all parts
                    total.covariance[np.ix_(sums, sums)] += errors.covariance
                    total.slopes[sums] += errors.slopes
                    total.excess[sums] += errors.excess
                    total.drifts[sums] += errors.drifts

        self._problem.map(add)
        return total

    def modes(self, x: Array) -> tuple[Array, ...]:
        """For each term, the (levels, D) modes on the user's scale."""
        return self._problem.join_levels(self._problem.map(_modes, *self._at(x)))

    def covariances(self, x: Array, Z: Sequence[sparse.bsr_array]) -> Array:
        """The (n, M, M) covariance of each row of Z u, with the parameters taken as known."""
        size = self._model.family.n_predictors
        total = np.zeros((Z[0].shape[0], size, size))
        is_wide = max(np.diff(term.indptr).max(initial=0) for term in Z) > _WIDE
        of_part = _solved_covariances if is_wide else _covariances
        for rows, share in self._problem.map(of_part, *self._at(x), Z):
            total[rows] += share
        return total

    def _at(self, x: Array) -> tuple[Parameters, list[Array]]:
        parameters = self._model.layout.unpack(x)
        terms = zip(self._model.terms, parameters.factors)
        return parameters, [term.scaling @ factor for term, factor in terms]


def _state(part: Part, parameters: Parameters) -> State:
    state = find_mode(part, part.at(parameters), 1e-18)
    if state is None:
        raise ModelError(
            "The random effects lie on the edge of the range that the link allows, so they have "
            'no standard errors. Use effects="zero".'
        )
    return state


def _modes(part: Part, parameters: Parameters, factors: list[Array]) -> list[Array]:
    effects = _state(part, parameters).effects
    return [block.of_columns(effects) @ factors[block.term].T for block in part.blocks]


def _slopes(part: Part, parameters: Parameters, factors: list[Array]) -> list[Array]:
    slopes = mode_slopes(part, _state(part, parameters)).T
    return [
        factors[block.term]
        @ slopes[block.columns].reshape(max(len(block.levels), 1), block.dim, -1)
        for block in part.blocks
    ]


def _covariances(
    part: Part, parameters: Parameters, factors: list[Array], Z: Sequence[sparse.bsr_array]
) -> tuple[Array, Array]:
    """The rows that touch the part's levels, and z' inv(H) z for each.

    New rows can join levels that no fitted row does, so H is inverted on a wider pattern.
    """
    rows, index, designs = _lay_out(part, factors, Z)
    if not len(rows):
        return rows, np.zeros((0, part.n_predictors, part.n_predictors))
    state, pattern = _state(part, parameters), part.slots.pattern
    fitted = part.slots.gram(state.point.design, state.derivatives.times(state.point.design))
    part.add_penalty_curvature(fitted, state.point, state.effects)
    slots = Slots(index, pattern.size, (pattern.indices, pattern.columns))
    values = np.zeros(len(slots.pattern.indices))
    values[slots.extra_positions] = fitted
    solver = make_solver(slots.pattern)
    solver.factor(values)

    def of_rows() -> Array:
        inverse = solver.selected_inverse()
        products = [slots.times_symmetric(design, inverse) for design in designs]
        return np.asarray(np.einsum("asn,bsn->nab", designs, products))

    return rows, over_probes([solver], of_rows)[1]


def _solved_covariances(
    part: Part, parameters: Parameters, factors: list[Array], Z: Sequence[sparse.bsr_array]
) -> tuple[Array, Array]:
    """As `_covariances`, by a solve for each row, whatever the number of levels that it mixes."""
    local = [_only_levels(Z[block.term], block.levels).tocsr() for block in part.blocks]
    rows = np.flatnonzero(sum(np.diff(local_Z.indptr) for local_Z in local))
    size, width = part.n_predictors, part.slots.n_columns
    state, found = _state(part, parameters), np.empty((len(rows), size, size))
    part.factor(state.point, state.effects, state.derivatives)
    for batch in row_chunks(len(rows), max(_BATCH // width, 1)):
        designs = np.empty((size, len(rows[batch]), width))
        for block, local_Z in zip(part.blocks, local):
            z = local_Z[rows[batch]].toarray().reshape(designs.shape[1], -1, block.dim // size)
            for design, share in zip(designs, np.split(factors[block.term], size)):
                design[:, block.columns] = (z @ share).reshape(len(z), -1)
        solved = part.solver.solve(designs.reshape(-1, width)).reshape(designs.shape)
        found[batch] = np.einsum("anq,bnq->nab", designs, solved)
    return rows, found


def _lay_out(
    part: Part, factors: list[Array], Z: Sequence[sparse.bsr_array]
) -> tuple[Array, Array, Array]:
    """The rows, the (slots, n) columns of v, and the (M, slots, n) values of Z Lambda."""
    local = [_only_levels(Z[block.term], block.levels) for block in part.blocks]
    rows = np.flatnonzero(sum(np.diff(local_Z.indptr) for local_Z in local))
    indices, designs = [], []
    for block, local_Z in zip(part.blocks, local):
        codes, z = gather_blocks(
            local_Z, rows, None, np.arange(len(block.levels), dtype=np.int32), False
        )
        shape = len(codes) * block.dim, len(rows)
        index = block.columns.start + codes[:, None] * block.dim + np.arange(block.dim)[:, None]
        indices.append(index.reshape(shape).astype(np.uint32))
        shares = np.split(factors[block.term], part.n_predictors)
        designs.append([np.matmul(share.T, z).reshape(shape) for share in shares])
    return rows, np.concatenate(indices), np.concatenate(designs, axis=1)


def _only_levels(Z: sparse.bsr_array, levels: Array) -> sparse.bsr_array:
    """The non-zero blocks of some levels, which are renumbered from 0."""
    dim = Z.blocksize[1]
    renumber = np.full(Z.shape[1] // dim, -1, dtype=Z.indices.dtype)
    renumber[levels] = np.arange(len(levels))
    kept = (renumber[Z.indices] >= 0) & Z.data.any(axis=(1, 2))
    indptr = np.concatenate([[0], np.cumsum(kept)])[Z.indptr].astype(Z.indices.dtype)
    arrays = Z.data[kept], renumber[Z.indices[kept]], indptr
    return sparse.bsr_array(
        arrays, shape=(Z.shape[0], max(len(levels), 1) * dim), blocksize=(1, dim)
    )
