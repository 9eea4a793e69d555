"""A part's random terms as tiers: nested grouping factors, the innermost first.

Arrays keep their long axis, of rows or levels, last. The effects that reach a row are stacked tier
by tier, and those of a level and all its ancestors are its *path*.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.mode import State, find_mode
from sparseglmm.engine.part import Block, Part, Point
from sparseglmm.engine.prior import Prior
from sparseglmm.errors import ModelError
from sparseglmm.linalg.pattern import sort_by_key
from sparseglmm.methods.quadrature.copies import Copies
from sparseglmm.methods.quadrature.levels import level_codes, spread

#: Stands for a weight of zero, so that H stays positive definite.
_LIGHTEST = 1e-12


class Tier(NamedTuple):
    """All the terms of one grouping factor."""

    blocks: list[Block]
    columns: Array  #: of v, (dim, levels)
    codes: Array  #: the level of each row
    parents: Array  #: the next tier's level that holds each level; zero in the top tier
    weights: Array  #: given the parent
    total_weights: Array  #: times those of all ancestors

    @property
    def dim(self) -> int:
        """The number of effects per level."""
        return len(self.columns)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.weights)


class _WeightedPrior(Prior):
    """Each level's log-density counts as often as its weight says."""

    def __init__(self, weights: Array, part: Part) -> None:
        pattern = part.slots.pattern
        super().__init__([], [], pattern.diagonal, part.slots.extra_positions)
        self._weights, self._places = weights, pattern.diagonal

    def times(self, vector: Array) -> Array:
        return self._weights * vector

    def add_to(self, values: Array) -> None:
        values[self._places] += self._weights


class Hierarchy:
    """What quadrature keeps about a part for as long as its response and weights stay."""

    def __init__(self, part: Part) -> None:
        self.source = _source(part)
        self.tiers = _find_tiers(part)
        self.slots = np.r_[tuple(block.slots for tier in self.tiers for block in tier.blocks)]
        self._is_in_order = bool((np.diff(self.slots) > 0).all())
        self.copies = Copies(part.family, part.obs)
        #: The shifts of the nodes that were found last, and what they were found for.
        self.shifts: tuple[object, list[Array]] | None = None

        #: owners[g][t] is the level of tier t above each row (g = 0) or level of tier g - 1.
        self.owners = [{t: tier.codes for t, tier in enumerate(self.tiers)}]
        for first, tier in enumerate(self.tiers):
            above = {first: np.arange(tier.size, dtype=np.uint32)}
            for t in range(first + 1, len(self.tiers)):
                above[t] = self.tiers[t - 1].parents[above[t - 1]]
            self.owners.append(above)

        self.is_weighted = any(block.level_weights is not None for block in part.blocks)
        if self.is_weighted:
            self._weigh(part)

    def _weigh(self, part: Part) -> None:
        self.row_weights = self.tiers[0].total_weights[self.tiers[0].codes]
        self._twin = part.twin()
        self._twin.obs = replace(part.obs, weights=part.obs.weighted(self.row_weights))
        weights = np.ones(part.slots.n_columns)
        for tier in self.tiers:
            weights[tier.columns] = tier.total_weights
        self._prior = _WeightedPrior(weights, part)

    def counts(self, by_term: Sequence[int]) -> list[int]:
        """The nodes of each tier, from those of each term."""
        return [max(by_term[block.term] for block in tier.blocks) for tier in self.tiers]

    def members(self, t: int) -> tuple[Array, Array]:
        """The rows in the order of tier t's levels, and where each level starts."""
        return sort_by_key(self.tiers[t].codes, self.tiers[t].size)

    def weighted_part(self, part: Part) -> Part:
        """The part with each row's weight multiplied by those of its levels."""
        return self._twin if self.is_weighted else part

    def mode(self, part: Part, parameters: Parameters, tolerance: float) -> State | None:
        """The joint mode under all the weights, with H factored in `weighted_part`."""
        return find_mode(self.weighted_part(part), self.point(part, parameters), tolerance)

    def point(self, part: Part, parameters: Parameters) -> Point:
        """As `Part.at`, with the weights of the levels in the prior."""
        point = part.at(parameters)
        return point._replace(prior=self._prior) if self.is_weighted else point

    def stacked(self, slot_values: Array) -> Array:
        """Values by slot, (slots, N), in the order of the tiers, (path, M, n)."""
        ordered = slot_values if self._is_in_order else slot_values[self.slots]
        return ordered.reshape(len(self.slots), -1, len(self.tiers[0].codes))

    def unstacked(self, stacked: Array) -> Array:
        """The reverse of `stacked`."""
        values = stacked.reshape(len(stacked), -1)
        return values if self._is_in_order else values[np.argsort(self.slots)]

    def paths(self, per_level: Sequence[Array]) -> list[Array]:
        """From (dim, levels) values for each tier, the values along each level's path."""
        paths = [per_level[-1]]
        for tier, values in zip(self.tiers[-2::-1], per_level[-2::-1]):
            paths.insert(0, np.concatenate([values, spread(paths[0], tier.parents)]))
        return paths


_hierarchies: WeakKeyDictionary[Part, Hierarchy] = WeakKeyDictionary()


def hierarchy_of(part: Part) -> Hierarchy:
    """The part's hierarchy; a ModelError if its terms are not nested."""
    known = _hierarchies.get(part)
    if known is None or any(old is not new for old, new in zip(known.source, _source(part))):
        known = _hierarchies[part] = Hierarchy(part)
    return known


def _source(part: Part) -> list[object]:
    return [part.obs, *(block.level_weights for block in part.blocks)]


def _find_tiers(part: Part) -> list[Tier]:
    factors: list[tuple[Array, list[Block]]] = []
    for block in part.blocks:
        codes = level_codes(part, block, "Quadrature")
        for known, blocks in factors:
            if _same_levels(block, blocks[0]) and np.array_equal(codes, known):
                blocks.append(block)
                break
        else:
            factors.append((codes, [block]))
    factors.sort(key=lambda factor: -np.count_nonzero(np.bincount(factor[0])))

    tiers: list[Tier] = []
    every_column = np.arange(part.slots.n_columns)
    for codes, blocks in reversed(factors):
        columns = np.concatenate([block.of_columns(every_column).T for block in blocks])
        parents, weights = np.zeros(columns.shape[1], np.uint32), np.ones(columns.shape[1])
        if (given := blocks[0].level_weights) is not None:
            weights[: len(given)] = np.maximum(given, _LIGHTEST)
        total_weights = weights
        if tiers:
            parents[codes] = tiers[0].codes
            if not np.array_equal(parents[codes], tiers[0].codes):
                raise ModelError(
                    "Quadrature needs nested random terms, and these are crossed. Use "
                    'method="laplace" or "ep"; or, if the inner labels only repeat from one outer '
                    "group to the next, write the terms as (1 | outer/inner)."
                )
            total_weights = weights * tiers[0].total_weights[parents]
        tiers.insert(0, Tier(blocks, columns, codes, parents, weights, total_weights))
    return tiers


def _same_levels(first: Block, second: Block) -> bool:
    same_weights = np.array_equal(first.level_weights, second.level_weights)  # type: ignore[arg-type]
    return same_weights and np.array_equal(first.levels, second.levels)
