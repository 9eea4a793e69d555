"""The designs of auxiliary predictors: dispersions, thresholds and extra zeros."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import block_diag

from sparseglmm._types import Array
from sparseglmm.design import ModelMatrix
from sparseglmm.design.spec import SideMatrix
from sparseglmm.engine.model import Auxiliary, AuxiliaryDesign, Model
from sparseglmm.errors import DataWarning, ModelError, warn
from sparseglmm.families.base import Family
from sparseglmm.linalg.whitening import Whitening
from sparseglmm.results.labels import Columns

#: Whitens some matrices side by side, centred or not. "" names the fixed matrix.
Whitener = Callable[[Sequence[str], bool], Whitening]


def warn_of_dropped(matrix: ModelMatrix, whitening: Whitening, where: str) -> None:
    """Name the columns that were left out as collinear."""
    if not whitening.kept.all():
        names = [name for name, kept in zip(matrix.names, whitening.kept) if not kept]
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        warn(
            f"Dropped from {where}, as constant or collinear with earlier columns: {shown}.",
            DataWarning,
        )


def build_auxiliary(
    family: Family, side: Mapping[str, SideMatrix], fixed: Whitening, whitener: Whitener
) -> tuple[Auxiliary, tuple[Columns, ...]]:
    """Each auxiliary predictor is a constant, or follows the formula given under its name."""
    if not family.auxiliary_names:
        return Auxiliary(), ()
    prepared: dict[str, tuple[Array | None, Array, Array, Columns]] = {}
    for name in dict.fromkeys(family.auxiliary_names):
        matrix = side.get(name)
        if matrix is None or (matrix.names == ("Intercept",) and matrix.offset is None):
            constant = Columns(("Intercept",), ("Intercept",), np.ones(1, dtype=bool))
            prepared[name] = None, np.ones((1, 1)), np.ones((1, 1)), constant
            continue
        if family.auxiliary_is_location and "Intercept" not in matrix.names:
            raise ModelError(f"{name}= must keep its intercept, which stands for the thresholds.")
        whitening = whitener([name], False)
        warn_of_dropped(matrix, whitening, f"{name}=")
        if not whitening.rank and matrix.offset is None:
            raise ModelError(f'{name}= has no columns; write "~ 1" for a constant.')
        columns = Columns(matrix.names, matrix.terms, whitening.kept)
        start = (whitening.means @ whitening.transform)[:, None]
        prepared[name] = (
            whitening.apply(matrix.values).T,
            start,
            whitening.transform[whitening.kept],
            columns,
        )

    matrices, starts, transforms, labels = zip(*(prepared[name] for name in family.auxiliary_names))
    bounds = np.cumsum([0, *map(len, starts)])
    offsets = [side[name].offset if name in side else None for name in family.auxiliary_names]
    designs = tuple(map(AuxiliaryDesign, matrices, map(slice, bounds, bounds[1:]), offsets))
    shift = None
    if family.auxiliary_is_location:  # the thresholds took up the means of the centred X
        shift = np.zeros((bounds[-1], fixed.rank))
        shift[bounds[:-1]] = fixed.means @ fixed.transform
    return Auxiliary(designs, block_diag(*starts), block_diag(*transforms), shift), labels


def check_identified(
    model: Model, fixed: ModelMatrix, side: Mapping[str, ModelMatrix], whitener: Whitener
) -> None:
    """Raise if there is nothing to estimate, or an effect enters twice."""
    family = model.family
    if not model.layout.size and not model.terms:
        raise ModelError("The model has no parameter to estimate; add a term or an intercept.")
    if family.auxiliary_is_location and side:
        (name, matrix), kept = next(iter(side.items())), model.whitening.kept
        both = whitener([name, ""], False)
        repeated = np.array(fixed.names)[kept & ~both.kept[len(matrix.names) :]]
        if len(repeated):
            raise ModelError(
                f"{', '.join(repeated)} cannot be both in the formula and in {name}=, which "
                "already gives it an effect at every threshold. Take it out of the formula."
            )
