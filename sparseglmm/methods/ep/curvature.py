"""Second derivatives of a part's log-likelihood by expectation propagation.

Minus the Hessian in beta is that of the Gaussian model, X' T A, less the change of the sites. Here
T holds the sites' precisions, and A is the change of the marginal means with beta. A row's site
answers to the others' through the skewness of its tilted distribution: with t its third cumulant
over the cube of its variance, and C the covariance of eta, the correction is half the sum over
pairs of different rows of t_i A_i C_ij^2 t_j A_j. Longer chains of rows are left out.
"""

from functools import partial

import numpy as np

from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.fixed.curvature import nested_curvature
from sparseglmm.engine.fixed.products import orthonormal_slots
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.rows import RowDerivatives
from sparseglmm.linalg.fused import weighted_gram
from sparseglmm.linalg.wide.gram import Symmetric
from sparseglmm.methods.ep.gaussian import Gaussian, counted, gaussian_of, row_variances
from sparseglmm.methods.ep.likelihood import FIRST_NODES
from sparseglmm.methods.ep.sweeps import Piece, memory_of, settle
from sparseglmm.methods.ep.tilted import tilt

#: The steps of differences, as shares of a marginal's deviation and of its precision.
_TILT, _STEP = 1e-3, 1e-5
#: Below this deviation the skewness is rounding, and has no effect.
_NEGLIGIBLE = 1e-3


def _last_gaussian(part: Part, parameters: Parameters) -> Gaussian | None:
    """The Gaussian model of the part's last sites, with its H factored."""
    point, memory = part.at(parameters), memory_of(part)
    gaussian = None if memory is None else gaussian_of(part, point, memory.sites)
    if gaussian is None and (found := settle(part, point, 1e-6, FIRST_NODES)) is not None:
        return found.gaussian
    return gaussian


def information(part: Part, parameters: Parameters) -> Symmetric:
    """The average information of the Gaussian model."""
    if (gaussian := _last_gaussian(part, parameters)) is None:
        return np.eye(part.layout.size)
    point, sites, effects, _ = gaussian
    mean = part.slots.times(point.design, effects, point.fixed)
    derivatives = part.family.evaluate(part.obs, mean, point.auxiliary)
    # Thresholds shift eta, so their curvature must agree with that of the coefficients.
    if not (part.family.auxiliary_is_location and part.auxiliary.size):
        linear, precision = counted(sites, part.obs)
        table = [derivatives.loglik, linear - precision * mean, precision, np.zeros_like(mean)]
        derivatives = RowDerivatives(np.array(table), derivatives.auxiliary)
    elif not part.factor(point, effects, derivatives, positive=True):
        return np.eye(part.layout.size)
    state = State(point, effects, mean, derivatives, 0.0, np.zeros_like(effects))
    return average_information(part, state)


def coefficient_information(part: Part, parameters: Parameters, nodes: int) -> Symmetric:
    """Minus the Hessian in beta."""
    found = settle(part, part.at(parameters), 1e-4, nodes)
    assert found is not None, "the point was evaluated"
    gaussian = found.gaussian
    variance, third = np.hstack(parallel_map(partial(_skewness, nodes), found.pieces))
    del found  # its pieces are large
    precision = counted(gaussian.sites[1], part.obs)
    own, third = counted(0.5 * (third * variance) ** 2, part.obs), counted(third, part.obs)
    if (unit := orthonormal_slots(part, gaussian.point.design)) is not None:
        return nested_curvature(part, unit, precision, own, third)
    return _column_by_column(part, gaussian, precision, own, third)


def _skewness(nodes: int, piece: Piece) -> Array:
    """The variances and t. A tilt of the cavity changes the variance by the third cumulant."""
    site = piece.rows.site.copy()
    site[2] -= _TILT / site[1]
    change = piece.tilted.precision_change - tilt(piece.rows._replace(site=site), nodes)[1]
    return np.array([site[1] ** 2, np.where(site[1] > _NEGLIGIBLE, change / (_TILT * site[1]), 0)])


def _column_by_column(
    part: Part, gaussian: Gaussian, precision: Array, own: Array, third: Array
) -> Array:
    """For any design. A change of the sites' precisions changes the variances by -C^2 times it."""
    slots, design, size = part.slots, gaussian.point.design, part.layout.beta.stop
    variance = row_variances(slots, design, gaussian.inverse)
    gram = weighted_gram(slots, design, precision)
    gaussian.point.prior.add_to(gram)

    def absorbed(scores: Array) -> Array:
        return slots.times(design, part.solver.solve(slots.transposed_times(design, scores)))

    block, origin = np.empty((size, size)), part.fixed_predictor(np.zeros((1, size)))
    for j in range(size):
        moved = part.fixed_predictor(np.eye(1, size, j)) - origin
        moved -= absorbed(precision * moved)
        change, correction = third * moved, own * moved
        if (largest := float(np.abs(change * variance).max())) > 0:
            step = _STEP / largest
            if part.solver.factor(gram + step * weighted_gram(slots, design, change)):
                after = row_variances(slots, design, part.solver.selected_inverse())
                correction += third * (after - variance) * (0.5 / step)
        block[j] = part.fixed_gradient(precision * (moved - absorbed(correction)) + correction)
    return 0.5 * (block + block.T)
