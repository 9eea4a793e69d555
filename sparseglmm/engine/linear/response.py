"""The covariance V = Z G Z' + R of a linear model's responses, as an operator on a part's rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.layout import Layout, Parameters
from sparseglmm.engine.linear.errors import Errors
from sparseglmm.engine.part import Block, Part
from sparseglmm.engine.prior import Related

#: The most entries of one batch of columns.
_BATCH = 2**21


class Solved(NamedTuple):
    """For each of some vectors v."""

    values: Array  #: inv(V) v
    errors: Array  #: R times that: what the predicted random effects leave of v
    effects: Array  #: those effects, spherical


class Change(NamedTuple):
    """A direction in which V can move: by the errors, or by one term's G or related levels."""

    alpha: Array | None = None
    term: int = -1
    covariance: Array | None = None
    rho: int | None = None


def parameter_changes(layout: Layout, x: Array) -> list[Change]:
    """How V moves with each parameter after the coefficients."""
    changes = [Change(unit) for unit in np.eye(layout.alpha.stop - layout.alpha.start)]
    for term, (structure, theta) in enumerate(zip(layout.structures, layout.theta, strict=True)):
        slopes = structure.covariance(x[theta], np.eye(structure.dim))[1]
        changes += [Change(term=term, covariance=slope) for slope in slopes]
    for term, rho in enumerate(layout.rho):
        changes += [Change(term=term, rho=k) for k in range(rho.stop - rho.start)]
    return changes


class ResponseCovariance:
    """V at some parameters, for rows without weights. It takes over the part's solver."""

    def __init__(self, part: Part, parameters: Parameters) -> None:
        self.part, self.parameters = part, parameters
        predictors = part.auxiliary.predictors(parameters.alpha)
        self.errors = Errors(part.family, part.obs, predictors, part.auxiliary)
        #: NaN if V is not positive definite, and then nothing else may be asked.
        self.logdet = self.errors.logdet
        if part.blocks and np.isfinite(self.logdet):
            self._point = point = part.at(parameters)
            self._weighted = self.errors.solve(point.design)
            values = part.slots.gram(point.design, self._weighted)
            point.prior.add_to(values)
            part.is_factored = False  # the factor belongs to no mode
            is_positive = part.solver.factor(values)
            self.logdet += part.solver.logdet() - point.prior.logdet if is_positive else np.nan

    def solve(self, vectors: Array) -> Solved:
        """Apply inv(V) to each row of a (k, n) array."""
        if not (self.part.blocks and len(vectors)):
            return Solved(self.errors.solve(vectors), vectors, np.zeros((len(vectors), 0)))
        slots = self.part.slots
        totals = np.array([slots.transposed_times(self._weighted, v) for v in vectors])
        effects = self.part.solver.solve(totals)
        left = np.array([slots.times(self._point.design, -u, v) for u, v in zip(effects, vectors)])
        return Solved(self.errors.solve(left), left, effects)

    def solve_columns(self, combinations: Array, copies: int = 1) -> Iterator[tuple[slice, Solved]]:
        """`solve` for combinations of the columns of X, in batches that leave room for copies."""
        size = max(_BATCH // (copies * len(self.part.obs)), 1)
        for batch in row_chunks(len(combinations), size):
            yield batch, self.solve(self.part.fixed.combine(combinations[batch]))

    def information(self) -> Array:
        """X' inv(V) X."""
        out = np.eye(self.part.fixed.rank)
        for batch, solved in self.solve_columns(out.copy()):
            out[batch] = self.part.fixed.project(solved.values)
        return 0.5 * (out + out.T)

    def change_times(self, change: Change, vectors: Array) -> Array:
        """The derivative of V along a change, applied to each row."""
        if change.alpha is not None:
            return self.errors.change_times(change.alpha, vectors)
        part, out = self.part, np.empty(vectors.shape)
        (block,) = (block for block in part.blocks if block.term == change.term)
        effects = np.zeros(part.slots.n_columns)
        for row, vector in enumerate(vectors):
            totals = block.of_columns(part.slots.transposed_times(part.z, vector))
            block.of_columns(effects)[:] = self._of_levels(block, change, totals)
            out[row] = part.slots.times(part.z, effects)
        return out

    def _of_levels(self, block: Block, change: Change, totals: Array) -> Array:
        """The change in the covariance of a term's effects, times (levels, dim) totals."""
        if block.term not in self._related:
            return totals @ change.covariance
        related, factor = self._related[block.term]
        totals = factor.solve(totals)
        if change.rho is None:
            return totals @ change.covariance
        slope = related.precision.derivatives(self.parameters.rho[block.term])[0][change.rho]
        root = self.parameters.factors[block.term]
        return -factor.solve(related.symmetric(slope) @ totals) @ root @ root.T

    @cached_property
    def _related(self) -> dict[int, tuple[Related, Any]]:
        """Each term with related levels, and the factor of their precision."""
        from scipy.sparse.linalg import splu

        found = {}
        for block in self.part.blocks:
            if (precision := self.part.layout.precisions[block.term]) is not None:
                related = Related(block.term, precision, block.columns, block.dim)
                matrix = related.symmetric(precision.values(self.parameters.rho[block.term]))
                options = {"SymmetricMode": True}
                factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)
                found[block.term] = related, factor
        return found

    def form_gradient(self, solved: Solved) -> Array:
        """The gradient in x of minus the sum of v' inv(V) v, with the vectors v held."""
        part, layout = self.part, self.part.layout
        gradient = np.zeros(layout.size)
        if part.blocks:
            by_slot = np.zeros_like(part.z)
            for values, effects in zip(solved.values, solved.effects, strict=True):
                part.slots.add_outer(by_slot, values, effects)
                for term, by_rho in self._point.prior.gradients(effects, effects):
                    gradient[layout.rho[term]] += by_rho
            gradient += 2 * part.design_gradient(self.parameters, by_slot)
        gradient[layout.alpha] = self.errors.gradient(solved.values, solved.values, solved.errors)
        return gradient

    def logdet_gradient(self) -> Array:
        """The gradient of `logdet` in x."""
        gradient = self.effects_gradient()
        gradient[self.part.layout.alpha] += self.errors.logdet_gradient()
        return gradient

    def effects_gradient(self, held: Errors | None = None) -> Array:
        """What the random effects add to `logdet_gradient`, with dR from `held` if it is given."""
        part, layout = self.part, self.part.layout
        if not part.blocks:
            return np.zeros(layout.size)
        inverse = part.solver.selected_inverse()
        leverages = part.slots.times_symmetric(self._point.design, inverse)
        solved = self.errors.solve(leverages)
        gradient = 2 * part.design_gradient(self.parameters, solved)
        image = leverages if held is None else None
        gradient[layout.alpha] = -(held or self.errors).gradient(self._weighted, solved, image)
        nothing = np.zeros(part.slots.n_columns)
        for term, by_rho in self._point.prior.gradients(nothing, nothing, inverse):
            gradient[layout.rho[term]] = -2 * by_rho
        return gradient
