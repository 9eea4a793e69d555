"""`sg.fit` with ``survey=``: pseudo-likelihood estimates, and their design-based covariance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sparseglmm._types import Array
from sparseglmm.design import as_frame
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.identification import with_ridges
from sparseglmm.engine.model import Model
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.finish import warn_about
from sparseglmm.fitting.methods import find_method, named_method
from sparseglmm.fitting.request import Request
from sparseglmm.results.corrected import rank_notes, with_covariance
from sparseglmm.results.fit import FitResult
from sparseglmm.survey.design import (
    Survey,
    check_survey,
    require_units,
    resolve_survey,
    survey_row_args,
)
from sparseglmm.survey.fit_variance import fit_variance
from sparseglmm.survey.levels import are_unequal, read_weighting, warn_if_unweighted
from sparseglmm.survey.result import SurveyFit


def default_method(survey: Any, method: str | None, family: Family) -> str | None:
    """The method of a survey fit. Only quadrature can give a group a weight."""
    survey = check_survey(survey)
    if family.support.has_risk_sets:  # it has one method, whatever the weights
        return method
    if method is not None and not named_method(method).takes_survey:
        raise ModelError(f"survey= does not apply to method={method!r}. Use auto, agq or laplace.")
    weights_groups = (
        survey.group_weights
        or survey.replicate_weights is not None
        or survey.adjustments is not None
    )
    return "agq" if method is None and weights_groups else method


def fit_survey(formula: str, data: Any, request: Request, survey: Survey) -> SurveyFit:
    """Fit a formula to a sample that was drawn as `survey` describes."""
    check_request(request)
    frame = as_frame(data)
    model, labels = read_model(formula, frame, request, survey_row_args(survey, frame))
    design = labels.design
    assert design is not None
    settings = survey_settings(request, model, survey)
    sample = resolve_survey(survey, design)
    if model.terms and are_unequal(sample.stage_weights):
        settings = _weighting_groups(replace(request, method=request.method or "agq"))
    weighting = read_weighting(survey, model, design, sample.weights, (), sample.stage_weights)
    warn_if_unweighted(weighting.flat_within, weighting.levels.weights[0], sample.weights)
    unweighted, model = model, weighting.apply()
    estimate = settings.run(model)
    settings = settings.of(estimate)
    estimate = with_ridges(unweighted, settings, estimate, is_weighted=True)
    covariance, sampling, notes = fit_variance(
        model, design, settings, estimate, sample, weighting.apply
    )

    kind = settings.method.result_class or FitResult
    plain, notes = kind(model, labels, settings, estimate), [*weighting.notes, *notes]
    estimate = design_based(plain, survey, covariance, sample.df, notes)
    result = SurveyFit(plain, estimate, sample.description, sampling)
    warn_about(result)
    return result


def design_based(
    plain: FitResult, survey: Survey, covariance: Array, df: float, notes: Sequence[str]
) -> Estimate:
    """The estimate of a weighted fit, with its design-based covariance."""
    estimate, notes = plain._estimate, list(notes)
    if survey.subpopulation is not None:
        notes.append("Rows outside the subpopulation count as dropped, but stay in the design.")
    description = estimate.description.replace("maximum likelihood", "maximum pseudo-likelihood")
    notes += rank_notes(plain, covariance)
    estimate = replace(estimate, description=description)
    return with_covariance(estimate, "survey", covariance, df, notes)


def check_request(request: Request) -> None:
    """Refuse what does not combine with a survey."""
    if request.reml:
        raise ModelError("reml=True does not apply with survey=: the fit is by pseudo-likelihood.")
    if "freq_weights" in request.row_args:
        raise ModelError(
            "freq_weights= does not apply with survey=. Multiply the counts into the sampling "
            "weights, and name the sampling units with psu=."
        )


def survey_settings(request: Request, model: Model, survey: Survey) -> Settings:
    """The estimation settings of a survey fit."""
    if any(term.precision is not None for term in model.terms):
        raise ModelError("survey= needs independent groups, so their levels cannot be related.")
    if not model.terms:
        if not request.family.support.has_matched_sets:
            require_units(survey)
        if survey.scale == "effective":
            raise ModelError('scale="effective" applies only to a model with random terms.')
        replace(request, reml=False).settings(has_terms=False)
        method = find_method(None, request.family)
        return Settings(method, max_iterations=request.max_iterations, options=method.options)
    if request.family.support.has_risk_sets:
        raise ModelError(
            "With survey=, a Cox model cannot have frailties. Leave out the random term; psu= "
            "allows for the clusters."
        )
    if default_method(survey, None, request.family):
        return _weighting_groups(request)
    return replace(request, reml=False).settings(has_terms=True)


def _weighting_groups(request: Request) -> Settings:
    settings = replace(request, reml=False).settings(has_terms=True)
    if not settings.method.weights_groups:
        if settings.method.for_weighted_groups is not None:
            return replace(settings, method=settings.method.for_weighted_groups)
        raise ModelError(
            f"method={settings.method.name!r} cannot weight groups, as group or replicate weights "
            'require. Use method="agq", which with nodes=1 is the Laplace approximation.'
        )
    return settings
