"""The arguments of a fit, checked against the family and the method."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from sparseglmm import families
from sparseglmm._checks import check_choice, check_count, check_flag
from sparseglmm._keywords import nearest
from sparseglmm.design.columns import decoded
from sparseglmm.design.formula import side_offsets
from sparseglmm.engine.estimate import Settings
from sparseglmm.errors import FormulaError, ModelError
from sparseglmm.families.base import Family
from sparseglmm.fitting.methods import METHODS, find_method, named_method
from sparseglmm.linalg.choice import SOLVERS

_WEIGHTS_ADVICE = (
    "There is no weights= argument, because it means different things in different packages. Use "
    "trials= for binomial totals, freq_weights= for counts of identical rows, survey= for sampling "
    "weights, or precision_weights= for rows of unequal variance."
)
#: Arguments of other packages that have no counterpart here.
_ADVICE = {
    "nagq": 'Did you mean nodes=, with method="agq"?',
    "exposure": "Give its logarithm as offset=.",
    **dict.fromkeys(
        ("groups", "random", "re_formula"), "Random terms go in the formula, as in (1 | group)."
    ),
}


@dataclass(frozen=True)
class Request:
    """What the user asked for, apart from the formula and the data."""

    family: Family
    method: str | None = None
    reml: bool | None = None
    solver: str = "auto"
    max_iterations: int = 200
    #: Column names or arrays, such as trials and offset.
    row_args: Mapping[str, Any] = field(default_factory=dict)
    #: The formulas of auxiliary predictors, such as dispersion.
    side_formulas: Mapping[str, str] = field(default_factory=dict)
    covariance: Mapping[str, Any] | None = None
    fix_variance: Mapping[str, Any] | None = None
    #: Keyword arguments for the method.
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, formula in self.side_formulas.items():
            if name not in self.family.auxiliary_names:
                raise ModelError(f"{name}= does not apply to the {self.family.name} family.")
            if name == "nominal" and side_offsets(name, formula):
                raise FormulaError("nominal= cannot hold offset(). Put it in the main formula.")
        self.settings(has_terms=True)  # fail before the data are read

    def settings(self, *, has_terms: bool) -> Settings:
        """The estimation settings, with defaults filled in."""
        method = find_method(self.method, self.family)
        name = method.name
        for option in self.options:
            if option not in method.options:
                raise ModelError(_unknown_option(option, name))
        if not has_terms:
            for option, given in (
                ("solver", self.solver != "auto"),
                ("nodes", "nodes" in self.options),
            ):
                if given:
                    raise ModelError(f"{option}= applies only to a model with random terms.")
        is_gaussian = self.family.is_quadratic
        has_reml = method.reml == "all" or (method.reml == "gaussian" and is_gaussian)
        reml = has_reml and has_terms if self.reml is None else check_flag("reml", self.reml)
        if reml and not has_reml:
            raise ModelError(
                f"reml=True does not apply to method={name!r} with the {self.family.name} family "
                f'and {self.family.link.name} link. method="pql" has a REML form for every family.'
            )
        if reml and not (has_terms or is_gaussian):
            raise ModelError("reml=True applies only to a model with random terms.")
        return Settings(
            method=method,
            reml=reml,
            solver=check_choice("solver", self.solver, SOLVERS),
            max_iterations=check_count("max_iterations", self.max_iterations),
            options={**method.options, **self.options},
        )


def _unknown_option(option: str, method: str) -> str:
    if option == "weights":
        return _WEIGHTS_ADVICE
    options = {name: named_method(name).options for name in METHODS}
    if owners := [f'"{name}"' for name, known in options.items() if option in known]:
        where = f"method {owners[0]}"
        if owners[1:]:
            where = f"methods {', '.join(owners[:-1])} and {owners[-1]}"
        return f"{option}= does not apply to method={method!r}. It belongs to the {where}."
    arguments = list(inspect.signature(import_module("sparseglmm").fit).parameters)[:-1]
    if option in arguments:
        return f"{option}= does not apply here. It is an argument of sg.fit."
    known = [*arguments, *(name for names in options.values() for name in names)]
    meant = _ADVICE.get(option.lower()) or nearest(option, known)
    return f"{option}= is an unknown argument. {meant or 'See help(sg.fit) for the list.'}"


def resolve_family(family: Any, link: str | None = None, **arguments: Any) -> Family:
    """A family object from its name or itself. `arguments` that are not None go to its class."""
    arguments = given(link=link, **dict(zip(arguments, decoded(arguments.values()))))
    if isinstance(family, Family):
        if arguments:
            name = next(iter(arguments))
            raise ModelError(f"Give {name}= to the family object, or give the family by name.")
        return family
    if isinstance(family, type) and issubclass(family, Family):
        family = family.name
    kind = getattr(
        families, families._FAMILIES[check_choice("family", family, families._FAMILIES)][1]
    )
    for name in arguments:
        if name not in kind.__init__.__code__.co_varnames:
            raise ModelError(f"{name}= does not apply to the {family} family.")
    return kind(**arguments)


def given(**arguments: Any) -> dict[str, Any]:
    """The arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}
