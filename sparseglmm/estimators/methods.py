"""The estimation methods by name. Each is imported when it is first used."""

from importlib import import_module
from types import ModuleType

from sparseglmm._checks import check_choice
from sparseglmm.estimators.estimate import Estimate, Settings
from sparseglmm.estimators.model import Model

METHODS = ("laplace", "agq", "ghq", "pql", "mql", "gar", "hglm", "npml", "mcmc")


def method_module(name: str) -> ModuleType:
    """The module of a method, with its `METHOD` and `estimate`."""
    check_choice("method", name, METHODS)
    return import_module(f"sparseglmm.estimators.{name}")


def run(model: Model, settings: Settings) -> Estimate:
    """Fit a model by the method that the settings name."""
    return method_module(settings.method).estimate(model, settings)
