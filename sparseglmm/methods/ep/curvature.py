"""Second derivatives of a part's log-likelihood by expectation propagation."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.rows import RowDerivatives
from sparseglmm.methods.ep.gaussian import Gaussian, counted, gaussian_of
from sparseglmm.methods.ep.likelihood import FIRST_NODES
from sparseglmm.methods.ep.sweeps import memory_of, settle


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
