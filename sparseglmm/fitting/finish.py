"""Run an estimator and label what it returns."""

from importlib import import_module

from sparseglmm.engine.model import Model
from sparseglmm.errors import ConvergenceWarning, SeparationWarning, warn
from sparseglmm.fitting.methods import run
from sparseglmm.fitting.request import Request
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels

#: Methods and families with outputs of their own, and their classes in results/<name>.
_RESULT_CLASSES = {"npml": "NpmlResult", "mcmc": "McmcResult", "cox": "CoxResult"}


def fit_model(model: Model, labels: Labels, request: Request) -> FitResult:
    """Estimate, label, and warn of anything wrong with the estimates."""
    settings = request.settings(has_terms=bool(model.terms))
    kind = FitResult
    for key in (settings.method, model.family.name):
        if name := _RESULT_CLASSES.get(key):
            kind = getattr(import_module(f"sparseglmm.methods.{key}.result"), name)
    # Estimators have no labels, so options that use the user's names get positions in their place.
    resolve = getattr(kind, "_resolve_names", lambda labels, settings: settings)
    result = kind(model, labels, settings, run(model, resolve(labels, settings)))
    warn_about(result)
    return result


def warn_about(result: FitResult) -> None:
    """Warn if the fit did not converge or has infinite coefficients."""
    if result._separation_note:
        warn(result._separation_note, SeparationWarning)
    if not result.converged:
        warn(f"The fit did not converge: {result._estimate.failure}.", ConvergenceWarning)
