"""Which columns and rows of a partition a model reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.build import data_columns, variables_of
from sparseglmm.design.expressions import Expression, State
from sparseglmm.design.formula import ParsedFormula, parse_formula, parse_side_formula, side_offsets
from sparseglmm.design.frames import Table, frame_column, row_argument
from sparseglmm.design.spec import mask_arguments, resolve_arguments
from sparseglmm.design.terms import term_label
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.errors import ModelError
from sparseglmm.fitting.request import Request
from sparseglmm.survey.design import Survey, survey_row_args, wanted_rows
from sparseglmm.survey.on_dask import needed_columns


@dataclass(frozen=True)
class Reading:
    """A formula with the other arguments that name columns."""

    formula: str
    request: Request
    survey: Survey | None = None
    #: What transforms have learnt from all the rows.
    states: Mapping[Expression, State] = field(default_factory=dict)

    @property
    def parsed(self) -> ParsedFormula:
        """The parts of the formula."""
        return parse_formula(self.formula)

    @property
    def predictors(self) -> list[Expression]:
        """The variables of fixed terms, random slopes and side formulas."""
        side = [parse_side_formula(*item) for item in self.request.side_formulas.items()]
        return variables_of(self.parsed.fixed, *(bar.terms for bar in self.parsed.bars), *side)

    @property
    def groupings(self) -> list[Grouping]:
        """The grouping factors, and then any matched sets."""
        found: dict[frozenset[Expression], Grouping] = {}
        for group in filter(None, [*(bar.group for bar in self.parsed.bars), self.parsed.strata]):
            found.setdefault(frozenset(group), Grouping(term_label(group), group))
        return list(found.values())

    @property
    def expressions(self) -> list[Expression]:
        """All that is evaluated."""
        grouping = variables_of(group.variables for group in self.groupings)
        known = variables_of(side_offsets(*item) for item in self.request.side_formulas.items())
        return [*self.parsed.response, *self.predictors, *self.parsed.offsets, *known, *grouping]

    def columns(self, meta: pd.DataFrame) -> list[str]:
        """The columns that are read; an error if an argument does not name one."""
        named = [*data_columns(meta, self.expressions), *named_columns(self.request.row_args, meta)]
        if self.survey is not None:
            named += needed_columns(self.survey, meta)
        return list(dict.fromkeys(named))

    def row_args(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The per-row arguments, one of which is missing outside a subpopulation."""
        if self.survey is None:
            return dict(self.request.row_args)
        marks = np.where(wanted_rows(self.survey, frame), 1.0, np.nan)
        return {**self.request.row_args, **survey_row_args(self.survey), "subpopulation": marks}

    def complete_rows(self, frame: pd.DataFrame) -> tuple[Table, dict[str, pd.Series]]:
        """The rows that the model uses, and the per-row arguments on them."""
        arguments = resolve_arguments(frame, self.row_args(frame))
        columns = [frame_column(frame, name) for name in data_columns(frame, self.expressions)]
        table = Table.without_missing(frame, [*columns, *arguments.values()])
        table.states = self.states
        return table, mask_arguments(table, arguments)


def named_columns(arguments: Mapping[str, Any], meta: pd.DataFrame) -> list[str]:
    """The columns that per-row arguments name. An array cannot be matched to partitions."""
    for key, value in arguments.items():
        if not (value is None or isinstance(value, str | Real)):
            raise ModelError(
                f"With a Dask frame, {key} must be the name of a column, not "
                f"{type(value).__name__}. Add it to the frame with .assign()."
            )
        if value is not None:
            row_argument(meta, value, key)
    return [value for value in arguments.values() if isinstance(value, str)]
