"""`sg.compare`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sparseglmm._threads import computing
from sparseglmm.comparison.common_method import with_comparable_likelihoods
from sparseglmm.results.coefficients import Coefficients, named_results
from sparseglmm.results.fit import FitResult
from sparseglmm.results.outputs import intervals
from sparseglmm.results.support import is_survey

_SECTIONS = ("coefficients", "submodels", "variances", "fit")
_COLUMNS = ["estimate", "std_error", "p_value"]


def compare(
    results: Sequence[Coefficients] | Mapping[str, Coefficients], *, exponentiate: bool = False
) -> pd.DataFrame:
    """Put several fits side by side.

    Parameters
    ----------
    results : list or dict of results
        The keys of a dict name the fits; those of a list are "(1)", "(2)" and so on. Fits of the
        same data by ``method="auto"`` that chose different methods are refitted by a common one.
    exponentiate : bool
        Give the coefficients as odds, rate or hazard ratios.

    Returns
    -------
    pandas.DataFrame
        Rows by section ("coefficients", "submodels", "variances", "fit") and term. Columns by fit,
        and then ``estimate``, ``std_error`` and ``p_value``. NaN marks what a fit does not have.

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
    with computing():
        named = named_results(results)
        fits = with_comparable_likelihoods(list(named.values()))
        tables = {name: _table(fit, exponentiate) for name, fit in zip(named, fits, strict=True)}
    rows = dict.fromkeys(row for table in tables.values() for row in table.index)
    ordered = sorted(rows, key=lambda row: _SECTIONS.index(row[0]))
    index = pd.MultiIndex.from_tuples(ordered, names=["section", "term"])
    return pd.concat({name: fit_table.reindex(index) for name, fit_table in tables.items()}, axis=1)


def _table(fit: Coefficients, exponentiate: bool) -> pd.DataFrame:
    sections = {"coefficients": fit.tidy(exponentiate=exponentiate)[_COLUMNS]}
    if isinstance(fit, FitResult):
        variances = intervals.estimates(fit._fitted, intervals.variance_quantities(fit._fitted))
        if fit._estimate.dispersion is not None and "dispersion" not in variances.index:
            variances.loc["dispersion"] = fit._estimate.dispersion, np.nan
        others = [
            submodel.tidy()[_COLUMNS].add_prefix(f"{name}: ", axis=0)
            for name, submodel in fit.submodels.items()
            if name not in variances.index
        ]
        if others:
            sections["submodels"] = pd.concat(others)
        sections["variances"] = variances
        sections["fit"] = pd.Series(_facts(fit), dtype=float).to_frame("estimate")
    filled = {
        name: section.reindex(columns=_COLUMNS)
        for name, section in sections.items()
        if len(section)
    }
    return pd.concat(filled).astype(float)


def _facts(fit: FitResult) -> dict[str, float]:
    facts: dict[str, float] = {"nobs": fit.nobs}
    facts.update({f"groups: {term.group}": len(term.levels) for term in fit._labels.terms})
    if fit._estimate.loglik is not None and not is_survey(fit._fitted):
        # Restricted likelihoods get rows of their own, so that no one compares them with full ones.
        suffix = " (REML)" * fit.reml
        facts.update({name + suffix: getattr(fit, name) for name in ("llf", "aic", "bic")})
    return facts
