"""Fast generalized linear mixed models for clustered categorical data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

#: Where each public name lives. Imports wait for first use, which keeps start-up short.
_HOMES = {
    "fit": "api.fit",
    "fit_arrays": "api.arrays",
    "FitResult": "results.fit",
    "contingency_test": "api.contingency",
    "Survey": "api.survey_design",
    "adjust_se": "api.adjust",
    "robust_se": "api.robust",
    "gee": "api.gee",
    "quasi": "api.quasi",
    "overdispersion_test": "api.overdispersion",
    "anova": "api.anova",
    "compare": "api.compare",
    "Relationship": "api.covariance",
    "pedigree": "api.covariance",
}
_MODULES = ("datasets", "errors", "families", "plots")

if TYPE_CHECKING:
    from sparseglmm import datasets as datasets
    from sparseglmm import errors as errors
    from sparseglmm import families as families
    from sparseglmm import plots as plots
    from sparseglmm.api.adjust import adjust_se as adjust_se
    from sparseglmm.api.anova import anova as anova
    from sparseglmm.api.arrays import fit_arrays as fit_arrays
    from sparseglmm.api.compare import compare as compare
    from sparseglmm.api.contingency import contingency_test as contingency_test
    from sparseglmm.api.covariance import Relationship as Relationship
    from sparseglmm.api.covariance import pedigree as pedigree
    from sparseglmm.api.fit import fit as fit
    from sparseglmm.api.gee import gee as gee
    from sparseglmm.api.overdispersion import overdispersion_test as overdispersion_test
    from sparseglmm.api.quasi import quasi as quasi
    from sparseglmm.api.robust import robust_se as robust_se
    from sparseglmm.api.survey_design import Survey as Survey
    from sparseglmm.results.fit import FitResult as FitResult

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
