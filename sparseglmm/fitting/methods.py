"""The estimation methods by name. Each is imported when it is first used."""

from importlib import import_module

from sparseglmm._checks import check_choice
from sparseglmm.engine.estimate import Method
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family

#: The module that holds each method's record, as `METHOD`.
METHODS = {
    "laplace": "sparseglmm.engine.laplace",
    "auto": "sparseglmm.methods.auto.estimate",
    "ep": "sparseglmm.methods.ep.estimate",
    "agq": "sparseglmm.methods.quadrature.agq",
    "ghq": "sparseglmm.methods.quadrature.ghq",
    "pql": "sparseglmm.methods.linearised.pql",
    "mql": "sparseglmm.methods.linearised.mql",
    "gar": "sparseglmm.methods.linearised.gar",
    "hglm": "sparseglmm.methods.hglm.estimate",
    "npml": "sparseglmm.methods.npml.estimate",
    "mcmc": "sparseglmm.methods.mcmc.estimate",
}
#: The one method of each kind of response that no other can fit.
_SOLE_METHODS = {"survival": "sparseglmm.methods.cox.estimate"}


def named_method(name: str) -> Method:
    """The record of a method in `METHODS`."""
    return import_module(METHODS[check_choice("method", name, METHODS)]).METHOD


def find_method(name: str | None, family: Family) -> Method:
    """The method that fits a family under this name, or by default."""
    if family.response_kind not in _SOLE_METHODS:
        return named_method("laplace" if name is None else name)
    method: Method = import_module(_SOLE_METHODS[family.response_kind]).METHOD
    if name is not None and check_choice("method", name, METHODS) not in (method.name, "auto"):
        raise ModelError(
            f"method={name!r} does not apply to the {family.name} family; use "
            f'method="{method.name}", which without random terms maximises the partial likelihood.'
        )
    return method
