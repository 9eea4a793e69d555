"""The Gaussian model that the sites make, and its marginal for each row."""

import math
from typing import NamedTuple

import numpy as np

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm.engine.part import Part, Point
from sparseglmm.families.base import Observations
from sparseglmm.linalg import slots
from sparseglmm.methods.ep.tilted import Rows

#: Nodes are spread at least this far, so that a zero variance is an ordinary point.
_LEAST_DEVIATION = 1e-5


class Gaussian(NamedTuple):
    """The distribution of the effects given the sites. The part's solver holds its H."""

    point: Point
    #: (2, n): the linear coefficients and the precisions.
    sites: Array
    effects: Array
    #: The selected inverse of H.
    inverse: Array


def copies_of(obs: Observations) -> Array | None:
    """How many times each row's site counts."""
    return None if obs.weights is None else np.maximum(obs.weights, 1.0)


def counted(values: Array, obs: Observations) -> Array:
    """Per-row values times their copies."""
    return values if obs.weights is None else values * copies_of(obs)


def gaussian_of(part: Part, point: Point, sites: Array) -> Gaussian | None:
    """None if the sites make no distribution."""
    layout = part.slots
    structure = layout.width, layout.index, layout.positions
    per_row = point.design, point.fixed, counted(sites, part.obs)
    shapes = len(layout.pattern.indices), layout.n_columns
    values, pull = layout.over_rows(_assemble, *structure, *per_row, totals=shapes)
    point.prior.add_to(values)
    part.is_factored = False  # the factor will belong to no mode
    if not part.solver.factor(values):
        return None
    return Gaussian(point, sites, part.solver.solve(pull), part.solver.selected_inverse())


def marginals(part: Part, gaussian: Gaussian, span: slice) -> Rows | None:
    """These rows with their marginals; None if some cavity is not a distribution."""
    point, sites, effects, inverse = gaussian
    obs, layout = part.obs.take(span), part.slots
    first, stride = np.uint64(span.start), np.uint64(span.step or 1)
    structure, site = (layout.width, layout.index, layout.positions), np.empty((4, len(obs)))
    per_row = point.design, point.fixed, sites
    if not _marginals(first, stride, *structure, *per_row, effects, inverse, site):
        return None
    auxiliary = [values if len(values) == 1 else values[span] for values in point.auxiliary]
    return Rows(part.family, obs, auxiliary, site)


def row_variances(layout: slots.Slots, design: Array, inverse: Array) -> Array:
    """The diagonal of Z inv(H) Z', from the selected inverse."""
    out = np.empty(design.shape[1])
    layout.over_rows(_variances, layout.width, layout.positions, design, inverse, out)
    return out


@kernel
def _variances(
    rows: slots.Rows,
    width: slots.Width,
    positions: Array,
    design: Array,
    inverse: Array,
    out: Array,
) -> None:
    for i in range(rows[0], rows[1]):
        out[i] = _variance(i, width, positions, design, inverse)


@inline
def _variance(i: int, width: slots.Width, positions: Array, design: Array, inverse: Array) -> float:
    variance, pair = 0.0, len(width)
    for a in range(len(width)):
        total = design[a, i] * inverse[positions[a, i]]
        for b in range(a + 1, len(width)):
            total += 2.0 * design[b, i] * inverse[positions[pair, i]]
            pair += 1
        variance += design[a, i] * total
    return variance


@kernel
def _assemble(
    rows: slots.Rows,
    width: slots.Width,
    index: Array,
    positions: Array,
    design: Array,
    fixed: Array,
    sites: Array,
    gram: Array,
    pull: Array,
) -> None:
    """Add the sites' share of H, and of H times the mean of the effects."""
    for i in range(rows[0], rows[1]):
        precision, pair = sites[1, i], len(width)
        slope = sites[0, i] - precision * fixed[i]
        for a in range(len(width)):
            left = precision * design[a, i]
            pull[index[a, i]] += slope * design[a, i]
            gram[positions[a, i]] += left * design[a, i]
            for b in range(a + 1, len(width)):
                gram[positions[pair, i]] += left * design[b, i]
                pair += 1


@kernel
def _marginals(
    first: int,
    stride: int,
    width: slots.Width,
    index: Array,
    positions: Array,
    design: Array,
    fixed: Array,
    sites: Array,
    effects: Array,
    inverse: Array,
    site: Array,
) -> bool:
    """Fill `Rows.site`, and return whether every cavity is a distribution."""
    # The scattered reads have a loop to themselves, so that many are under way at once.
    i = first
    for j in range(site.shape[1]):
        mean = fixed[i]
        for a in range(len(width)):
            mean += design[a, i] * effects[index[a, i]]
        site[0, j], site[1, j] = mean, _variance(i, width, positions, design, inverse)
        i += stride
    i, is_proper = first, True
    for j in range(site.shape[1]):
        is_proper &= sites[1, i] * site[1, j] < 1.0
        site[1, j] = math.sqrt(max(site[1, j], _LEAST_DEVIATION**2))
        site[2, j], site[3, j] = sites[0, i] - sites[1, i] * site[0, j], sites[1, i]
        i += stride
    return is_proper
