"""The variables and domains of a descriptive estimate, read from each partition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import Factor, code_factor
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import is_text, numbers
from sparseglmm.design.labels import check_not_numbers
from sparseglmm.errors import DataError
from sparseglmm.survey.parts import merged_labels
from sparseglmm.survey.sample import Sample
from sparseglmm.survey.variables import complete_rows, evaluate
from sparseglmm.survey.weighting.margins import Margin


class Question(NamedTuple):
    """What is to be estimated."""

    #: "mean", "proportion", "total", "ratio" or "quantile".
    kind: str
    variables: Sequence[Expression]
    by: Sequence[Expression]
    denominators: Sequence[Expression] = ()
    #: The standard population.
    standard: Margin | None = None

    @property
    def expressions(self) -> list[Expression]:
        """All that is read."""
        standard = () if self.standard is None else self.standard.variables
        return [*self.variables, *self.denominators, *self.by, *standard]


class Rows:
    """The rows of a partition that are in the subpopulation, and have no missing value."""

    def __init__(self, sample: Sample, question: Question) -> None:
        self.sample = sample
        self.table = table = complete_rows(sample.frame, question.expressions, sample.is_wanted)
        self.weights = sample.weights if table.complete else sample.weights[table.rows]
        #: The variables and then the denominators: numbers, or the codes of labels.
        self.columns: list[Array | Factor] = []
        self.domain = Factor("by", np.zeros(len(table), np.int32), pd.RangeIndex(1))
        self.standard: Array | int = 0
        self._types: list[list[Any]] = []
        if not len(table):
            return
        for variable in (*question.variables, *question.denominators):
            column, is_labels = evaluate(variable, table)
            self.columns.append(self._read(variable, column, is_labels, question.kind))
            self._types.append([column.dtype])
        by = [evaluate(variable, table)[0] for variable in question.by]
        self._types.append([column.dtype for column in by])
        if by:
            self.domain = code_factor("by", by)
        if question.standard is not None:
            self.standard = question.standard.read(table)[0]

    def _read(
        self, variable: Expression, column: pd.Series, is_labels: bool, kind: str
    ) -> Array | Factor:
        name = variable.label
        if kind == "proportion" or (is_labels and kind == "total"):
            factor = code_factor(name, [column])
            if kind == "total" and variable.is_column and is_text(column):
                check_not_numbers(name, factor.labels)
            if column.dtype.kind == "f" and len(factor.labels) > 50 and (factor.labels % 1).any():
                raise DataError(f"'{name}' is continuous. Use mean(), or cut it into levels.")
            return factor
        if column.dtype.kind in "biuf":
            return column.to_numpy(float)
        try:
            return numbers(column, f"'{name}'", self.table.index)
        except DataError as error:
            hint = " For the share of each label, use proportion()." * (kind == "mean")
            raise DataError(f"{error}{hint}") from None

    def labels(self) -> list[tuple[pd.Index | None, list[Any]]] | None:
        """The labels of each column and then of the domains, with their types."""
        if not len(self.table):
            return None
        found = (c.labels if isinstance(c, Factor) else None for c in (*self.columns, self.domain))
        return list(zip(found, self._types, strict=True))

    def profile(self) -> tuple[Array, Array, Array] | None:
        """For each column: a value to measure it from, whether it is 0/1, and its least value."""
        if not len(self.table):
            return None
        origins, are_binary = np.zeros(len(self.columns)), np.zeros(len(self.columns), bool)
        least = np.zeros(len(self.columns))
        for j, column in enumerate(self.columns):
            if not isinstance(column, Factor):
                some = column[:: max(len(column) // 1000, 1)]
                # Sums of squares lose digits to a mean that is large beside the spread.
                origins[j] = some[0] if abs(some[0]) > 100 * some.std() else 0.0
                are_binary[j] = all(((v == 0) | (v == 1)).all() for v in (some, column))
                least[j] = column.min()
        return origins, are_binary, least

    def domain_codes(self, domains: pd.Index) -> Array:
        """The position of each row's domain among those of all partitions."""
        return recoded(self.domain, domains)


def recoded(factor: Factor, labels: pd.Index) -> Array:
    """A partition's codes as positions among the labels of all partitions."""
    if factor.labels is labels or not len(factor.codes):
        return factor.codes
    return labels.get_indexer(factor.labels).astype(np.int32)[factor.codes]


def all_labels(pieces: Sequence[list[tuple[pd.Index | None, list[Any]]]]) -> list[Any]:
    """From each partition's `Rows.labels`; None for a numeric column."""
    if not pieces:
        raise DataError(
            "No row is left: every one has a missing value or zero weight, or lies outside the "
            "subpopulation."
        )
    found = []
    for of_column in zip(*pieces):
        labels, types = zip(*of_column)
        found.append(None if labels[0] is None else merged_labels(labels, types[0]))
    return found
