"""Run an estimator and label what it returns."""

from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import ConvergenceWarning, SeparationWarning, warn
from sparseglmm.fitting.request import Request
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels


def fit_model(model: Model, labels: Labels, request: Request) -> FitResult:
    """Estimate, label, and warn of anything wrong with the estimates."""
    settings = request.settings(has_terms=bool(model.terms))
    resolve = settings.method.resolve_names
    estimate = (settings if resolve is None else resolve(labels, settings)).run(model)
    result = labelled(model, labels, settings, estimate)
    warn_about(result)
    return result


def labelled(model: Model, labels: Labels, settings: Settings, estimate: Estimate) -> FitResult:
    """The result of the kind that the method gives."""
    return (settings.method.result_class or FitResult)(model, labels, settings, estimate)


def warn_about(result: FitResult) -> None:
    """Warn if the fit did not converge or has infinite coefficients."""
    if result._separation_note:
        warn(result._separation_note, SeparationWarning)
    if not result.converged:
        warn(f"The fit did not converge: {result._estimate.failure}.", ConvergenceWarning)
