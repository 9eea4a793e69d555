"""Maximum likelihood by expectation propagation."""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.scores import RowScores
from sparseglmm.engine.start import Start, find_start
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family
from sparseglmm.methods.ep import likelihood
from sparseglmm.methods.ep.objective import PropagationObjective
from sparseglmm.methods.ep.sweeps import memory_of

DESCRIPTION = "maximum likelihood (expectation propagation)"
#: Where the data leave the effects this share of the latent error's variance, their distribution
#: is skewed enough to bias the variances by several percent.
_UNCERTAIN = 0.3
_LARGE_VARIANCES = (
    "The variances are large for clusters this small, and expectation propagation then "
    'understates them. method="auto" measures the error, and removes it for nested terms.'
)


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model whose H a direct solver can factor."""
    return estimate_problem(Problem(model, settings.solver), settings)


def estimate_problem(problem: Problem, settings: Settings) -> Estimate:
    """As `estimate`, for a model that is already split into parts."""
    if not problem.level_counts or problem.family.is_quadratic:  # nothing to approximate
        return laplace.estimate_problem(problem, settings)
    if reason := family_obstacle(problem.family):
        raise ModelError(
            f'method="ep" does not apply: {reason}. Use method="auto", or "agq" for nested terms.'
        )
    if reason := solver_obstacle(problem):
        raise ModelError(
            f'method="ep" does not apply: {reason}. Use method="laplace", or solver="cholmod" or '
            '"superlu" if the factor fits in memory.'
        )
    objective = PropagationObjective(problem, find_start(problem))
    found = objective.estimate(objective.maximise(settings.max_iterations), DESCRIPTION)
    latent = problem.family.latent_variance
    if latent and problem.on_sample(_typical_variance) > _UNCERTAIN * latent:
        return replace(found, notes=(*found.notes, _LARGE_VARIANCES))
    return found


def _typical_variance(part: Part) -> float:
    memory = memory_of(part)
    return 0.0 if memory is None else float(np.mean(memory.sample.site[1] ** 2))


def family_obstacle(family: Family) -> str | None:
    """Why expectation propagation cannot take this family, if it cannot."""
    if family.n_predictors > 1 or not family.support.rows_are_independent:
        return (
            "expectation propagation needs one predictor for each independent row, which the "
            f"{family.name} family does not have"
        )
    if not has_unbounded_predictor(family):
        return (
            f"expectation propagation needs a predictor that can take any value, and the "
            f"{family.link.name} link bounds it"
        )
    return None


def has_unbounded_predictor(family: Family) -> bool:
    """Whether every eta gives a valid mean, so that normal effects can be integrated over."""
    low, high = family.support.mean_range
    means = family.link.inverse(np.array([-3.0, 0.0, 3.0]))
    # The link of a truncated family gives the mean before truncation, which can be near zero.
    return bool(min(low, 0.0) <= means[0] < means[1] < means[2] <= high)


def solver_obstacle(problem: Problem) -> str | None:
    """Why expectation propagation cannot use this problem's solver, if it cannot."""
    if not problem.sum(_estimates_inverse):
        return None
    return (
        "expectation propagation needs the exact variance of every row's effects, which the "
        "Krylov solver only estimates"
    )


def _estimates_inverse(part: Part) -> int:
    return int(part.solver.n_probes > 0)


def make_objective(problem: Problem, start: Start, settings: Settings) -> MarginalObjective:
    """The function that `estimate` maximises."""
    if problem.family.is_quadratic:
        return laplace.make_objective(problem, start, settings)
    return PropagationObjective(problem, start)


def row_scores(part: Part, x: Array, settings: Settings) -> RowScores:
    """Shares of the gradient, which add up within top-level clusters."""
    if not part.blocks or part.family.is_quadratic:
        return laplace.row_scores(part, x, settings)
    return likelihood.row_scores(part, x)


def _approximation(family: Family, settings: Settings) -> str | None:
    return None if family.is_quadratic else "ep"


METHOD = Method(
    "ep",
    estimate,
    estimate_problem=estimate_problem,
    make_objective=make_objective,
    row_scores=row_scores,
    approximation=_approximation,
    takes_survey=True,
)
