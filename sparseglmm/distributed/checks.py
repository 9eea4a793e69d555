"""`sg.fit` for a Dask DataFrame: what it can and cannot be asked."""

from typing import Any

from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.methods import METHODS, named_method
from sparseglmm.fitting.request import Request
from sparseglmm.results.fit import FitResult
from sparseglmm.survey.design import Survey, needs_whole_sample
from sparseglmm.survey.fit import check_request

_ADVICE = "If the data fit in memory, call .compute() first."


def fit_distributed(formula: str, data: Any, request: Request, survey: Survey | None) -> FitResult:
    """Fit a formula where the partitions of the data are."""
    from sparseglmm.distributed.fit import fit
    from sparseglmm.distributed.reading import Reading

    if survey is not None:
        check_request(request)
    method = request.settings(has_terms=True).method
    for what, is_given in (
        (f"The {request.family.name} family", request.family.support.has_risk_sets),
        ("covariance=", request.covariance is not None),
        ('solver="krylov"', request.solver == "krylov"),
    ):
        if is_given:
            raise ModelError(f"{what} does not apply to a Dask frame. {_ADVICE}")
    if method.estimate_problem is None:
        able = ", ".join(name for name in METHODS if named_method(name).estimate_problem)
        raise ModelError(
            f"method={method.name!r}, unlike {able}, does not apply to a Dask frame. {_ADVICE}"
        )
    reading = Reading(formula, request, survey)
    if survey is not None and reading.groupings:
        require_one_stage(survey, "a model with random terms or matched sets")
    if survey is None:
        request.settings(has_terms=bool(reading.parsed.bars))  # fail before the data are read
    return fit(with_text_names(data), reading)


def with_text_names(data: Any) -> Any:
    """The Dask frame, with strings as the names of its columns."""
    if getattr(data, "ndim", None) != 2 or not hasattr(data, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    others = {name: str(name) for name in data.columns if not isinstance(name, str)}
    return data.rename(columns=others) if others else data


def refuse_threads(threads: int | None) -> None:
    """Raise if threads= was given."""
    if threads is not None:
        raise ModelError("threads= does not apply to a Dask frame, whose workers have their own.")


def require_one_stage(survey: Survey, what: str) -> None:
    """Raise if the survey's weights or variance need more than the totals of its PSUs."""
    if needs_whole_sample(survey) or survey.replicate_weights is not None:
        raise ModelError(
            f"For {what} on a Dask frame, a survey must be given by its weights, strata= and one "
            "psu=. Calibration, trimming, replicate_weights=, later stages and weights that are "
            f"derived from fpc= do not apply. {_ADVICE}"
        )
