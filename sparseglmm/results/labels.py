"""The user's names for the parts of a model."""

from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import CodedResponse, Design


class Columns(NamedTuple):
    """The columns of a model matrix, of which the collinear ones were not `kept`."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    kept: Array

    @property
    def kept_names(self) -> list[str]:
        """The names of the columns that have coefficients."""
        return list(compress(self.names, self.kept))

    @property
    def kept_terms(self) -> list[str]:
        """The term that each coefficient belongs to."""
        return list(compress(self.terms, self.kept))

    @property
    def dropped_names(self) -> list[str]:
        """The names of the collinear columns."""
        return list(compress(self.names, ~self.kept))


class TermLabels(NamedTuple):
    """A random term's grouping factor, its levels, and the names of its design columns."""

    group: str
    levels: pd.Index
    names: tuple[str, ...]


class Relations(NamedTuple):
    """What held among the columns of every fitted row, and so must hold in a predicted one."""

    #: Vectors v, as columns, for which x'v was the same in all rows, and those values.
    vectors: Array
    values: Array
    #: Vectors over the columns of nominal= and then of X that gave zero, scaled by their sizes.
    nominal_vectors: Array | None


@dataclass(frozen=True)
class Labels:
    """What a result needs besides the arrays."""

    #: Its name, event and categories; the values are in the model.
    response: CodedResponse
    fixed: Columns
    terms: tuple[TermLabels, ...]
    #: The columns behind each auxiliary predictor.
    auxiliary: tuple[Columns, ...] = ()
    #: The labels of the rows that were fitted.
    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    #: None for a fit from arrays.
    design: Design | None = None
    #: Sentences about the data, for the foot of the summary.
    notes: tuple[str, ...] = ()
    #: None if they are to be found from the rows.
    relations: Relations | None = None
