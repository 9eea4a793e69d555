"""Replicates from strata and PSUs: the jackknife, balanced halves and Rao and Wu's bootstrap."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_count
from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.errors import DataWarning, ModelError, warn
from sparseglmm.survey.parts import merged_labels
from sparseglmm.survey.variance import Spread
from sparseglmm.survey.weighting.hadamard import hadamard, has_hadamard, next_order
from sparseglmm.survey.weighting.steps import Scheme, unit_labels

if TYPE_CHECKING:
    from sparseglmm.survey.sample import Reading, Sample

_BOOTSTRAPS = 500


class Options(NamedTuple):
    """The arguments of `Survey.replicates`, once checked."""

    kind: str
    size: int | None
    seed: Any
    fay: float
    about_mean: bool


def read_options(kind: Any, count: Any, seed: Any, fay: Any, center: Any) -> Options:
    """Refuse arguments that do not apply to the kind."""
    check_choice("kind", kind, ("jackknife", "brr", "fay", "bootstrap"))
    check_choice("center", center, ("estimate", "mean"))
    if count is not None and kind == "jackknife":
        raise ModelError("count= does not apply to the jackknife, which has one for each PSU.")
    for name, value, owner in (("seed", seed, "bootstrap"), ("fay", fay, "fay")):
        if value is not None and kind != owner:
            raise ModelError(f'{name}= applies only to kind="{owner}".')
    if not (fay is None or (isinstance(fay, Real) and 0 <= float(fay) < 1)):
        raise ModelError(f"fay must be Fay's coefficient, in [0, 1), not {fay!r}.")
    if not (seed is None or isinstance(seed, np.random.Generator)):
        check_count("seed", seed, 0)
    count = None if count is None else check_count("count", count, 2)
    rho = (0.5 if kind == "fay" else 0.0) if fay is None else float(fay)
    return Options(kind, count, seed, rho, center == "mean")


class _Units(NamedTuple):
    """The stratum of each PSU; and for each stratum its PSUs and the share not sampled."""

    strata: Array
    counts: Array
    unsampled: Array

    @property
    def is_varied(self) -> Array:
        return (self.counts > 1) & (self.unsampled > 0)


def make_scheme(reading: "Reading", options: Options) -> Scheme:
    """Replicates whose variance of a total is that of the first stage, exactly or on average."""
    labels, strata = _all_units(reading)
    counts, unsampled = reading.census.n_sampled, 1 - reading.census.fractions
    reading.describe(counts)  # for its errors, as is the next line
    design = reading.strata(counts)
    units = _Units(strata, counts, unsampled)
    if not units.is_varied.any():
        raise ModelError("Every PSU of the population was sampled, so no replicate would differ.")
    make = {"jackknife": _jackknife, "bootstrap": _bootstrap}.get(options.kind, _halves)
    factors, multipliers = make(units, options)
    df = len(factors) - 1
    if make is _halves:  # they show one contrast in each stratum
        df = min(df, int(units.is_varied.sum()))
    is_lonely = (counts == 1) & (unsampled > 0)
    if design.lonely == "average":
        multipliers *= len(counts) / (len(counts) - is_lonely.sum())
    if design.lonely == "adjust" and len(lonely := np.flatnonzero(is_lonely[strata])):
        # Each replaces one lonely PSU by the mean of all PSUs.
        extra = 1 + 1 / len(strata) - (lonely[:, None] == np.arange(len(strata)))
        factors = np.vstack([factors, extra])
        multipliers = np.append(multipliers, unsampled[strata[lonely]])
    factors = np.vstack([np.ones(len(strata)), factors])
    spread = Spread(multipliers, options.about_mean)
    return Scheme(options.kind, labels, factors, spread, df)


def _all_units(reading: "Reading") -> tuple[pd.Index, Array]:
    if not reading.samples.is_in_memory and reading.survey.psu is None:
        raise ModelError(
            "Replicates of a Dask frame need psu=. Where the rows were sampled singly, name a "
            "column that identifies them."
        )
    pieces, strata, has_later = zip(*reading.samples.map(_own_units))
    if any(has_later):
        warn(
            "Replicates vary the first stage alone, so with its fpc= they miss the variance of "
            "the later stages. Leave out fpc= to be conservative, or use linearisation.",
            DataWarning,
        )
    if len(pieces) == 1:
        return pieces[0], strata[0]
    labels = merged_labels(pieces)
    return labels, reading.census.labels.get_indexer(labels.get_level_values(0))


def _own_units(sample: "Sample") -> tuple[pd.Index, Array, bool]:
    has_later = any((stage.reached * (1 - stage.fractions)).any() for stage in sample.later)
    return unit_labels(sample.layout), sample.strata, has_later


def _require_memory(count: int, units: _Units) -> None:
    what = f"A table of {count:,} replicates of {len(units.strata):,} PSUs"
    advice = 'Use "fay" or "bootstrap" with a smaller count=, or linearisation.'
    require_memory(32.0 * count * len(units.strata), what, advice)


def _jackknife(units: _Units, options: Options) -> tuple[Array, Array]:
    deleted = np.flatnonzero(units.is_varied[units.strata])
    _require_memory(len(deleted), units)
    own = units.strata[deleted]
    counts = units.counts[own]
    factors = np.where(own[:, None] == units.strata, (counts / (counts - 1))[:, None], 1.0)
    factors[np.arange(len(deleted)), deleted] = 0.0
    return factors, units.unsampled[own] * (counts - 1) / counts


def _halves(units: _Units, options: Options) -> tuple[Array, Array]:
    n_varied = int(units.is_varied.sum())
    count = options.size or next_order(max(n_varied + 1, 4))
    if count < 4 or not has_hadamard(count):
        raise ModelError(
            f"count must be the order of a Hadamard matrix that can be built, such as "
            f"{next_order(max(count, 4))}, not {count}."
        )
    _require_memory(count, units)
    # With too few replicates, strata share columns: the balance is partial, and still unbiased.
    columns = 1 + (np.cumsum(units.is_varied) - 1) % (count - 1)
    order = np.argsort(units.strata, kind="stable")
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - (np.cumsum(units.counts) - units.counts).repeat(
        units.counts
    )
    is_second, counts = ranks % 2 == 1, units.counts[units.strata]
    own = np.where(is_second, counts // 2, counts - counts // 2)
    odds = np.maximum(counts - own, 1) / own
    # Unequal halves would overstate the variance by the mean of their odds and its inverse.
    shrink = np.sqrt((units.unsampled * units.is_varied)[units.strata] * 2 / (odds + 1 / odds))
    is_kept = (hadamard(count)[:, columns[units.strata]] < 0) == is_second
    factors = 1 + (1 - options.fay) * shrink * np.where(is_kept, odds, -1.0)
    return factors, np.full(count, 1 / (count * (1 - options.fay) ** 2))


def _bootstrap(units: _Units, options: Options) -> tuple[Array, Array]:
    count, rng = options.size or _BOOTSTRAPS, np.random.default_rng(options.seed)
    _require_memory(count, units)
    counts, order = units.counts, np.argsort(units.strata, kind="stable")
    starts, sizes = (np.repeat(v, counts - 1) for v in (np.cumsum(counts) - counts, counts))
    shrink = np.sqrt(units.unsampled * units.is_varied)[units.strata]
    inflation = (counts / np.maximum(counts - 1, 1))[units.strata]
    factors = np.empty((count, len(order)))
    for row in factors:
        draws = np.bincount(order[starts + rng.integers(sizes)], minlength=len(order))
        row[:] = 1 + shrink * (inflation * draws - 1)
    return factors, np.full(count, 1 / (count - options.about_mean))
