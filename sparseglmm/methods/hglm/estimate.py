"""Hierarchical GLMs: h-likelihood with random effects that are conjugate to the response.

The objective is the adjusted profile of h, which is Laplace's approximation, plus the remainders of
Stirling's formula in each level's integral. For one factor and a Poisson or gamma response that is
the exact marginal likelihood. REML adds the usual term, differentiated with the weights held.
"""

from dataclasses import replace

import numpy as np

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.fixed_point import Equations
from sparseglmm.engine.laplace import row_gradients
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.mode import State, find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Optimum
from sparseglmm.engine.part import Part, Point
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.reml import RestrictedObjective
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ModelError
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.hglm import poisson_gamma
from sparseglmm.methods.hglm.effects import CONJUGATES, Conjugate, stirling_remainders

#: The step of the differences that give the information, in standard errors.
_STEP = 1e-4
_TOO_WIDE = "The groups may differ too much for an inverse gamma distribution with a finite mean"


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit by h-likelihood, with ML or REML variance components."""
    conjugate, equation = _conjugate(model), settings.options["variance_equation"]
    check_choice("variance_equation", equation, ("likelihood", *poisson_gamma.EQUATIONS))
    if equation != "likelihood":
        return _described(poisson_gamma.estimate(model, settings), conjugate)
    problem = Problem(model, settings.solver, make_part=ConjugatePart)
    if not model.terms:
        return glm.estimate(problem, settings)
    kind = RestrictedObjective if settings.reml else MarginalObjective
    objective = kind(problem, find_start(problem), contribution)
    root = Equations(objective).root(settings.max_iterations)
    if root.failure and (np.abs(root.x[model.layout.random]) > conjugate.saturation).any():
        # The likelihood levels off there while REML's term keeps rising, so ML may still exist.
        advice = "reml=False or " * settings.reml + 'method="laplace"'
        root = root._replace(failure=f"{root.failure}. {_TOO_WIDE}; use {advice}")
    variances = "REML" if settings.reml else "ML"
    found = objective.estimate(
        root._replace(covariance=_covariance(objective, root)),
        f"h-likelihood with {conjugate.name} effects, {variances} variances",
    )
    return _described(found, conjugate)


def _described(found: Estimate, conjugate: Conjugate) -> Estimate:
    note = (
        f"The random effects are not normal: {conjugate.meaning} They are reported on the "
        f"{conjugate.link} scale, where their own variance is near the reported one if it is small."
    )
    return replace(found, notes=(note, *found.notes), effect_distribution=conjugate.name)


def _conjugate(model: Model) -> Conjugate:
    family, conjugate = model.family, CONJUGATES.get(model.family.name)
    if conjugate is None or conjugate.link != family.link.name or not family.is_glm:
        raise ModelError(
            f'method="hglm" has no conjugate effects for the {family.name} family with the '
            f"{family.link.name} link. It takes poisson, gamma and exponential with the log link, "
            'and binomial with the logit link. Use method="laplace" or method="pql".'
        )
    for term in model.terms:
        is_intercept = (np.diff(term.Z.indptr) == 1).all() and (term.Z.data == 1).all()
        if not is_intercept or term.structure.dim > 1 or term.precision is not None:
            raise ModelError(
                'method="hglm" takes only random intercepts of independent levels, such as '
                '(1 | g). For slopes or related levels use method="laplace" or method="pql".'
            )
    return conjugate


class ConjugatePart(Part):
    """A part whose effects have the family's conjugate distribution."""

    @property
    def conjugate(self) -> Conjugate:
        """That distribution."""
        return CONJUGATES[self.family.name]

    def sigma(self, point: Point) -> Array:
        """The scale of each effect."""
        scales = [point.parameters.factors[block.term].item() for block in self.blocks]
        return np.repeat(
            scales, [block.columns.stop - block.columns.start for block in self.blocks]
        )

    def penalty(self, point: Point, effects: Array) -> tuple[float, Array]:
        return self.conjugate.penalty(self.sigma(point), effects)

    def add_penalty_curvature(self, values: Array, point: Point, effects: Array) -> None:
        values[self.slots.pattern.diagonal] += self.conjugate.rho(self.sigma(point) * effects)[2]


def contribution(
    part: Part, parameters: Parameters, tolerance: float
) -> tuple[float, float, Array] | None:
    """A part's log-likelihood, the noise in it, and its gradient."""
    assert isinstance(part, ConjugatePart)
    state = find_mode(part, part.at(parameters), tolerance)
    if state is None:
        return None
    value, gradient = _adjusted_profile(part, state)
    remainder, by_remainder = _remainders(part, state)
    return value + remainder, 0.0, gradient + by_remainder


def _adjusted_profile(part: ConjugatePart, state: State) -> tuple[float, Array]:
    """Laplace's approximation and its gradient, where the penalty's curvature moves too."""
    layout, parameters = part.layout, state.point.parameters
    slopes = part.conjugate.slopes(part.sigma(state.point), state.effects)
    half_variances = 0.5 * part.solver.selected_inverse()[part.slots.pattern.diagonal]
    pull = state.gradient - half_variances * slopes.curvature_by_effect
    rows = row_gradients(part, state._replace(gradient=pull))
    gradient = -part.design_gradient(parameters, rows.by_slot)
    gradient[layout.beta] = part.fixed_gradient(rows.by_eta)
    if rows.by_auxiliary is not None:
        gradient[layout.alpha] = part.auxiliary.pull_back(rows.by_auxiliary)
    by_sigma = slopes.penalty_by_sigma + half_variances * slopes.curvature_by_sigma
    by_sigma += rows.adjoint * slopes.pull_by_sigma
    for block in part.blocks:
        gradient[layout.theta[block.term]] -= by_sigma[block.columns].sum()
    value = state.value + part.constant - 0.5 * part.solver.logdet()
    return value + float(rows.adjoint @ state.gradient), gradient


def _remainders(part: ConjugatePart, state: State) -> tuple[float, Array]:
    obs, layout, point = part.obs, part.layout, state.point
    precisions = obs.weighted(np.ones(len(obs)) * np.exp(-sum(point.auxiliary)))
    gammas = part.conjugate.gammas(obs, precisions)
    totals = [part.slots.transposed_times(part.z, gamma.counts) for gamma in gammas]
    value, gradient, by_total = 0.0, np.zeros(layout.size), np.empty(part.slots.n_columns)
    for block in part.blocks:
        remainder, gradient[layout.theta[block.term]], by_total[block.columns] = (
            stirling_remainders(
                gammas,
                [total[block.columns] for total in totals],
                point.parameters.factors[block.term].item(),
            )
        )
        value += remainder
    if part.auxiliary.size:
        by_log_phi = -precisions * part.slots.times(part.z, by_total)
        gradient[layout.alpha] = part.auxiliary.pull_back(by_log_phi[None])
    return value, gradient


def _covariance(objective: MarginalObjective, root: Optimum) -> Array:
    """The inverse of the observed information, by differences of the equations."""
    x = root.x
    steps = _STEP * np.minimum(np.sqrt(np.diag(root.covariance)), objective.step_limits(x))
    gradients = []
    for point in (x, *(x + np.diag(steps))):
        if (evaluation := objective.evaluate(point, 1e-18)) is None:
            return np.full_like(root.covariance, np.nan)
        gradients.append(evaluation.gradient)
    information = (gradients[0] - np.array(gradients[1:])) / steps[:, None]
    # REML's term is no part of beta's equations, so those give the cross terms.
    lower = np.tril(information)
    return positive_inverse(lower + np.tril(lower, -1).T)


METHOD = Method("hglm", estimate, reml="all", options={"variance_equation": "likelihood"})
