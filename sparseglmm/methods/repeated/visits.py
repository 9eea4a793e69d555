"""Responses with their subjects and times, and the order in which a correlation takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Observations


@dataclass(frozen=True, kw_only=True)
class Visits(Observations):
    """`sets` holds the subjects. The rows may be in any order."""

    sets: Array
    #: As the structure counts them: in steps, in the user's unit, or by the number of the visit.
    times: Array

    @cached_property
    def order(self) -> Array | None:
        """The rows by subject and time; None if they are in that order."""
        moves = np.diff(self.sets)
        if ((moves > 0) | ((moves == 0) & (np.diff(self.times) >= 0))).all():
            return None
        return np.lexsort((self.times, self.sets))

    def in_order(self, values: Array) -> Array:
        """Per-row values by subject and time, as everything below is."""
        return values if self.order is None else values[self.order]

    @cached_property
    def starts(self) -> Array:
        """The first row of each subject, then n."""
        changes = np.flatnonzero(np.diff(self.in_order(self.sets))) + 1
        return np.concatenate([[0], changes, [len(self)]])

    @cached_property
    def gaps(self) -> Array:
        """The time since the subject's last visit; infinite at the first."""
        gaps = np.diff(self.in_order(self.times).astype(float), prepend=0.0)
        gaps[self.starts[:-1]] = np.inf
        return gaps

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The sets of numbered visits that occur, padded with -1, and the set of each subject."""
        visits, sizes = self.in_order(self.times), np.diff(self.starts)
        # A sum of random 64-bit keys tells the sets apart.
        keys = np.random.default_rng(0).integers(2**64, size=visits.max() + 1, dtype=np.uint64)
        sums = np.add.reduceat(keys[visits], self.starts[:-1])
        _, first, codes = np.unique(sums, return_index=True, return_inverse=True)
        places = np.arange(sizes.max())
        rows = visits.take(self.starts[first, None] + places, mode="clip")
        return np.where(places < sizes[first, None], rows, -1), codes
