"""A population frame, coded as a fit's data were."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.design import Factor, as_frame, code_factor
from sparseglmm.design.frames import Table, clean, numbers, row_argument, row_error
from sparseglmm.design.labels import listing
from sparseglmm.design.spec import source_columns
from sparseglmm.engine.model import grouped_design
from sparseglmm.errors import DataError, ModelError
from sparseglmm.results.coefficients import listed
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.rows import Rows, new_rows
from sparseglmm.results.residual import refuse_correlated
from sparseglmm.results.support import require_formula


class Unsampled(NamedTuple):
    """The groups of one term that the frame names and the fit has not seen."""

    term: int
    #: Their design over all cells, with zeros in the cells of the other groups.
    Z: sparse.bsr_array


@dataclass(frozen=True, eq=False)
class Population:
    """The cells of a population, and the areas that they add up to."""

    #: `Z` holds the groups that were fitted.
    rows: Rows
    unsampled: list[Unsampled]
    #: The terms whose groups the frame does not name, so that each cell spans very many.
    unnamed: list[int]
    by: list[str]
    areas: Factor
    #: The size of each area, and each cell's share of its area.
    sizes: Array
    shares: Array

    def weighted(self, factors: Array | float = 1.0) -> sparse.csc_array:
        """The (areas, cells) matrix that averages, with each cell's share times a factor."""
        arrays = self.shares * factors, self.areas.codes, np.arange(len(self.shares) + 1)
        return sparse.csc_array(arrays, shape=(len(self.sizes), len(self.shares)))

    def averaged_over(self, unsampled_share: Array | float) -> Rows:
        """The cells, with the effects to average over: the unnamed, and some of the unsampled."""
        assert self.rows.slopes is not None
        slopes = [z * (term in self.unnamed) for term, z in enumerate(self.rows.slopes)]
        for term, Z in self.unsampled:
            slopes[term] = Z.data[:, 0] * np.sqrt(np.reshape(unsampled_share, (-1, 1)))
        return replace(self.rows, slopes=slopes)


def read_population(fit: Fitted, cells: Any, by: Any, weights: Any, offset: Any) -> Population:
    """Check and code the arguments of `poststratify`."""
    spec, frame = require_formula(fit, "poststratify").spec, as_frame(cells)
    refuse_correlated(fit, "poststratify", "See marginal_means.")
    if not fit.family.support.has_response_scale:
        raise ModelError(
            f"The likelihood of the {fit.family.name} family leaves out the baseline risk, so "
            "there is no mean to poststratify."
        )
    if not len(frame):
        raise DataError("The population frame has no rows.")
    rows = new_rows(fit, frame, offset, groups=False)
    if rows.complete is not None:
        first = frame.index[np.setdiff1d(np.arange(len(frame)), rows.complete)[:3]]
        raise DataError(
            f"{len(frame) - len(rows.complete):,} rows of the population frame have a missing "
            f"predictor, such as {listing(first)}. Leaving them out would change the population, "
            "so fill them in or drop them yourself."
        )
    assert rows.slopes is not None
    table, fitted, unsampled, unnamed = Table.without_missing(frame, []), list(rows.Z), [], []
    for term, (random, z) in enumerate(zip(spec.random, rows.slopes, strict=True)):
        group = random.group
        if not set(source_columns(group.sources)) <= set(frame.columns):
            unnamed.append(term)
            continue
        # Coding the labels afresh also refuses a missing one.
        named = code_factor(group.name, [source.read(table) for source in group.sources])
        codes = group.recode(table).codes
        is_new = codes < 0
        fitted[term] = grouped_design(np.maximum(codes, 0), len(group.labels), z * ~is_new[:, None])
        if is_new.any():
            Z = grouped_design(named.codes, len(named.labels), z * is_new[:, None])
            unsampled.append(Unsampled(term, Z))

    by = [] if by is None else listed(by)
    areas, counts = _areas(frame, by), _counts(frame, weights)
    sizes = np.bincount(areas.codes, counts)
    if not sizes.all():
        raise DataError(f"Every weight is zero in {listing(areas.labels[sizes == 0])}.")
    shares = counts / sizes[areas.codes]
    return Population(replace(rows, Z=fitted), unsampled, unnamed, by, areas, sizes, shares)


def _areas(frame: pd.DataFrame, by: list[Any]) -> Factor:
    if not by:
        return Factor("overall", np.zeros(len(frame), np.int32), pd.Index(["overall"]))
    if not all(isinstance(name, str) for name in by):
        raise ModelError("by= must name one or more columns of the population frame.")
    return code_factor(":".join(by), [row_argument(frame, name, "by") for name in by])


def _counts(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    column = clean(row_argument(frame, weights, "weights"))
    if (is_missing := column.isna().to_numpy()).any():
        raise row_error("weights has a missing value", is_missing, column.array, frame.index)
    counts = numbers(column, "weights", frame.index)
    if counts.min() < 0:
        raise row_error("weights cannot be negative", counts < 0, counts, frame.index)
    return counts
