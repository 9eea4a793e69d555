"""The data of a fit, shuffled again by the groups that its standard errors should allow for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design import Design, Factor, code_factor
from sparseglmm.distributed import clusters
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.placement import Placement, Refusal, place, select
from sparseglmm.distributed.reading import named_columns
from sparseglmm.distributed.remote import Remote
from sparseglmm.distributed.witness import take_census
from sparseglmm.standard_errors.groups import expand_group, named_groups


def read_groupings(groups: Any, remote: Remote) -> list[Grouping]:
    """As `adjust_groups.read_groups`, for names of columns."""
    meta, found = remote.data._meta, []
    for name, value in named_groups(groups):
        is_text = isinstance(value, str) and value not in meta.columns
        for title, columns in expand_group(name, value) if is_text else [(name, [value])]:
            for column in columns:
                named_columns({"groups": column if isinstance(column, str) else [column]}, meta)
            found.append(Grouping.of_columns(title, columns))
    return found


def regroup(
    remote: Remote, groupings: Sequence[Grouping], refusal: Refusal, extra: Sequence[str] = ()
) -> Placement:
    """Shuffle by the outermost of the groupings, in which the others and the model's must nest."""
    coding, meta = remote.blueprint.coding, remote.data._meta
    named = [name for grouping in groupings for name in grouping.columns(meta)]
    data = select(remote.data, [*coding.reading.columns(meta), *named, *extra])
    census = take_census(data.to_delayed(), coding.reading, groupings)
    candidates = clusters.outermost_candidates(census.sketches)
    inner = [*groupings, *coding.reading.groupings]
    return place(data, coding, census, candidates, inner, refusal)


def factor_of(design: Design, grouping: Grouping) -> Factor:
    """The groups of a partition's complete rows."""
    columns = [design.column(variable.label, "groups") for variable in grouping.variables]
    return code_factor(grouping.name, columns)


def counted_factor(name: str, n_levels: int) -> Factor:
    """A factor of which only the name and the size are known here."""
    return Factor(name, np.zeros(0, np.int32), pd.RangeIndex(n_levels))
