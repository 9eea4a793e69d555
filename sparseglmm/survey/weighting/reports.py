"""`Survey.row_weights` and `Survey.describe`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.arguments import NOTHING_LEFT
from sparseglmm.survey.sample import Reading, Sample, read_survey

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


def row_weights(survey: "Survey", data: Any, wants_replicates: bool) -> Any:
    """See `Survey.row_weights`."""
    reading = read_survey(survey, data)
    if wants_replicates and not reading.n_replicates:
        raise ModelError("This survey has no replicate weights. Make them with replicates().")
    names = [f"replicate_{k + 1}" for k in range(reading.n_replicates * wants_replicates)]
    table = reading.samples.by_row(_weights, names or ["weight"], wants_replicates)
    return table if wants_replicates else table["weight"]


def _weights(sample: Sample, names: list[str], wants_replicates: bool) -> pd.DataFrame:
    weights = sample.weights[None]
    if wants_replicates:
        what = f"A table of {len(names):,} replicate weights"
        require_memory(16.0 * len(names) * len(sample.frame), what, "Make fewer replicates.")
        weights = np.hstack([block for _, block in sample.replicate_blocks(len(names))])
    return pd.DataFrame(weights.T, index=sample.frame.index, columns=names, copy=False)


def describe(reading: Reading) -> pd.Series:
    """See `Survey.describe`."""
    found = reading.samples.map(_weight_sums, len(reading.census.labels))
    if not found:
        raise DataError(NOTHING_LEFT)
    counts, totals, squares, lows, highs, by_stratum = zip(*found)
    n, total, n_weighted = sum(counts), sum(totals), np.sum(by_stratum, axis=0)
    facts: dict[str, Any] = {"rows": n}
    if reading.survey.replicate_weights is None:
        facts.update(strata=int(np.count_nonzero(n_weighted)), psus=int(n_weighted.sum()))
        df = reading.describe(n_weighted)[0]
    else:
        df = reading.describe_given(reading.samples.sum(_ratio_sums, reading.n_replicates))[0]
    effect = n * sum(squares) / total**2
    facts.update(
        replicates=reading.n_replicates,
        df=int(df) if df.is_integer() else df,
        weight_sum=total,
        weight_min=min(lows),
        weight_mean=total / n,
        weight_max=max(highs),
        weight_cv=max(effect - 1, 0.0) ** 0.5,
        weighting_effect=effect,
        effective_size=n / effect,
    )
    if (spread := reading.spread) is not None:
        scales = spread.multipliers
        facts["replicate_scale"] = scales.copy() if np.ptp(scales) else float(scales[0])
    return pd.Series(facts, dtype=object, name="design")


def _weight_sums(sample: Sample, n_strata: int) -> tuple[Any, ...] | None:
    if not len(weights := sample.weights[sample.is_wanted]):
        return None
    moments = weights.sum(), weights @ weights, weights.min(), weights.max()
    return len(weights), *map(float, moments), sample.count_psus(sample.is_wanted, n_strata)


def _ratio_sums(sample: Sample, count: int) -> tuple[Array, ...]:
    return sample.ratio_sums(sample.is_wanted, count)
