"""The `covariance` argument: related levels, and correlation structures by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.named import STRUCTURES, Named, find_named
from sparseglmm.covariance.structures import Structure
from sparseglmm.design import Design, Factor, RandomTerm
from sparseglmm.design.columns import clean, clean_labels
from sparseglmm.design.factors import find_labels
from sparseglmm.design.frames import frame_column
from sparseglmm.design.labels import listing
from sparseglmm.design.locations import coordinate_parts, coordinates, peers
from sparseglmm.design.times import check_order, grid_steps
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.related.adjacency import Neighbours, neighbours
from sparseglmm.fitting.related.matrix import Relationship
from sparseglmm.fitting.related.pedigree import pedigree
from sparseglmm.fitting.terms import TermSource, term_sources

__all__ = ["Relationship", "neighbours", "pedigree", "related_sources"]


def related_sources(
    design: Design, covariance: Mapping[str, Any]
) -> tuple[Design, list[TermSource]]:
    """The bar terms with their covariances, and the design with any levels that have no data."""
    if not isinstance(covariance, Mapping):
        raise ModelError(
            'covariance must map grouping factors to structures, as in {"animal": '
            'sg.pedigree(...)} or {"year": "ar1"}.'
        )
    changes: dict[str, dict[str, Any]] = {}
    for group, given in covariance.items():
        terms = [term for term in design.random if term.factor.name == group]
        if not terms:
            known = ", ".join(dict.fromkeys(repr(term.factor.name) for term in design.random))
            raise ModelError(
                f"covariance names {group!r}, but the grouping factors are: {known or 'none'}."
            )
        if isinstance(given, Relationship | Neighbours):
            factor = terms[0].factor
            labels, precision = given._covering(group, factor.labels)
            what = "Relationship" if isinstance(given, Relationship) else "map of neighbours"
            design = _with_factor(design, _relabelled(factor, labels, what))
            changes[group] = {"precision": precision}
        elif isinstance(given, str):
            changes[group] = _named(design, terms, given)
        else:
            raise ModelError(
                f"covariance[{group!r}] must be one of {', '.join(STRUCTURES)}, sg.neighbours(...) "
                "or a Relationship. Wrap a matrix as sg.Relationship(covariance=...) or "
                "sg.Relationship(precision=...)."
            )
    sources = term_sources(design)
    return design, [source._replace(**changes.get(source.labels.group, {})) for source in sources]


def _relabelled(factor: Factor, labels: pd.Index, what: str) -> Factor:
    """The factor coded by a Relationship's labels."""
    fits = labels.nlevels == factor.labels.nlevels
    positions = find_labels(factor.labels, labels) if fits else np.full(len(factor.labels), -1)
    if (absent := positions < 0).any():
        advice = f"Its labels are {listing(labels, 3)}." if absent.all() else "Add them to it."
        raise DataError(
            f"The {what} lacks {absent.sum():,} of the {len(absent):,} levels of "
            f"'{factor.name}': {listing(factor.labels[absent])}. {advice}"
        )
    codes = positions.astype(np.int32)[factor.codes]
    return Factor(factor.name, codes, clean_labels(labels).set_names(factor.labels.names))


def _with_factor(design: Design, factor: Factor) -> Design:
    terms, specs = list(design.random), list(design.spec.random)
    positions = [k for k, term in enumerate(terms) if term.factor.name == factor.name]
    group = replace(specs[positions[0]].group, labels=factor.labels)
    for k in positions:
        terms[k], specs[k] = replace(terms[k], factor=factor), replace(specs[k], group=group)
    return replace(design, random=tuple(terms), spec=replace(design.spec, random=tuple(specs)))


def _named(design: Design, terms: list[RandomTerm], name: str) -> dict[str, Any]:
    """A structure runs over the columns of a term that has several, and otherwise over levels."""
    term, group = terms[0], terms[0].factor.name
    named = find_named(f"covariance[{group!r}]", name)
    if len(terms) > 1:
        raise ModelError(
            f"{name!r} needs '{group}' to have one term, but it has {len(terms)}. Give the other "
            "terms a copy of the column under another name."
        )
    if len(term.names) > 1:
        structure = _over_columns(term, name, named)
        if named.is_in_time:
            _check_column_order(design, term)
        return {"structure": structure}
    if named.over_levels is None:
        raise ModelError(
            f"{name!r} correlates the columns of a term, each with its own variance or lag, so it "
            "needs a term such as (0 + C(time) | subject)."
        )
    if named.is_in_space:
        return {"precision": named.over_levels(*_locations(design, term.factor, name))}
    return {"precision": _over_levels(design, term.factor, name)}


def _over_columns(term: RandomTerm, name: str, named: Named) -> Structure:
    group = term.factor.name
    if named.over_columns is None:
        raise ModelError(
            f"{name!r} correlates the locations of a term with one column, as in (1 | {group})."
        )
    if named.rank:
        if named.rank > len(term.names) or not term.correlated:
            raise ModelError(
                f"{name!r} needs a term with a single bar and at least {max(named.rank, 2)} "
                f"columns; that for '{group}' has {len(term.names)} columns."
            )
    elif "Intercept" in term.names or not term.correlated:
        raise ModelError(
            f"{name!r} correlates either the levels of a term with one column, as in "
            f"(1 | {group}), or the columns of a term with no intercept and a single bar, as in "
            f"(0 + C(time) | {group})."
        )
    return named.over_columns(len(term.names))


def _locations(design: Design, factor: Factor, name: str) -> tuple[Array, Array, tuple[bool, ...]]:
    """Each level's group and coordinates, and which parts of the factor are the coordinates."""
    labels, frame = factor.labels, design.frame
    categorical = [
        isinstance(frame_column(frame, part).dtype, pd.CategoricalDtype)
        if part in frame.columns
        else str(part).startswith(("C(", "factor("))
        for part in labels.names
    ]
    if not any(axes := coordinate_parts(labels, categorical)):
        raise DataError(
            f"{name!r} needs coordinates, as in (1 | x:y), but no part of '{factor.name}' holds "
            "numbers or dates. Text and categories only make independent groups."
        )
    groups = pd.factorize(peers(labels, labels, axes))[0]
    if groups.max() + 1 == len(groups):
        raise DataError(
            f"No group in '{factor.name}' has two locations, so there is no range to estimate."
        )
    return groups, coordinates(labels, axes), axes


def _check_column_order(design: Design, term: RandomTerm) -> None:
    for variable in design.spec.predictors:
        label = variable.expression.label
        is_used = all(f":{label}[" in f":{name}" for name in term.names)
        if is_used and variable.levels is not None:
            check_order(label, variable.levels, is_declared=variable.is_ordered)


def _over_levels(design: Design, factor: Factor, name: str) -> LevelPrecision:
    """The last part of `a:b` varies within the groups that the other parts make."""
    labels, (_, make, is_in_time, *_) = factor.labels, STRUCTURES[name]
    assert make is not None
    groups = np.zeros(len(labels), np.int64)
    if isinstance(labels, pd.MultiIndex):
        for codes, level in zip(labels.codes[:-1], labels.levels):
            groups = pd.factorize(groups * len(level) + codes)[0]
    elif not is_in_time:
        raise ModelError(
            f"A correlation shared by all levels of '{factor.name}' cannot be told apart from the "
            f'intercept. "{name}" needs groups of levels, as in (1 | group:{factor.name}).'
        )
    sizes = np.bincount(groups)
    if sizes.max() < 2:
        raise DataError(
            f"No group in '{factor.name}' has two levels, so there is no correlation to estimate. "
            "The time or member comes last, as in (1 | subject:time)."
        )
    if is_in_time:
        return make(groups, _steps(design, factor))
    require_memory(
        150.0 * np.square(sizes, dtype=float).sum(),
        f"Compound symmetry in groups of up to {sizes.max():,} levels",
        "Nested terms, (1 | group/member), fit the same model if the correlation is positive.",
    )
    return make(groups)


def _steps(design: Design, factor: Factor) -> Array:
    """The time of each level, counted in the longest step that all times are multiples of."""
    times = factor.labels.get_level_values(-1)
    if times.name in design.frame.columns:
        dtype = clean(frame_column(design.frame, times.name).iloc[:1]).dtype
        if getattr(dtype, "ordered", False):
            check_order(times.name, dtype.categories, is_declared=True)
            return dtype.categories.get_indexer(times).astype(np.int64)
    if isinstance(times, pd.PeriodIndex):
        values = times.asi8
    elif times.dtype.kind in "mM":
        local = times if times.dtype.kind == "m" else pd.DatetimeIndex(times).tz_localize(None)
        values = local.asi8
    elif times.dtype.kind in "iuf":
        values = times.to_numpy()
    else:
        raise DataError(
            f"\"ar1\" needs the order of '{times.name}', whose labels are {listing(times, 3)}. "
            "Use numbers, dates or an ordered pandas Categorical."
        )
    distinct, codes = np.unique(values, return_inverse=True)
    if (steps := grid_steps(np.diff(distinct))) is None:
        raise DataError(
            f"\"ar1\" needs times on a regular grid, gaps allowed, but '{times.name}' has "
            f"{listing(times, 4)}. Round them to a unit such as days."
        )
    return np.append(0, np.cumsum(steps))[codes]
