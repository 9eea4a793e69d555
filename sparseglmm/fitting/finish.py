"""Run an estimator and label what it returns."""

from typing import Any

from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.identification import with_ridges
from sparseglmm.engine.model import Model
from sparseglmm.errors import ConvergenceWarning, IdentificationWarning, SeparationWarning, warn
from sparseglmm.fitting.build import owned, read_model
from sparseglmm.fitting.request import Request
from sparseglmm.results import cautions
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels


def fit_formula(formula: str, data: Any, request: Request) -> FitResult:
    """As `fit_model`, from a formula and a frame."""
    model, labels = read_model(formula, data, request, lend=True)
    settings, estimate = _estimated(model, labels, request)
    return _reported(*owned(model, labels), settings, estimate)


def fit_model(model: Model, labels: Labels, request: Request) -> FitResult:
    """Estimate, label, and warn of anything wrong with the estimates."""
    return _reported(model, labels, *_estimated(model, labels, request))


def _estimated(model: Model, labels: Labels, request: Request) -> tuple[Settings, Estimate]:
    settings = request.settings(has_terms=bool(model.terms))
    resolve = settings.method.resolve_names
    estimate = (settings if resolve is None else resolve(labels, settings)).run(model)
    return settings, with_ridges(model, settings, estimate)


def _reported(model: Model, labels: Labels, settings: Settings, estimate: Estimate) -> FitResult:
    result = labelled(model, labels, settings, estimate)
    warn_about(result)
    return result


def labelled(model: Model, labels: Labels, settings: Settings, estimate: Estimate) -> FitResult:
    """The result of the kind that the method gives."""
    return (settings.method.result_class or FitResult)(model, labels, settings, estimate)


def warn_about(result: FitResult) -> None:
    """Warn if the fit did not converge, or has infinite coefficients or unidentified variances."""
    if separation := result._separation_note or cautions.near_separation_note(result._fitted):
        warn(separation, SeparationWarning)
    for note in cautions.unidentified_notes(result._fitted):
        warn(note, IdentificationWarning)
    if not result.converged:
        warn(f"The fit did not converge: {result._estimate.failure}.", ConvergenceWarning)
