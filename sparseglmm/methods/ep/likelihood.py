"""A part's log-likelihood by expectation propagation, and its derivatives.

The approximation is stationary in the sites, so the gradient needs no adjoint: it is that of the
Gaussian model which the sites make, and for extra parameters the mean of their tilted scores.
"""

from functools import partial
from typing import Any

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Part
from sparseglmm.engine.scores import RowScores, share_out
from sparseglmm.linalg.slots import Width
from sparseglmm.methods.ep.gaussian import Gaussian, counted
from sparseglmm.methods.ep.sweeps import FixedPoint, Piece, memory_of, settle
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
    (point, _, effects, inverse), layout = found.gaussian, part.layout
    value, slope, products, by_auxiliary = _over_pieces(part, found)
    value += part.constant - 0.5 * float(effects @ point.prior.times(effects))
    value -= 0.5 * (part.solver.logdet() - point.prior.logdet)

    gradient = part.factor_gradient(parameters, products)
    gradient[layout.beta] = part.fixed_gradient(slope)
    if by_auxiliary is not None:
        gradient[layout.alpha] = part.auxiliary.pull_back(by_auxiliary)
    for term, by_rho in point.prior.gradients(0.5 * effects, effects, inverse):
        gradient[layout.rho[term]] = by_rho
    # With finitely many nodes the gradient is not quite that of the value.
    noise = found.decrement + 1e-6 * part.obs.total_weight + 1e-13 * abs(part.constant)
    return float(value), noise if found.is_settled else np.inf, gradient


def row_scores(part: Part, x: Array) -> RowScores:
    """Shares of the gradient, which add up within top-level clusters."""
    parameters = part.layout.unpack(x)
    point = part.at(parameters)
    found = settle(part, point, 1e-12, needed_nodes(part, parameters, len(part.obs)))
    assert found is not None, "x was a fitted value"
    _, sites, effects, inverse = found.gaussian
    _, slope, _, by_auxiliary = _over_pieces(part, found)
    by_slot = counted(sites[1], part.obs) * part.slots.times_symmetric(point.design, inverse)
    part.slots.add_outer(by_slot, slope, -effects)
    return share_out(part, parameters, slope, by_slot, by_auxiliary)


def _over_pieces(part: Part, found: FixedPoint) -> tuple[float, Array, Array, Array | None]:
    """The rows' share of the value, and of its gradient in eta, the design and the auxiliaries."""
    outputs = parallel_map(partial(_of_piece, part, found.gaussian), found.pieces)
    values, slopes, products, scores = zip(*outputs, strict=True)
    by_auxiliary = None if scores[0] is None else np.hstack(scores)
    return float(sum(values)), np.concatenate(slopes), np.sum(products, axis=0), by_auxiliary


def _of_piece(part: Part, gaussian: Gaussian, piece: Piece) -> tuple[Any, ...]:
    obs, slots = piece.rows.obs, part.slots
    log_mass, scores = piece.tilted.finish()
    slope, precision = counted(piece.rows.site[2:], obs)
    products = np.zeros((len(part.z), len(part.z)))
    structure = np.uint64(piece.span.start), slots.width, slots.index, slots.positions
    moments = gaussian.effects, gaussian.inverse
    _by_design(*structure, gaussian.point.design, part.z, *moments, slope, precision, products)
    by_auxiliary = None if scores is None else counted(scores, obs)
    return counted(log_mass, obs).sum(), slope, products, by_auxiliary


def needed_nodes(part: Part, parameters: Parameters, n_rows: float) -> int:
    """How many nodes the part's last marginals need, in a model of this many rows."""
    if memory_of(part) is None:
        settle(part, part.at(parameters), 1e-2, FIRST_NODES)
    memory = memory_of(part)
    return FIRST_NODES if memory is None else choose_nodes(memory.sample, row_error(n_rows))


@kernel
def _by_design(
    first: int,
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
    for j in range(len(slope)):
        i = first + np.uint64(j)
        for a in range(k):
            total = 0.0
            for b in range(k):
                low, high = min(a, b), max(a, b)
                pair = a if a == b else k + low * (2 * k - low - 1) // 2 + high - low - 1
                total += design[b, i] * inverse[positions[pair, i]]
            total = slope[j] * effects[index[a, i]] - precision[j] * total
            for c in range(k):
                products[c, a] += z[c, i] * total
