"""The design of a model's rows, where stages, calibration or derived weights need all rows."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor
from sparseglmm.errors import DataError
from sparseglmm.survey import units
from sparseglmm.survey.arguments import NOTHING_LEFT
from sparseglmm.survey.sample import Reading, Sample, quotient, read_survey
from sparseglmm.survey.strata import renumber
from sparseglmm.survey.variance import Linearisation, Replication, SampleDesign, WholeSample

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


def read_kept_rows(survey: "Survey", design: Design) -> SampleDesign:
    """See `resolve_survey`."""
    is_made = survey.adjustments is not None and survey.adjustments.scheme is not None
    # The replicates were made with no model in sight, so its groups are not their PSUs.
    default = () if is_made else units.outermost_sources(design)
    reading = read_survey(survey, design.frame, default=default)
    (sample,) = reading.samples.map(lambda sample: sample)
    weights = (sample.weights * sample.is_wanted)[design.rows]
    if not weights.any():
        raise DataError(NOTHING_LEFT)
    is_used = per_group(design.rows, len(sample.frame), weights != 0)
    derived = [(codes[design.rows], level[design.rows]) for codes, level in sample.stage_weights]
    if survey.replicate_weights is not None:
        df, description = reading.describe_given(sample.ratio_sums(is_used, reading.n_replicates))
        return _replication(reading, sample, design, weights, df, description)

    codes, present = renumber(sample.psu[design.rows], len(sample.strata))
    units.check_nesting(design, Factor("psu", codes, pd.RangeIndex(len(present))), survey)
    n_weighted = sample.count_psus(is_used, len(reading.census.labels))
    df, description = reading.describe(n_weighted)
    if is_made:
        made = _replication(reading, sample, design, weights, df, description)
        return replace(made, stage_weights=derived)
    strata, touched = renumber(sample.strata[present], len(n_weighted))
    stages, whole = sample.stages, None
    if stages.later or stages.calibrations:
        whole = WholeSample(stages, reading.strata(n_weighted), design.rows)
    counts = reading.census.n_sampled[touched], reading.census.fractions[touched], survey.lonely
    return Linearisation(
        weights, df, description, codes, strata, *counts, whole=whole, stage_weights=derived
    )


def _replication(
    reading: Reading, sample: Sample, design: Design, weights: Array, df: float, description: str
) -> Replication:
    count, spread = reading.n_replicates, reading.spread
    assert spread is not None
    require_memory(
        8.0 * count * len(weights),
        f"A fit with {count:,} replicates of {len(weights):,} rows",
        "Make fewer replicates, or use linearisation.",
    )
    ratios = np.empty((count, len(weights)))
    for rows, block in sample.replicate_blocks(count):
        kept = slice(*np.searchsorted(design.rows, [rows.start, rows.stop]))
        ratios[:, kept] = quotient(block[:, design.rows[kept] - rows.start], weights[kept])
    if len(empty := np.flatnonzero(~ratios.any(axis=1))):
        raise DataError(f"Replicate {empty[0] + 1} has no row of the fit, so it gives no estimate.")
    return Replication(weights, df, description, ratios, *spread)
