"""Random terms: their sparse designs, covariance structures and fixed variances."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.covariance.levels import LevelPrecision
from sparseglmm.covariance.structures import Fixed, Independent, Structure, Unstructured
from sparseglmm.design import Design
from sparseglmm.engine.model import RandomTerm, grouped_design, random_term
from sparseglmm.engine.problem import PART_ROWS
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Family, Observations
from sparseglmm.results.labels import TermLabels


class TermTotals(NamedTuple):
    """What all rows say about a term, where its Z holds only some of them."""

    #: The mean of z z'.
    moments: Array
    has_one_row_per_level: bool


class TermSource(NamedTuple):
    """A random term as the user gave it."""

    Z: sparse.bsr_array
    labels: TermLabels
    correlated: bool = True
    #: In place of the free or diagonal covariance that `correlated` implies.
    structure: Structure | None = None
    precision: LevelPrecision | None = None
    totals: TermTotals | None = None


def term_sources(design: Design) -> list[TermSource]:
    """The bar terms of a formula."""
    sources: list[TermSource] = []
    for term in design.random:
        Z = grouped_design(term.factor.codes, len(term.factor.labels), term.values)
        if sources and sources[0].Z.indptr.dtype == Z.indptr.dtype:
            Z.indptr = sources[0].Z.indptr  # each only counts the rows, so one serves all
        labels = TermLabels(term.factor.name, term.factor.labels, term.names)
        sources.append(TermSource(Z, labels, term.correlated))
    return sources


def build_terms(
    sources: Sequence[TermSource],
    family: Family,
    obs: Observations,
    fix_variance: Mapping[str, Any] | None,
    *,
    is_residual_known: bool = False,
) -> tuple[RandomTerm, ...]:
    """Give each term its covariance structure."""
    dims = [len(source.labels.names) * family.n_predictors for source in sources]
    fixed = _fixed_covariances(sources, dims, {} if fix_variance is None else fix_variance)
    _check_size(sources, dims, fixed, len(obs) * family.n_predictors)
    terms = []
    for position, (source, dim) in enumerate(zip(sources, dims)):
        if source.structure is not None and (position in fixed or source.structure.dim != dim):
            group = source.labels.group
            what = "fix_variance" if position in fixed else f"the {family.name} family"
            raise ModelError(
                f"A structure over the columns of a term does not combine with {what}. Write "
                f'the term as (1 | {group}:time), with covariance={{"{group}:time": ...}}.'
            )
        if position in fixed:
            structure: Structure = Fixed(fixed[position])
        else:
            _check_estimable(source, obs, family.has_residual_variance and not is_residual_known)
            structure = source.structure or (Unstructured if source.correlated else Independent)(
                dim
            )
        moments = None if source.totals is None else source.totals.moments
        terms.append(random_term(source.Z, structure, source.precision, moments))
    return tuple(terms)


def _check_size(
    sources: Sequence[TermSource], dims: Sequence[int], fixed: Collection[int], n_rows: int
) -> None:
    """Refuse terms with too many columns, before anything of their size is made."""
    if not sources:
        return
    counts = [
        0 if position in fixed else _count_parameters(source, dim)
        for position, (source, dim) in enumerate(zip(sources, dims))
    ]
    width, n_parameters = sum(dims), sum(counts)
    n_bytes = (
        (2.0 * width + 24.0) * width * n_rows  # each row's effects, and where their products go
        + 32.0 * sum(count * dim**2 for count, dim in zip(counts, dims))  # derivatives of Lambda
        + 24.0 * n_parameters * (2 * n_parameters + min(n_rows, PART_ROWS))  # the information
    )
    widest = int(np.argmax(dims))
    group = sources[widest].labels.group
    require_memory(
        n_bytes,
        f"A model with {width:,} random effects in one row and {n_parameters:,} variance "
        "parameters",
        f"The term for '{group}' has {dims[widest]:,} of those effects. If they are the levels of "
        f"a factor f, write (1 | {group}) + (1 | {group}:f), which gives them one variance.",
    )


def _count_parameters(source: TermSource, dim: int) -> int:
    if source.structure is not None:
        return source.structure.n_parameters
    return dim * (dim + 1) // 2 if source.correlated else dim


def _check_estimable(source: TermSource, obs: Observations, has_free_residual: bool) -> None:
    labels, Z, totals = source.labels, source.Z, source.totals
    values = Z.data[:, 0] if totals is None else totals.moments
    for j, name in enumerate(labels.names):
        if not (values[:64, j].any() or values[:, j].any()):
            raise DataError(
                f"The random effect '{name}' for '{labels.group}' multiplies zero in every row, "
                "so its variance cannot be estimated."
            )
    mimics_residual = (
        has_free_residual
        and source.precision is None
        and "Intercept" in labels.names
        and (totals.has_one_row_per_level if totals else _has_one_row_per_level(source, obs))
    )
    if mimics_residual:
        raise DataError(
            f"'{labels.group}' has one row per level, so its variance cannot be told apart from "
            "the residual variance of a Gaussian model. Remove the term."
        )


def _has_one_row_per_level(source: TermSource, obs: Observations) -> bool:
    return (
        len(source.Z.indices) == len(obs) == obs.total_weight
        and len(source.labels.levels) >= len(obs)
        and np.bincount(source.Z.indices).max() == 1
    )


def _fixed_covariances(
    sources: Sequence[TermSource], dims: Sequence[int], fix_variance: Mapping[str, Any]
) -> dict[int, Array]:
    if not isinstance(fix_variance, Mapping):
        raise ModelError('fix_variance must map grouping factors to variances, as in {"g": 0.5}.')
    groups = [source.labels.group for source in sources]
    fixed: dict[int, Array] = {}
    for group, value in fix_variance.items():
        if group not in groups:
            known = ", ".join(map(repr, dict.fromkeys(groups))) or "none"
            raise ModelError(
                f"fix_variance names {group!r}, but the grouping factors are: {known}."
            )
        positions = [position for position, name in enumerate(groups) if name == group]
        matrix = covariance_matrix(
            f"fix_variance[{group!r}]", value, sum(dims[position] for position in positions)
        )
        bounds = np.cumsum([0, *(dims[position] for position in positions)])
        blocks = [matrix[start:stop, start:stop] for start, stop in zip(bounds, bounds[1:])]
        blocks = [
            b if sources[k].correlated else np.diag(np.diag(b)) for k, b in zip(positions, blocks)
        ]
        if not np.array_equal(block_diag(*blocks), matrix):
            raise ModelError(
                f"fix_variance[{group!r}] has covariances between effects that the formula "
                "makes independent."
            )
        fixed.update(zip(positions, blocks))
    return fixed


def covariance_matrix(what: str, value: Any, dim: int) -> Array:
    """A checked (dim, dim) covariance from a matrix or its diagonal."""
    try:
        matrix = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise ModelError(f"{what} must hold numbers, not {value!r}.") from None
    if matrix.shape not in ((dim,), (dim, dim)):
        wanted = "one variance" if dim == 1 else f"{dim} variances or a {dim} x {dim} matrix"
        raise ModelError(f"{what} must be {wanted}, but has shape {np.shape(value)}.")
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    rounding = 1e-10 * np.abs(matrix).max()
    is_symmetric = np.isfinite(matrix).all() and np.abs(matrix - matrix.T).max() <= rounding
    if not is_symmetric or np.linalg.eigvalsh(matrix).min() < -rounding:
        raise ModelError(f"{what} must be finite, symmetric and not negative, but is {value!r}.")
    return matrix
