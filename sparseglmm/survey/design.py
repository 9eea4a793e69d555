"""`sg.Survey`, and its reading against the data."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_flag
from sparseglmm._types import Array
from sparseglmm.design import Design, as_frame
from sparseglmm.design.frames import clean, missing_rows, numbers, row_argument, row_error
from sparseglmm.design.spec import describe_argument
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.replicates import check_replicate_options, read_replicates
from sparseglmm.survey.units import read_units
from sparseglmm.survey.variance import SampleDesign

SCALES = ("size", "effective", "none")
LONELY = ("error", "certainty", "adjust", "average")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """How a sample was drawn: its weights, strata and primary sampling units (PSUs).

    Pass it as ``survey=`` to `fit` or `contingency_test`. Each per-row argument is a column name
    or an array with one value for each row of the data.

    Parameters
    ----------
    weights : str or array_like, optional
        The sampling weight of each row. With `group_weights`, it is the weight within the row's
        innermost group.
    group_weights : dict, optional
        For a grouping factor of the formula, the weight of each of its groups within the group
        above, repeated on the group's rows. A factor that is left out has weights of 1.
    conditional : bool
        False if every weight is the inverse of an overall probability of selection. Each is then
        divided by the weight of the level above.
    scale : {"size", "effective", "none"}
        In a mixed model, the weights within each group are rescaled to add up to their number,
        to their effective number ``sum(w)**2 / sum(w**2)``, or not at all.
    strata, psu : str or array_like, optional
        PSU labels may repeat across strata. The default PSU is the outermost grouping factor,
        or else the row.
    fpc : str, array_like or float, optional
        The number of PSUs in the population of each stratum, or the share of them sampled.
    subpopulation : str or array_like of bool, optional
        The rows to analyse. The other rows still count in the design.
    lonely : {"error", "certainty", "adjust", "average"}
        A stratum with one PSU is an error, adds no variance, is centred on the mean of all PSUs,
        or adds the average variance of the other strata.
    replicate_weights : list of str, DataFrame or 2-D array, optional
        Replicates of the overall row weight, in place of `strata`, `psu` and `fpc`.
    replicate_type : {"jackknife", "brr", "fay", "bootstrap", "sdr"}
        How they were made; "sdr" is successive differences.
    fay : float, optional
        Fay's coefficient, in [0, 1).
    replicate_scale : float or array_like, optional
        What each replicate's squared deviation is multiplied by, in place of the type's own
        constant. A stratified jackknife needs ``(n_h - 1) / n_h`` here.
    replicate_center : {"estimate", "mean"}
        Take deviations from the full-sample estimate, or from the mean of the replicates.
    df : float, optional
        Degrees of freedom for tests and intervals. The default is the number of PSUs less the
        number of strata, or the rank of the replicate weights less one.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> sg.Survey(weights="w_pupil", group_weights={"school": "w_school"}, strata="region")
    Survey(weights='w_pupil', group_weights={'school': 'w_school'}, strata='region')
    """

    _: KW_ONLY
    weights: Any = None
    group_weights: Mapping[str, Any] | None = None
    conditional: bool = True
    scale: str = "size"
    strata: Any = None
    psu: Any = None
    fpc: Any = None
    subpopulation: Any = None
    lonely: str = "error"
    replicate_weights: Any = None
    replicate_type: str | None = None
    fay: float | None = None
    replicate_scale: Any = None
    replicate_center: str = "estimate"
    df: float | None = None

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        check_choice("lonely", self.lonely, LONELY)
        if self.group_weights is not None:
            if not isinstance(self.group_weights, Mapping):
                raise ModelError(
                    'group_weights must map grouping factors to weights, as in {"school": "w2"}.'
                )
            given = {name: w for name, w in self.group_weights.items() if w is not None}
            object.__setattr__(self, "group_weights", given or None)
        if not check_flag("conditional", self.conditional) and not self.group_weights:
            raise ModelError("conditional=False applies only with group_weights.")
        is_number = isinstance(self.df, Real) and not isinstance(self.df, bool)
        if self.df is not None and not (is_number and float(self.df) > 0):
            raise ModelError(f"df must be a positive number, not {self.df!r}.")
        for name in ("strata", "psu"):
            given_names = getattr(self, name)
            if isinstance(given_names, list | tuple) and len(given_names) <= 2:
                raise ModelError(
                    f"{name} must be one column name, or an array with a value for each row, not "
                    f"{given_names!r}. Only the first stage of sampling is needed."
                )
        check_replicate_options(self)

    def __repr__(self) -> str:
        values = {field: getattr(self, field.name) for field in fields(self)}
        shown = [
            f"{field.name}={_brief(value)}"
            for field, value in values.items()
            if not (isinstance(value, str | bool | None) and value == field.default)
        ]
        return f"Survey({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    return repr(value) if isinstance(value, str | Real) else f"<{type(value).__name__}>"


def check_survey(survey: Any) -> Survey:
    """Return the argument if it is a `Survey`."""
    if not isinstance(survey, Survey):
        raise ModelError(
            f'survey must be a Survey, as in sg.Survey(weights="w"), not {type(survey).__name__}.'
        )
    return survey


def require_units(survey: Survey) -> None:
    """Where no model names the clusters, groups that were sampled must not be taken for rows."""
    if survey.group_weights and survey.psu is None and survey.replicate_weights is None:
        raise ModelError(
            "group_weights= says that whole groups were sampled, but with no random term each row "
            "would count as sampled by itself. Name the outermost groups with psu=."
        )


def group_weight_key(group: str) -> str:
    """The key of a factor's weights among the per-row arguments."""
    return f"group_weights[{group!r}]"


def _weight_args(survey: Survey) -> dict[str, Any]:
    arguments = {group_weight_key(name): w for name, w in (survey.group_weights or {}).items()}
    return arguments if survey.weights is None else {**arguments, "weights": survey.weights}


def survey_row_args(survey: Survey, data: Any = None) -> dict[str, Any]:
    """The per-row arguments for `build_design`, so that they share its row mask.

    Given the data, the mask also leaves out rows of zero weight and rows outside the
    subpopulation. Otherwise those stay, and `resolve_survey` gives them zero weight.
    """
    arguments = _weight_args(check_survey(survey))
    units = {"strata": survey.strata, "psu": survey.psu}
    arguments.update({key: value for key, value in units.items() if value is not None})
    if data is not None:
        wanted = wanted_rows(survey, as_frame(data))
        if len(wanted) and not wanted.any():
            raise DataError(_NOTHING_LEFT)
        if not wanted.all():
            arguments["subpopulation"] = np.where(wanted, 1.0, np.nan)
    return arguments


_NOTHING_LEFT = "Every row has zero weight or lies outside the subpopulation."


def wanted_rows(survey: Survey, frame: pd.DataFrame) -> Array:
    """Whether each row of the data is in the subpopulation, and has no weight of zero."""
    wanted = in_subpopulation(survey, frame)
    for key, value in _weight_args(survey).items():
        column = clean(row_argument(frame, value, key))
        if column.dtype.kind in "biuf":
            wanted = wanted & (column.to_numpy() != 0)
    return wanted


def in_subpopulation(survey: Survey, frame: pd.DataFrame) -> Array:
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


def read_weights(design: Design, key: str) -> Array:
    """One of the survey's weights on the kept rows; ones if it was not given."""
    if key not in design.row_args:
        return np.ones(len(design.rows))
    what = describe_argument(key, design.row_args[key])
    weights = numbers(design.row_args[key], what, design.index)
    if weights.min() < 0:
        raise row_error(f"{what} cannot be negative", weights < 0, weights, design.index)
    return weights


def resolve_survey(survey: Survey, design: Design) -> SampleDesign:
    """The sample design of the kept rows of a design built with `survey_row_args`."""
    weights = overall_weights(survey, design)
    if survey.subpopulation is not None:
        weights *= in_subpopulation(survey, design.frame)[design.rows]
    if not weights.any():
        raise DataError(_NOTHING_LEFT)
    read = read_units if survey.replicate_weights is None else read_replicates
    return read(survey, design, weights)


def overall_weights(survey: Survey, design: Design) -> Array:
    """The product of each kept row's weights at all levels."""
    keys = list(_weight_args(survey))
    if not survey.conditional:
        if survey.weights is None and len(keys) > 1:
            raise ModelError("With conditional=False, give the overall row weight as weights=.")
        keys = keys[-1:]
    weights = np.ones(len(design.rows))
    for key in keys:
        weights *= read_weights(design, key)
    return weights
