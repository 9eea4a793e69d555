"""Whether one fit's model is a special case of another's, and if so on which boundaries."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.model import Model, RandomTerm
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.linalg.whitening import whiten

if TYPE_CHECKING:
    from sparseglmm.results.fit import FitResult

#: What may be left of a spanned column whose mean square was 1.
_LEFT_OVER = 1e-6


class Nesting(NamedTuple):
    """How a smaller model lies in a larger one."""

    #: Why it does not; None if it does.
    obstacle: str | None = None
    #: How many variances and the like the smaller model holds at the edge of their range.
    n_edges: int = 0
    #: True if that leaves other parameters of the larger model without meaning.
    is_irregular: bool = False


def nesting(small: "FitResult", large: "FitResult") -> Nesting:
    """Compare two fits to the same rows."""
    parts = [compare(small, large) for compare in (_family, _fixed, _random, _errors)]
    obstacle = next((part.obstacle for part in parts if part.obstacle), None)
    n_edges = sum(part.n_edges for part in parts)
    return Nesting(obstacle, n_edges, any(part.is_irregular for part in parts))


def _family(small: "FitResult", large: "FitResult") -> Nesting:
    inner, outer = small.family.without_extra_zeros, large.family.without_extra_zeros
    if small.family.link.name != large.family.link.name:
        return Nesting("their links differ")
    if inner.name != outer.name and inner.name not in outer.special_cases:
        return Nesting("their families differ")
    if inner.tie_rule != outer.tie_rule:
        return Nesting("they treat ties differently")
    if not outer.restrictions.items() <= inner.restrictions.items():
        return Nesting(f"they restrict the {' and '.join(outer.restrictions)} differently")
    small_designs, other = _auxiliary_designs(small), _auxiliary_designs(large)
    for name, matrix in small_designs.items():
        gap = _auxiliary_offset(small, name) - _auxiliary_offset(large, name)
        needed = np.column_stack([matrix, gap]) if np.abs(gap).max() > 1e-8 else matrix
        if name in outer.relative_auxiliary and name in other:
            other[name] = np.column_stack([other[name], np.ones(len(matrix))])
        if name not in other or not _spans(other[name], needed):
            return Nesting(f"their {name}= formulas are not nested")
    vanishing = [
        matrix.shape[1]
        for name, matrix in other.items()
        if name not in small_designs
        and (name == "zero_inflation" or outer.special_cases.get(inner.name))
    ]
    return Nesting(None, len(vanishing), max(vanishing, default=1) > 1)


def _errors(small: "FitResult", large: "FitResult") -> Nesting:
    inner, outer = small.family, large.family
    if not isinstance(inner, CorrelatedErrors):
        # Independence is a range of zero.
        return Nesting(None, len(outer.ranges) if isinstance(outer, CorrelatedErrors) else 0)
    sets = [fit._model.observations.sets for fit in (small, large)]
    if isinstance(outer, CorrelatedErrors) and outer.contains(inner):
        if np.array_equal(*(pd.factorize(codes)[0] for codes in sets)):
            return Nesting()
    return Nesting("their residual= structures are not nested")


def _auxiliary_designs(fit: "FitResult") -> dict[str, Array]:
    constant = np.ones((len(fit._model.X), 1))
    designs = zip(fit.family.auxiliary_names, fit._model.auxiliary.designs)
    return {name: constant if design.matrix is None else design.matrix for name, design in designs}


def _auxiliary_offset(fit: "FitResult", name: str) -> Array:
    design = dict(zip(fit.family.auxiliary_names, fit._model.auxiliary.designs)).get(name)
    return np.zeros(len(fit._model.X)) if design is None or design.offset is None else design.offset


def _fixed(small: "FitResult", large: "FitResult") -> Nesting:
    inner, outer = small._model, large._model
    available = [np.ones((len(outer.X), int(not large.family.has_intercept)))]
    # An effect at each threshold contains a common one.
    available += [matrix for name, matrix in _auxiliary_designs(large).items() if name == "nominal"]
    gap = np.zeros(len(outer.X))
    for sign, offset in ((1, inner.offset), (-1, outer.offset)):
        gap += 0.0 if offset is None else sign * offset
    gaps = [gap] if np.abs(gap).max() > 1e-8 else []
    if outer.whitened.is_coded:
        is_nested = _spans_mixture(outer, np.hstack(available), inner, gaps)
    else:
        is_nested = _spans(np.hstack([outer.X, *available]), np.column_stack([inner.X, *gaps]))
    return Nesting(None if is_nested else "their fixed effects or offsets are not nested")


def _spans(outer: Array, inner: Array) -> bool:
    return not inner.size or not whiten(np.hstack([outer, inner])).kept[outer.shape[1] :].any()


def _spans_mixture(outer: Model, extra: Array, inner: Model, gaps: list[Array]) -> bool:
    """As `_spans`, for factors as codes: a random mixture is spanned only if all its parts are."""
    rng, design = np.random.default_rng(0), outer.whitened.take()
    mixture = inner.whitened.take().combine(rng.uniform(1, 2, inner.whitening.rank))
    mixture += sum(gap / np.abs(gap).max() for gap in gaps)
    vectors, inverse = np.vstack([mixture, extra.T]), positive_inverse(np.asarray(design.gram()))
    for _ in range(2):  # the second pass removes the rounding of the first
        vectors -= design.combine(design.project(vectors) @ inverse)
    others = vectors[1:][np.abs(vectors[1:]).max(axis=1) > _LEFT_OVER].T
    left = vectors[0] - others @ np.linalg.lstsq(others, vectors[0], rcond=None)[0]
    return bool(np.sqrt(np.mean(left**2)) < _LEFT_OVER)


def _random(small: "FitResult", large: "FitResult") -> Nesting:
    refusal, n_shared, is_irregular = Nesting("their random terms are not nested"), 0, False
    touched, ranks = set(), np.zeros(len(large._model.terms), int)
    for position, term in enumerate(small._model.terms):
        if _is_absent(small, position):
            continue
        homes = _homes(term, large)
        if homes is None or not all(_can_mimic(large, t, small, position) for t in homes):
            return refusal
        has_covariances = term.structure.n_parameters > term.structure.dim
        if len(homes) > 1 and (has_covariances or term.structure.has_loadings):
            return refusal  # its covariances are missing from the larger model
        touched |= homes
        ranks[min(homes)] += term.structure.rank
        if term.structure.has_loadings or large._model.terms[min(homes)].structure.has_loadings:
            # A factor that vanishes has no direction, unless only one is left for it.
            outer = large._model.terms[min(homes)].structure
            is_irregular |= term.structure.rank < min(outer.rank, outer.dim - 1)
        n_shared += _n_variances(term, large._model.terms[min(homes)])
    n_variances = 0
    for position, term in enumerate(large._model.terms):
        n_variances += _n_variances(term, term)
        if term.structure.has_loadings and ranks[position] > term.structure.rank:
            return refusal
        if position not in touched:
            if not (term.structure.n_parameters or _is_absent(large, position)):
                return refusal
            is_plain = term.structure.is_linear
            has_rho = term.precision is not None and term.precision.n_parameters > 0
            is_irregular |= has_rho or (not is_plain and term.structure.n_parameters > 1)
    return Nesting(None, max(n_variances - n_shared, 0), is_irregular)


def _n_variances(term: RandomTerm, home: RandomTerm) -> int:
    """How many free variances `home` has for the effects of `term`."""
    return min(term.structure.rank, home.structure.n_parameters and home.structure.rank)


def _covariance(fit: "FitResult", position: int) -> Array:
    term, theta = fit._model.terms[position], fit._x[fit._model.layout.theta[position]]
    return term.structure.covariance(theta, term.scaling)[0]


def _is_absent(fit: "FitResult", position: int) -> bool:
    """True for a term whose variance is held at zero."""
    is_held = not fit._model.terms[position].structure.n_parameters
    return is_held and not _covariance(fit, position).any()


def _homes(term: RandomTerm, large: "FitResult") -> set[int] | None:
    """The terms of the larger model that hold the columns of `term`; None if one has no home."""
    candidates = {
        t: candidate
        for t, candidate in enumerate(large._model.terms)
        if _same_groups(term, candidate)
    }
    homes = set()
    for column in term.Z.data[:, 0].T:
        found = [t for t, candidate in candidates.items() if _has_column(candidate, column)]
        if not found:
            return None
        alike = [t for t in found if (candidates[t].precision is None) == (term.precision is None)]
        homes.add((alike or found)[0])
    return homes


def _same_groups(first: RandomTerm, second: RandomTerm) -> bool:
    """Whether two terms split the rows alike, whatever they call the groups."""
    if not np.array_equal(first.Z.indptr, second.Z.indptr):
        return False
    for a, b in ((first, second), (second, first)):
        translated = np.zeros(a.n_levels, b.Z.indices.dtype)
        translated[a.Z.indices] = b.Z.indices
        if not np.array_equal(translated[a.Z.indices], b.Z.indices):
            return False
    return True


def _has_column(term: RandomTerm, column: Array) -> bool:
    columns = term.Z.data[:, 0]
    if term.structure.is_free or term.structure.has_loadings:
        return _spans(columns, column[:, None])
    return any(np.array_equal(candidate, column) for candidate in columns.T)


def _can_mimic(large: "FitResult", home: int, small: "FitResult", position: int) -> bool:
    """Whether a term of the larger model can take the covariance of one of the smaller."""
    outer, inner = large._model.terms[home], small._model.terms[position]
    if not outer.structure.n_parameters:
        held = _covariance(large, home), _covariance(small, position)
        if inner.structure.n_parameters or not np.array_equal(*held):
            return False
    elif not outer.structure.contains(inner.structure):
        return False
    a, b = inner.precision, outer.precision
    if a is None or b is None:
        return a is None and (b is None or b.n_parameters > 0)
    return type(a) is type(b) and np.array_equal(a.values(a.start()), b.values(b.start()))
