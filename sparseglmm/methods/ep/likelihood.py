"""A part's log-likelihood by expectation propagation, and its derivatives.

The approximation is stationary in the sites, so the gradient needs no adjoint: it is that of the
Gaussian model which the sites make, and for extra parameters the mean of their tilted scores.
"""

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.information import average_information
from sparseglmm.engine.laplace import share_out
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State
from sparseglmm.engine.part import Part
from sparseglmm.families.rows import RowDerivatives
from sparseglmm.linalg.slots import Width
from sparseglmm.methods.ep.sweeps import (
    Gaussian,
    copies_of,
    counted,
    gaussian_of,
    memory_of,
    settle,
)
from sparseglmm.methods.ep.tilted import choose_nodes

#: Until the marginals are known, this many nodes serve.
FIRST_NODES = 10


def row_error(n_rows: float) -> float:
    """The error that the nodes may leave in a row's log-likelihood; its sign varies by row."""
    return min(max(0.02 / n_rows, 1e-7), 1e-6)


def contribution(
    part: Part, parameters: Parameters, tolerance: float, nodes: int
) -> tuple[float, float, Array] | None:
    """A part's log-likelihood, the noise in it (infinite if unsettled), and its gradient."""
    found = settle(part, part.at(parameters), tolerance, nodes)
    if found is None:
        return None
    (point, effects, inverse, rows), layout = found.gaussian, part.layout
    slots, copies = part.slots, copies_of(part.obs)
    log_mass, by_auxiliary = found.tilted.finish()
    value = counted(log_mass, copies).sum() - 0.5 * effects @ point.prior.times(effects)
    value += part.constant - 0.5 * (part.solver.logdet() - point.prior.logdet)

    slope, precision = counted(rows.site[2:], copies)
    products = np.zeros((len(part.z), len(part.z)))
    structure = slots.width, slots.index, slots.positions
    _by_design(*structure, point.design, part.z, effects, inverse, slope, precision, products)
    gradient = part.factor_gradient(parameters, products)
    gradient[layout.beta] = part.fixed_gradient(slope)
    if by_auxiliary is not None:
        gradient[layout.alpha] = part.auxiliary.pull_back(counted(by_auxiliary, copies))
    for term, by_rho in point.prior.gradients(0.5 * effects, effects, inverse):
        gradient[layout.rho[term]] = by_rho
    # With finitely many nodes the gradient is not quite that of the value.
    noise = found.decrement + 1e-6 * part.obs.total_weight + 1e-13 * abs(part.constant)
    return float(value), noise if found.is_settled else np.inf, gradient


def row_scores(part: Part, x: Array) -> Array:
    """(parameters, n) shares of the gradient, which add up within top-level clusters."""
    parameters, copies = part.layout.unpack(x), copies_of(part.obs)
    point = part.at(parameters)
    settle(part, point, 1e-2, FIRST_NODES)
    found = settle(part, point, 1e-12, needed_nodes(part, len(part.obs)))
    assert found is not None, "x was a fitted value"
    slope, precision = counted(found.gaussian.rows.site[2:], copies)
    by_slot = precision * part.slots.times_symmetric(point.design, found.gaussian.inverse)
    part.slots.add_outer(by_slot, slope, -found.gaussian.effects)
    by_auxiliary = found.tilted.finish()[1]
    by_auxiliary = None if by_auxiliary is None else counted(by_auxiliary, copies)
    return share_out(part, parameters, slope, by_slot, by_auxiliary)


def needed_nodes(part: Part, n_rows: float) -> int:
    """How many nodes the part's last marginals need, in a model of this many rows."""
    memory = memory_of(part)
    return FIRST_NODES if memory is None else choose_nodes(memory.sample, row_error(n_rows))


def last_gaussian(part: Part, parameters: Parameters) -> Gaussian | None:
    """The Gaussian model of the part's last sites, with its H factored."""
    point, memory = part.at(parameters), memory_of(part)
    gaussian = None if memory is None else gaussian_of(part, point, memory.sites)
    if gaussian is None and (found := settle(part, point, 1e-6, FIRST_NODES)) is not None:
        return found.gaussian
    return gaussian


def metric(part: Part, parameters: Parameters) -> Array:
    """The average information of the Gaussian model."""
    if (gaussian := last_gaussian(part, parameters)) is None:
        return np.eye(part.layout.size)
    point, effects, _, rows = gaussian
    at_mean = part.family.evaluate(part.obs, rows.site[0], point.auxiliary)
    slope, precision = counted(rows.site[2:], copies_of(part.obs))
    # Thresholds shift eta, so their curvature must agree with that of the coefficients.
    derivatives = at_mean
    if not (part.family.auxiliary_is_location and part.auxiliary.size):
        table = np.array([at_mean.loglik, slope, precision, np.zeros_like(slope)])
        derivatives = RowDerivatives(table, at_mean.auxiliary)
    elif not part.factor(point, effects, at_mean, positive=True):
        return np.eye(part.layout.size)
    state = State(point, effects, rows.site[0], derivatives, 0.0, np.zeros_like(effects))
    return average_information(part, state)


@kernel
def _by_design(
    width: Width,
    index: Array,
    positions: Array,
    design: Array,
    z: Array,
    effects: Array,
    inverse: Array,
    slope: Array,
    precision: Array,
    products: Array,
) -> None:
    """Add z times the gradient in the slot values of Z Lambda, as `Part.factor_gradient` takes."""
    k = len(width)
    for i in range(len(slope)):
        for a in range(k):
            total = 0.0
            for b in range(k):
                low, high = min(a, b), max(a, b)
                pair = a if a == b else k + low * (2 * k - low - 1) // 2 + high - low - 1
                total += design[b, i] * inverse[positions[pair, i]]
            total = slope[i] * effects[index[a, i]] - precision[i] * total
            for c in range(k):
                products[c, a] += z[c, i] * total
