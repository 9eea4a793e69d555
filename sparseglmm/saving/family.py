"""A family by its name and arguments."""

from collections.abc import Collection, Sequence
from typing import Any

from sparseglmm import families
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family
from sparseglmm.families.links import get_link
from sparseglmm.families.rows import RowFamily
from sparseglmm.fitting.request import given, resolve_family
from sparseglmm.overdispersion.quasi.family import Quasi, VarianceForm
from sparseglmm.overdispersion.quasi.multinomial import QuasiMultinomial
from sparseglmm.results.fitted import Fitted
from sparseglmm.saving.archive import known
from sparseglmm.saving.values import Record

_OPTIONS = ("reference", "thresholds", "ties")
_ARGUMENTS = (*_OPTIONS, "power")


def describe_family(fit: Fitted) -> Record:
    """The record of a fit's family; an error for one of the user's own."""
    family, design = fit.family, fit.labels.design
    plain = family.nominal if isinstance(family, Quasi) else family.without_extra_zeros
    if not type(plain).__module__.startswith("sparseglmm."):
        raise ModelError(
            f"A fit of your own family, {type(plain).__name__}, cannot be saved, because a file "
            "holds no code. Use pickle."
        )
    arguments = given(**{name: getattr(plain, name, None) for name in _OPTIONS})
    record = {
        "name": plain.name,
        "link": family.link.name,
        "arguments": {**arguments, **plain.fixed_shapes},
        "quasi": None,
        "scale_matrix": family.spread if isinstance(family, QuasiMultinomial) else None,
    }
    if isinstance(family, Quasi):
        record["quasi"] = {
            "variance": family.form.name,
            "exponents": list(family.form.exponents),
            "dispersion_link": family.dispersion_link,
            "held": family.held,
        }
    if not isinstance(family, CorrelatedErrors):
        formulas = () if design is None else design.spec.side
        rebuilt = restore_family(record, formulas, fit.labels.response.categories)
        if (rebuilt.name, rebuilt.auxiliary_names) != (family.name, family.auxiliary_names):
            raise ModelError(f"The file format has no place for this {family.name} family.")
    return record


def restore_family(
    record: Record, formulas: Collection[str], categories: Sequence[Any] | None
) -> Family:
    """The family of a model with these side formulas and labels of the response."""
    arguments = {known("argument", name, _ARGUMENTS): v for name, v in record["arguments"].items()}
    if (spread := record["scale_matrix"]) is not None:
        scaled = QuasiMultinomial(reference=arguments.get("reference")).with_spread(spread)
        return scaled.for_categories(categories or ())
    name = known("family", record["name"], families._FAMILIES)
    family = resolve_family(name, record["link"], **arguments)
    if (quasi := record["quasi"]) is None:
        return family.with_formulas(formulas).for_categories(categories or ())
    assert isinstance(family, RowFamily)
    form = VarianceForm(quasi["variance"], tuple(quasi["exponents"]))
    return Quasi(family, form, get_link(quasi["dispersion_link"]).name, quasi["held"])
