"""The rows of a table of several fits."""

import warnings
from typing import Any

import pandas as pd

from sparseglmm._checks import check_flag
from sparseglmm.comparison.common_method import with_comparable_likelihoods
from sparseglmm.errors import BoundaryWarning, ModelError
from sparseglmm.results.coefficients import Coefficients, named_results
from sparseglmm.results.tabulated import Sections

ORDER = ("coefficients", "submodels", "variances", "shares", "fit")
_SHARES = {"icc": "ICC", "median_odds_ratio": "median odds ratio"}


def comparable(results: Any) -> dict[str, Coefficients]:
    """The results by name, with automatic fits of the same data refitted by a common method."""
    named = named_results(results)
    return dict(zip(named, with_comparable_likelihoods(list(named.values())), strict=True))


def sections_of(
    fits: dict[str, Coefficients], alpha: float | None, **shares: bool
) -> dict[str, Sections]:
    """The rows below the coefficients of each fit, with limits unless `alpha` is None."""
    wanted = [name for name, flag in shares.items() if check_flag(name, flag)]
    with warnings.catch_warnings():
        # A variance on its boundary has no limits, which the table shows by itself.
        warnings.simplefilter("ignore", BoundaryWarning)
        found = {name: fit._sections(alpha) for name, fit in fits.items()}
        for share in wanted:
            for name, rows in _share_rows(fits, share, alpha).items():
                found[name]["shares"] = pd.concat([found[name].get("shares"), rows])
    return {
        name: {key: sections[key] for key in ORDER if len(sections.get(key, ()))}
        for name, sections in found.items()
    }


def _share_rows(fits: dict[str, Any], share: str, alpha: float | None) -> dict[str, pd.DataFrame]:
    """The share for each fit that has one. It is an error if none has."""
    found, refusal = {}, ModelError(f"{share}=True needs a fit with random terms, not pooled.")
    for name, fit in fits.items():
        try:
            table = getattr(fit, share)(alpha or 0.05) if hasattr(fit, share) else None
        except ModelError as error:
            table, refusal = None, error
        if table is not None:
            is_rate = share != "icc" and fit.family.link.name == "log"
            label = "median rate ratio" if is_rate else _SHARES[share]
            table = table.drop(columns=["conf_low", "conf_high"] * (alpha is None))
            found[name] = table.add_suffix(f": {label}", axis=0)
    if not found:
        raise refusal
    return found
