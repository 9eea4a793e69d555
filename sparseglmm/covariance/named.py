"""The structures that `covariance=` takes by name."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sparseglmm._checks import check_choice
from sparseglmm.covariance.correlated_levels import Autoregressive, Exchangeable
from sparseglmm.covariance.exponential import Exponential
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.patterned import AutoregressiveEffects, ExchangeableEffects
from sparseglmm.covariance.reduced_rank import ReducedRank
from sparseglmm.covariance.structures import Structure
from sparseglmm.covariance.toeplitz import ToeplitzEffects


class Named(NamedTuple):
    """How a structure is made over the columns of a term, and over the levels of a factor."""

    #: From the number of columns. None if there is no such form.
    over_columns: Callable[[int], Structure] | None
    #: From each level's group and then its time, or its coordinates and their parts of the label.
    over_levels: Callable[..., LevelPrecision] | None = None
    #: Whether the order and spacing of the columns or levels matter.
    is_in_time: bool = False
    #: Whether the levels are locations.
    is_in_space: bool = False
    #: The fewest columns that a structure with loadings needs; it takes an intercept among them.
    rank: int = 0


def _reduced_rank(rank: int) -> Named:
    return Named(partial(ReducedRank, rank=rank), rank=rank)


STRUCTURES = {
    "ar1": Named(partial(AutoregressiveEffects, equal_variances=True), Autoregressive, True),
    "cs": Named(partial(ExchangeableEffects, equal_variances=True), Exchangeable),
    "arh1": Named(partial(AutoregressiveEffects, equal_variances=False), None, True),
    "csh": Named(partial(ExchangeableEffects, equal_variances=False)),
    "toeplitz": Named(partial(ToeplitzEffects, equal_variances=True), None, True),
    "toeplitzh": Named(partial(ToeplitzEffects, equal_variances=False), None, True),
    "exponential": Named(None, Exponential, is_in_space=True),
    "rr1": _reduced_rank(1),
    "rr2": _reduced_rank(2),
}


def find_named(what: str, name: str) -> Named:
    """A structure of the table, or a reduced rank of any size."""
    if rank := re.fullmatch(r"rr([1-9][0-9]*)", name):
        return _reduced_rank(int(rank[1]))
    return STRUCTURES[check_choice(what, name, STRUCTURES)]
