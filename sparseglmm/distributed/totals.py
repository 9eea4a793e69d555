"""The sums over all partitions that define a model, and the model that they give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import CodedResponse
from sparseglmm.distributed import tasks
from sparseglmm.distributed.coding import Blueprint, Coding, Spread
from sparseglmm.distributed.tasks import Delayed
from sparseglmm.errors import DataError
from sparseglmm.families.base import Observations
from sparseglmm.fitting import matched
from sparseglmm.fitting.build import assemble
from sparseglmm.fitting.row_variances import with_row_variances
from sparseglmm.fitting.terms import TermTotals, term_sources
from sparseglmm.results.labels import Labels


class Totals(NamedTuple):
    """Of one partition, or of all."""

    n_rows: int
    total_weight: float
    spread: Spread | None
    #: For each term: its number of levels, the sum of z z', and which effects vary within sets.
    level_counts: Array
    moments: list[Array]
    varying: list[Array]
    #: For each grouping factor, the others that it is nested in.
    nesting: dict[str, list[str]]
    n_sets: int
    n_uninformative_sets: int


def add_up_partitions(partitions: Sequence[Delayed], coding: Coding) -> Totals:
    """The totals of partitions that share no level of any factor."""
    found = [
        partial for partial in tasks.compute(_totals, partitions, coding) if partial is not None
    ]
    spreads = [partial.spread for partial in found if partial.spread is not None]
    return Totals(
        n_rows=sum(partial.n_rows for partial in found),
        total_weight=sum(partial.total_weight for partial in found),
        spread=Spread.merged(spreads) if spreads else None,
        level_counts=np.sum([partial.level_counts for partial in found], axis=0),
        moments=[np.sum(term, axis=0) for term in zip(*(partial.moments for partial in found))],
        varying=[np.any(term, axis=0) for term in zip(*(partial.varying for partial in found))],
        nesting={
            name: [b for b in outer if all(b in partial.nesting[name] for partial in found)]
            for name, outer in found[0].nesting.items()
        },
        n_sets=sum(partial.n_sets for partial in found),
        n_uninformative_sets=sum(partial.n_uninformative_sets for partial in found),
    )


def _totals(frame: pd.DataFrame, coding: Coding) -> Totals | None:
    if (coded := coding.read(frame)) is None:
        return None
    design, obs = coded.design, coded.obs
    informative = np.zeros(0, bool)
    if obs.sets is not None:
        informative = matched.informative_sets(obs.sets, obs.y)
    return Totals(
        n_rows=len(obs),
        total_weight=obs.total_weight,
        spread=Spread.of(coded),
        level_counts=np.array([len(term.factor.labels) for term in design.random], np.int64),
        moments=[np.einsum("na,nb->ab", term.values, term.values) for term in design.random],
        varying=[] if obs.sets is None else matched.varying_effects(design, obs.sets),
        nesting=design.nesting(),
        n_sets=len(informative),
        n_uninformative_sets=int((~informative).sum()),
    )


def make_blueprint(
    coding: Coding, response: CodedResponse, totals: Totals
) -> tuple[Blueprint, Labels]:
    """Put the model together as for data in memory, with the same checks."""
    design, request = coding.witness, coding.reading.request
    if totals.spread is None:
        raise DataError("Every row has zero trials or zero weight, so there is nothing to fit.")
    if design.strata is not None:
        matched.check_random_effects(design, totals.varying)
    sources = [
        source._replace(
            labels=source.labels._replace(levels=pd.RangeIndex(count)),
            totals=TermTotals(
                moments / totals.n_rows, count == totals.n_rows == totals.total_weight
            ),
        )
        for source, count, moments in zip(term_sources(design), totals.level_counts, totals.moments)
    ]
    weights = design.numeric("freq_weights") if "freq_weights" in design.row_args else None
    obs = Observations(response.y, response.trials, weights)
    arrays = design.fixed, design.offset, sources, with_row_variances(design)
    model, labels = assemble(request, response, obs, *arrays, totals.spread.whiten)
    labels = replace(labels, index=pd.RangeIndex(totals.n_rows))
    return Blueprint(coding, model, totals.spread), labels
