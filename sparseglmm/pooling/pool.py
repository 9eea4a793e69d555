"""`sg.pool`."""

from collections.abc import Iterable, Mapping
from typing import Any

from sparseglmm._threads import computing
from sparseglmm.errors import ConvergenceWarning, ModelError, warn
from sparseglmm.pooling.result import Pooled, pooled
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fit import FitResult


def pool(results: Iterable[Coefficients] | Mapping[Any, Coefficients]) -> Pooled:
    """Combine one analysis of several plausible values or imputations, by Rubin's rules.

    Parameters
    ----------
    results : list or dict of results
        Two or more fits, survey estimates, margins or other results, with the same estimates.

    Returns
    -------
    Pooled
        With Barnard and Rubin's `df`, and `missing_information`. Pooled fits also have variance
        components, predictions and margins.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> draws = [{"y": [1.0, 2.0, 3.0, last]} for last in (3.0, 4.0, 5.0)]
    >>> pooled = sg.pool([sg.fit("y ~ 1", data) for data in draws])
    >>> pooled.params.round(2).item(), pooled.bse.round(2).item()
    (2.5, 0.74)
    """
    given = results.values() if isinstance(results, Mapping) else results
    found = list(given) if isinstance(given, Iterable) else []
    if len(found) < 2 or not all(isinstance(result, Coefficients) for result in found):
        raise ModelError("pool takes a list of two or more results, one for each data set.")
    for number, result in enumerate(found[1:], start=2):
        if _kind(result) != _kind(found[0]):
            raise ModelError(
                f"Results 1 and {number} are not from the same analysis: one is "
                f"{_kind(found[0])}, and the other {_kind(result)}."
            )
    fits = {k: fit for k, fit in enumerate(found, start=1) if isinstance(fit, FitResult)}
    if failed := [str(number) for number, fit in fits.items() if not fit.converged]:
        warn(
            f"Of the fits that are pooled, these did not converge: {', '.join(failed)}.",
            ConvergenceWarning,
        )
    with computing():
        return pooled(found)


def _kind(result: Coefficients) -> str:
    if not isinstance(result, FitResult):
        return f"a {type(result).__name__} result"
    family, terms = result.family, [term.group for term in result._labels.terms]
    return (
        f"a {family.name} fit with the {family.link.name} link, "
        f"{result._estimate.covariance_kind} standard errors and the groups {terms}"
    )
