"""The strata and primary sampling units (PSUs) of a survey, counted in the whole sample."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor, code_factor, is_nested
from sparseglmm.design.factors import cross
from sparseglmm.design.frames import Table, frame_column, numbers, row_argument, row_error
from sparseglmm.design.labels import listing, show
from sparseglmm.design.spec import Source, describe_argument, source_columns
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.arguments import stages
from sparseglmm.survey.strata import renumber
from sparseglmm.survey.variance import Linearisation

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


def model_factors(design: Design) -> list[Factor]:
    """The factors that tie rows together in the likelihood, from the fewest levels to the most."""
    factors = list({term.factor.name: term.factor for term in design.random}.values())
    # The strata of a survival model share a baseline, but each row has a score of its own.
    if design.strata is not None and design.response.form != "Surv":
        factors.append(design.strata)
    return sorted(factors, key=lambda factor: len(factor.labels))


def read_units(survey: "Survey", design: Design, weights: Array) -> Linearisation:
    """The design of the kept rows, in which PSUs that have none of them still count."""
    table, strata, psu = whole_sample(survey, design.frame, outermost_sources(design))
    of_psu = per_group(psu.codes, len(psu.labels), strata.codes)
    n_sampled = np.bincount(of_psu)
    fractions = sampled_fractions(survey, table, strata, n_sampled)

    kept = design.rows if table.complete else np.searchsorted(table.rows, design.rows)
    codes, present = renumber(psu.codes[kept], len(of_psu))
    check_nesting(design, Factor("psu", codes, pd.RangeIndex(len(present))), survey)
    stratum_codes, touched = renumber(of_psu[present], len(n_sampled))
    n_sampled, fractions = n_sampled[touched], fractions[touched]

    n_weighted = np.bincount(stratum_codes, np.bincount(codes, weights) > 0)
    df, description = describe_strata(
        survey, strata.labels[touched], n_sampled, fractions, n_weighted, len(present)
    )
    return Linearisation(
        weights=weights,
        df=df,
        description=description,
        psu=codes,
        strata=stratum_codes,
        n_sampled=n_sampled,
        fractions=fractions,
        lonely=survey.lonely,
    )


def describe_strata(
    survey: "Survey",
    labels: pd.Index,
    n_sampled: Array,
    fractions: Array,
    n_weighted: Array,
    n_present: int,
) -> tuple[float, str]:
    """The degrees of freedom and the description of the strata that have rows.

    Each has `n_weighted` PSUs with some weight, and `n_present` PSUs in all have rows.
    """
    is_used = n_weighted > 0
    lonely = (n_sampled == 1) & (fractions < 1) & is_used
    df = int(n_weighted.sum() - is_used.sum())
    if n_weighted.sum() < 2:
        raise DataError("The rows used lie in one PSU, which gives no estimate of variance.")
    if lonely.any() and (survey.lonely == "error" or lonely.all()):
        raise lonely_error(labels[lonely], every=bool(lonely.all()))
    if df < 1 and survey.df is None:
        raise DataError(
            "The rows used lie in one PSU of each stratum, which leaves no degrees of freedom. "
            "Merge strata, or give df=."
        )
    description = f"{n_sampled.sum():,} PSUs"
    if n_empty := int(n_sampled.sum()) - n_present:
        description += f" ({n_empty:,} with no rows used)"
    first, *later = stages(survey)
    if first.strata is not None:
        description += f" in {len(labels):,} strat{'a' if len(labels) > 1 else 'um'}"
    description += f", {len(later) + 1} stages" * bool(later) + "; linearisation"
    if first.fpc is not None:
        description += " with finite-population correction"
    return float(survey.df or df), description


def whole_sample(
    survey: "Survey", frame: pd.DataFrame, default: tuple[Source, ...]
) -> tuple[Table, Factor, Factor]:
    """The rows whose stratum and PSU are known, with those. `default` gives unnamed PSUs."""
    first = stages(survey)[0]
    given = {
        key: row_argument(frame, value, key)
        for key, value in (("strata", first.strata), ("psu", first.psu))
        if value is not None
    }
    sources = () if "psu" in given else default
    needed = [frame_column(frame, name) for name in source_columns(sources)]
    table = Table.without_missing(frame, [*given.values(), *needed])
    strata = Factor("strata", np.zeros(len(table), np.int32), pd.RangeIndex(1))
    if "strata" in given:
        strata = code_factor("strata", [table.take(given["strata"])])
    columns = [table.take(given["psu"])] if "psu" in given else [s.read(table) for s in sources]
    if not columns:
        return table, strata, Factor("psu", np.arange(len(table)), pd.RangeIndex(len(table)))
    return table, strata, cross("psu", [strata, *(code_factor("psu", [c]) for c in columns)])


def outermost_sources(design: Design) -> tuple[Source, ...]:
    for factor in model_factors(design)[:1]:
        if factor is design.strata:
            return design.spec.strata
        return next(t.group.sources for t in design.spec.random if t.group.name == factor.name)
    return ()


def check_nesting(design: Design, psu: Factor, survey: "Survey") -> None:
    """Raise unless every group and matched set lies within one PSU."""
    for factor in model_factors(design):
        if not is_nested(factor, psu):
            spanning = per_group(factor.codes, len(factor.labels), psu.codes)[factor.codes]
            label = factor.labels[factor.codes[np.argmax(spanning != psu.codes)]]
            raise spanning_error(survey, factor.name, label, is_above=is_nested(psu, factor))


def spanning_error(
    survey: "Survey", name: str, label: object, *, is_above: bool | None = None
) -> ModelError:
    """Says that a group of the factor `name` has rows in several PSUs.

    `is_above` says whether its groups are made of whole PSUs, if that is known.
    """
    first = stages(survey)[0]
    outer = [column for column in (first.strata, first.psu) if isinstance(column, str)]
    combined = ":".join(dict.fromkeys([*outer, *name.split(":")]))
    hint = ""
    if is_above and (first.psu is None or (isinstance(first.psu, str) and first.psu == name)):
        # The factor gives the PSUs itself, so it is the strata that its groups span.
        is_above = None if combined != name else is_above
    if is_above is not False:
        fixed = ":".join(f"C({part})" for part in name.split(":"))
        hint = " Its groups are" if is_above else " It may be that its groups are"
        hint += (
            f" made of whole PSUs. If the survey covers all of them, as it does regions or strata, "
            f"make it a fixed effect: {fixed}. If they were sampled, or stand for a wider "
            f"population, they are the PSUs: give psu={name!r}, with only strata that lie above it."
        )
    if not is_above and combined != name:
        hint += f" If its labels are reused, write it as {combined}."
    if is_above is False:
        hint += " If it cuts across the PSUs, make it a fixed effect."
    return ModelError(
        f"The group {show(label)} of '{name}' has rows in more than one PSU or "
        f"stratum. In a survey fit, every group must lie within one PSU.{hint}"
    )


def sampled_fractions(survey: "Survey", table: Table, strata: Factor, n_sampled: Array) -> Array:
    """The share of each stratum's PSUs that was sampled."""
    return stage_fractions(stages(survey)[0].fpc, table, strata.codes, n_sampled)


def stratum_fpc(fpc: Any, table: Table, codes: Array, n_strata: int) -> tuple[Array, str]:
    """The value of an fpc argument in each stratum of a stage, and its name for errors."""
    column = row_argument(table.frame, fpc, "fpc")
    what = describe_argument("fpc", column)
    values = numbers(table.take(column), what, table.index)
    of_stratum = per_group(codes, n_strata, values)
    if (bad := ~np.isclose(values, of_stratum[codes], rtol=1e-6, atol=0)).any():
        problem = f"{what} must be constant within a stratum, or a unit of the stage above"
        raise row_error(problem, bad, values, table.index)
    return of_stratum, what


def stage_fractions(fpc: Any, table: Table, codes: Array, n_sampled: Array) -> Array:
    """The share of units sampled in each stratum of a stage, given the stratum of each row."""
    if fpc is None:
        return np.zeros(len(n_sampled))
    values, what = stratum_fpc(fpc, table, codes, len(n_sampled))
    if values.min() >= 0 and values.max() <= 1:
        return values
    if (bad := (values < n_sampled)[codes]).any():
        problem = (
            f"{what} must hold either shares between 0 and 1, or population counts that are at "
            "least the number of PSUs (or later units) sampled in the stratum"
        )
        raise row_error(problem, bad, values[codes], table.index)
    return n_sampled / values


def lonely_error(labels: pd.Index, *, every: bool) -> DataError:
    if every:
        return DataError("Every stratum has only one PSU. Merge similar strata in pairs.")
    subject = "The stratum {} has" if len(labels) == 1 else "The strata {} have"
    return DataError(
        f"{subject.format(listing(labels))} only one PSU, which gives no estimate of variance. "
        'Merge similar strata, or choose lonely="adjust" (centre it on the mean of all PSUs), '
        '"average" (use the other strata\'s variance) or "certainty" (add no variance).'
    )
