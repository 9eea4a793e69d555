"""`sg.save` and `sg.load`."""

import os
from collections.abc import Mapping
from typing import Any

from sparseglmm._checks import check_flag
from sparseglmm._threads import computing
from sparseglmm.errors import FormulaError, ModelError
from sparseglmm.pooling.result import Pooled, pooled
from sparseglmm.results.fit import FitResult
from sparseglmm.saving import archive
from sparseglmm.saving.describe import describe_estimates, describe_fit
from sparseglmm.saving.groups import ON_REQUEST, left_out, warn_of_single_rows
from sparseglmm.saving.restore import restore_fit
from sparseglmm.saving.result import SavedEstimates, SavedFit
from sparseglmm.saving.values import Record
from sparseglmm.standard_errors.result import AdjustedCoefficients


def save(result: Any, path: str | os.PathLike[str], *, groups: bool | None = None) -> None:
    """Write a fit to a file that holds no row of the data, and that later releases can load.

    Parameters
    ----------
    result : FitResult, or what `pool` or `adjust_se` made of fits
    path : str or path
        The file is a zip of JSON and .npy arrays. An earlier one is replaced only once the new
        one is complete.
    groups : bool, optional
        Whether to save the labels and the random effects of the groups. By default they are
        saved, except for a factor most of whose groups are single rows.
    """
    target = archive.as_path(path)
    groups = None if groups is None else check_flag("groups", groups)
    is_pooled = isinstance(result, Pooled)
    with computing():
        records = [_describe(one, groups) for one in (result._results if is_pooled else [result])]
    archive.write({"pooled": is_pooled, "results": records}, target)
    if groups is None:
        warn_of_single_rows([group for record in records for group in record.get("groups", ())])


def _describe(result: Any, groups: bool | None) -> Record:
    if isinstance(result, SavedFit) and groups is False:
        bare = [left_out(g["name"], g["count"], ON_REQUEST) for g in result._record["groups"]]
        return {**result._record, "groups": bare}
    if isinstance(result, SavedFit | SavedEstimates):
        return result._record
    if isinstance(result, FitResult):
        return {"kind": "fit", **describe_fit(result, groups)}
    if isinstance(result, AdjustedCoefficients):
        return {"kind": "estimates", **describe_estimates(result), "covariance": result._covariance}
    raise ModelError(
        f"Only a fitted model can be saved, not a {type(result).__name__}. For the numbers of "
        "margins, tests or survey estimates, write their tidy() table to a file."
    )


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None, trusted: bool = False
) -> Any:
    """Read a fit that `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        The functions and tables that the formula took from `context` in the fit. The formula may
        call these, so give only what it needs.
    trusted : bool
        Allow any Python code in the file's formula, which then runs with each prediction. By
        default a formula with more than the listed transforms is an error.

    Returns
    -------
    FitResult, or pooled or adjusted estimates
        It summarises, tests and predicts new rows. What needs the fitted rows is an error.

    Examples
    --------
    >>> import tempfile
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> model = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/cures.zip")
    ...     loaded = sg.load(f"{folder}/cures.zip")
    >>> loaded.params.round(2)["treated"].item()
    0.74
    """
    source, trusted = archive.as_path(path), check_flag("trusted", trusted)
    if not isinstance(context, Mapping | None):
        raise FormulaError(f"context must map names to values, not {type(context).__name__}.")
    document = archive.read(source)
    with computing(), archive.reading(source):
        results = [
            restore_fit(record, context, trusted)
            if archive.known("kind of result", record["kind"], ("fit", "estimates")) == "fit"
            else SavedEstimates(record)
            for record in document["results"]
        ]
        result = pooled(results) if document["pooled"] else results[0]
        repr(result)  # a file that lacks a part fails here, and not in the middle of an analysis
        return result
