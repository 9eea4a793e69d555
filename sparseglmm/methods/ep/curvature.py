"""Second derivatives of a part's log-likelihood by expectation propagation.

Minus the Hessian in beta is that of the Gaussian model, X' T A, less the change of the sites. Here
T holds the sites' precisions, and A is the change of the marginal means with beta. A row's site
answers to the others' through the skewness of its tilted distribution: with t its third cumulant
over the cube of its variance, and C the covariance of eta, the correction is half the sum over
pairs of different rows of t_i A_i C_ij^2 t_j A_j. Longer chains of rows are left out.
"""

from functools import partial

import numpy as np

from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.rows import RowDerivatives
from sparseglmm.linalg.fused import weighted_gram
from sparseglmm.methods.ep.gaussian import Gaussian, counted, gaussian_of, marginals, row_variances
from sparseglmm.methods.ep.likelihood import FIRST_NODES
from sparseglmm.methods.ep.sweeps import memory_of, settle
from sparseglmm.methods.ep.tilted import tilt

#: The step of differences, as a share of a marginal's deviation or precision.
_STEP = 1e-5
#: Below this deviation the skewness is rounding, and has no effect.
_NEGLIGIBLE = 1e-3


def last_gaussian(part: Part, parameters: Parameters) -> Gaussian | None:
    """The Gaussian model of the part's last sites, with its H factored."""
    point, memory = part.at(parameters), memory_of(part)
    gaussian = None if memory is None else gaussian_of(part, point, memory.sites)
    if gaussian is None and (found := settle(part, point, 1e-6, FIRST_NODES)) is not None:
        return found.gaussian
    return gaussian


def information(part: Part, parameters: Parameters) -> Array:
    """The average information of the Gaussian model."""
    if (gaussian := last_gaussian(part, parameters)) is None:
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


def coefficient_information(part: Part, parameters: Parameters, nodes: int) -> Array:
    """Minus the Hessian in beta, at the point of the last sweeps."""
    gaussian = last_gaussian(part, parameters)
    assert gaussian is not None, "the point was evaluated"
    of_span = partial(_skewness, part, gaussian, nodes)
    variance, third = np.hstack(parallel_map(of_span, row_chunks(len(part.obs))))
    precision = counted(gaussian.sites[1], part.obs)
    own, third = counted(0.5 * (third * variance) ** 2, part.obs), counted(third, part.obs)
    return _column_by_column(part, gaussian, precision, own, third)


def _skewness(part: Part, gaussian: Gaussian, nodes: int, span: slice) -> Array:
    """The variances and t. A tilt of the cavity changes the variance by the third cumulant."""
    rows = marginals(part, gaussian, span)
    if rows is None:
        return np.zeros((2, span.stop - span.start))
    deviation, level = rows.site[1], tilt(rows, nodes).precision_change
    rows.site[2] -= 100 * _STEP / deviation
    third = (level - tilt(rows, nodes).precision_change) / (100 * _STEP * deviation)
    return np.array([deviation**2, np.where(deviation > _NEGLIGIBLE, third, 0.0)])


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
