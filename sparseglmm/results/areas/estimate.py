"""Area means from a fit, with the mean squared error of their prediction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from sparseglmm._memory import require_memory
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.errors import DataWarning, SeparationWarning, warn
from sparseglmm.inference.conditional import Conditional
from sparseglmm.inference.delta import delta_covariance, is_unbounded
from sparseglmm.inference.prediction_errors import variance_changes
from sparseglmm.inference.wald import limits_in_range
from sparseglmm.results.areas.finite import Finite
from sparseglmm.results.areas.population import Population
from sparseglmm.results.areas.result import AreaEstimates, Limits
from sparseglmm.results.effects import singular_groups
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.averages import parameter_slopes
from sparseglmm.results.outputs.estimable import WHY_INESTIMABLE, inestimable_rows
from sparseglmm.results.outputs.prediction import Predictor, warn_of_range
from sparseglmm.results.outputs.rows import population_covariance
from sparseglmm.results.support import require_normal_effects, separated_directions

#: The entries of X that are written out at once.
_BATCH = 2**21
#: Beside a zero variance Satterthwaite's df vanish, and would give limits of any width.
_FEWEST_DF = 3.0


class _Means(NamedTuple):
    """The cells' means and their derivatives in eta, (columns, M, cells)."""

    predict: Predictor
    values: Array
    by_eta: Array


def poststratify(fit: Fitted, population: Population, finite: Finite | None) -> AreaEstimates:
    """See `FitResult.poststratify`."""
    require_normal_effects(fit, "poststratify", 'Fit the model by method="auto".')
    random = population.rows.random_predictor(fit.estimate.effects)
    averaging = population.weighted()

    def predictor(unsampled_share: Array | float) -> Predictor:
        effects = "average" if population.unnamed or np.any(unsampled_share) else "zero"
        return Predictor(fit, population.averaged_over(unsampled_share), "response", effects)

    def means(predict: Predictor) -> _Means:
        return _Means(predict, predict(fit.x, random), predict.eta_slopes(fit.x, random))

    # An unsampled area errs all in one direction, so its limits lie about its median. Where it has
    # many unsampled groups their errors cancel, and the limits lie about its mean.
    cells = means(predictor(0.0))
    count = len(population.sizes) * len(cells.by_eta)
    require_memory(
        32.0 * count**2, f"The covariance of {count:,} estimates", "Take fewer areas at a time."
    )
    expected = cells.values
    if population.unsampled:
        expected = predictor(1.0)(fit.x, random)
        if (cancelling := 1 - _common_share(fit, population, cells.by_eta)).max() > 1e-8:
            cells = means(predictor(cancelling[population.areas.codes]))
    warn_of_range(fit, expected)
    values, medians = ((averaging @ per_cell).T.ravel() for per_cell in (expected, cells.values))

    slopes = _slopes(fit, population, cells, random)
    covariance, excess = np.zeros((count, count)), np.zeros(count)
    drifts = _unsampled_drifts(fit, population, cells.by_eta)
    if len(population.unnamed) < len(fit.model.terms):
        loadings = [_loadings(population, cells.by_eta, Z) for Z in population.rows.Z]
        errors = Conditional(fit.model, fit.settings, fit.estimate).sum_errors(loadings)
        slopes[:, fit.model.layout.location] += errors.slopes
        covariance, excess, drifts = errors.covariance, errors.excess, drifts + errors.drifts
    covariance += delta_covariance(slopes, fit.estimate.covariance)
    covariance[np.diag_indices(count)] += excess
    unsampled = _unsampled_covariance(fit, population, cells.by_eta, fit.x)
    spreads = np.sqrt(np.diag(covariance) + unsampled.diagonal())
    stretch = _stretch(medians, np.sqrt(unsampled.diagonal()), fit.family.support.mean_range)
    entries = unsampled.tocoo()
    covariance[entries.row, entries.col] += (
        entries.data * stretch[entries.row] * stretch[entries.col]
    )

    notes = _notes(fit, population)
    if finite is not None:
        values, medians, spreads = finite.correct(
            values, medians, spreads, covariance, cells.predict, random
        )
        notes.append(finite.note)
        drifts *= finite.unknown[:, None] ** 2
    is_open = np.tile(averaging @ inestimable_rows(fit, population.rows) > 0, len(cells.by_eta))
    is_infinite = is_unbounded(slopes, separated_directions(fit))
    for unknown, why, kind in (
        (is_open, f"have no estimate: {WHY_INESTIMABLE}", DataWarning),
        (is_infinite, "depend on an infinite coefficient, and have no error.", SeparationWarning),
    ):
        if unknown.any():
            notes.append(f"{unknown.sum():,} means {why}")
            warn(notes[-1], kind)
            covariance[unknown] = covariance[:, unknown] = spreads[unknown] = np.nan
    values[is_open] = np.nan
    # The errors rest on estimated variances, so the limits are t limits, with Satterthwaite's df.
    df = np.nan_to_num(2 * spreads**4 / (drifts**2).sum(axis=1), nan=np.inf, posinf=np.inf)
    df = np.minimum(np.maximum(df, _FEWEST_DF), fit.df_of_each(slopes))
    limits = Limits(medians, spreads, is_attainable=finite is not None)
    return AreaEstimates(fit, population.areas.labels, values, covariance, notes, df, limits)


def _slopes(fit: Fitted, population: Population, cells: _Means, random: Array) -> Array:
    """The derivatives of the area means in x, with the random effects held."""
    X, n_areas = population.rows.X, len(population.sizes)
    by_column = np.zeros((len(cells.by_eta), n_areas, fit.family.n_predictors, X.shape[1]))
    by_shift = np.zeros(by_column.shape[:3])
    for column, predictor in np.ndindex(cells.by_eta.shape[:2]):
        weights = population.weighted(cells.by_eta[column, predictor])
        by_shift[column, :, predictor] = weights.sum(axis=1)
        for rows in row_chunks(len(X), max(_BATCH // max(X.shape[1], 1), 1)):
            by_column[column, :, predictor] += weights[:, rows] @ np.asarray(X[rows])
    averaging, eta = population.weighted(), population.rows.fixed_predictor(fit.x) + random

    def of_others(x: Array) -> Array:
        return np.asarray(averaging @ cells.predict.at(x, eta)).T.ravel()

    return parameter_slopes(fit, np.concatenate(by_column), np.concatenate(by_shift), of_others)


def _loadings(population: Population, by_eta: Array, Z: sparse.bsr_array) -> sparse.csr_array:
    """The derivatives of the area means in one term's effects, (means, levels * M * d)."""
    (n_columns, n_predictors, _), dim = by_eta.shape, Z.blocksize[1]
    n_areas, size = len(population.sizes), n_predictors * dim
    cells = np.flatnonzero(Z.data.any(axis=(1, 2)))
    values = by_eta[:, :, None, cells] * (Z.data[cells, 0].T * population.shares[cells])
    means = np.arange(n_columns)[:, None, None, None] * n_areas + population.areas.codes[cells]
    effects = (
        np.arange(size).reshape(n_predictors, dim, 1) + Z.indices[cells].astype(np.int64) * size
    )
    places = tuple(np.broadcast_to(index, values.shape).ravel() for index in (means, effects))
    shape = n_columns * n_areas, Z.shape[1] * n_predictors
    return sparse.csr_array((values.ravel(), places), shape=shape)


def _unsampled_covariance(
    fit: Fitted, population: Population, by_eta: Array, x: Array
) -> sparse.csr_array:
    """What the effects of unsampled groups, which keep their whole variance, give the means."""
    total = sparse.csr_array((len(by_eta) * len(population.sizes),) * 2)
    for term, Z in population.unsampled:
        G = population_covariance(fit.model, term, x)
        loadings = _loadings(population, by_eta, Z)
        total = (
            total
            + loadings @ sparse.kron(sparse.identity(loadings.shape[1] // len(G)), G) @ loadings.T
        )
    return sparse.csr_array(total)


def _unsampled_drifts(fit: Fitted, population: Population, by_eta: Array) -> Array:
    """(means, changes): how those variances move with each change in the estimated ones."""
    changes = variance_changes(fit.model, fit.estimate)
    drifts = np.zeros((len(by_eta) * len(population.sizes), len(changes)))
    for drift, change in zip(drifts.T, changes, strict=True):
        up, down = (
            _unsampled_covariance(fit, population, by_eta, fit.x + step * change).diagonal()
            for step in (1e-3, -1e-3)
        )
        drift += (up - down) / 2e-3
    return drifts


def _common_share(fit: Fitted, population: Population, by_eta: Array) -> Array:
    """For each area, the variance from unsampled groups over that if they all erred together."""
    named = replace(population, unnamed=[])
    covariances = named.averaged_over(1.0).effect_covariances(fit.x)
    deviations = np.sqrt(np.einsum("kan,nab,kbn->nk", by_eta, covariances, by_eta))
    together = ((population.weighted() @ deviations) ** 2).sum(axis=1)
    actual = (
        _unsampled_covariance(fit, population, by_eta, fit.x).diagonal().reshape(len(by_eta), -1)
    )
    return np.minimum(np.where(together > 0, actual.sum(axis=0) / together, 1.0), 1.0)


def _stretch(medians: Array, deviations: Array, bounds: tuple[float, float]) -> Array:
    """The standard deviation of a mean that is normal on its logit or log, over the linear one."""
    nodes, weights = special.roots_hermitenorm(25)
    outcomes = limits_in_range(medians, nodes[:, None] * deviations, bounds)[1] - medians
    weights = weights / weights.sum()
    variances = weights @ outcomes**2 - (weights @ outcomes) ** 2
    return np.where(deviations > 0, np.sqrt(variances) / deviations, 1.0)


def _notes(fit: Fitted, population: Population) -> list[str]:
    groups, notes = [term.group for term in fit.labels.terms], []
    if unnamed := dict.fromkeys(groups[term] for term in population.unnamed):
        notes.append(
            f"The frame has no column for {', '.join(unnamed)}, so the means are averaged "
            "over those effects."
        )
    unsampled = {groups[term]: Z for term, Z in population.unsampled}
    for group, Z in unsampled.items():
        count = len(np.unique(Z.indices[Z.data.any(axis=(1, 2))]))
        notes.append(
            f"{count:,} groups of {group} have no sample, and get their synthetic mean. Their "
            "limits assume that they resemble the others; if not, add a covariate that says how."
        )
    if singular := [group for group in singular_groups(fit) if group not in unnamed]:
        notes.append(
            f"The covariance of {', '.join(singular)} is estimated on its boundary, so the errors "
            "leave out real differences between its groups and are too small. "
            'method="mcmc" allows for them.'
        )
    if not fit.model.terms:
        notes.append("With no random term, areas are taken to differ only by their predictors.")
    return notes
