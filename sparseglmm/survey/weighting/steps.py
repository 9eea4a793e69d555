"""What has been done to a survey's weights, as rules that apply to any of its rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.expressions import Expression
from sparseglmm.design.labels import show
from sparseglmm.errors import DataError
from sparseglmm.survey.replicates import describe_replicates
from sparseglmm.survey.variance import Spread

if TYPE_CHECKING:
    from sparseglmm.survey.layout import Layout
    from sparseglmm.survey.sample import Reading

#: The most numbers in the weights of one batch of replicates.
_BATCH = 1 << 23


class WeightSets(NamedTuple):
    """Several sets of weights for the same rows."""

    #: 0 for the full sample, and from 1 on the replicates.
    which: Array
    weights: Array
    #: How many times each set counts each row.
    counts: Array | float


class Step(ABC):
    """An adjustment, with the constants that were found for each set of weights."""

    #: Whether it makes the totals of the columns that `read` gives free of sampling error.
    fixes_totals = False

    @property
    def variables(self) -> list[Expression]:
        """What it reads from the data."""
        return []

    @property
    @abstractmethod
    def description(self) -> str:
        """For summaries."""

    def read(self, frame: pd.DataFrame, is_weighted: Array) -> Any:
        """What `apply` needs of a partition."""
        return None

    @abstractmethod
    def apply(self, read: Any, sets: WeightSets, rows: slice) -> Array:
        """The adjusted weights of some of a partition's rows."""

    @abstractmethod
    def solved(self, reading: "Reading") -> "Step":
        """The step with its constants for every set of a survey's weights."""

    def check_totals(self, totals: Array) -> None:
        """Raise unless the weighted totals of `read` are those that the step was solved for."""
        raise NotImplementedError


def batches(reading: "Reading", size_of_set: int = 0) -> list[Array]:
    """The full sample alone, and then as many replicates at a time as memory allows."""
    largest = max(size_of_set, *reading.samples.map(lambda sample: len(sample.frame)))
    which, size = np.arange(1, reading.n_replicates + 1), max(_BATCH // largest, 1)
    return [np.zeros(1, int), *(which[k : k + size] for k in range(0, len(which), size))]


def in_set(number: int) -> str:
    """For errors: " in replicate 3", or nothing for the full sample."""
    return f" in replicate {number}" if number else ""


@dataclass(frozen=True, eq=False)
class Scheme:
    """Replicates that were made from a design."""

    kind: str
    #: Of the PSUs, with their strata; or else of the rows.
    labels: pd.Index
    #: (1 + replicates, PSUs): what each set multiplies the weights by. The first is all ones.
    factors: Array
    spread: Spread
    #: The most degrees of freedom that they can show.
    df: int

    def positions(self, layout: "Layout") -> Array:
        """Where a partition's PSUs stand among `labels`."""
        own = unit_labels(layout)
        if own.equals(self.labels):
            return np.arange(len(own))
        if not (own.is_unique and self.labels.is_unique) or own.nlevels != self.labels.nlevels:
            raise DataError(
                "The replicates were made for other rows, and the index does not identify them. "
                "Pass the frame that they were made from."
            )
        if ((found := self.labels.get_indexer(own)) < 0).any():
            raise DataError(
                f"The replicates were made from data that lack the sampling unit "
                f"{show(own[found.argmin()])}. Make them again from these data."
            )
        return found


def unit_labels(layout: "Layout") -> pd.Index:
    """The labels of the PSUs, which are those of the rows where no PSUs are named."""
    labels = layout.psu.labels
    return labels if isinstance(labels, pd.MultiIndex) else layout.table.index


class Adjustments(NamedTuple):
    """The steps apply in order, to the full sample and to every replicate."""

    steps: tuple[Step, ...] = ()
    scheme: Scheme | None = None

    @property
    def variables(self) -> list[Expression]:
        """What the steps read from the data."""
        return [variable for step in self.steps for variable in step.variables]

    @property
    def description(self) -> str:
        """For a `Survey`'s repr."""
        found = [step.description for step in self.steps]
        if self.scheme is not None:
            found.append(describe_replicates(len(self.scheme.factors) - 1, self.scheme.kind))
        return "; ".join(found)
