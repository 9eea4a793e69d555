"""A part: some whole top-level clusters, laid out for computation.

The log-likelihood is a sum over parts. Each is small enough to stay in cache, and has its own
matrix H, so that parts can run on different threads or machines.
"""

import copy
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.model import Model
from sparseglmm.engine.prior import Prior, Related
from sparseglmm.families.base import Derivatives, Observations
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.fused import weighted_gram
from sparseglmm.linalg.slots import Slots, gather_blocks
from sparseglmm.linalg.solver import Solver

#: Enough for the slots of a part with four terms.
_MOST_SHARED = 2**19


class Block(NamedTuple):
    """Where one random term lies in a part."""

    term: int  #: its position in the model
    levels: Array  #: the model's level for each of the part's
    dim: int  #: effects per level
    slots: slice  #: `dim` slots for each level that a row can touch
    columns: slice  #: of v, level by level
    level_weights: Array | None

    def of_slots(self, values: Array) -> Array:
        """The term's part of a (slots, N) array, as (levels per row, dim, N)."""
        return values[self.slots].reshape(-1, self.dim, values.shape[1])

    def of_columns(self, vector: Array) -> Array:
        """The term's part of a vector such as v, as (levels, dim)."""
        return vector[self.columns].reshape(-1, self.dim)


class Point(NamedTuple):
    """What the parameters fix in a part, whatever the random effects are."""

    parameters: Parameters
    fixed: Array  #: X beta + offset
    auxiliary: list[Array]
    design: Array  #: the slot values of Z Lambda
    prior: Prior


class Part:
    """The rows `rows` of a model, and for each term the sorted `levels` that belong to them.

    `clusters` numbers the top-level cluster of each of those rows from 0.
    """

    def __init__(
        self,
        model: Model,
        solver: str,
        rows: Array | slice,
        levels: Sequence[Array] = (),
        clusters: Array | None = None,
    ) -> None:
        self.family, self.layout, self.rows = model.family, model.layout, rows
        self.obs = model.observations.take(rows)
        #: The whitened columns of X.
        self.fixed = model.whitened.take(rows)
        self.offset = None if model.offset is None else model.offset[rows]
        self.auxiliary = model.auxiliary.take(rows)
        self.n_predictors = model.family.n_predictors
        self.blocks: list[Block] = []
        self._solver_name = solver
        self._constants: dict[type, float] = {}
        if clusters is not None:
            self.clusters = clusters
            self._lay_out(model, np.asarray(rows, np.intp), levels)
            #: The last mode that was found, and whether the solver holds a usable factor.
            self.mode, self.is_factored = np.zeros(self.slots.n_columns), False

    def _lay_out(self, model: Model, rows: Array, levels: Sequence[Array]) -> None:
        unit_starts = None if self.obs.sets is None else self.obs.unit_starts
        indices, values, self._related = [], [], []
        n_slots = n_columns = 0
        # Inner factors come first, which leaves a nested design without fill.
        for position in sorted(range(len(levels)), key=lambda t: -model.terms[t].n_levels):
            term, term_levels = model.terms[position], levels[position]
            renumber = np.zeros(term.n_levels, np.int32)
            renumber[term_levels] = np.arange(len(term_levels))
            codes, z = gather_blocks(term.Z, rows, unit_starts, renumber, term.one_per_row)
            dim = term.structure.dim
            slots = slice(n_slots, n_slots + len(codes) * dim)
            columns = slice(n_columns, n_columns + max(len(term_levels), 1) * dim)
            n_slots, n_columns = slots.stop, columns.stop
            weights = None if term.level_weights is None else term.level_weights[term_levels]
            self.blocks.append(Block(position, term_levels, dim, slots, columns, weights))
            if term.precision is not None:
                self._related.append(Related(position, term.precision, columns, dim))

            index = codes[:, None] * dim + np.arange(dim, dtype=np.uint32)[:, None] + columns.start
            indices.append(np.tile(index.reshape(-1, len(rows)), self.n_predictors))
            # Predictor m sees only its own share of the level's effects.
            shares = np.split(term.scaling, self.n_predictors)
            expanded = np.concatenate([_transform(share, z) for share in shares], axis=2)
            values.append(expanded.reshape(len(codes) * dim, -1))

        self.z = _shared_if_constant(np.concatenate(values))
        require_memory(
            30.0 * n_slots**2 * self.z.shape[1],
            f"A design with {n_slots:,} random effects in one row",
            "Use fewer random slopes, or a sparser Z.",
        )
        related = [related_term.entries() for related_term in self._related]
        extra = tuple(map(np.concatenate, zip(*related, strict=True))) if related else None
        self.slots = Slots(np.concatenate(indices), n_columns, extra)  # type: ignore[arg-type]
        self._prior: tuple[bytes, Prior] | None = None

    @cached_property
    def X(self) -> Array:
        """`fixed` written out, (p, n), which is costly where that keeps factors as codes."""
        return self.fixed.columns

    @cached_property
    def solver(self) -> Solver:
        """The solver for H."""
        return make_solver(self.slots.pattern, self._solver_name)

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter enters."""
        kind = type(self.family)  # a linearised method swaps the family
        if kind not in self._constants:
            self._constants[kind] = float(self.obs.weighted(self.family.constant(self.obs)).sum())
        return self._constants[kind]

    @cached_property
    def column_clusters(self) -> Array:
        """The top-level cluster of each effect."""
        clusters = np.zeros(self.slots.n_columns, self.clusters.dtype)
        clusters[self.slots.index[:, : len(self.clusters)]] = self.clusters
        return clusters

    def twin(self) -> "Part":
        """A part that shares these designs, but has its own mode and solver."""
        other = copy.copy(self)
        other.__dict__.pop("solver", None)
        other.is_factored = False
        return other

    def with_level_weights(self, model: Model) -> "Part":
        """A twin whose levels have the weights that a model gives them."""
        other, weights = self.twin(), [model.terms[b.term].level_weights for b in self.blocks]
        other.blocks = [
            block._replace(level_weights=None if values is None else values[block.levels])
            for block, values in zip(self.blocks, weights, strict=True)
        ]
        return other

    def set_observations(self, obs: Observations) -> None:
        """Take this part's rows of another response, or of other weights."""
        self.obs = obs.take(self.rows)
        self._constants = {}

    def fixed_predictor(self, beta: Array) -> Array:
        """X beta + offset, for beta of shape (M, p)."""
        eta = self.fixed.combine(beta)
        if self.offset is not None:
            eta += self.offset
        return eta.ravel()

    def fixed_gradient(self, vectors: Array) -> Array:
        """X' applied along the last axis, of length N."""
        stacked = self.fixed.project(vectors.reshape(-1, len(self.obs)))
        return stacked.reshape(*vectors.shape[:-1], self.layout.beta.stop)

    def fixed_columns(self) -> Array:
        """d eta / d beta, (M * p, N)."""
        return self.X if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), self.X)

    def at(self, parameters: Parameters) -> Point:
        """Apply the parameters of a mixed model."""
        design = np.empty_like(self.z)
        for block in self.blocks:
            factor = parameters.factors[block.term]
            _transform(factor, block.of_slots(self.z), block.of_slots(design))
        key = b"".join(rho.tobytes() for rho in parameters.rho)
        if self._prior is None or self._prior[0] != key:
            places = self.slots.pattern.diagonal, self.slots.extra_positions
            self._prior = key, Prior(self._related, parameters.rho, *places)
        auxiliary = self.auxiliary.predictors(parameters.alpha)
        fixed = self.fixed_predictor(parameters.beta)
        return Point(parameters, fixed, auxiliary, design, self._prior[1])

    def penalty(self, point: Point, effects: Array) -> tuple[float, Array]:
        """Minus the log-density of v without its constant, and the gradient of that."""
        pull = point.prior.times(effects)
        return 0.5 * float(effects @ pull), pull

    def add_penalty_curvature(self, values: Array, point: Point, effects: Array) -> None:
        """Add the Hessian of `penalty` to a matrix on H's pattern."""
        point.prior.add_to(values)

    def factor(
        self, point: Point, effects: Array, derivatives: Derivatives, *, positive: bool = False
    ) -> bool:
        """Factor H = Lambda' Z' B Z Lambda + P, with B made positive if asked."""
        design = point.design
        if derivatives.information is not None and not positive:
            values = weighted_gram(self.slots, design, derivatives.information)
        else:
            weighted = derivatives.positive_times(design) if positive else derivatives.times(design)
            values = self.slots.gram(design, weighted)
        self.add_penalty_curvature(values, point, effects)
        return self.solver.factor(values)

    def design_gradient(self, parameters: Parameters, by_slot: Array) -> Array:
        """A gradient in x from the gradient in the slot values of Z Lambda."""
        return self.factor_gradient(parameters, self.z @ by_slot.T)

    def factor_gradient(self, parameters: Parameters, products: Array) -> Array:
        """As `design_gradient`, given the (slots, slots) matrix z by_slot'."""
        gradient = np.zeros(self.layout.size)
        for block in self.blocks:
            starts = range(block.slots.start, block.slots.stop, block.dim)
            by_factor = sum(products[k : k + block.dim, k : k + block.dim] for k in starts)
            derivatives = parameters.factor_derivatives[block.term]
            gradient[self.layout.theta[block.term]] = (derivatives * by_factor).sum(axis=(1, 2))
        return gradient


@lru_cache(maxsize=1)
def _filled(value: float) -> Array:
    return np.full(_MOST_SHARED, value)


def _shared_if_constant(z: Array) -> Array:
    """The design of random intercepts is one number, so all large parts read it from one array."""
    if _MOST_SHARED // 16 <= z.size <= _MOST_SHARED and z.min() == z.max():
        return _filled(float(z[0, 0]))[: z.size].reshape(z.shape)
    return z


def _transform(matrix: Array, z: Array, out: Array | None = None) -> Array:
    """The slot values (w, d, n) of a design times a matrix on the right."""
    if len(matrix) == 1:
        return np.multiply(matrix.T, z, out=out)
    return np.matmul(matrix.T, z, out=out)
