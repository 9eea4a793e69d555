"""Moment estimates of the variances of ignored random effects, from cluster totals of the score.

The totals s = Z' t have the covariance P + P G P, where P is Z' B Z less what the fitted
coefficients absorb, and less again what each unit's own variance already holds. Weighted sums of
squares of s are set equal to their expectations, which are linear in G.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.standard_errors.totals import ClusterTotals


class MomentSums(NamedTuple):
    """Sums over top-level clusters, for quadratic forms K_a and covariance patterns E_b.

    A is Z' B Z, and U U' is the part of it that the coefficients absorb.
    """

    excess: Array  #: s' K s - trace(K P)
    squares: Array  #: trace(K A E A)
    removed: Array  #: 2 trace(U' K A E U)
    forms: Array  #: U' K U
    patterns: Array  #: U' E U
    unit_squares: Array  #: the part of `squares` that the units' own variances hold
    form_traces: Array  #: trace(K A)
    pattern_traces: Array  #: trace(A E)
    #: The number of rows if a dispersion was estimated from them, and otherwise 0.
    n_dispersion_rows: float


def _basis(dim: int) -> Array:
    """Symmetric matrices that span all (dim, dim) ones."""
    rows, columns = np.tril_indices(dim)
    basis, elements = np.zeros((len(rows), dim, dim)), np.arange(len(rows))
    basis[elements, rows, columns] = basis[elements, columns, rows] = 1.0
    return basis


def level_sizes(totals: ClusterTotals) -> list[Array]:
    """For each term, how informative each level is, whatever its responses were."""
    if (sizes := totals.source.sizes()) is None:
        return totals.level_information
    return [np.bincount(term.codes, sizes * term.squares, term.n_levels) for term in totals.terms]


def moment_sums(totals: ClusterTotals, root: Array, typical: Sequence[float]) -> MomentSums:
    """The sums, given a root of inv(R) and the mean of each term's `level_sizes`."""
    basis, size = _basis(totals.dim), totals.slots.n_columns
    T, scores, gram = totals.by_level([np.eye(totals.dim)] * len(typical))
    A, U = totals.slots.pattern.symmetric(gram).tocsr(), T.T @ root
    # These weights are efficient where a level's effect and its sampling error are alike in size.
    weights = [(sizes + mean) ** -2.0 for sizes, mean in zip(level_sizes(totals), typical)]

    def placed(term: int, per_level: Array, matrix: Array) -> sparse.csr_array:
        starts = totals.columns[term].start + totals.dim * np.arange(len(per_level))[:, None]
        rows, columns = ((starts + indices).ravel() for indices in np.nonzero(matrix))
        values = np.repeat(per_level, np.count_nonzero(matrix))
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))

    forms = [placed(t, term_weights, E) for t, term_weights in enumerate(weights) for E in basis]
    patterns = [
        placed(t, np.ones(len(term_weights)), E)
        for t, term_weights in enumerate(weights)
        for E in basis
    ]
    left, right = [K @ A for K in forms], [A @ E for E in patterns]
    absorbed = np.array([U.T @ (K @ U) for K in forms])
    excess = [scores @ (K @ scores) - KA.trace() for K, KA in zip(forms, left)]
    if (noise := totals.source.own_excess()) is not None:
        for k, term in enumerate(totals.terms):
            excess[k] -= (noise * term.squares) @ weights[k][term.codes]
    crossed = [[np.vdot(KU, AE @ U) for AE in right] for KU in (K @ U for K in forms)]
    sums = MomentSums(
        excess=excess + np.trace(absorbed, axis1=1, axis2=2),
        squares=np.array([[KA.multiply(AE).sum() for AE in right] for KA in left]),
        removed=2 * np.array(crossed),
        forms=absorbed,
        patterns=np.array([U.T @ (E @ U) for E in patterns]),
        unit_squares=_unit_squares(totals, weights, basis),
        form_traces=np.array([KA.trace() for KA in left]),
        pattern_traces=np.array([AE.trace() for AE in right]),
        n_dispersion_rows=totals.source.n_dispersion_rows,
    )
    if noise is not None:
        _check_leverage(sums)
    return sums


def _check_leverage(sums: MomentSums) -> None:
    """Where B depends on the response, the allowance for the coefficients holds only if small."""
    without_allowance = np.diag(sums.squares - sums.unit_squares)
    has_pairs = without_allowance > 1e-8 * np.diag(sums.squares)
    if (has_pairs & (np.diag(_between_units(sums)) < 0.5 * without_allowance)).any():
        raise ModelError(
            "The variance cannot be estimated from this fit's residuals, because a few groups "
            "decide its coefficients. Give variance=, use sg.robust_se, or fit the random term."
        )


def _unit_squares(totals: ClusterTotals, weights: Sequence[Array], basis: Array) -> Array:
    links, dim = totals.links, totals.dim
    products = np.zeros((len(links), dim * totals.width, dim * totals.width))
    for cells, _, information in totals.units():
        for product, link in zip(products, links, strict=True):
            flat = information[link.variables].reshape(-1, len(cells))
            product += (flat * weights[link.term][link.levels[cells]]) @ flat.T
    out = np.zeros((len(weights), len(basis)) * 2)
    for product, link in zip(products.reshape(-1, *(dim, totals.width) * 2), links, strict=True):
        for other in links:
            block = product[:, other.variables, :, other.variables]
            out[link.term, :, other.term] += np.einsum("amn,bde,mdne->ab", basis, basis, block)
    return out.reshape(len(weights) * len(basis), -1)


def _between_units(sums: MomentSums) -> Array:
    """The slopes of the expectations in G, with all that the units could hold taken out."""
    absorbed = np.einsum("aij,bij->ab", sums.forms, sums.patterns)
    return sums.squares - sums.removed + absorbed - sums.unit_squares


def _coefficients(sums: MomentSums) -> Array:
    """The slopes of the expectations in G. The coefficients absorb some of the units' part too."""

    def left_by_coefficients(absorbed: Array, traces: Array) -> Array:
        shares = np.trace(absorbed, axis1=1, axis2=2) / np.where(traces > 0, traces, np.inf)
        return np.clip(1 - shares, 0.0, 1.0)

    kept = left_by_coefficients(sums.forms, sums.form_traces)[:, None]
    if (n_rows := sums.n_dispersion_rows) > sums.forms.shape[1]:
        # An estimated dispersion takes up only the variance that the residuals show.
        shown = left_by_coefficients(sums.patterns, sums.pattern_traces)
        kept = kept * shown * n_rows / (n_rows - sums.forms.shape[1])
    return _between_units(sums) + (1 - kept) * sums.unit_squares


def unidentified_terms(sums: MomentSums, n_terms: int) -> Array:
    """Whether each term's variance leaves no trace in the totals."""
    is_blind = np.diag(_between_units(sums)) <= 1e-8 * np.diag(sums.squares)
    return is_blind.reshape(n_terms, -1).any(axis=1)


def solve_moments(sums: MomentSums, dim: int) -> list[Array]:
    """Each term's (dim, dim) covariance. One that comes out negative is zero."""
    basis, coefficients = _basis(dim), _coefficients(sums)
    scale = np.diag(coefficients)
    is_free = np.ones(len(scale) // len(basis), dtype=bool)
    while True:
        solution, free = np.zeros(len(scale)), np.repeat(is_free, len(basis))
        system = (coefficients / scale[:, None])[np.ix_(free, free)]
        solution[free] = np.linalg.lstsq(system, (sums.excess / scale)[free], rcond=None)[0]
        values, vectors = np.linalg.eigh(np.tensordot(solution.reshape(-1, len(basis)), basis, 1))
        if (values[is_free, -1] > 0).all():
            return list((vectors * np.maximum(values, 0.0)[:, None]) @ vectors.transpose(0, 2, 1))
        is_free &= values[:, -1] > 0
