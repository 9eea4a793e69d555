"""`sg.compare`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from sparseglmm._checks import check_alpha, check_flag
from sparseglmm._threads import computing
from sparseglmm.publishing.sections import ORDER, comparable, sections_of
from sparseglmm.results.coefficients import Coefficients


def compare(
    results: Sequence[Coefficients] | Mapping[str, Coefficients],
    *,
    exponentiate: bool = False,
    limits: bool = False,
    alpha: float = 0.05,
    icc: bool = False,
    median_odds_ratio: bool = False,
) -> pd.DataFrame:
    """Put several fits side by side.

    Parameters
    ----------
    results : list or dict of results
        The keys of a dict name the fits; those of a list are "(1)", "(2)" and so on. Fits of the
        same data by ``method="auto"`` that chose different methods are refitted by a common one.
    exponentiate : bool
        Give the coefficients as odds, rate or hazard ratios.
    limits : bool
        Add the columns ``conf_low`` and ``conf_high``, with Wald limits.
    alpha : float
        0.05 gives 95% limits.
    icc, median_odds_ratio : bool
        Add these for each fit that has them, in the section "shares".

    Returns
    -------
    pandas.DataFrame
        Rows by section ("coefficients", "submodels", "variances", "shares", "fit") and term.
        Columns by fit, and then ``estimate``, ``std_error`` and ``p_value``. NaN marks what a fit
        does not have.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> plain = sg.fit("cured ~ treated", data, "binomial", trials="patients")
    >>> mixed = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    >>> table = sg.compare({"plain": plain, "mixed": mixed})
    >>> round(float(table.loc[("coefficients", "treated"), ("mixed", "estimate")]), 2)
    0.74
    """
    check_alpha(alpha)
    columns = ["estimate", "std_error", "p_value"]
    columns += ["conf_low", "conf_high"] * check_flag("limits", limits)
    with computing():
        fits, tables = comparable(results), {}
        below = sections_of(
            fits, alpha if limits else None, icc=icc, median_odds_ratio=median_odds_ratio
        )
        for name, fit in fits.items():
            sections = {"coefficients": fit.tidy(alpha, exponentiate=exponentiate), **below[name]}
            filled = {
                key: rows.reindex(columns=columns).astype(float) for key, rows in sections.items()
            }
            tables[name] = pd.concat(filled)
    rows = dict.fromkeys(row for table in tables.values() for row in table.index)
    ordered = sorted(rows, key=lambda row: ORDER.index(row[0]))
    index = pd.MultiIndex.from_tuples(ordered, names=["section", "term"])
    return pd.concat({name: fit_table.reindex(index) for name, fit_table in tables.items()}, axis=1)
