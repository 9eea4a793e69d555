"""The strata and units of every stage in a partition, and the census of all partitions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._types import Array
from sparseglmm.design import Factor, code_factor
from sparseglmm.design.factors import cross
from sparseglmm.design.frames import Table, row_argument
from sparseglmm.design.labels import show
from sparseglmm.design.spec import Source
from sparseglmm.errors import DataError
from sparseglmm.survey import units
from sparseglmm.survey.arguments import stages
from sparseglmm.survey.parts import merged_labels
from sparseglmm.survey.stages import LaterStage

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


class Census(NamedTuple):
    """The first-stage strata of the whole sample."""

    labels: pd.Index
    n_sampled: Array
    fractions: Array


class Layout:
    """The rows of a partition whose stratum and PSU are known."""

    def __init__(self, survey: "Survey", table: Table, strata: Factor, psu: Factor) -> None:
        self.survey, self.table, self.strata, self.psu = survey, table, strata, psu
        #: The position of each PSU's stratum among the partition's own.
        self.of_psu = per_group(psu.codes, len(psu.labels), strata.codes)

    @classmethod
    def read(
        cls, frame: pd.DataFrame, survey: "Survey", default: tuple[Source, ...] = ()
    ) -> "Layout | None":
        """None if there is no such row. `default` gives unnamed PSUs."""
        first = stages(survey)[0]
        given = [(key, getattr(first, key)) for key in ("strata", "psu")]
        columns = [row_argument(frame, value, key) for key, value in given if value is not None]
        if not len(Table.without_missing(frame, columns)):
            return None
        return cls(survey, *units.whole_sample(survey, frame, default))

    def on_all_rows(self, values: Array) -> Array:
        """Values for the known rows, with zeros for the others."""
        if self.table.complete:
            return values
        return per_group(self.table.rows, len(self.table.frame), values)

    def count(self) -> pd.DataFrame:
        """A row for each stratum, labelled as one of its rows, with its PSUs and its fpc."""
        codes, size = self.strata.codes, len(self.strata.labels)
        index = self.table.index.take(per_group(codes, size, np.arange(len(codes))))
        found = {"_stratum": self.strata.labels.array, "_sampled": np.bincount(self.of_psu)}
        if (fpc := stages(self.survey)[0].fpc) is not None:
            found[_fpc_name(self.survey)] = units.stratum_fpc(fpc, self.table, codes, size)[0]
        return pd.DataFrame(found, index=index)

    def later_stages(self, first_fractions: Array) -> list[LaterStage]:
        """The stages below the first, given the sampled share of the partition's own strata."""
        table, above, found = self.table, self.psu, []
        reached = first_fractions[self.strata.codes]
        for number, stage in enumerate(stages(self.survey)[1:], start=2):
            strata = above = Factor("above", above.codes, pd.RangeIndex(len(above.labels)))
            if stage.strata is not None:
                strata = _within(above, table, stage.strata, "strata")
            above = Factor("psu", np.arange(len(table)), pd.RangeIndex(len(table)))
            if stage.psu is not None:
                above = _within(strata, table, stage.psu, "psu")
            of_unit = per_group(above.codes, len(above.labels), strata.codes)
            n_sampled = np.bincount(of_unit)
            fractions = units.stage_fractions(stage.fpc, table, strata.codes, n_sampled)
            chances = per_group(strata.codes, len(n_sampled), reached)
            is_lonely = (n_sampled == 1) & (fractions < 1) & (chances > 0)
            if is_lonely.any() and self.survey.lonely == "error":
                raise _lonely_error(number, table.index[is_lonely[strata.codes].argmax()])
            counts = n_sampled, fractions, chances, self.survey.lonely == "certainty"
            found.append(LaterStage(self.on_all_rows(above.codes), of_unit, *counts))
            reached = reached * fractions[strata.codes]
        return found


def _within(outer: Factor, table: Table, value: object, key: str) -> Factor:
    column = table.take(row_argument(table.frame, value, key))
    inner = code_factor(key, [table.labelled(column, column.name)])
    crossed = cross(key, [outer, inner])
    return Factor(key, crossed.codes, pd.RangeIndex(len(crossed.labels)))


def _lonely_error(stage: int, row: object) -> DataError:
    return DataError(
        f"At stage {stage}, the unit of row {show(row)} is the only one sampled from several, "
        'which gives no estimate of variance. Choose lonely="adjust" (add its square) or '
        '"certainty" (add no variance), or give only the first stage, without fpc=.'
    )


def _fpc_name(survey: "Survey") -> str:
    fpc = stages(survey)[0].fpc
    return fpc if isinstance(fpc, str) else "fpc"


def take_census(survey: "Survey", counts: Sequence[pd.DataFrame]) -> Census:
    """From each partition's `Layout.count`."""
    if not counts:
        raise DataError("The data have no row whose stratum and PSU are known.")
    table = pd.concat(counts)
    labels = merged_labels([pd.Index(piece["_stratum"], name="strata") for piece in counts])
    codes = labels.get_indexer(table["_stratum"])
    n_sampled = np.bincount(codes, table["_sampled"]).astype(int)
    fpc = None if stages(survey)[0].fpc is None else _fpc_name(survey)
    return Census(labels, n_sampled, units.stage_fractions(fpc, Table(table), codes, n_sampled))
