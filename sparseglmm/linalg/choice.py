"""The choice of a solver for a pattern."""

from sparseglmm.errors import ModelError
from sparseglmm.linalg.block import BlockSolver, is_nested
from sparseglmm.linalg.cholmod import CholmodSolver, load_cholmod
from sparseglmm.linalg.direct import DirectSolver
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.solver import Solver

SOLVERS = ("auto", "cholmod", "superlu", "block")


def make_solver(pattern: Pattern, name: str = "auto") -> Solver:
    """The named solver; "auto" takes block elimination if nothing fills in, else CHOLMOD."""
    if name in ("auto", "block") and is_nested(pattern):
        return BlockSolver(pattern)
    if name == "block":
        raise ModelError('solver="block" needs nested random terms; use solver="auto".')
    solver = _direct_solver(pattern, name)
    solver.require_room()
    return solver


def _direct_solver(pattern: Pattern, name: str) -> DirectSolver:
    if name != "superlu" and load_cholmod() is not None:
        return CholmodSolver(pattern)
    if name == "cholmod":
        raise ModelError(
            'solver="cholmod" needs scikit-sparse, which does not import here. Install '
            'SuiteSparse and the "cholmod" extra of sparseglmm, or use solver="auto".'
        )
    from sparseglmm.linalg.superlu import SuperLUSolver

    return SuperLUSolver(pattern)
