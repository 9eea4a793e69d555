"""The search for a linear model with correlated errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.marginal import conditional_modes
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import ON_EDGE, Optimum
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.refit import ADRIFT
from sparseglmm.engine.simulation import fixed_predictor
from sparseglmm.engine.start import Start, find_start
from sparseglmm.families.base import Observations
from sparseglmm.families.continuous import Gaussian
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.repeated.family import RepeatedGaussian
from sparseglmm.methods.repeated.objective import AMPLE, RepeatedObjective
from sparseglmm.methods.repeated.result import RepeatedResult
from sparseglmm.methods.repeated.ridges import identified
from sparseglmm.methods.repeated.visits import Visits

_SINGULAR = (
    "the covariance matrix of the errors runs to a singular one. There are too few subjects for "
    "this structure, or some visits repeat others exactly; try a simpler residual="
)
_AT_LIMIT = (
    "Boundary fit: a variance, correlation or range of the errors is at the end of its scale, "
    "where its standard error means nothing. A simpler residual= fits as well."
)


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit by REML or maximum likelihood."""
    problem = Problem(model, settings.solver, make_part=_part_in_time)
    start, ridges = identified(problem, starting_point(problem, settings))
    objective, x, inverse = make_objective(problem, start, settings), None, None
    if settings.reml and objective.sample_size > AMPLE * objective.n_exact:
        # The full likelihood is much cheaper, and leads to nearly the same place.
        full = RepeatedObjective(problem, start, reml=False)
        full.rough_decrement = 1e-2
        rough = full.maximise(settings.max_iterations, measure=False)
        if rough.failure is None and rough.x[model.layout.random].all():
            x, inverse = rough.x, rough.covariance
            objective.spare_restriction(x, inverse)
    result = _estimate(objective, objective.maximise(settings.max_iterations, x, inverse), settings)
    is_adrift = (np.diag(result.covariance)[model.layout.alpha] > (4 * ADRIFT) ** 2).any()
    is_at_limit = is_adrift and not (ridges or result.failure)
    return replace(result, ridges=ridges, notes=(_AT_LIMIT,) * bool(is_at_limit))


def refit(model: Model, settings: Settings, x: Array | None) -> Estimate:
    """The fit to another response, with a covariance that is only approximate."""
    problem = Problem(model, settings.solver, make_part=_part_in_time)
    if x is None or model.terms:
        start = identified(problem, starting_point(problem, settings))[0]
    else:
        start = Start(x, [], np.zeros((0, len(x))))
    objective = make_objective(problem, start, settings)
    optimum = objective.maximise(settings.max_iterations, measure=False)
    return _estimate(objective, optimum, settings)


def _part_in_time(
    model: Model,
    solver: str,
    rows: Array,
    levels: Sequence[Array] = (),
    clusters: Array | None = None,
) -> Part:
    """A part whose rows are in the order of time, so that no vector has to be sorted."""
    visits = cast(Visits, model.observations)
    order = np.lexsort((visits.times[rows], visits.sets[rows]))
    return Part(model, solver, rows[order], levels, None if clusters is None else clusters[order])


def make_objective(problem: Problem, start: Start, settings: Settings) -> RepeatedObjective:
    """The function that `estimate` maximises."""
    return RepeatedObjective(problem, start, reml=settings.reml)


def starting_point(problem: Problem, settings: Settings) -> Start:
    """The fit with independent errors, and correlations that suit its residuals."""
    model, family = problem.model, cast(RepeatedGaussian, problem.family)
    scale = model.auxiliary.designs[0]
    auxiliary = replace(
        model.auxiliary,
        designs=(scale,),
        start=model.auxiliary.start[scale.parameters, :1],
        transform=model.auxiliary.transform[:, scale.parameters],
    )
    obs = Observations(model.observations.y)
    plain = Problem(
        replace(model, family=Gaussian(), observations=obs, auxiliary=auxiliary), settings.solver
    )
    layout, deviations = plain.layout, []
    if model.terms:
        start = find_start(plain)
        objective = laplace.make_objective(plain, start, settings)
        objective.rough_decrement = 1.0
        x, deviations = objective.maximise(10, measure=False).x, start.deviations
        # A zero variance is a stationary point, from which the search could not set out.
        for structure, theta, typical in zip(layout.structures, layout.theta, deviations):
            if np.linalg.svd(structure.factor(x[theta]))[1].min() < 0.3 * typical.min():
                x[theta] = start.x[theta]
        x[layout.alpha] = 0.7 * x[layout.alpha] + 0.3 * start.x[layout.alpha]
        for part in plain.parts:
            part.is_factored = False
        eta = conditional_modes(plain, x)["eta"]
    else:
        x = glm.maximise_fixed(plain, 4).x
        eta = fixed_predictor(plain.model, x)
    residuals = plain.family.pearson_residuals(obs, eta, auxiliary.predictors(x[layout.alpha]))
    psi = family.structure.start(cast(Visits, model.observations), residuals)
    x = np.insert(x, layout.alpha.stop, psi)
    return Start(x, deviations, np.zeros((0, len(x))))


def _estimate(objective: RepeatedObjective, optimum: Optimum, settings: Settings) -> Estimate:
    problem, x, covariance = objective.problem, optimum.x.copy(), optimum.covariance.copy()
    beta, final, failure = problem.layout.beta, objective.evaluate(x, 0.0), optimum.failure
    fields: dict[str, Any] = {"eta": fixed_predictor(problem.model, x)}
    if final is not None and (settings.reml or problem.level_counts):
        # Generalised least squares, as in any mixed or REML fit: beta is taken as independent of
        # the variances. Other fits keep the inverse of the whole observed information.
        covariance[beta] = covariance[:, beta] = 0.0
        covariance[beta, beta] = positive_inverse(objective.exact_block(x))
        fields = conditional_modes(problem, x) if problem.level_counts else fields
    if final is None or failure == ON_EDGE:
        failure = _SINGULAR
    elif failure:
        failure += "; the data may be too few for this residual= structure"
    return Estimate(
        x=x,
        covariance=covariance,
        loglik=np.nan if final is None else final.value,
        description="REML" if settings.reml else "maximum likelihood",
        failure=failure,
        n_iterations=optimum.n_iterations,
        **fields,
    )


METHOD = Method(
    "laplace",
    estimate,
    reml="gaussian",
    make_objective=make_objective,
    find_start=starting_point,
    refit=refit,
    approximation=laplace.METHOD.approximation,
    result_class=RepeatedResult,
    has_conditional_scores=True,
)
