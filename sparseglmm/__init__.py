"""Fast generalized linear mixed models for clustered categorical data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

#: Where each public name lives. Imports wait for first use, which keeps start-up short.
_HOMES = {
    "fit": "api",
    "fit_arrays": "fitting.arrays",
    "FitResult": "results.fit",
    "contingency_test": "contingency.association",
    "Survey": "survey.design",
    "adjust_se": "standard_errors.adjust",
    "robust_se": "standard_errors.robust",
    "gee": "population_average.fit",
    "quasi": "overdispersion.quasi.fit",
    "overdispersion_test": "overdispersion.checks",
    "anova": "comparison.anova",
    "stepwise": "comparison.stepwise",
    "pool": "pooling.pool",
    "compare": "publishing.compare",
    "table": "publishing.document",
    "save": "saving.files",
    "load": "saving.files",
    "Relationship": "fitting.related.sources",
    "pedigree": "fitting.related.sources",
    "neighbours": "fitting.related.sources",
}
_MODULES = ("datasets", "errors", "families", "plots")

if TYPE_CHECKING:
    from sparseglmm import datasets as datasets
    from sparseglmm import errors as errors
    from sparseglmm import families as families
    from sparseglmm import plots as plots
    from sparseglmm.api import fit as fit
    from sparseglmm.comparison.anova import anova as anova
    from sparseglmm.comparison.stepwise import stepwise as stepwise
    from sparseglmm.contingency.association import contingency_test as contingency_test
    from sparseglmm.fitting.arrays import fit_arrays as fit_arrays
    from sparseglmm.fitting.related.sources import Relationship as Relationship
    from sparseglmm.fitting.related.sources import neighbours as neighbours
    from sparseglmm.fitting.related.sources import pedigree as pedigree
    from sparseglmm.overdispersion.checks import overdispersion_test as overdispersion_test
    from sparseglmm.overdispersion.quasi.fit import quasi as quasi
    from sparseglmm.pooling.pool import pool as pool
    from sparseglmm.population_average.fit import gee as gee
    from sparseglmm.publishing.compare import compare as compare
    from sparseglmm.publishing.document import table as table
    from sparseglmm.results.fit import FitResult as FitResult
    from sparseglmm.saving.files import load as load
    from sparseglmm.saving.files import save as save
    from sparseglmm.standard_errors.adjust import adjust_se as adjust_se
    from sparseglmm.standard_errors.robust import robust_se as robust_se
    from sparseglmm.survey.design import Survey as Survey

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        from sparseglmm._keywords import public

        return public(f"{__name__}.{_HOMES[name]}", name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
