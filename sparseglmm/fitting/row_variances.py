"""`known_variance=` and `precision_weights=`: known parts of each row's dispersion."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparseglmm.design import Design
from sparseglmm.design.frames import numbers, row_error
from sparseglmm.design.spec import NewDesign, SideMatrix, describe_argument
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family

#: The power of each argument in the dispersion.
_POWERS = {"known_variance": 1.0, "precision_weights": -1.0}


def dispersion_formula(
    family: Family, formula: str | None, row_args: Mapping[str, Any]
) -> str | None:
    """The formula of the part of the dispersion that is left to estimate."""
    if "known_variance" in row_args:
        if not family.has_residual_variance:
            raise ModelError(f"known_variance= needs the gaussian family, not {family.name}.")
        if formula is not None or "precision_weights" in row_args:
            other = "precision_weights" if formula is None else "dispersion"
            raise ModelError(
                f"known_variance= leaves no dispersion to estimate, so {other}= does not apply."
            )
        return "~ 0 + offset(0)"
    if "precision_weights" not in row_args:
        return formula
    if not family.dispersion_multiplies_variance:
        raise ModelError(
            f"precision_weights= divides the dispersion, and the {family.name} family has none "
            "that multiplies its variance. See trials=, freq_weights= and offset=."
        )
    return "~ 1" if formula is None else formula


def with_row_variances(design: Design | NewDesign) -> Mapping[str, SideMatrix]:
    """The design's side matrices, with the known parts in the offset of the dispersion."""
    for key in _POWERS.keys() & design.row_args.keys():
        column, matrix = design.row_args[key], design.side["dispersion"]
        what = describe_argument(key, column)
        values = numbers(column, what, column.index)
        if (values <= 0).any():
            raise row_error(f"{what} must be positive", values <= 0, values, column.index)
        known = _POWERS[key] * np.log(values) + (0.0 if matrix.offset is None else matrix.offset)
        is_weighted = matrix.names == ("Intercept",) and matrix.offset is None
        return {**design.side, "dispersion": replace(matrix, offset=known, is_weighted=is_weighted)}
    return design.side
