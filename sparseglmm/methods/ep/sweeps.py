"""The sites of a part, swept to their fixed point.

Row i's likelihood is replaced by its site, exp(linear eta - precision eta^2 / 2). The sites make a
Gaussian model on the pattern of Laplace's H, and a sweep matches them all at once to its marginals.
They are functions of eta, not of the random part alone, so they stay good as coefficients move.
"""

import math
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.part import Part, Point
from sparseglmm.families.base import Observations
from sparseglmm.methods.ep.gaussian import Gaussian, copies_of, gaussian_of, marginals
from sparseglmm.methods.ep.tilted import Rows, Tilted, tilt

MAX_SWEEPS = 150
_LEAST_SHARE = 1 / 32
#: A decrement that stops falling below this has reached rounding.
_ROUNDING = 1e-11
#: How many rows show the number of nodes that the others need.
_SAMPLE_ROWS = 1000


class Piece(NamedTuple):
    """A run of rows in one sweep, short enough to stay in cache."""

    span: slice
    rows: Rows
    tilted: Tilted
    decrement: float


class FixedPoint(NamedTuple):
    """Where the sweeps ended."""

    gaussian: Gaussian
    pieces: list[Piece]
    #: The size of the last change of the sites, on the scale of a Newton decrement.
    decrement: float
    is_settled: bool


class Memory(NamedTuple):
    """What a part keeps from its last sweeps."""

    obs: Observations
    #: (2, n): the linear coefficients and the precisions.
    sites: Array
    sample: Rows


_memories: WeakKeyDictionary[Part, Memory] = WeakKeyDictionary()


def memory_of(part: Part) -> Memory | None:
    """None before the first sweep over this response."""
    memory = _memories.get(part)
    return memory if memory is not None and memory.obs is part.obs else None


def settle(part: Part, point: Point, tolerance: float, nodes: int) -> FixedPoint | None:
    """Sweep from the last sites, or from Laplace's; None if the parameters are out of range."""
    memory = memory_of(part)
    found = None if memory is None else _sweep(part, point, memory.sites, tolerance, nodes)
    if found is None and (sites := _laplace_sites(part, point)) is not None:
        found = _sweep(part, point, sites, tolerance, nodes)
    return found


def _laplace_sites(part: Part, point: Point) -> Array | None:
    if (state := find_mode(part, point, 1e-3 * len(part.obs))) is None:
        return None
    plain = part.family.derivatives(part.obs, state.eta, point.auxiliary)
    precision = np.maximum(plain.information, 0.0)
    sites = np.array([plain.score + precision * state.eta, precision])
    return sites if part.obs.weights is None else sites * np.minimum(part.obs.weights, 1.0)


def _sweep(
    part: Part, point: Point, sites: Array, tolerance: float, nodes: int
) -> FixedPoint | None:
    share, before, previous = 1.0, None, math.inf
    for remaining in reversed(range(MAX_SWEEPS)):
        pieces: list[Piece] = []
        moved = np.empty_like(sites)
        if (gaussian := gaussian_of(part, point, sites)) is not None:
            pieces = _match_all(part, gaussian, nodes, moved)
        decrement = sum(piece.decrement for piece in pieces) if pieces else math.nan
        if gaussian is None or not math.isfinite(decrement):
            if before is None or share <= _LEAST_SHARE:
                return None
            # The last step left a cavity improper, or overflowed: take half of it.
            share, sites = share / 2, (sites + before) / 2
            continue
        # Sites that had not answered a step at all would give the search a false curvature.
        allowed = tolerance if before is not None else 1e-3 * tolerance
        is_settled = decrement <= allowed or 0.9 * previous < decrement < _ROUNDING
        # Sweeps that swing are cured by damping, and those that creep are prolonged by it.
        is_slow = before is not None and decrement > 0.4 * previous
        if is_slow and np.vdot(moved - sites, sites - before) < 0:
            share = max(0.7 * share, _LEAST_SHARE)
        if share < 1:
            moved = sites + share * (moved - sites)
        if is_settled or not remaining:
            _remember(part, gaussian, moved)
            return FixedPoint(gaussian, pieces, decrement, is_settled)
        before, sites, previous = sites, moved, decrement
    return None


def _remember(part: Part, gaussian: Gaussian, sites: Array) -> None:
    sample = marginals(part, gaussian, slice(0, len(part.obs), -(-len(part.obs) // _SAMPLE_ROWS)))
    assert sample is not None
    _memories[part], part.mode = Memory(part.obs, sites, sample), gaussian.effects


def _match_all(part: Part, gaussian: Gaussian, nodes: int, moved: Array) -> list[Piece]:
    """Write the sites that match the marginals; no pieces if some cavity is improper."""
    floor = min(0.01, float(np.abs(gaussian.sites[1, :_SAMPLE_ROWS]).mean()) + 1e-12)
    match = partial(_match, part, gaussian, nodes, floor, moved)
    pieces = parallel_map(match, row_chunks(len(part.obs)))
    proper = [piece for piece in pieces if piece is not None]
    return proper if len(proper) == len(pieces) else []


def _match(
    part: Part, gaussian: Gaussian, nodes: int, floor: float, moved: Array, span: slice
) -> Piece | None:
    if (rows := marginals(part, gaussian, span)) is None:
        return None
    tilted = tilt(rows, nodes)
    outputs = moved[0, span], moved[1, span]
    decrement = _move(rows.site, *tilted[:2], copies_of(rows.obs), floor, *outputs)
    return Piece(span, rows, tilted, decrement)


@kernel
def _move(
    site: Array,
    slope_change: Array,
    precision_change: Array,
    copies: Array | None,
    floor: float,
    linear: Array,
    precision: Array,
) -> float:
    """Write the sites after their change, and return its decrement."""
    decrement = 0.0
    for i in range(len(slope_change)):
        precision[i] = site[3, i] + precision_change[i]
        linear[i] = site[2, i] + slope_change[i] + precision[i] * site[0, i]
        size = slope_change[i] ** 2 + (site[1, i] * precision_change[i]) ** 2
        decrement += (size if copies is None else size * copies[i]) / (abs(site[3, i]) + floor)
    return decrement
