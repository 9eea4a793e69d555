"""A survey's weights, matched to the levels of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor, is_nested
from sparseglmm.design.frames import row_error
from sparseglmm.design.spec import describe_argument
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.survey.arguments import group_weight_key
from sparseglmm.survey.design import Survey, read_weights
from sparseglmm.survey.weights import LevelWeights

_SCALED = {
    "size": "scaled to add up to the group's size",
    "effective": "scaled to add up to the group's effective size",
    "none": "not scaled",
}
_INFORMATIVE = (
    "The weights within groups suggest that selection depends on the response. In small groups the "
    'intercept then keeps some bias, which its limits leave out. Compare the fit with scale="none".'
)
#: A mean weight within groups above this is more likely an overall weight.
_HUGE = 50.0


@dataclass(frozen=True)
class Weighting:
    """Puts a survey's weights, or those of a replicate, into a model."""

    model: Model
    design: Design
    levels: LevelWeights
    #: The position in `levels` of each random term's factor.
    positions: Sequence[int]
    scale: str
    notes: Sequence[str]
    #: The innermost factor, if scaling leaves no weight below the outermost level but 1, and
    #: some factor has no weights of its own.
    flat_within: str | None = None
    #: The mean outermost weight, where the model holds only a part of the sample.
    mean: float | None = None

    def apply(self, ratios: Array | None = None) -> Model:
        """The weighted model; `ratios` multiply the overall row weights."""
        if ratios is not None and self.positions:
            _refuse_negative(ratios, "replicate weights")
        levels = self.levels if ratios is None else self.levels.times(ratios)
        *of_groups, of_rows = levels.scaled(self.scale, self.mean).weights
        if ratios is not None:
            # The search for separation reads the rows' weights, and not those of their groups.
            of_rows = of_rows * (ratios != 0)
        if self.model.family.support.has_risk_sets:
            _refuse_negative_risks(of_rows)
        elif (sets := self.model.observations.sets) is not None:
            _of_groups(sets, of_rows, "The weights", "matched set", self.design)
        terms = list(self.model.terms)
        for k, position in enumerate(self.positions):
            if not _are_equal(weights := of_groups[position], 1.0):
                terms[k] = replace(terms[k], level_weights=weights)
        observations = replace(self.model.observations, weights=of_rows)
        return replace(self.model, observations=observations, terms=tuple(terms))


def read_weighting(
    survey: Survey,
    model: Model,
    design: Design,
    overall: Array,
    order: Sequence[str] = (),
    stage_weights: Sequence[tuple[Array, Array]] = (),
) -> Weighting:
    """The weighting of a model whose rows have these overall weights.

    `order` names the factors from the outermost, where these rows are too few to show it.
    `stage_weights` are those of `SampleDesign`.
    """
    factors = list({term.factor.name: term.factor for term in design.random}.values())
    factors.sort(key=lambda factor: order.index(factor.name) if order else len(factor.labels))
    is_adjusted = survey.adjustments is not None
    is_weighted = survey.weights is not None or survey.group_weights
    if not (factors and (is_weighted or is_adjusted or are_unequal(stage_weights))):
        note = "With no random term, each row has its overall weight, and no weight is scaled."
        notes = [note] * bool(survey.group_weights)
        return Weighting(model, design, LevelWeights([overall], [], overall), [], "none", notes)

    _refuse_negative(overall, "weights")
    keys = _weight_keys(survey, factors)
    weights = [
        _of_groups(
            level.codes, read_weights(design, key), _describe(design, key), level.name, design
        )
        for level, key in zip(factors, keys, strict=True)
    ]
    weights.append(read_weights(design, "weights"))
    _add_stages(weights, factors, stage_weights)
    levels = LevelWeights(weights, _parents(factors), _unit_counts(model))
    if not survey.conditional:
        levels = levels.made_conditional([key in design.row_args for key in (*keys, "weights")])
    if is_adjusted:
        levels = levels.with_overall(overall)
    names = [factor.name for factor in factors]
    if survey.scale == "none":
        _warn_if_huge(levels, names)
    positions = [names.index(term.factor.name) for term in design.random]
    notes = [f"Weights within a group are {_SCALED[survey.scale]}."]
    unweighted = [name for name, key in zip(names, keys) if key not in design.row_args]
    if unweighted := unweighted * (not stage_weights):
        notes.append(_assumption(survey, unweighted, names[-1]))
    within = levels.scaled(survey.scale).weights[1:]
    is_flat = all(_are_equal(scaled, 1.0) for scaled in within)
    if survey.scale != "none" and _follows_response(within[-1], model):
        notes.append(_INFORMATIVE)
    flat_within = names[-1] if unweighted and is_flat else None
    return Weighting(model, design, levels, positions, survey.scale, notes, flat_within)


def _follows_response(weights: Array, model: Model) -> bool:
    """Whether scaled weights, which differ only within groups, are plainly tied to the response."""
    obs = model.observations
    if obs.y.ndim > 1 or _are_equal(weights, weights[0]):
        return False
    y = obs.y if obs.trials is None else obs.y / np.maximum(obs.trials, 1)
    correlation = np.corrcoef(weights, y)[0, 1]
    return bool(abs(correlation) > max(0.2, 4 / np.sqrt(len(y))))


def are_unequal(stage_weights: Sequence[tuple[Array, Array]]) -> bool:
    """Whether the weights that were derived for some stage vary."""
    return not all(_are_equal(weights, weights[0]) for _, weights in stage_weights)


def _add_stages(
    weights: list[Array], factors: Sequence[Factor], stages: Sequence[tuple[Array, Array]]
) -> None:
    """Give each stage's weight to the outermost level that lies within its units."""
    for codes, of_rows in stages:
        for level, factor in enumerate(factors):
            if is_nested(factor, Factor("", codes, pd.RangeIndex(0))):
                weights[level] *= per_group(factor.codes, len(factor.labels), of_rows)
                break
        else:
            weights[-1] *= of_rows


def _refuse_negative(weights: Array, what: str) -> None:
    if weights.min() < 0:
        raise DataError(
            f"With random terms the {what} cannot be negative, since a group's likelihood would "
            "have no integral. Calibrate by raking or with bounds=, or trim the weights."
        )


def _refuse_negative_risks(weights: Array) -> None:
    if weights.min() < 0:
        raise DataError(
            "In a Cox model the weights cannot be negative, since a risk set could then have a "
            "negative size. Calibrate by raking or with bounds=, or trim the weights."
        )


def _warn_if_huge(levels: LevelWeights, names: Sequence[str]) -> None:
    for name, weights in zip(names, levels.weights[1:], strict=True):
        if (mean := weights.mean()) > _HUGE:
            warn(
                f'With scale="none", each member of a {name} counts as {mean:,.0f} on average. The '
                "groups' effects then seem known exactly, and their variance can be far too "
                'large. Give weights that are conditional on the group, or use scale="size".',
                DataWarning,
            )


def warn_if_unweighted(flat_within: str | None, outermost: Array, overall: Array) -> None:
    """Warn if the overall weights vary, and the scaled ones do not."""
    if flat_within and _are_equal(outermost, outermost[0]) and not _are_equal(overall, overall[0]):
        warn(
            f"The weights are constant within each {flat_within}, so scaling removes them and the "
            "fit is unweighted. Give them as group_weights= for the level that they belong to.",
            DataWarning,
        )


def _assumption(survey: Survey, unweighted: Sequence[str], innermost: str) -> str:
    assumed = (
        f"There are no group weights for {' or '.join(unweighted)}, so those groups are assumed to "
        "have been sampled with equal probability"
    )
    if survey.weights is not None and survey.conditional:
        assumed += f", and the row weights to be conditional on the {innermost}"
    return assumed + ". If that is not so, the estimates can be biased: give group_weights=."


def _weight_keys(survey: Survey, factors: Sequence[Factor]) -> list[str]:
    """For each factor, the key of its weights. The inner factor of ``a/b`` may be called b."""
    names = [factor.name for factor in factors]
    keys = [""] * len(names)
    for given in survey.group_weights or {}:
        found = [name for name in names if name == given]
        found = found or [name for name in names if name.endswith(f":{given}")]
        if len(found) != 1:
            raise ModelError(
                f"group_weights names {given!r}, but the grouping factors are "
                f"{', '.join(map(repr, names))}. Multiply the weight of a stage that has no random "
                "term into the weight of the next level below it."
            )
        if keys[names.index(found[0])]:
            raise ModelError(f"group_weights gives the weights of '{found[0]}' twice.")
        keys[names.index(found[0])] = group_weight_key(given)
    return keys


def _describe(design: Design, key: str) -> str:
    return describe_argument(key, design.row_args[key]) if key else ""


def _of_groups(codes: Array, values: Array, what: str, group: str, design: Design) -> Array:
    by_group = per_group(codes, codes.max() + 1, values)
    if (bad := np.abs(values - by_group[codes]) > 1e-6 * np.abs(values)).any():
        raise row_error(f"{what} must be constant within each {group}", bad, values, design.index)
    return by_group


def _parents(factors: Sequence[Factor]) -> list[Array]:
    parents = []
    for outer, inner in zip(factors, factors[1:]):
        if not is_nested(inner, outer):
            raise ModelError(
                f"Sampling weights need nested random terms, but '{inner.name}' is crossed with "
                f"'{outer.name}'. If its labels are reused, write (1 | {outer.name}/{inner.name})."
            )
        parents.append(per_group(inner.codes, len(inner.labels), outer.codes))
    return [*parents, factors[-1].codes]


def _unit_counts(model: Model) -> Array:
    obs = model.observations
    if obs.sets is not None:
        return 1 / np.bincount(obs.sets)[obs.sets]
    return np.ones(len(obs)) if obs.trials is None else obs.trials


def _are_equal(weights: Array, value: float) -> bool:
    return bool(np.abs(weights - value).max() <= 1e-12 * value)
