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
from sparseglmm.design.frames import clean, row_argument
from sparseglmm.design.spec import describe_argument
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.arguments import (
    NOTHING_LEFT,
    check_signs,
    check_stages,
    derives_weights,
    in_subpopulation,
    overall_keys,
    stages,
    weight_args,
)
from sparseglmm.survey.arguments import require_units as require_units
from sparseglmm.survey.descriptive.methods import Estimating
from sparseglmm.survey.kept_rows import read_kept_rows
from sparseglmm.survey.replicates import check_replicate_options, read_replicates
from sparseglmm.survey.units import read_units
from sparseglmm.survey.variance import SampleDesign
from sparseglmm.survey.weighting.methods import Adjusting
from sparseglmm.survey.weighting.steps import Adjustments

SCALES = ("size", "effective", "none")
LONELY = ("error", "certainty", "adjust", "average")


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Estimating, Adjusting):
    """How a sample was drawn: its weights, strata and primary sampling units (PSUs).

    Pass it as ``survey=`` to `fit` or `contingency_test`, or call its methods for descriptive
    estimates and adjusted weights. Each per-row argument is a column name or an array with one
    value for each row of the data.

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
    strata, psu : str, array_like or list, optional
        PSU labels may repeat across strata. The default PSU is the outermost grouping factor,
        or else the row. A list has an entry for each stage of sampling, up to five.
    fpc : str, array_like, float or list, optional
        The number of PSUs in the population of each stratum, or the share of them sampled. A
        list has an entry for each stage. Without weights, they are derived from these.
    subpopulation : str or array_like of bool, optional
        The rows to analyse. The other rows still count in the design.
    lonely : {"error", "certainty", "adjust", "average"}
        A stratum with one PSU is an error, adds no variance, is centred on the mean of all PSUs,
        or adds the average variance of the other strata.
    replicate_weights : list of str, DataFrame or 2-D array, optional
        Replicates of the overall row weight, in place of `strata`, `psu` and `fpc`.
    replicate_type : {"jackknife", "jk2", "brr", "fay", "bootstrap", "sdr"}
        How they were made; "jk2" is the paired jackknife, and "sdr" is successive differences.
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
    adjustments : optional
        What `calibrate`, `trim` and `replicates` have done to the weights. Only they set it.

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
    adjustments: Adjustments | None = None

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
        for name in ("strata", "psu", "fpc"):
            if isinstance(entries := getattr(self, name), list | tuple) and len(entries) == 1:
                object.__setattr__(self, name, entries[0])
        check_stages(self)
        if not isinstance(self.adjustments, Adjustments | None):
            raise ModelError("adjustments= is set by calibrate(), trim() and replicates().")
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
    if isinstance(value, Adjustments):
        return f"<{value.description}>"
    if isinstance(value, list | tuple) and len(value) <= 5:
        return f"[{', '.join(map(_brief, value))}]"
    return repr(value) if isinstance(value, str | Real | None) else f"<{type(value).__name__}>"


def check_survey(survey: Any) -> Survey:
    """Return the argument if it is a `Survey`."""
    if not isinstance(survey, Survey):
        raise ModelError(
            f'survey must be a Survey, as in sg.Survey(weights="w"), not {type(survey).__name__}.'
        )
    return survey


def survey_row_args(survey: Survey, data: Any = None) -> dict[str, Any]:
    """The per-row arguments for `build_design`, so that they share its row mask.

    Given the data, the mask also leaves out rows of zero weight and rows outside the
    subpopulation. Otherwise those stay, and `resolve_survey` gives them zero weight.
    """
    arguments = weight_args(check_survey(survey))
    first = stages(survey)[0]
    units = {"strata": first.strata, "psu": first.psu}
    arguments.update({key: value for key, value in units.items() if value is not None})
    if data is not None:
        wanted = wanted_rows(survey, as_frame(data))
        if len(wanted) and not wanted.any():
            raise DataError(NOTHING_LEFT)
        if not wanted.all():
            arguments["subpopulation"] = np.where(wanted, 1.0, np.nan)
    return arguments


def wanted_rows(survey: Survey, frame: pd.DataFrame) -> Array:
    """Whether each row of the data is in the subpopulation, and has no weight of zero."""
    wanted = in_subpopulation(survey, frame)
    for key, value in weight_args(survey).items():
        column = clean(row_argument(frame, value, key))
        if column.dtype.kind in "biuf":
            wanted = wanted & (column.to_numpy() != 0)
    return wanted


def read_weights(design: Design, key: str) -> Array:
    """One of the survey's weights on the kept rows; ones if it was not given."""
    return design.numeric(key) if key in design.row_args else np.ones(len(design.rows))


def resolve_survey(survey: Survey, design: Design) -> SampleDesign:
    """The sample design of the kept rows of a design built with `survey_row_args`."""
    if needs_whole_sample(survey):
        return read_kept_rows(survey, design)
    weights = overall_weights(survey, design)
    if survey.subpopulation is not None:
        weights *= in_subpopulation(survey, design.frame)[design.rows]
    if not weights.any():
        raise DataError(NOTHING_LEFT)
    read = read_units if survey.replicate_weights is None else read_replicates
    return read(survey, design, weights)


def needs_whole_sample(survey: Survey) -> bool:
    """Whether the weights or the variance need more of the other rows than their PSUs."""
    return survey.adjustments is not None or len(stages(survey)) > 1 or derives_weights(survey)


def overall_weights(survey: Survey, design: Design) -> Array:
    """The product of each kept row's given weights at all levels."""
    weights, overall = np.ones(len(design.rows)), overall_keys(survey)
    for key in weight_args(survey):
        level = read_weights(design, key)
        what = describe_argument(key, design.row_args[key])
        check_signs(survey, key, level, what, design.index)
        if key in overall:
            weights *= level
    return weights
