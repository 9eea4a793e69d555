"""Information matrices of one part, from first and second derivatives alone."""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Derivatives


class Curvature(NamedTuple):
    """Second derivatives in the parameters with the random effects held."""

    information: Array
    #: Minus the change of the score t with each parameter, (parameters, N).
    responses: Array


def conditional_curvature(
    part: Part, derivatives: Derivatives, variates: Array | None = None
) -> Curvature:
    """The observed information for beta, alpha and any further directions of eta, in turn."""
    columns = part.fixed_columns()
    n_beta, n_alpha = len(columns), part.auxiliary.size
    if variates is not None:
        columns = np.concatenate([columns, variates])
    responses = derivatives.times(columns)
    if not n_alpha:
        return Curvature(columns @ responses.T, responses)

    extra = derivatives.auxiliary()
    responses = np.concatenate(
        [responses[:n_beta], -part.auxiliary.per_row(extra.cross), responses[n_beta:]]
    )
    moves_eta = np.r_[:n_beta, n_beta + n_alpha : len(responses)]
    information = np.zeros((len(responses), len(responses)))
    information[moves_eta] = columns @ responses.T
    information[:, moves_eta] = information[moves_eta].T
    of_alpha = information[n_beta : n_beta + n_alpha, n_beta : n_beta + n_alpha]
    for (j, k), values in extra.information.items():
        first, second = part.auxiliary.designs[j], part.auxiliary.designs[k]
        block = second.transposed_times(first.scaled_columns(values))
        of_alpha[first.parameters, second.parameters] = block
        of_alpha[second.parameters, first.parameters] = block.T
    return Curvature(information, responses)


def absorb(part: Part, state: State, responses: Array) -> tuple[Array, Array]:
    """How the mode falls as each parameter rises, (k, q), and the information that this absorbs."""
    totals = np.empty((len(responses), part.slots.n_columns))
    for total, response in zip(totals, responses, strict=True):
        total[:] = part.slots.transposed_times(state.point.design, response)
    shifts = part.solver.solve(totals) if len(totals) else totals
    return shifts, totals @ shifts.T


def average_information(part: Part, state: State) -> Array:
    """An approximate information matrix for all of x, given a state whose H is factored.

    Location parameters get their Schur complement. A variance parameter gets half the Schur
    complement of its working variate (dV / d theta) t, the average of its observed and expected
    information in a Gaussian model.
    """
    layout = part.layout
    information, responses = conditional_curvature(part, state.derivatives, _variates(part, state))
    of_dispersion = information[layout.alpha, layout.alpha].copy()
    information -= absorb(part, state, responses)[1]
    n_location = layout.location.stop
    information[:n_location, n_location:] = information[n_location:, :n_location] = 0.0
    information[n_location:, n_location:] *= 0.5
    if not part.family.auxiliary_is_location:
        information[layout.alpha, layout.alpha] += 0.5 * of_dispersion
    return information


def _variates(part: Part, state: State) -> Array:
    layout, point = part.layout, state.point
    variates = np.empty((layout.size - layout.random.start, len(state.eta)))
    for block in part.blocks:
        factor, mode = point.parameters.factors[block.term], block.of_columns(state.effects)
        totals = mode @ np.linalg.pinv(factor)  # inv(Q) Z' t, at the mode
        first = layout.theta[block.term].start - layout.random.start
        for k, derivative in enumerate(point.parameters.factor_derivatives[block.term]):
            effects = np.zeros(part.slots.n_columns)
            block.of_columns(effects)[:] = mode @ derivative.T + totals @ (derivative @ factor.T)
            variates[first + k] = part.slots.times(part.z, effects)
    for term, k, effects in point.prior.variates(state.effects):
        row = layout.rho[term].start - layout.random.start + k
        variates[row] = part.slots.times(point.design, effects)
    return variates
