"""The coefficients' information with the random effects held, and the share that those absorb."""

import numpy as np

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Derivatives
from sparseglmm.linalg.block import BlockSolver
from sparseglmm.linalg.wide.gram import Symmetric

#: The most entries of one batch of right-hand sides.
_BATCH = 2**22


def has_row_blocks(part: Part, derivatives: Derivatives) -> bool:
    """Whether X is coded and B joins no two rows, so that X' B X needs no dense columns."""
    return part.fixed.is_coded and (derivatives.information is not None or part.n_predictors > 1)


def coefficient_information(part: Part, derivatives: Derivatives) -> Symmetric:
    """X' B X, where B joins no two rows."""
    if derivatives.information is not None:
        return part.fixed.gram(derivatives.information)
    count, n_rows = part.n_predictors, len(part.obs)
    blocks = derivatives.times(np.repeat(np.eye(count), n_rows, axis=1)).reshape(count, count, -1)
    lower = [[np.asarray(part.fixed.gram(w)) for w in blocks[m, : m + 1]] for m in range(count)]
    return np.block([[lower[max(m, k)][min(m, k)] for k in range(count)] for m in range(count)])


def absorbed_information(part: Part, design: Array, derivatives: Derivatives) -> Symmetric:
    """X' B Z inv(H) Z' B X, for the slot values `design` of Z and the H that is factored."""
    slots, n_rows = part.slots, len(part.obs)
    if part.n_predictors == 1 and (unit := orthonormal_slots(part, design)) is not None:
        return part.fixed.totals(slots.index, derivatives.times(unit), slots.n_columns).gram()
    weighted = np.split(derivatives.times(design), part.n_predictors, axis=1)
    totals = [part.fixed.totals(slots.index[:, :n_rows], w, slots.n_columns) for w in weighted]
    rank = part.fixed.rank
    out = np.empty((part.n_predictors, rank, part.n_predictors * rank))
    for of_predictor, target in zip(totals, out, strict=True):
        for batch in row_chunks(rank, max(_BATCH // slots.n_columns, 1)):
            chosen = np.eye(batch.stop - batch.start, rank, batch.start)
            shifts = part.solver.solve(of_predictor.combine(chosen))
            target[batch] = np.hstack([total.project(shifts) for total in totals])
    return out.reshape(out.shape[2], out.shape[2])


def is_on_paths(part: Part) -> bool:
    """Whether the design is nested, and each row's slots hold an effect and all its ancestors."""
    index, indptr = part.slots.index, part.slots.pattern.indptr
    return (
        isinstance(part.solver, BlockSolver)
        and bool((index[1:] > index[:-1]).all())
        and bool((np.diff(indptr)[index[0]] == len(index)).all())
    )


def orthonormal_slots(part: Part, design: Array) -> Array | None:
    """The slot values of U with U U' = Z inv(H) Z'; None unless U has the pattern of Z."""
    if not is_on_paths(part):
        return None
    assert isinstance(part.solver, BlockSolver)
    slots, factor, unit = part.slots, part.solver.values, design.copy()
    width = len(unit)
    for (a, b), positions in zip(slots.pairs.T[width:], slots.positions[width:], strict=True):
        unit[b] -= factor.take(positions) * unit[a]
    return unit * np.sqrt(factor.take(slots.positions[:width]))
