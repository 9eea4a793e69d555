"""Run an estimator and label what it returns."""

from importlib import import_module

from sparseglmm.api.request import Request
from sparseglmm.errors import ConvergenceWarning, SeparationWarning, warn
from sparseglmm.estimators.methods import run
from sparseglmm.estimators.model import Model
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels

#: Methods with outputs of their own: name of the method, and of its class in results/<method>.
_RESULT_CLASSES = {"npml": "NpmlResult", "mcmc": "McmcResult"}


def fit_model(model: Model, labels: Labels, request: Request) -> FitResult:
    """Estimate, label, and warn of anything wrong with the estimates."""
    settings = request.settings(has_terms=bool(model.terms))
    kind = FitResult
    if name := _RESULT_CLASSES.get(settings.method):
        kind = getattr(import_module(f"sparseglmm.results.{settings.method}"), name)
    result = kind(model, labels, settings, run(model, settings))
    warn_about(result)
    return result


def warn_about(result: FitResult) -> None:
    """Warn if the fit did not converge or has infinite coefficients."""
    if result._separation_note:
        warn(result._separation_note, SeparationWarning)
    if not result.converged:
        warn(f"The fit did not converge: {result._estimate.failure}.", ConvergenceWarning)
