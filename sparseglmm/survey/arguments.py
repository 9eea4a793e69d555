"""The per-row arguments of a `Survey`: its stages, its weights and its subpopulation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.frames import clean, missing_rows, row_argument, row_error
from sparseglmm.design.spec import describe_argument
from sparseglmm.errors import DataWarning, ModelError, warn

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey

#: A longer list holds a value for each row.
_MOST_STAGES = 5
#: Calibration makes a few small negative weights. More than this share of the total is a slip.
_NEGATIVE_SHARE = 0.25
NOTHING_LEFT = "Every row has zero weight or lies outside the subpopulation."


class StageArguments(NamedTuple):
    """What was given for one stage of sampling. Without `psu`, its units are the rows."""

    strata: Any
    psu: Any
    fpc: Any


def _entries(value: Any) -> list[Any]:
    is_list = isinstance(value, list | tuple) and 0 < len(value) <= _MOST_STAGES
    return list(value) if is_list else [value]


def stages(survey: "Survey") -> list[StageArguments]:
    """From the first stage to the last."""
    strata, units, fpc = map(_entries, (survey.strata, survey.psu, survey.fpc))
    padding = [None] * len(units)
    return [StageArguments(*given) for given in zip(strata + padding, units, fpc + padding)]


def check_stages(survey: "Survey") -> None:
    """Refuse lists that do not describe the same stages."""
    units = _entries(survey.psu)
    for name in ("strata", "fpc"):
        if (count := len(_entries(getattr(survey, name)))) > len(units):
            hint = " To cross several columns, join them in one." * (name == "strata")
            raise ModelError(
                f"{name} has an entry for each of {count} stages, but psu names {len(units)}. Name "
                f'the units of every stage, as in psu=["district", "school"].{hint}'
            )
    if any(unit is None for unit in units[:-1]):
        raise ModelError("Only the last entry of psu may be None, which stands for the rows.")


def require_units(survey: "Survey", *, has_default: bool = False) -> None:
    """Where no model names the clusters, groups that were sampled must not be taken for rows."""
    has_units = has_default or survey.psu is not None or survey.replicate_weights is not None
    if survey.group_weights and not has_units:
        raise ModelError(
            "group_weights= says that whole groups were sampled, but with no random term each row "
            "would count as sampled by itself. Name the outermost groups with psu=."
        )


def group_weight_key(group: str) -> str:
    """The key of a factor's weights among the per-row arguments."""
    return f"group_weights[{group!r}]"


def weight_args(survey: "Survey") -> dict[str, Any]:
    """The weights that were given, those of the rows last."""
    arguments = {group_weight_key(name): w for name, w in (survey.group_weights or {}).items()}
    return arguments if survey.weights is None else {**arguments, "weights": survey.weights}


def overall_keys(survey: "Survey") -> list[str]:
    """The keys of the weights whose product is a row's overall weight."""
    keys = list(weight_args(survey))
    if survey.conditional:
        return keys
    if survey.weights is None and len(keys) > 1:
        raise ModelError("With conditional=False, give the overall row weight as weights=.")
    return keys[-1:]


def derives_weights(survey: "Survey") -> bool:
    """Whether the weights are the inverses of the sampled fractions."""
    return not weight_args(survey) and any(stage.fpc is not None for stage in stages(survey))


def check_signs(survey: "Survey", key: str, weights: Array, what: str, index: pd.Index) -> None:
    """Allow the negative row weights that a linear calibration can make, and no others."""
    if not (is_negative := weights < 0).any():
        return
    if key != "weights" or -weights[is_negative].sum() > _NEGATIVE_SHARE * weights.sum():
        but = ", but for a few that calibration made" * (key == "weights")
        raise row_error(f"{what} cannot be negative{but}", is_negative, weights, index)
    if survey.replicate_weights is None:
        found = row_error(f"{what} is negative", is_negative, weights, index)
        warn(
            f"{found} Calibration can do that, but so can a code for a missing value.", DataWarning
        )


def in_subpopulation(survey: "Survey", frame: pd.DataFrame) -> Array:
    """Whether each row of the data belongs to it. A missing value counts as no."""
    if survey.subpopulation is None:
        return np.ones(len(frame), dtype=bool)
    column = clean(row_argument(frame, survey.subpopulation, "subpopulation"))
    missing, bad = missing_rows(column), np.ones(len(frame), dtype=bool)
    if column.dtype.kind in "biuf":
        bad = (column.to_numpy() != 0) & (column.to_numpy() != 1)
    if (bad := bad if missing is None else bad & ~missing).any():
        problem = f"{describe_argument('subpopulation', column)} must be True or False"
        raise row_error(problem, bad, column.array, frame.index)
    return np.asarray(column == 1)
