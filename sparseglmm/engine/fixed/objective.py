"""Laplace's objective where the coefficients' Hessian needs no differences."""

from sparseglmm._types import Array
from sparseglmm.engine.fixed.curvature import laplace_information
from sparseglmm.engine.fixed.products import is_on_paths
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import Contribution, MarginalObjective, last_state
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.linalg.wide.gram import Symmetric

#: The pass costs as much as about eight differences.
FEWEST_COEFFICIENTS = 12


def laplace_objective(problem: Problem, start: Start, by_part: Contribution) -> MarginalObjective:
    """The objective with the cheapest Hessian that the design and the family allow."""
    pays = problem.layout.beta.stop >= FEWEST_COEFFICIENTS
    if pays and problem.on_sample(_is_diagonal, start.x) and all(problem.map(is_on_paths)):
        return NestedObjective(problem, start, by_part)
    return MarginalObjective(problem, start, by_part)


class NestedObjective(MarginalObjective):
    """For nested random terms, and a family whose units are rows with one predictor."""

    def __init__(self, problem: Problem, start: Start, contribution: Contribution) -> None:
        super().__init__(problem, start, contribution)
        self.n_exact = problem.layout.beta.stop

    def exact_block(self, x: Array) -> Array:
        beta = self.problem.layout.beta
        block = self.problem.sum(_information, self.problem.layout.unpack(x))
        if len(self.start.unbounded):
            block += self._pinned[beta, beta]
        return block


def _is_diagonal(part: Part, x: Array) -> bool:
    return part.family.evaluate(part.obs, *fixed_predictors(part, x)).third is not None


def _information(part: Part, parameters: Parameters) -> Symmetric:
    return laplace_information(part, last_state(part, parameters))
