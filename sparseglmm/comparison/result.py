"""The results of `sg.anova`."""

from collections.abc import Sequence

import pandas as pd

from sparseglmm.results.hypothesis import TestResult
from sparseglmm.results.summary import Printed, Summary

_HEADINGS = {
    "n_parameters": "Parameters",
    "llf": "Log-lik.",
    "aic": "AIC",
    "bic": "BIC",
    "df_resid": "Resid. df",
    "df_denominator": "Den. df",
    "design_effect": "Deff",
    "design_aic": "Design AIC",
    "p_value": "p",
}

_KINDS = {
    2: "Each term after all others that do not contain it (type II)",
    3: "Each term after all others, averaged over the factors that it interacts with (type III)",
}


def _printed(table: pd.DataFrame, statistic_name: str) -> pd.DataFrame:
    counts = ["-" if pd.isna(df) else int(df) for df in table["df"]]
    shown = table.assign(df=pd.Series(counts, table.index, dtype=object))
    return shown.rename(columns={**_HEADINGS, "statistic": statistic_name}).rename_axis(None)


class Comparison(TestResult):
    """Fits in order of size, each tested against the one before.

    `statistic`, `df` and `pvalue` are those of the last test.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        described: Sequence[str],
        title: str,
        statistic_name: str,
        notes: Sequence[str],
    ) -> None:
        last = table.iloc[-1]
        super().__init__(
            last["statistic"],
            None if pd.isna(last["df"]) else last["df"],
            last["p_value"],
            df_denominator=last.get("df_denominator"),
            title=title,
            statistic_name=statistic_name,
            notes=notes,
        )
        self._all, self._described = table, described

    def tidy(self) -> pd.DataFrame:
        """The table, with a row for each fit, numbered as it was given."""
        return self._all.copy()

    def _facts(self) -> list[tuple[str, str]]:
        return [(f"Fit {number}", text) for number, text in zip(self._all.index, self._described)]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        return [("Each fit against the one above", _printed(self._all, self._statistic_name))]


class TermTests(Printed):
    """A test of each fixed term. `statistic`, `df` and `pvalue` are Series by term."""

    def __init__(
        self,
        table: pd.DataFrame,
        title: str,
        statistic_name: str,
        notes: Sequence[str],
        kind: int = 2,
    ) -> None:
        self._all, self._title, self._kind = table, title, kind
        self._statistic_name, self._notes = statistic_name, tuple(notes)

    @property
    def statistic(self) -> pd.Series:
        """Chi-squared, or F where the table has denominator degrees of freedom."""
        return self._all["statistic"].copy()

    @property
    def df(self) -> pd.Series:
        """The number of coefficients of each term."""
        return self._all["df"].copy()

    @property
    def pvalue(self) -> pd.Series:
        """The p-values."""
        return self._all["p_value"].copy()

    def tidy(self) -> pd.DataFrame:
        """The table, with a row for each term."""
        return self._all.copy()

    def summary(self) -> Summary:
        """A report to print."""
        tables = [(_KINDS[self._kind], _printed(self._all, self._statistic_name))]
        return Summary(self._title, tables=tables, notes=self._notes)
