"""Weighted distribution functions, and their inverses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array


class Steps(NamedTuple):
    """The distinct values of a variable in each domain, in order, with their total weights."""

    domains: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, domains: Array, values: Array, weights: Array) -> "Steps":
        """From rows in any order."""
        order = np.argsort(values)
        small = domains.astype(np.min_scalar_type(domains.max()))  # which sorts by radix
        order = order[np.argsort(small[order], kind="stable")]
        domains, values = domains[order], values[order]
        is_new = (domains[1:] != domains[:-1]) | (values[1:] != values[:-1])
        firsts = np.flatnonzero(np.append(True, is_new))
        return cls(domains[firsts], values[firsts], np.add.reduceat(weights[order], firsts))


class Distribution(NamedTuple):
    """Of one variable in one domain."""

    values: Array
    #: The greatest share of the weight up to each value or an earlier one.
    shares: Array

    def quantiles(self, probabilities: Array) -> Array:
        """The least value at which each probability is reached; NaN outside 0 to 1."""
        found = np.searchsorted(self.shares, probabilities - 1e-12)
        is_valid = np.abs(probabilities - 0.5) <= 0.5 + 1e-12
        return np.where(is_valid, self.values[np.minimum(found, len(self.values) - 1)], np.nan)


def distributions(pieces: Sequence[Steps]) -> list[Distribution]:
    """One for each domain, from the steps of all partitions."""
    steps = pieces[0] if len(pieces) == 1 else Steps.of(*map(np.concatenate, zip(*pieces)))
    ends = np.flatnonzero(np.diff(steps.domains)) + 1
    return [
        # Negative weights can make the running total fall.
        Distribution(values, np.maximum.accumulate(np.cumsum(weights) / weights.sum()))
        for values, weights in zip(np.split(steps.values, ends), np.split(steps.weights, ends))
    ]
