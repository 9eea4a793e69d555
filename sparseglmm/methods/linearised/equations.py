"""What PQL and its relatives share: the estimating equations of a working linear mixed model.

The equations are the Laplace gradient with the weights B held fixed. They are not the gradient of
any function, since B moves between steps, so they are solved as a fixed point.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.fixed_point import Equations, Step
from sparseglmm.engine.information import absorb, conditional_curvature
from sparseglmm.engine.laplace import laplace_gradient
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import (
    Contribution,
    MarginalObjective,
    conditional_modes,
    last_state,
)
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.model import Model
from sparseglmm.engine.monte_carlo import monte_carlo_notes
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.reml import RestrictedObjective
from sparseglmm.engine.start import find_start
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Family
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.linearised.variance_errors import variance_covariance

#: The working family of a part at some parameters, from the model's own family.
Linearisation = Callable[[Family, Part, Parameters], Family]

OPTIONS: dict[str, Any] = {"scale": None, "variance_se": "information"}


@dataclass(frozen=True, kw_only=True)
class LinearisedEstimate(Estimate):
    """With the pieces of the working model's adjusted profile likelihood."""

    #: The log-likelihood given the effects, less their penalty.
    penalised_loglik: float
    #: log det H - log det P.
    logdet_random: float


def estimate(model: Model, settings: Settings, linearise: Linearisation, name: str) -> Estimate:
    """Solve the equations of the working model that `linearise` gives."""
    scale = _check_scale(model, settings.options["scale"])
    kind = check_choice("variance_se", settings.options["variance_se"], ("information", "moment"))
    problem = Problem(model, settings.solver)
    if not model.terms:
        if settings.options != OPTIONS:
            raise ModelError("scale= and variance_se= need a random term; see sg.quasi.")
        return glm.estimate(problem, settings)

    contribution = partial(working_contribution, model.family, linearise)
    return estimate_problem(problem, settings, contribution, name, scale, kind)


def estimate_problem(
    problem: Problem,
    settings: Settings,
    contribution: Contribution,
    name: str,
    scale: float | None = 1.0,
    kind: str = "average",
) -> Estimate:
    """Solve the equations that `contribution` gives; `kind` is that of `variance_covariance`."""
    model, size = problem.model, problem.layout.size
    equations = _WorkingEquations(problem, contribution, settings.reml, scale)
    z, _, failure, n_iterations = equations.root(settings.max_iterations)
    objective, x = equations.objective, z[:size]
    parameters = model.layout.unpack(x)
    penalised, logdet = problem.sum(joint_value, parameters)
    n_fixed = model.layout.location.stop
    modes, metric = conditional_modes(problem, x), objective.metric(x)

    covariance = np.zeros((size, size))
    covariance[:n_fixed, :n_fixed] = positive_inverse(metric[:n_fixed, :n_fixed])
    covariance[n_fixed:, n_fixed:], of_log_scale, note = variance_covariance(
        objective, x, metric, kind, equations.data_df, has_scale=scale is None
    )
    sampling = monte_carlo_notes(problem, objective, x, positive_inverse(metric), has_loglik=False)
    notes = [note, *sampling]
    phi = math.exp(z[-1]) if scale is None else scale
    if scale != 1:
        notes.append(f"The scale was {'estimated' if scale is None else 'fixed'} at {phi:.4g}.")
    return LinearisedEstimate(
        x=x,
        covariance=covariance,
        loglik=None,
        description=f"{name}, {'REML' if settings.reml else 'ML'} variances",
        failure=failure,
        n_iterations=n_iterations,
        unbounded=np.vstack([objective.start.unbounded, objective.vanished(x, covariance, metric)]),
        dispersion=None if scale == 1 else phi,
        dispersion_error=phi * math.sqrt(of_log_scale),
        notes=tuple(notes),
        penalised_loglik=penalised,
        logdet_random=logdet,
        **modes,
    )


def _check_scale(model: Model, scale: Any) -> float | None:
    """The fixed scale, or None if it is to be estimated."""
    if scale is None:
        return 1.0
    if "dispersion" in model.family.auxiliary_names:
        raise ModelError(
            f"scale= does not apply to the {model.family.name} family, which estimates its own "
            "dispersion."
        )
    if isinstance(scale, str) and scale == "estimate":
        return None
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise ModelError(f'scale must be a positive number or "estimate", not {scale!r}.')
    return float(scale)


class _WorkingEquations(Equations):
    """The unknowns are x, then log(phi) if a scale is estimated. phi divides the weights."""

    def __init__(
        self, problem: Problem, contribution: Contribution, reml: bool, scale: float | None
    ) -> None:
        self._problem, self._reml, self._has_scale = problem, reml, scale is None
        self._family, self._obs = problem.family, problem.model.observations
        self.data_df = self._family.degrees_of_freedom(self._obs)
        if scale not in (None, 1):
            self._set_scale(scale)
        kind = RestrictedObjective if reml else MarginalObjective
        super().__init__(kind(problem, find_start(problem), contribution))
        if self._has_scale:
            self.start = np.append(self.start, 0.0)

    def _set_scale(self, phi: Any) -> None:
        weights = self._obs.weighted(np.full(len(self._obs), 1 / phi))
        self._problem.set_observations(replace(self._obs, weights=weights))

    def evaluate(self, z: Array, tolerance: float) -> Array | None:
        if self._has_scale:
            self._set_scale(math.exp(z[-1]))
        return super().evaluate(z, tolerance)

    def step(self, z: Array, tolerance: float) -> Step | None:
        step = super().step(z, tolerance)
        if step is None or not self._has_scale:
            return step
        by_scale, information = self._scale_equation(self._problem.layout.unpack(z[:-1]))
        inverse = np.pad(step.inverse, (0, 1))
        inverse[-1, -1] = 1 / information
        score, limits = np.append(step.score, by_scale), np.append(step.limits, 1.5)
        return Step(score, inverse, limits, np.append(step.floors, 0.0))

    def _scale_equation(self, parameters: Parameters) -> tuple[float, float]:
        """Pearson's statistic against its residual degrees of freedom."""
        pearson, fitted, schur, shrunk = self._problem.sum(_scale_sums, self._family, parameters)
        df = self.data_df - fitted
        if self._reml:
            df -= len(schur) - np.sum(positive_inverse(schur) * shrunk)
        if not pearson > 0 or df < 1e-3:
            raise DataError(
                "No residual degrees of freedom are left from which to estimate a scale."
            )
        return 0.5 * df * math.log(pearson / df), 0.5 * df


def working_contribution(
    family: Family, linearise: Linearisation, part: Part, parameters: Parameters, tolerance: float
) -> tuple[float, float, Array] | None:
    """A part's penalised log-likelihood and its estimating equations, as a `Contribution`."""
    part.family = linearise(family, part, parameters)
    state = find_mode(part, part.at(parameters), tolerance)
    if state is None:
        return None
    return state.value, 0.0, laplace_gradient(part, state, hold_weights=True)[1]


def joint_value(part: Part, parameters: Parameters) -> tuple[float, float]:
    """The penalised log-likelihood at the part's last mode, and log det H - log det P."""
    state = last_state(part, parameters)
    return state.value + part.constant, part.solver.logdet() - state.point.prior.logdet


def _scale_sums(
    part: Part, family: Family, parameters: Parameters
) -> tuple[float, float, Array, Array]:
    """Pearson's statistic over phi, and the traces that give the degrees of freedom of the fit."""
    state = last_state(part, parameters)
    obs, point = part.obs, state.point
    if family.is_glm:  # a marginal method's working residuals are not the conditional ones
        weights = state.derivatives.times(np.ones((1, len(obs))))[0]
        pearson = np.sum(state.derivatives.score**2 / np.where(weights > 0, weights, np.inf))
    else:
        pearson = obs.weighted(part.family.pearson_squares(obs, state.eta, point.auxiliary)).sum()
    leverages = part.slots.times_symmetric(point.design, part.solver.selected_inverse())
    fitted = float(np.vdot(state.derivatives.times(point.design), leverages))
    size = part.layout.location.stop
    information, responses = conditional_curvature(part, state.derivatives)
    shifts, absorbed = absorb(part, state, responses[:size])
    pulls = np.reshape([point.prior.times(shift) for shift in shifts], shifts.shape)
    return pearson, fitted, information[:size, :size] - absorbed, shifts @ pulls.T
