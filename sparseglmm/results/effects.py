"""Random effects and their covariances, labelled. Terms on one factor are shown together."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from sparseglmm._types import Array
from sparseglmm.results import residual
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.parameters import per_predictor

_COLUMNS = ["group", "effect", "other", "estimate", "std_error", "sd", "correlation"]


def groups(fit: Fitted) -> dict[str, list[int]]:
    """The positions of the terms of each grouping factor."""
    positions: dict[str, list[int]] = {}
    for position, term in enumerate(fit.labels.terms):
        positions.setdefault(term.group, []).append(position)
    return positions


def effect_names(fit: Fitted, terms: Sequence[int]) -> list[str]:
    """The names of the effects of some terms."""
    return [n for t in terms for n in per_predictor(fit.family, fit.labels.terms[t].names)]


def term_covariance(fit: Fitted, position: int) -> tuple[Array, Array]:
    """A term's G, and its derivatives in its own parameters."""
    term, theta = fit.model.terms[position], fit.estimate.x[fit.model.layout.theta[position]]
    return term.structure.covariance(theta, term.scaling)


def covariance_frames(fit: Fitted) -> dict[str, pd.DataFrame]:
    """G for each grouping factor."""
    frames = {}
    for group, terms in groups(fit).items():
        names = effect_names(fit, terms)
        matrix = block_diag(*(term_covariance(fit, t)[0] for t in terms))
        frames[group] = pd.DataFrame(matrix, index=names, columns=names)
    return frames


def loading_frames(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The loadings of each grouping factor whose G has a reduced rank."""
    frames = {}
    for position, (labels, term) in enumerate(zip(fit.labels.terms, fit.model.terms)):
        if term.structure.has_loadings:
            theta = fit.estimate.x[fit.model.layout.theta[position]]
            frames[labels.group] = pd.DataFrame(
                term.structure.loadings(theta, term.scaling) + 0.0,
                effect_names(fit, [position]),
                [f"factor {k + 1}" for k in range(term.structure.rank)],
            )
    return frames


def by_group(fit: Fitted, arrays: Sequence[Array]) -> dict[str, pd.DataFrame]:
    """One (levels, effects) array per term, as one frame per grouping factor."""
    return {
        group: pd.DataFrame(
            np.hstack([arrays[t] for t in terms]),
            index=fit.labels.terms[terms[0]].levels.copy(),
            columns=effect_names(fit, terms),
        )
        for group, terms in groups(fit).items()
    }


def singular_groups(fit: Fitted) -> list[str]:
    """The grouping factors whose estimated G is singular."""
    layout = fit.model.layout
    factors = layout.unpack(fit.estimate.x).factors
    found = [
        labels.group
        for labels, structure, factor in zip(fit.labels.terms, layout.structures, factors)
        if structure.is_singular(factor)
    ]
    return list(dict.fromkeys(found))


def correlation_parameters(fit: Fitted) -> dict[str, tuple[float, float]]:
    """The estimate and standard error of each structured correlation, such as AR(1)."""
    layout, estimate, found = fit.model.layout, fit.estimate, {}
    for position, (labels, term) in enumerate(zip(fit.labels.terms, fit.model.terms)):
        owners = (term.structure, layout.theta[position]), (term.precision, layout.rho[position])
        for owner, span in owners:
            named = {} if owner is None else owner.named_parameters(estimate.x[span])
            for name, (value, slope) in named.items():
                error = np.sqrt(slope @ estimate.covariance[span, span] @ slope)
                # With no variance the correlation is arbitrary, and at a limit it has no error.
                value = value if term_covariance(fit, position)[0].any() else np.nan
                is_flat = any(
                    ridge.entries[position].any() or ridge.level_correlations[position]
                    for ridge in estimate.ridges
                )
                error = error if error and not (np.isnan(value) or is_flat) else np.nan
                found[f"{labels.group}: {name}"] = value, float(error)
    return found | residual.estimates(fit, variances=False)


def distance_notes(fit: Fitted) -> list[str]:
    """For each factor of locations, which of its parts were taken for coordinates."""
    notes = []
    for position, (labels, term) in enumerate(zip(fit.labels.terms, fit.model.terms)):
        if term.precision is None or not term.precision.axes:
            continue
        parts = list(zip(map(str, labels.levels.names), term.precision.axes))
        axes, others = ([name for name, is_axis in parts if is_axis == k] for k in (True, False))
        within = f", within each {':'.join(others)}" if others else ""
        notes.append(f"Distances in {labels.group} are Euclidean in {', '.join(axes)}{within}.")
        rho = fit.estimate.x[fit.model.layout.rho[position]]
        if 1 - abs(place := term.precision.correlations(rho)[0]) < 1e-8:
            which = "upper limit" if place > 0 else "lower limit, where locations are independent"
            notes.append(f"Boundary fit: the range of {labels.group} is at its {which}.")
    return notes


def variance_components(fit: Fitted) -> pd.DataFrame:
    """Each variance, and each covariance that the model has, with its standard error."""
    rows = []
    for position, labels in enumerate(fit.labels.terms):
        matrix, derivatives = term_covariance(fit, position)
        theta, structure = fit.model.layout.theta[position], fit.model.terms[position].structure
        covariance = fit.estimate.covariance[theta, theta]
        spreads = np.einsum("kab,kl,lab->ab", derivatives, covariance, derivatives)
        # A fixed variance, or one on the boundary, has no standard error.
        errors = np.sqrt(np.where(spreads > 0, spreads, np.nan))
        for ridge in fit.estimate.ridges:
            errors[ridge.entries[position]] = np.nan
        names, sd = effect_names(fit, [position]), np.sqrt(np.diag(matrix))
        for a, name in enumerate(names):
            rows.append((labels.group, name, "", matrix[a, a], errors[a, a], sd[a], np.nan))
        for a, b in combinations(range(len(names)), 2):
            if matrix[a, b] or structure.n_parameters > structure.dim or structure.has_loadings:
                correlation = matrix[a, b] / (sd[a] * sd[b]) if sd[a] * sd[b] else np.nan
                error = errors[a, b] if sd[a] * sd[b] else np.nan
                rows.append(
                    (labels.group, names[a], names[b], matrix[a, b], error, np.nan, correlation)
                )
    return pd.DataFrame(rows, columns=_COLUMNS)
