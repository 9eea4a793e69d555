"""The designs of auxiliary predictors: dispersions, thresholds and extra zeros."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sparseglmm._types import Array
from sparseglmm.design import ModelMatrix
from sparseglmm.design.spec import SideMatrix
from sparseglmm.engine.model import Auxiliary, AuxiliaryDesign, Model
from sparseglmm.errors import DataWarning, ModelError, warn
from sparseglmm.families.base import Family
from sparseglmm.linalg.whitening import Whitening, whitening_from_root
from sparseglmm.results.labels import Columns

#: Whitens some matrices side by side, centred or not. "" names the fixed matrix.
Whitener = Callable[[Sequence[str], bool], Whitening]

#: How many standard deviations zero may lie from the variables of a relative predictor.
_FAR = 5.0


def warn_of_dropped(
    matrix: ModelMatrix,
    kept: Array,
    where: str,
    reason: str = "constant or collinear with earlier columns",
) -> None:
    """Name the columns that were left out."""
    if not kept.all():
        names = [name for name, is_kept in zip(matrix.names, kept) if not is_kept]
        shown = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
        warn(f"Dropped from {where}, as {reason}: {shown}.", DataWarning)


def whiten_fixed(
    family: Family, fixed: ModelMatrix, side: Mapping[str, ModelMatrix], whitener: Whitener
) -> Whitening:
    """The fixed matrix's whitening, without collinear columns or those that nominal= spans."""
    whitening = whitener([""], not family.has_intercept)
    warn_of_dropped(fixed, whitening.kept, "the formula")
    if "nominal" not in side:
        return whitening
    kept = whitening.kept & whitener(["nominal", ""], False).kept[len(side["nominal"].names) :]
    warn_of_dropped(fixed, kept | ~whitening.kept, "the formula", "collinear with nominal=")
    root = np.zeros((whitening.rank, len(kept)))
    root[:, whitening.kept] = np.linalg.inv(whitening.transform[whitening.kept])
    narrower = whitening_from_root(whitening.means, root * kept, centred=True)
    return replace(whitening, transform=narrower.transform, kept=narrower.kept)


def build_auxiliary(
    family: Family, side: Mapping[str, SideMatrix], fixed: Whitening, whitener: Whitener
) -> tuple[Auxiliary, tuple[Columns, ...]]:
    """Each auxiliary predictor is a constant, or follows the formula given under its name."""
    if not family.auxiliary_names:
        return Auxiliary(), ()
    prepared: dict[str, tuple[Array | None, Array, Array, Columns]] = {}
    origins: dict[str, Array | None] = {}
    for name in dict.fromkeys(family.auxiliary_names):
        matrix = side.get(name)
        if name in family.relative_auxiliary:
            whitening = whitener([name], True)
            prepared[name] = _without_level(name, side[name], whitening)
            origins[name] = _origin(whitening)
            continue
        if matrix is None or (matrix.names == ("Intercept",) and matrix.offset is None):
            constant = Columns(("Intercept",), ("Intercept",), np.ones(1, dtype=bool))
            prepared[name] = None, np.ones((1, 1)), np.ones((1, 1)), constant
            continue
        if family.auxiliary_is_location and "Intercept" not in matrix.names:
            raise ModelError(f"{name}= must keep its intercept, which stands for the thresholds.")
        whitening = whitener([name], False)
        warn_of_dropped(matrix, whitening.kept, f"{name}=")
        if not whitening.rank and matrix.offset is None:
            raise ModelError(f'{name}= has no columns; write "~ 1" for a constant.')
        columns = Columns(matrix.names, matrix.terms, whitening.kept)
        start = (whitening.means @ whitening.transform)[:, None]
        prepared[name] = (
            whitened_side(matrix, whitening),
            start,
            whitening.transform[whitening.kept],
            columns,
        )

    matrices, starts, transforms, labels = zip(*(prepared[name] for name in family.auxiliary_names))
    bounds = np.cumsum([0, *map(len, starts)])
    offsets = [side[name].offset if name in side else None for name in family.auxiliary_names]
    weighted = [name in side and side[name].is_weighted for name in family.auxiliary_names]
    spans = map(slice, bounds, bounds[1:])
    moved = map(origins.get, family.auxiliary_names)
    designs = tuple(map(AuxiliaryDesign, matrices, spans, offsets, weighted, moved))
    shift = None
    if family.auxiliary_is_location:  # the thresholds took up the means of the centred X
        shift = np.zeros((bounds[-1], fixed.rank))
        for first, size in zip(bounds, family.auxiliary_shifts):
            if size:
                shift[first] = size * fixed.means @ fixed.transform
    return Auxiliary(designs, block_diag(*starts), block_diag(*transforms), shift), labels


def whitened_side(matrix: SideMatrix, whitening: Whitening) -> Array:
    """The design of an auxiliary predictor, which is zero at its origin."""
    return replace(whitening, centred=_origin(whitening) is not None).apply(matrix.values).T


def _origin(whitening: Whitening) -> Array | None:
    """The means of a relative predictor's kept columns, if zero is too far away to be its origin.

    All other parameters are in units of the scale at the origin, so that must be near the data.
    """
    if not whitening.centred:
        return None
    means, root = whitening.means[whitening.kept], whitening.transform[whitening.kept]
    root = np.linalg.inv(root)
    # An indicator is zero in some rows, however few.
    is_amount = ~np.isclose((root**2).sum(axis=0), means * (1 - means), rtol=1e-6, atol=0.0)
    distance = np.linalg.norm(np.linalg.lstsq(root.T[is_amount], means[is_amount], rcond=0.0)[0])
    return means if distance > _FAR else None


def _without_level(
    name: str, matrix: SideMatrix, centred: Whitening
) -> tuple[Array, Array, Array, Columns]:
    """A predictor that is zero at some origin, so that it has no intercept."""
    if not centred.rank and matrix.offset is None:
        raise ModelError(f"{name}= needs a variable in this model, which fixes its overall level.")
    warn_of_dropped(matrix, centred.kept | (np.array(matrix.names) == "Intercept"), f"{name}=")
    columns = Columns(matrix.names, matrix.terms, centred.kept)
    start, transform = np.zeros((centred.rank, 1)), centred.transform
    return whitened_side(matrix, centred), start, transform[centred.kept], columns


def origin_notes(family: Family, auxiliary: Auxiliary) -> tuple[str, ...]:
    """What the summary says of the predictors that are measured from their means."""
    return tuple(
        f"Zero lies far from the variables in {name}=, so they are measured from their means. The "
        "coefficients, thresholds and variances are on the scale of a row at those means."
        for name, design in zip(family.auxiliary_names, auxiliary.designs)
        if design.origin is not None
    )


def check_identified(model: Model) -> None:
    """Raise if there is nothing to estimate."""
    if not model.layout.size and not model.terms:
        raise ModelError("The model has no parameter to estimate; add a term or an intercept.")
