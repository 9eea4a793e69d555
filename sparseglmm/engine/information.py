"""Information matrices of one part, from first and second derivatives alone."""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.fixed.products import (
    absorbed_information,
    coefficient_information,
    has_row_blocks,
)
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.base import AuxiliaryDerivatives, Derivatives
from sparseglmm.linalg.wide.gram import Symmetric, bordered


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
    alpha = slice(n_beta, n_beta + n_alpha)
    information[alpha, alpha] = auxiliary_information(part, extra)
    return Curvature(information, responses)


def auxiliary_information(part: Part, extra: AuxiliaryDerivatives) -> Array:
    """The observed information for alpha, with eta held."""
    information = np.zeros((part.auxiliary.size, part.auxiliary.size))
    for (j, k), values in extra.information.items():
        first, second = part.auxiliary.designs[j], part.auxiliary.designs[k]
        block = second.transposed_times(first.scaled_columns(values))
        information[first.parameters, second.parameters] = block
        information[second.parameters, first.parameters] = block.T
    return information


def observed_information(part: Part, derivatives: Derivatives) -> Symmetric:
    """The information of `conditional_curvature`, for which a coded X is not written out."""
    if not has_row_blocks(part, derivatives):
        return conditional_curvature(part, derivatives).information
    border = _border(part, derivatives, np.zeros((0, len(derivatives.score)))).information
    return bordered(coefficient_information(part, derivatives), border)


def _border(part: Part, derivatives: Derivatives, variates: Array) -> Curvature:
    """The rows of `conditional_curvature` that follow those of beta."""
    responses, beta, alpha = variates, part.layout.beta, part.layout.alpha
    n_alpha = part.auxiliary.size
    rows = np.zeros((n_alpha + len(variates), alpha.stop + len(variates)))
    if len(variates):
        responses = derivatives.times(variates)
    if n_alpha:
        extra = derivatives.auxiliary()
        responses = np.concatenate([-part.auxiliary.per_row(extra.cross), responses])
        rows[:n_alpha, alpha] = auxiliary_information(part, extra)
    if len(rows):
        rows[:, beta], rows[:, alpha.stop :] = (
            part.fixed_gradient(responses),
            responses @ variates.T,
        )
        rows[n_alpha:, alpha] = rows[:n_alpha, alpha.stop :].T
    return Curvature(rows, responses)


def absorb(part: Part, state: State, responses: Array) -> tuple[Array, Array]:
    """How the mode falls as each parameter rises, (k, q), and the information that this absorbs."""
    totals = np.empty((len(responses), part.slots.n_columns))
    for total, response in zip(totals, responses, strict=True):
        total[:] = part.slots.transposed_times(state.point.design, response)
    shifts = part.solver.solve(totals) if len(totals) else totals
    return shifts, totals @ shifts.T


def average_information(part: Part, state: State) -> Symmetric:
    """An approximate information matrix for all of x, given a state whose H is factored.

    Location parameters get their Schur complement. A variance parameter gets half the Schur
    complement of its working variate (dV / d theta) t, the average of its observed and expected
    information in a Gaussian model.
    """
    layout, n_location = part.layout, part.layout.location.stop
    block, rows, of_dispersion = _complement(part, state, _variates(part, state))
    first = layout.size - len(rows)
    rows[: n_location - first, n_location:] = rows[n_location - first :, :n_location] = 0.0
    rows[n_location - first :, n_location:] *= 0.5
    if not part.family.auxiliary_is_location:
        rows[n_location - first : layout.alpha.stop - first, layout.alpha] += 0.5 * of_dispersion
    return rows if block is None else bordered(block, rows)


def absorbed_location(part: Part, state: State) -> Symmetric:
    """The information for beta and thresholds, less what the random effects absorb."""
    size = part.layout.location.stop
    block, rows, _ = _complement(part, state, np.zeros((0, len(state.eta))))
    if block is None:
        return rows[:size, :size]
    return bordered(block, rows[: size - part.layout.beta.stop, :size])


def _complement(part: Part, state: State, variates: Array) -> tuple[Symmetric, Array, Array]:
    """The Schur complement of H, as the block of a coded X (or None) and all the other rows.

    Those have their entries for beta only if they are of location parameters. Also returns the
    information for alpha before anything is absorbed.
    """
    layout, derivatives, design = part.layout, state.derivatives, state.point.design
    is_coded = has_row_blocks(part, derivatives)
    rows, responses = (_border if is_coded else conditional_curvature)(part, derivatives, variates)
    first = layout.beta.stop if is_coded else 0
    of_alpha = rows[layout.alpha.start - first : layout.alpha.stop - first, layout.alpha].copy()
    shifts, absorbed = absorb(part, state, responses)
    rows[:, first:] -= absorbed
    if not is_coded:
        return None, rows, of_alpha
    for row, shift in zip(rows[: layout.location.stop - first], shifts):
        moved = part.slots.times(design, shift)
        row[:first] -= part.fixed_gradient(derivatives.times(moved[None])[0])
    held = coefficient_information(part, derivatives)
    return held - absorbed_information(part, design, derivatives), rows, of_alpha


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
