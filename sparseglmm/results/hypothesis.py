"""The result of a hypothesis test."""

from collections.abc import Sequence

import pandas as pd

from sparseglmm.results.summary import Printed, Summary, format_number, format_pvalue


class TestResult(Printed):
    """A statistic with its degrees of freedom and p-value. It cannot be changed.

    A subclass keeps its own state in private attributes, and extends `_facts` or `_tables`.
    """

    __test__ = False  # keeps pytest from collecting it

    def __init__(
        self,
        statistic: float,
        df: float | None,
        pvalue: float,
        *,
        df_denominator: float | None = None,
        title: str = "Test",
        statistic_name: str = "Statistic",
        notes: Sequence[str] = (),
    ) -> None:
        self._statistic, self._pvalue = float(statistic), float(pvalue)
        self._df, self._df_denominator = _plain_count(df), _plain_count(df_denominator)
        self._title, self._statistic_name, self._notes = title, statistic_name, tuple(notes)

    @property
    def statistic(self) -> float:
        """The test statistic."""
        return self._statistic

    @property
    def df(self) -> float | None:
        """Its degrees of freedom (the numerator's, for F); None if it has none."""
        return self._df

    @property
    def df_denominator(self) -> float | None:
        """The denominator degrees of freedom of an F statistic; otherwise None."""
        return self._df_denominator

    @property
    def pvalue(self) -> float:
        """The p-value."""
        return self._pvalue

    @property
    def title(self) -> str:
        """The name of the test."""
        return self._title

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader should know about this test."""
        return self._notes

    def _facts(self) -> list[tuple[str, str]]:
        facts = [(self._statistic_name, format_number(self._statistic))]
        counts = [f"{df:,.6g}" for df in (self._df, self._df_denominator) if df is not None]
        if counts:
            facts.append(("Degrees of freedom", " and ".join(counts)))
        return [*facts, ("p-value", format_pvalue(self._pvalue))]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        return []

    def summary(self) -> Summary:
        """A report to print."""
        return Summary(self._title, self._facts(), self._tables(), self._notes)


def _plain_count(df: float | None) -> float | None:
    if df is None:
        return None
    return int(df) if float(df).is_integer() else float(df)
