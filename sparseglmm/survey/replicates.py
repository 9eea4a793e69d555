"""The replicate weights of a survey."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.design import Design, as_frame
from sparseglmm.design.frames import numbers
from sparseglmm.design.spec import describe_argument
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.survey.variance import Replication, Spread

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey

TYPES = {
    "jackknife": "jackknife",
    "jk2": "paired jackknife",
    "brr": "balanced repeated",
    "fay": "Fay",
    "bootstrap": "bootstrap",
    "sdr": "successive-difference",
}


def check_replicate_options(survey: "Survey") -> None:
    """Refuse options that do not go with the presence or absence of replicate weights."""
    check_choice("replicate_center", survey.replicate_center, ("estimate", "mean"))
    if survey.replicate_weights is None:
        names = ("replicate_type", "fay", "replicate_scale")
        given = [name for name in names if getattr(survey, name) is not None]
        if given := given + ["replicate_center"] * (survey.replicate_center != "estimate"):
            raise ModelError(f"{given[0]}= applies only with replicate_weights=.")
        return
    given = [name for name in ("strata", "psu", "fpc") if getattr(survey, name) is not None]
    if given := given + ["lonely"] * (survey.lonely != "error"):
        raise ModelError(f"{given[0]}= does not apply: replicate weights already hold the design.")
    if survey.weights is None and not survey.group_weights:
        raise ModelError("replicate_weights= needs the full-sample weights= as well.")
    kind = check_choice("replicate_type", survey.replicate_type, TYPES)
    if survey.fay is not None and (kind != "fay" or survey.replicate_scale is not None):
        raise ModelError('fay= applies only to replicate_type="fay" without replicate_scale=.')
    is_valid = isinstance(survey.fay, Real) and 0 <= float(survey.fay) < 1
    if kind == "fay" and survey.replicate_scale is None and not is_valid:
        raise ModelError(f"fay must be Fay's coefficient, in [0, 1), not {survey.fay!r}.")
    _multipliers(survey, len(replicate_columns(survey.replicate_weights)))


def replicate_columns(replicates: Any) -> list[Any]:
    """A column name or an array for each replicate."""
    if isinstance(replicates, list | tuple | pd.Index):
        columns = list(replicates)
    elif hasattr(replicates, "columns"):
        frame = as_frame(replicates)
        columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    else:
        columns = list(np.asarray(replicates).T) if np.ndim(replicates) == 2 else []
    if len(columns) < 2:
        raise ModelError(
            "replicate_weights must be a list of two or more column names, or a table with a "
            "column for each replicate."
        )
    return columns


def _multipliers(survey: "Survey", count: int) -> Array:
    if survey.replicate_scale is None:
        constants = {
            "jackknife": (count - 1) / count,
            "jk2": 1.0,
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (survey.fay or 0)) ** 2),
            "bootstrap": 1 / (count - (survey.replicate_center == "mean")),
            "sdr": 4 / count,
        }
        return np.full(count, constants[str(survey.replicate_type)])
    try:
        multipliers = np.broadcast_to(np.array(survey.replicate_scale, dtype=float), count)
    except (TypeError, ValueError):
        multipliers = np.zeros(count)
    if not (np.isfinite(multipliers).all() and multipliers.min() >= 0 and multipliers.any()):
        raise ModelError(
            f"replicate_scale must be one positive number, or one for each of the {count} "
            "replicates."
        )
    return multipliers


def given_spread(survey: "Survey") -> Spread:
    """The rule of the replicate weights that came with the data."""
    count = len(replicate_columns(survey.replicate_weights))
    return Spread(_multipliers(survey, count), survey.replicate_center == "mean")


def describe_replicates(count: int, kind: str | None) -> str:
    """For summaries."""
    return f"{count:,} {TYPES[str(kind)]} replicates"


def read_replicates(survey: "Survey", design: Design, weights: Array) -> Replication:
    """The design of the kept rows, whose overall weights are given."""
    columns = replicate_columns(survey.replicate_weights)
    ratios, is_used = np.zeros((len(columns), len(weights))), weights != 0
    for ratio, value in zip(ratios, columns, strict=True):
        column = design.column(value, "replicate_weights")
        what = describe_argument("replicate_weights", column)
        replicate = numbers(column, what, design.index)
        if not replicate[is_used].any():
            raise DataError(f"{what} is zero in every row used, so it gives no estimate.")
        np.divide(replicate, weights, out=ratio, where=is_used)
    check_complete(float(np.median(ratios.mean(axis=0)[is_used])))
    description = describe_replicates(len(columns), survey.replicate_type)
    df = survey.df or rank_df(ratios @ ratios.T)
    return Replication(weights, float(df), description, ratios, *given_spread(survey))


def check_complete(typical_ratio: float) -> None:
    """Warn of replicate factors that were given as weights."""
    if not 0.5 < typical_ratio < 2:
        warn(
            f"The replicate weights average {typical_ratio:.3g} times the overall row weights. "
            "They must be complete weights: multiply replicate factors by the overall weight "
            "first.",
            DataWarning,
        )


def rank_df(products: Array) -> int:
    """The rank of the replicates less one, from the cross-products of their ratios."""
    values = np.linalg.eigvalsh(products)
    if (df := int((values > 1e-11 * values[-1]).sum()) - 1) <= 0:
        raise DataError("The replicate weights do not differ from one another in the rows used.")
    return df
