"""Standard errors of the variance components of a working linear mixed model.

The expected information is tr(P dV P dV) / 2. With the weights held, that is the Hessian in G of
the log-determinant terms alone, so differences of their analytic gradient give it without any
dense q x q matrix.
"""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.boundary import covariance_gradient
from sparseglmm.engine.laplace import contribution
from sparseglmm.engine.layout import Layout, Parameters
from sparseglmm.engine.marginal import MarginalObjective, last_state
from sparseglmm.engine.optimise import Evaluation
from sparseglmm.engine.part import Part
from sparseglmm.errors import ModelError
from sparseglmm.families.working import WeightsOnly
from sparseglmm.linalg.dense import positive_inverse

_THETA_STEP, _SCALE_STEP = 1e-4, 1e-2


class _SingularEquations(ArithmeticError):
    """The weights are so large that the equations are singular to rounding."""


def variance_covariance(
    objective: MarginalObjective,
    x: Array,
    average: Array,
    kind: str,
    data_df: float,
    *,
    has_scale: bool,
) -> tuple[Array, float, str]:
    """The covariance of the parameters after the location ones, that of log(scale), and a note.

    `kind` is "information" (expected where possible), "moment" or "average" (information).
    The parts must hold their modes for x, and are of no use for fitting afterwards.
    """
    problem, layout = objective.problem, objective.problem.layout
    first = layout.location.stop
    n_other = layout.alpha.stop - first
    has_dispersion = n_other == 1 and problem.family.is_glm
    is_linear = (n_other == 0 or has_dispersion) and _is_linear_in_covariances(layout)
    if kind == "moment" and not (is_linear and _has_only_variances(layout)):
        raise ModelError(
            'variance_se="moment" is for independent random effects; use "information".'
        )
    # A variance on the boundary counts as known.
    free = x != 0
    free[:first], free[first : layout.alpha.stop] = False, True
    for rho in layout.rho:
        free[rho] = True
    if kind == "average" or not is_linear:
        return _from_average(average, free, first)

    free_theta = free.copy()
    free_theta[layout.alpha] = False
    try:
        information, residual_df = _expected_information(
            objective, x, free_theta, data_df if has_scale or has_dispersion else None
        )
    except _SingularEquations:
        return _from_average(average, free, first)
    covariance = np.zeros_like(average)
    inverse, n_free = positive_inverse(information), int(free_theta.sum())
    order = [*np.flatnonzero(free_theta), *[first] * has_dispersion]
    covariance[np.ix_(order, order)] = inverse[: len(order), : len(order)]
    if kind == "information":
        note = "Variances have standard errors from their information."
        return covariance[first:, first:], inverse[-1, -1] if has_scale else np.nan, note
    counts = np.zeros(len(x))
    for theta, count in zip(layout.theta, problem.level_counts):
        counts[theta] = count
    # Var(phi) = 2 tr[(phi I - T)^2] / v^2, where the trace is 2 phi^4 times phi's information.
    covariance[free_theta] = covariance[:, free_theta] = 0.0
    covariance[free_theta, free_theta] = (
        x[free_theta] ** 4 * np.diag(information)[:n_free] / (4 * counts[free_theta] ** 2)
    )
    # Pearson's statistic over the scale has mean tr(P R) and variance 2 tr[(P R)^2], which is four
    # times the information for log(scale).
    of_scale = 4 * information[-1, -1] / residual_df**2 if has_scale else np.nan
    note = "Variances have standard errors from the moment formula."
    return covariance[first:, first:], of_scale, note


def _from_average(average: Array, free: Array, first: int) -> tuple[Array, float, str]:
    covariance = np.zeros_like(average)
    covariance[np.ix_(free, free)] = positive_inverse(average[np.ix_(free, free)])
    note = "Variances have standard errors from average information."
    return covariance[first:, first:], np.nan, note


def _is_linear_in_covariances(layout: Layout) -> bool:
    return all(rho.start == rho.stop for rho in layout.rho) and all(
        structure.is_linear or not structure.n_parameters for structure in layout.structures
    )


def _has_only_variances(layout: Layout) -> bool:
    return all(structure.n_parameters <= structure.dim for structure in layout.structures)


def _expected_information(
    fitted: MarginalObjective, x: Array, free: Array, data_df: float | None
) -> tuple[Array, float]:
    """For the free entries of theta, then log(phi) if the data's degrees of freedom are given.

    With it come the degrees of freedom that the fit leaves.
    """
    problem, layout = fitted.problem, fitted.problem.layout
    problem.map(_hold_weights, layout.unpack(x))
    objective = type(fitted)(
        problem, fitted.start._replace(unbounded=np.zeros((0, len(x)))), contribution
    )

    def at(point: Array) -> Evaluation:
        evaluation = objective.evaluate(point, 1.0)
        if evaluation is None:
            raise _SingularEquations
        return evaluation

    base, indices = at(x), np.flatnonzero(free)
    hessian = np.zeros((len(x), len(x)))
    for structure, theta in zip(layout.structures, layout.theta):
        if not structure.n_parameters:
            continue
        size = _THETA_STEP * np.abs(x[theta]).max()
        for k in np.flatnonzero(free[theta]) + theta.start:
            move = size * (np.arange(len(x)) == k)
            hessian[k] = (at(x + move).gradient - at(x - move).gradient) / (2 * size)
        # Take out what comes from G being quadratic in theta.
        slopes = structure.derivatives(x[theta])
        by_covariance = covariance_gradient(structure, x[theta], base.gradient[theta])
        hessian[theta, theta] -= 2 * np.einsum("ab,kac,lbc->kl", by_covariance, slopes, slopes)
    information = 0.5 * (hessian + hessian.T)[np.ix_(indices, indices)]
    if data_df is None:
        return information, np.nan

    obs, sides = problem.model.observations, []
    for sign in (1, -1):
        weights = obs.weighted(np.full(len(obs), np.exp(-sign * _SCALE_STEP)))
        problem.set_observations(replace(obs, weights=weights))
        sides.append(at(x))
    cross = (sides[0].gradient - sides[1].gradient)[indices] / (2 * _SCALE_STEP)
    slope = (sides[0].value - sides[1].value) / (2 * _SCALE_STEP)
    bend = (sides[0].value - 2 * base.value + sides[1].value) / _SCALE_STEP**2
    of_scale = bend - slope + 0.5 * data_df
    return np.block([[information, cross[:, None]], [cross, of_scale]]), data_df - 2 * slope


def _hold_weights(part: Part, parameters: Parameters) -> None:
    state = last_state(part, parameters)
    plain = part.family.derivatives(part.obs, state.eta, state.point.auxiliary)
    part.family = WeightsOnly(part.family, plain, len(part.obs))
    part.mode = np.zeros_like(part.mode)
