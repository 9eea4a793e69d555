"""The estimation methods by name. Each is imported when it is first used."""

from importlib import import_module
from types import ModuleType

from sparseglmm._checks import check_choice
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model

METHODS = {
    "laplace": "sparseglmm.engine.laplace",
    "agq": "sparseglmm.methods.quadrature.agq",
    "ghq": "sparseglmm.methods.quadrature.ghq",
    "pql": "sparseglmm.methods.linearised.pql",
    "mql": "sparseglmm.methods.linearised.mql",
    "gar": "sparseglmm.methods.linearised.gar",
    "hglm": "sparseglmm.methods.hglm.estimate",
    "npml": "sparseglmm.methods.npml.estimate",
    "mcmc": "sparseglmm.methods.mcmc.estimate",
}


def method_module(name: str) -> ModuleType:
    """The module of a method, with its `METHOD` and `estimate`."""
    check_choice("method", name, METHODS)
    return import_module(METHODS[name])


def run(model: Model, settings: Settings) -> Estimate:
    """Fit a model by the method that the settings name."""
    return method_module(settings.method).estimate(model, settings)
