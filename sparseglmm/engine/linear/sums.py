"""A part of a linear mixed model, reduced to its cross-products.

With F = [X, r], where r is the residual at a reference point, and W the rows' precisions there,
the likelihood needs only F'WF, Z'WF and Z'WZ. The dispersion multiplies all three by one factor.
"""

import math
from typing import NamedTuple

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Block, Part
from sparseglmm.engine.prior import Prior, Related
from sparseglmm.linalg.fused import weighted_gram
from sparseglmm.linalg.wide.gram import bordered


class Pair(NamedTuple):
    """The blocks of Z'WZ that join the levels of two terms, or of one term with itself."""

    first: Block
    second: Block
    positions: Array  #: on H's pattern, (first.dim, second.dim, blocks)
    values: Array


class Solved(NamedTuple):
    """The mixed-model equations at some parameters, solved for combinations of F's columns."""

    parameters: Parameters
    prior: Prior
    scale: float  #: the factor on W
    residual: Array  #: the combination that is y - X beta
    combinations: Array  #: (k, p + 1)
    shifts: Array  #: inv(H) Lambda' Z' W of each, (k, q)
    products: Array  #: their cross-products under inv(V), (k, k)
    logdet: float  #: of V, with the likelihood's constants


def can_sum(part: Part, reference: Array) -> bool:
    """Whether each row has one level of each term, and a precision that one dispersion scales."""
    if any(block.slots.stop - block.slots.start > block.dim for block in part.blocks):
        return False
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, reference))
    if derivatives.information is None or part.solver.n_probes:
        return False
    excess = np.abs(derivatives.auxiliary().slope[0] + derivatives.information)
    return bool((excess <= 1e-12 * derivatives.information).all())


class LevelSums:
    """The cross-products of a part at the parameters `reference`. It holds no rows."""

    def __init__(self, part: Part, reference: Array) -> None:
        self.obs, self.reference, self.layout = part.obs, reference, part.layout
        self._blocks, self._pattern = part.blocks, part.slots.pattern
        self._extra_positions = part.slots.extra_positions
        derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, reference))
        weights, score = derivatives.information, derivatives.score
        assert weights is not None
        squares = float(score @ np.divide(score, weights, np.zeros_like(score), where=weights > 0))
        #: r'Wr, whose size decides how many digits the cross-products lose.
        self.squares = squares
        self._count = squares - 2 * float(derivatives.auxiliary().score.sum())
        self._constant = -2 * (float(derivatives.loglik.sum()) + part.constant) - squares

        slots, by_beta = part.slots, part.fixed_gradient(score)
        of_beta = np.asarray(part.fixed.gram(weights))
        self._products = bordered(of_beta, np.append(by_beta, squares)[None])
        totals = part.fixed.totals(slots.index, part.z * weights, slots.n_columns)
        self._totals = np.vstack([totals.columns, slots.transposed_times(part.z, score)])
        self._gram = weighted_gram(part.slots, part.z, weights)
        self._pairs = _pairs(part, self._gram)
        self._related = [
            Related(block.term, precision, block.columns, block.dim)
            for block in part.blocks
            if (precision := part.layout.precisions[block.term]) is not None
        ]
        #: The last solution, for which the part's solver holds the factor.
        self.solved: Solved | None = None

    def solve(self, part: Part, parameters: Parameters, *, with_beta: bool) -> Solved | None:
        """Factor H and solve for the residual, or for all of F. None if H is not definite."""
        rise = float(parameters.alpha[0] - self.reference[self.layout.alpha.start])
        scale, factors = math.exp(-rise), parameters.factors
        values = np.zeros(len(self._gram))
        for pair in self._pairs:
            left = _on_first(scale * factors[pair.first.term], pair.values)
            values[pair.positions] = _on_second(factors[pair.second.term], left)
        prior = Prior(self._related, parameters.rho, self._pattern.diagonal, self._extra_positions)
        prior.add_to(values)
        self.solved, part.is_factored = None, part.solver.factor(values)
        if not part.is_factored:
            return None

        residual = np.append(self.reference[self.layout.beta] - parameters.beta[0], 1.0)
        combinations = np.eye(len(residual)) if with_beta else residual[None]
        totals = self._totals if with_beta else combinations @ self._totals
        totals = self._by_level(totals, [scale * factor for factor in factors])
        shifts = part.solver.solve(totals)
        part.mode = residual @ shifts if with_beta else shifts[0]
        products = scale * combinations @ self._products @ combinations.T - totals @ shifts.T
        logdet = self._constant + self._count * rise + part.solver.logdet() - prior.logdet
        self.solved = Solved(
            parameters, prior, scale, residual, combinations, shifts, products, logdet
        )
        return self.solved

    def magnitude(self, solved: Solved) -> float:
        """The size of the terms that cancel in the log-likelihood."""
        squares = solved.residual @ self._products @ solved.residual
        return float(solved.scale * squares + abs(self._constant) + abs(solved.logdet))

    def gradient(self, part: Part, solved: Solved, mixing: Array) -> Array:
        """The gradient of -(log det V + trace(mixing products mixing')) / 2.

        Beta enters through the residual alone, which must be one of the mixed combinations.
        """
        layout, factors, scale = self.layout, solved.parameters.factors, solved.scale
        shifts, combinations = mixing @ solved.shifts, mixing @ solved.combinations
        # The second moments of v given the data, with beta's uncertainty under REML.
        moments = part.solver.selected_inverse().copy()
        indptr, indices = self._pattern.indptr, self._pattern.indices
        _add_products(indptr.view(np.uint64), indices.view(np.uint64), shifts, moments)

        totals, squares = combinations @ self._totals, 0.0
        by_factor = [np.zeros_like(factor) for factor in factors]
        for block in self._blocks:
            shape = len(shifts), -1, block.dim
            left, right = (array[:, block.columns].reshape(shape) for array in (totals, shifts))
            by_factor[block.term] += (left.transpose(0, 2, 1) @ right).sum(axis=0)
            squares -= 2 * np.vdot(by_factor[block.term], factors[block.term])
        for first, second, positions, values in self._pairs:
            blocks = moments.take(positions)
            right = _on_second(factors[second.term], values).reshape(first.dim, -1)
            pull = right @ blocks.reshape(first.dim, -1).T
            by_factor[first.term] -= pull
            squares += (1 if first is second else 2) * np.vdot(pull, factors[first.term])
            if first is not second:
                left = _on_first(factors[first.term], values)
                by_factor[second.term] -= (left @ blocks.transpose(0, 2, 1)).sum(axis=0)

        gradient = np.zeros(layout.size)
        effects = self._by_level(part.mode[None], [factor.T for factor in factors])[0]
        by_residual = self._products @ solved.residual - self._totals @ effects
        gradient[layout.beta] = scale * by_residual[:-1]
        squares += np.vdot(combinations @ self._products, combinations)
        gradient[layout.alpha] = 0.5 * (scale * squares - self._count)
        for theta, slopes, pull in zip(
            layout.theta, solved.parameters.factor_derivatives, by_factor, strict=True
        ):
            gradient[theta] = scale * (slopes * pull).sum(axis=(1, 2))
        if self._related:
            nothing = np.zeros_like(part.mode)
            for term, by_rho in solved.prior.gradients(nothing, nothing, moments):
                gradient[layout.rho[term]] = by_rho
        return gradient

    def average_information(self, part: Part, solved: Solved) -> Array:
        """As `information.average_information`, from a solution for all of F."""
        layout, factors = self.layout, solved.parameters.factors
        # Each working variate is F c + Z e. That of the dispersion is the conditional residual.
        first = layout.alpha.start
        effects = np.zeros((layout.size - first, len(part.mode)))
        effects[0] = -self._by_level(part.mode[None], [factor.T for factor in factors])[0]
        for block in self._blocks:
            factor, mode = factors[block.term], block.of_columns(part.mode)
            slopes = solved.parameters.factor_derivatives[block.term]
            maps = slopes.transpose(0, 2, 1) + np.linalg.pinv(factor) @ slopes @ factor.T
            for k, matrix in enumerate(maps, layout.theta[block.term].start - first):
                block.of_columns(effects[k])[:] = mode @ matrix
        for term, k, variate in solved.prior.variates(part.mode):
            row = self._by_level(variate[None], [factor.T for factor in factors])
            effects[layout.rho[term].start - first + k] = row[0]

        lower = self._pattern.lower(self._gram)
        totals = (lower @ effects.T + lower.T @ effects.T).T
        totals -= self._gram[self._pattern.diagonal] * effects
        of_residual = solved.residual @ self._totals
        totals[0] += of_residual
        products = effects @ totals.T
        products[0] += effects @ of_residual
        products[0, 0] += solved.residual @ self._products @ solved.residual
        totals = self._by_level(totals, [solved.scale * factor for factor in factors])
        products = solved.scale * products - totals @ part.solver.solve(totals).T

        information = np.zeros((layout.size, layout.size))
        information[:first, :first] = solved.products[:-1, :-1]
        information[first:, first:] = 0.25 * (products + products.T)
        return information

    def _by_level(self, vectors: Array, matrices: list[Array]) -> Array:
        """Each level's entries of the (k, q) vectors, times its term's matrix on the right."""
        out = np.empty(vectors.shape)
        for block in self._blocks:
            matrix, source = matrices[block.term], vectors[:, block.columns]
            if block.dim == 1:
                np.multiply(source, matrix[0, 0], out=out[:, block.columns])
            else:
                shape = len(vectors), -1, block.dim
                np.matmul(source.reshape(shape), matrix, out=out[:, block.columns].reshape(shape))
        return out


def _pairs(part: Part, gram: Array) -> list[Pair]:
    slots, found = part.slots, []
    numbers = np.empty((len(slots.index),) * 2, np.intp)
    numbers[tuple(slots.pairs)] = numbers[tuple(slots.pairs[::-1])] = range(len(slots.positions))
    for position, first in enumerate(part.blocks):
        for second in part.blocks[position:]:
            pairs = numbers[first.slots, second.slots]
            # Any one row of a block shows where its entries lie.
            rows = np.full(len(gram), -1, np.int32)
            rows[slots.positions[pairs[0, 0]]] = np.arange(slots.positions.shape[1])
            positions = slots.positions[pairs[..., None], rows[rows >= 0]].astype(np.intp)
            found.append(Pair(first, second, positions, gram[positions]))
    return found


def _on_first(factor: Array, blocks: Array) -> Array:
    """factor' times each of the (a, b, count) blocks."""
    if len(factor) == 1:
        return factor[0, 0] * blocks
    return (factor.T @ blocks.reshape(len(factor), -1)).reshape(blocks.shape)


def _on_second(factor: Array, blocks: Array) -> Array:
    """Each of the (a, b, count) blocks times the factor."""
    return factor[0, 0] * blocks if len(factor) == 1 else factor.T @ blocks


@kernel
def _add_products(indptr: Array, indices: Array, vectors: Array, out: Array) -> None:
    """Add vectors' vectors on a pattern."""
    for column in range(len(indptr) - 1):
        for entry in range(indptr[column], indptr[column + 1]):
            row, total = indices[entry], 0.0
            for k in range(len(vectors)):
                total += vectors[k, row] * vectors[k, column]
            out[entry] += total
