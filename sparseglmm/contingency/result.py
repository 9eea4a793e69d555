"""The result of `sg.contingency_test`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm.contingency.statistics import expected_counts
from sparseglmm.results.hypothesis import TestResult

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult


def chi_squared(title: str, statistic: float, df: int) -> TestResult:
    """A statistic referred to the chi-squared distribution."""
    pvalue = special.chdtrc(df, max(statistic, 0.0))
    return TestResult(statistic, df, pvalue, title=title, statistic_name="Chi-squared")


class Findings(NamedTuple):
    """What a method found."""

    chosen: TestResult
    #: Its counterpart that ignores the clusters.
    naive: TestResult
    #: Every test to print, those two among them.
    tests: Sequence[TestResult]
    facts: Sequence[tuple[str, str]]
    notes: Sequence[str] = ()
    test: str | None = None
    design_effect: float | None = None
    correlation: float | None = None
    model: "FitResult | None" = None
    null_model: "FitResult | None" = None


class ContingencyResult(TestResult):
    """A test of association in a two-way table, beside the test that ignores clustering."""

    def __init__(self, method: str, table: pd.DataFrame, findings: Findings) -> None:
        chosen = findings.chosen
        super().__init__(
            chosen.statistic,
            chosen.df,
            chosen.pvalue,
            df_denominator=chosen.df_denominator,
            title=f"Test of association: {table.index.name} by {table.columns.name}",
            statistic_name="F" if chosen.df_denominator else "Chi-squared",
            notes=findings.notes,
        )
        self._method, self._table, self._findings = method, table, findings

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._method

    @property
    def test(self) -> str | None:
        """Whether a model's `statistic` is "lr", "wald" or "robust"; None for the other methods."""
        return self._findings.test

    @property
    def table(self) -> pd.DataFrame:
        """The counts of all clusters together; weighted totals for a survey."""
        return self._table.copy()

    @property
    def expected(self) -> pd.DataFrame:
        """The table that has the same margins and no association."""
        table = self.table
        return pd.DataFrame(expected_counts(table.to_numpy(float)), table.index, table.columns)

    @property
    def naive(self) -> TestResult:
        """The same test for a simple random sample."""
        return self._findings.naive

    @property
    def design_effect(self) -> float | None:
        """What altham, brier and (on average) rao_scott divide X2 by; otherwise None."""
        return self._findings.design_effect

    @property
    def correlation(self) -> float | None:
        """The intra-cluster correlation of altham and brier; otherwise None."""
        return self._findings.correlation

    @property
    def model(self) -> "FitResult | None":
        """The fit with association, if the method fits models."""
        return self._findings.model

    @property
    def null_model(self) -> "FitResult | None":
        """The fit without association, if a likelihood-ratio or robust test was made."""
        return self._findings.null_model

    def tidy(self) -> pd.DataFrame:
        """Every printed test, with ``statistic``, ``df``, ``df_denominator`` and ``p_value``."""
        tests = self._findings.tests
        return pd.DataFrame(
            [(test.statistic, test.df, test.df_denominator, test.pvalue) for test in tests],
            index=pd.Index([test.title for test in tests], name="test"),
            columns=["statistic", "df", "df_denominator", "p_value"],
            dtype=float,
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [*self._findings.facts, ("Test", self._findings.chosen.title), *super()._facts()]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        values, rows, columns = self._table.to_numpy(), self._table.index, self._table.columns
        values = np.column_stack([values, values.sum(axis=1)])
        values = np.vstack([values, values.sum(axis=0)])
        index = pd.Index([*map(str, rows), "Total"], name=f"{rows.name} \\ {columns.name}")
        table = pd.DataFrame(values, index, [*map(str, columns), "Total"])
        tidy = self.tidy().rename_axis(None)
        dfs = tidy[["df", "df_denominator"]].to_numpy()
        shown = [" and ".join(f"{df:.6g}" for df in pair if not np.isnan(df)) for pair in dfs]
        tests = pd.DataFrame({"Statistic": tidy["statistic"], "df": shown, "p": tidy["p_value"]})
        heading = "Counts" if values.dtype.kind == "i" else "Weighted totals"
        if 1e5 <= values.max() < 1e15:  # a population is read in whole people
            table = table.round().astype(np.int64)
        return [(heading, table), ("Tests", tests)]
