"""Sums and values by group, from integer codes."""

import numpy as np

from sparseglmm._types import Array


def per_group(codes: Array, n_groups: int, values: Array) -> Array:
    """One of the values of each group's rows; zero for a group with none."""
    group_values = np.zeros(n_groups, values.dtype)
    group_values[codes] = values
    return group_values


def group_totals(codes: Array, n_groups: int, values: Array) -> Array:
    """The (groups, k) sums of (k, n) values."""
    totals = np.empty((len(values), n_groups))
    for total, row_values in zip(totals, values, strict=True):
        total[:] = np.bincount(codes, row_values, n_groups)
    return totals.T
