"""Values moved between levels and their members, which are rows or inner levels."""

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.part import Block, Part
from sparseglmm.errors import ModelError


def level_codes(part: Part, block: Block, method: str) -> Array:
    """The one level of a term that each row belongs to."""
    if part.layout.precisions[block.term] is not None:
        raise ModelError(
            f"{method} needs independent levels, and covariance= relates them. "
            'Use method="laplace" or "ep".'
        )
    if block.slots.stop - block.slots.start > block.dim:
        unit = "row" if part.obs.sets is None else "matched set"
        raise ModelError(
            f"{method} needs each {unit} to lie within one level of a random term. "
            'Use method="laplace".'
        )
    columns = part.slots.index[block.slots.start, : len(part.obs)]
    return ((columns - block.columns.start) // block.dim).astype(np.uint32)


def spread(per_level: Array, codes: Array) -> Array:
    """Give each member the values of its level, along the last axis."""
    out = np.empty((*per_level.shape[:-1], len(codes)))
    _spread(_as_matrix(per_level), codes, out.reshape(-1, len(codes)))
    return out


def totals(per_member: Array, codes: Array, n_levels: int, weights: Array | None = None) -> Array:
    """Add up the members of each level along the last axis, times any weights."""
    out = np.zeros((*per_member.shape[:-1], n_levels))
    _add_totals(_as_matrix(per_member), codes, weights, out.reshape(-1, n_levels))
    return out


def outer_totals(left: Array, right: Array, codes: Array, n_levels: int) -> Array:
    """From (a, M, n) and (b, M, n), each level's total of the products over M, (a, b, levels)."""
    out = np.zeros((len(left), len(right), n_levels))
    _add_outer(np.ascontiguousarray(left), np.ascontiguousarray(right), codes, out)
    return out


def level_products(matrices: Array, codes: Array, vectors: Array) -> Array:
    """Each member's vectors, (b, M, n), times the matrix of its level, from (a, b, levels)."""
    out = np.zeros((len(matrices), *vectors.shape[1:]))
    _add_products(np.ascontiguousarray(matrices), codes, np.ascontiguousarray(vectors), out)
    return out


def _as_matrix(values: Array) -> Array:
    return np.ascontiguousarray(values).reshape(-1, values.shape[-1])


@kernel
def _spread(values: Array, codes: Array, out: Array) -> None:
    for k in range(len(values)):
        source, target = values[k], out[k]
        for i in range(len(codes)):
            target[i] = source[codes[i]]


@kernel
def _add_totals(values: Array, codes: Array, weights: Array | None, out: Array) -> None:
    for k in range(len(values)):
        source, target = values[k], out[k]
        for i in range(len(codes)):
            target[codes[i]] += source[i] if weights is None else source[i] * weights[i]


@kernel
def _add_outer(left: Array, right: Array, codes: Array, out: Array) -> None:
    for a in range(len(left)):
        for b in range(len(right)):
            for m in range(left.shape[1]):
                first, second, target = left[a, m], right[b, m], out[a, b]
                for i in range(len(codes)):
                    target[codes[i]] += first[i] * second[i]


@kernel
def _add_products(matrices: Array, codes: Array, vectors: Array, out: Array) -> None:
    for a in range(len(matrices)):
        for b in range(len(vectors)):
            for m in range(vectors.shape[1]):
                entries, source, target = matrices[a, b], vectors[b, m], out[a, m]
                for i in range(len(codes)):
                    target[i] += entries[codes[i]] * source[i]
