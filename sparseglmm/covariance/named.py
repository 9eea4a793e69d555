"""The structures that `covariance=` takes by name."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sparseglmm.covariance.correlated_levels import Autoregressive, Exchangeable
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.patterned import AutoregressiveEffects, ExchangeableEffects
from sparseglmm.covariance.structures import Structure


class Named(NamedTuple):
    """How a structure is made over the columns of a term, and over the levels of a factor."""

    #: From the number of columns.
    over_columns: Callable[[int], Structure]
    #: From each level's group and, if `is_in_time`, its time. None if there is no such form.
    over_levels: Callable[..., LevelPrecision] | None = None
    #: Whether the order and spacing of the columns or levels matter.
    is_in_time: bool = False


STRUCTURES = {
    "ar1": Named(partial(AutoregressiveEffects, equal_variances=True), Autoregressive, True),
    "cs": Named(partial(ExchangeableEffects, equal_variances=True), Exchangeable),
    "arh1": Named(partial(AutoregressiveEffects, equal_variances=False), None, True),
    "csh": Named(partial(ExchangeableEffects, equal_variances=False)),
}
