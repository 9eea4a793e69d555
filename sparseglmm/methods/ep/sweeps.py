"""The sites of a part, swept to their fixed point.

Row i's likelihood is replaced by its site, exp(linear eta - precision eta^2 / 2). The sites make a
Gaussian model on the pattern of Laplace's H, and a sweep matches them all at once to its marginals.
They are functions of eta, not of the random part alone, so they stay good as coefficients move.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.part import Part, Point
from sparseglmm.families.base import Observations
from sparseglmm.linalg.fused import weighted_gram
from sparseglmm.linalg.slots import Width
from sparseglmm.methods.ep.tilted import Rows, Tilted, tilt

MAX_SWEEPS = 150
#: Nodes are spread at least this far, so that a zero variance is an ordinary point.
_LEAST_DEVIATION = 1e-5
_LEAST_SHARE = 1 / 32
#: A decrement that stops falling below this has reached rounding.
_ROUNDING = 1e-11
#: How many rows show the number of nodes that the others need.
_SAMPLE_ROWS = 1000


class Gaussian(NamedTuple):
    """The distribution of the effects given the sites. The part's solver holds its H."""

    point: Point
    effects: Array
    #: The selected inverse of H.
    inverse: Array
    rows: Rows


class FixedPoint(NamedTuple):
    """Where the sweeps ended."""

    gaussian: Gaussian
    tilted: Tilted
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


def copies_of(obs: Observations) -> Array | None:
    """How many times each row's site counts."""
    return None if obs.weights is None else np.maximum(obs.weights, 1.0)


def counted(values: Array, copies: Array | None) -> Array:
    """Per-row values times their copies."""
    return values if copies is None else values * copies


def settle(part: Part, point: Point, tolerance: float, nodes: int) -> FixedPoint | None:
    """Sweep from the last sites, or from Laplace's; None if the parameters are out of range."""
    memory = memory_of(part)
    found = None if memory is None else _sweep(part, point, memory.sites, tolerance, nodes)
    if found is None and (sites := _laplace_sites(part, point)) is not None:
        found = _sweep(part, point, sites, tolerance, nodes)
    return found


def _laplace_sites(part: Part, point: Point) -> Array | None:
    if (state := find_mode(part, point, 1e-4 * len(part.obs))) is None:
        return None
    plain = part.family.derivatives(part.obs, state.eta, point.auxiliary)
    precision = np.maximum(plain.information, 0.0)
    sites = np.array([plain.score + precision * state.eta, precision])
    return sites if part.obs.weights is None else sites * np.minimum(part.obs.weights, 1.0)


def _sweep(
    part: Part, point: Point, sites: Array, tolerance: float, nodes: int
) -> FixedPoint | None:
    copies, share, last = copies_of(part.obs), 1.0, None
    for _ in range(MAX_SWEEPS):
        gaussian, decrement = gaussian_of(part, point, sites), math.nan
        if gaussian is not None:
            tilted, moved = tilt(gaussian.rows, nodes), np.empty_like(sites)
            floor = min(0.01, float(np.abs(sites[1, :_SAMPLE_ROWS]).mean()) + 1e-12)
            decrement = _move(gaussian.rows.site, *tilted[:2], copies, floor, share, moved)
        if gaussian is None or not math.isfinite(decrement):
            if last is None or share <= _LEAST_SHARE:
                return None
            # The last step left a cavity improper, or overflowed: take half of it.
            share /= 2
            _move(last.gaussian.rows.site, *last.tilted[:2], copies, 1.0, share, sites)
            continue
        before, previous = last, math.inf if last is None else last.decrement
        is_settled = decrement <= tolerance or 0.9 * previous < decrement < _ROUNDING
        last = FixedPoint(gaussian, tilted, decrement, is_settled)
        if is_settled:
            break
        if before and decrement > 0.4 * previous and _has_turned(tilted, before.tilted):
            share = max(0.7 * share, _LEAST_SHARE)
            _move(gaussian.rows.site, *tilted[:2], copies, floor, share, moved)
        sites = moved
    if last is None or last.gaussian is not gaussian:
        return None
    sample = last.gaussian.rows.take(slice(None, None, -(-len(part.obs) // _SAMPLE_ROWS)))
    _memories[part] = Memory(part.obs, moved, sample)
    part.mode = last.gaussian.effects
    return last


def _has_turned(tilted: Tilted, before: Tilted) -> bool:
    """Whether the sweeps swing, which damping cures, rather than creep, which it prolongs."""
    return bool(sum(now @ then for now, then in zip(tilted[:2], before[:2], strict=True)) < 0)


def gaussian_of(part: Part, point: Point, sites: Array) -> Gaussian | None:
    """None if the sites make no distribution."""
    slots, design = part.slots, point.design
    linear, precision = counted(sites, copies_of(part.obs))
    values = weighted_gram(slots, design, precision)
    point.prior.add_to(values)
    part.is_factored = False  # the factor will belong to no mode
    if not part.solver.factor(values):
        return None
    effects = part.solver.solve(slots.transposed_times(design, linear - precision * point.fixed))
    inverse, site = part.solver.selected_inverse(), np.empty((4, len(linear)))
    structure = slots.width, slots.index, slots.positions
    if not _marginals(*structure, design, point.fixed, effects, inverse, sites, site):
        return None
    return Gaussian(point, effects, inverse, Rows(part.family, part.obs, point.auxiliary, site))


@kernel
def _marginals(
    width: Width,
    index: Array,
    positions: Array,
    design: Array,
    fixed: Array,
    effects: Array,
    inverse: Array,
    sites: Array,
    site: Array,
) -> bool:
    """Fill `Rows.site`, and return whether every cavity is a distribution."""
    is_proper = True
    for i in range(len(fixed)):
        mean, variance, pair = fixed[i], 0.0, len(width)
        for a in range(len(width)):
            mean += design[a, i] * effects[index[a, i]]
            total = design[a, i] * inverse[positions[a, i]]
            for b in range(a + 1, len(width)):
                total += 2.0 * design[b, i] * inverse[positions[pair, i]]
                pair += 1
            variance += design[a, i] * total
        is_proper &= sites[1, i] * variance < 1.0
        site[0, i], site[1, i] = mean, math.sqrt(max(variance, _LEAST_DEVIATION**2))
        site[2, i], site[3, i] = sites[0, i] - sites[1, i] * mean, sites[1, i]
    return is_proper


@kernel
def _move(
    site: Array,
    slope_change: Array,
    precision_change: Array,
    copies: Array | None,
    floor: float,
    share: float,
    sites: Array,
) -> float:
    """Write the sites after a share of their change, and return the decrement of the whole."""
    decrement = 0.0
    for i in range(len(slope_change)):
        precision = site[3, i] + share * precision_change[i]
        sites[0, i] = site[2, i] + share * slope_change[i] + precision * site[0, i]
        sites[1, i] = precision
        size = slope_change[i] ** 2 + (site[1, i] * precision_change[i]) ** 2
        decrement += (size if copies is None else size * copies[i]) / (abs(site[3, i]) + floor)
    return decrement
