"""The choice of a solver for a pattern."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from sparseglmm._memory import free_memory, total_memory
from sparseglmm.errors import ModelError
from sparseglmm.linalg.block import BlockSolver, is_nested
from sparseglmm.linalg.cholmod import CholmodSolver, load_cholmod
from sparseglmm.linalg.condensed import CondensedSolver, filled_bytes, fills_in, is_worth_condensing
from sparseglmm.linalg.direct import require_room
from sparseglmm.linalg.krylov.solver import KrylovSolver
from sparseglmm.linalg.leading import Leading
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.solver import Solver

if TYPE_CHECKING:
    from sparseglmm.linalg.superlu import SuperLUSolver

SOLVERS = ("auto", "cholmod", "superlu", "block", "krylov")

#: The floating-point operations of an affordable factorisation: those of a dense matrix of order
#: 5,000, or a number for each entry of the matrix at which iterating would be no faster.
_AFFORDABLE_WORK, _WORK_PER_ENTRY = 4e10, 1e4
#: On a pedigree, iteration is slower and less accurate, so more work is accepted.
_WITHOUT_LEADING_FACTOR = 25.0
#: `_least_work` ignores all later fill, which multiplies it by more than this.
_LATER_FILL = 12.0


def make_solver(pattern: Pattern, name: str = "exact") -> Solver:
    """The named solver.

    "auto" takes block elimination if nothing fills in, else CHOLMOD (or SuperLU) if the factor
    is affordable, else Krylov iteration. "exact" does the same, but never iterates.
    """
    if name in ("auto", "exact", "block") and is_nested(pattern):
        return BlockSolver(pattern)
    if name == "block":
        raise ModelError('solver="block" needs nested random terms; use solver="auto".')
    leading, most_work = Leading(pattern), np.inf
    if name == "auto":
        most_work = max(_AFFORDABLE_WORK, _WORK_PER_ENTRY * len(pattern.indices))
        most_work *= 1.0 if leading.is_large else _WITHOUT_LEADING_FACTOR
    if name == "krylov" or _is_plainly_unaffordable(leading, most_work):
        return KrylovSolver(leading)

    library = _library(name)
    solver: Solver
    if is_worth_condensing(leading):
        solver = CondensedSolver(leading, lambda complement: library(complement, most_work))
        structure = solver.direct.structure
    else:
        solver = library(pattern, most_work)
        structure = solver.structure
    if name == "auto" and (structure.work > most_work or structure.n_bytes > _room()):
        return KrylovSolver(leading)
    require_room(pattern.size, structure.n_bytes)
    return solver


def _room() -> float:
    """The most memory that "auto" gives to a factor."""
    return min(total_memory() / 2, free_memory())


def _library(name: str) -> "type[CholmodSolver | SuperLUSolver]":
    if name != "superlu" and load_cholmod() is not None:
        return CholmodSolver
    if name == "cholmod":
        raise ModelError(
            'solver="cholmod" needs scikit-sparse, which does not import here. Install '
            'SuiteSparse and the "cholmod" extra of sparseglmm, or use solver="auto".'
        )
    from sparseglmm.linalg.superlu import SuperLUSolver

    return SuperLUSolver


def _is_plainly_unaffordable(leading: Leading, most_work: float) -> bool:
    """Judge from a sample of the Schur complement's columns, before any ordering is paid for."""
    size = leading.rest.size
    if most_work == np.inf or not leading.is_large:
        return False
    if fills_in(leading) and filled_bytes(leading) > _room():
        return True
    if size**3 / 3 <= most_work:
        return False
    return _LATER_FILL * _least_work(leading) > most_work


def _least_work(leading: Leading) -> float:
    """The work of factoring the complement if it consisted of separate dense blocks."""
    size = leading.rest.size
    # Long columns could be eliminated last, so their fill is not inevitable.
    is_usual = leading.degrees <= np.quantile(leading.degrees, 0.98)
    present = np.repeat(is_usual, np.diff(leading.pattern.indptr[: leading.size + 1]))
    arrays = present, leading.pattern.indices[: leading.n_entries], leading.indptr.view(np.int64)
    links = sparse.csr_array(arrays, shape=(leading.size, leading.pattern.size))
    sample = leading.size + np.linspace(0, size - 1, 64).astype(int)
    neighbours = sparse.csr_array(links[:, sample].T) @ links
    degree = np.median(np.diff(sparse.csr_array(neighbours[:, leading.size :]).indptr))
    return float(size * degree**2 / 3)
