"""`sg.fit` with ``survey=``: pseudo-likelihood estimates, and their design-based covariance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sparseglmm._types import Array
from sparseglmm.design import as_frame
from sparseglmm.design.labels import listing
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ConvergenceWarning, ModelError, warn
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.finish import warn_about
from sparseglmm.fitting.methods import named_method
from sparseglmm.fitting.request import Request
from sparseglmm.inference import sandwich
from sparseglmm.results.corrected import rank_notes, with_covariance
from sparseglmm.results.fit import FitResult
from sparseglmm.survey.design import (
    Survey,
    check_survey,
    require_units,
    resolve_survey,
    survey_row_args,
)
from sparseglmm.survey.levels import Weighting, read_weighting, warn_if_unweighted
from sparseglmm.survey.refits import replicate_estimates
from sparseglmm.survey.result import SurveyFit
from sparseglmm.survey.variance import Linearisation, Replication, SampleDesign


def default_method(survey: Any, method: str | None) -> str | None:
    """The method of a survey fit. Only quadrature can give a group a weight."""
    survey = check_survey(survey)
    if method is not None and not named_method(method).takes_survey:
        raise ModelError(f"survey= does not apply to method={method!r}. Use auto, agq or laplace.")
    weights_groups = survey.group_weights or survey.replicate_weights is not None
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
    weighting = read_weighting(survey, model, design, sample.weights)
    warn_if_unweighted(weighting.flat_within, weighting.levels.weights[0], sample.weights)
    model = weighting.apply()
    estimate = settings.run(model)
    settings = settings.of(estimate)
    covariance, notes = _covariance(model, settings, estimate, sample, weighting)

    plain, notes = FitResult(model, labels, settings, estimate), [*weighting.notes, *notes]
    estimate = design_based(plain, survey, covariance, sample.df, notes)
    result = SurveyFit(plain, estimate, sample.description)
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
    if not request.settings(has_terms=True).method.takes_survey:
        raise ModelError(f"survey= does not apply to the {request.family.name} family.")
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
        if model.observations.sets is None:
            require_units(survey)
        if survey.scale == "effective":
            raise ModelError('scale="effective" applies only to a model with random terms.')
        replace(request, reml=False).settings(has_terms=False)
        return Settings(laplace.METHOD, max_iterations=request.max_iterations)
    settings = replace(request, reml=False).settings(has_terms=True)
    if default_method(survey, None) and not settings.method.weights_groups:
        if settings.method.for_weighted_groups is not None:
            return replace(settings, method=settings.method.for_weighted_groups)
        raise ModelError(
            f"method={settings.method.name!r} cannot weight groups, as group or replicate weights "
            'require. Use method="agq", which with nodes=1 is the Laplace approximation.'
        )
    return settings


def _covariance(
    model: Model, settings: Settings, estimate: Estimate, sample: SampleDesign, how: Weighting
) -> tuple[Array, list[str]]:
    if isinstance(sample, Linearisation):
        problem = Problem(model, settings.solver)
        (totals,) = sandwich.score_totals(problem, settings, estimate, [sample.psu])
        bread = sandwich.bread(problem, settings, estimate)
        return bread @ sample.covariance_of_psu_totals(totals) @ bread, []
    assert isinstance(sample, Replication)
    replicates, unsound = replicate_estimates(model, settings, estimate, sample, how.apply)
    covariance = sample.covariance_of_estimates(estimate.x, replicates)
    if not unsound:
        return covariance, []
    note = (
        f"{len(unsound)} of the {len(sample.ratios)} replicates (counting from 1: "
        f"{listing([position + 1 for position in unsound])}) have no finite estimates, as when a "
        "rare level lies in few PSUs. The standard errors of the terms involved are unreliable."
    )
    warn(note, ConvergenceWarning)
    return covariance, [note]
