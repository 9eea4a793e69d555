"""The means of finite areas, of whose members the sample is a part."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sparseglmm._groups import group_totals
from sparseglmm._types import Array
from sparseglmm.design import code_factor
from sparseglmm.design.factors import match_labels
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Observations
from sparseglmm.families.rows import RowFamily
from sparseglmm.results.areas.population import Population
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.prediction import Predictor
from sparseglmm.results.outputs.rows import fitted_rows
from sparseglmm.results.support import is_survey, require_formula


class Finite:
    """Sampled members count as observed, and the others vary about their predictions."""

    note = "The means are those of the areas' actual members, of whom the sampled ones are known."

    def __init__(self, fit: Fitted, population: Population) -> None:
        if fit.family.has_residual_variance and not fit.model.auxiliary.size:
            raise ModelError("finite=True needs a sample of members, and not known_variance=.")
        self._fit, self._population = fit, population
        obs, areas = fit.model.observations, _areas_of_sample(fit, population)
        counts = np.ones(len(obs)) if obs.trials is None else obs.trials
        counts = (counts if is_survey(fit) else obs.weighted(counts)) * (areas >= 0)
        rows = fitted_rows(fit)
        fitted = Predictor(fit, rows, "response", "zero")(
            fit.x, rows.random_predictor(fit.estimate.effects)
        )
        residuals = np.nan_to_num(fit.family.response(obs) - fitted).reshape(len(obs), -1)
        totals = group_totals(
            np.maximum(areas, 0), len(population.sizes), np.vstack([counts, residuals.T * counts])
        )
        shares = totals[:, 0] / population.sizes
        if (is_over := shares > 1 + 1e-9).any():
            raise DataError(
                "With finite=True the frame must count every member of an area, but the sample is "
                f"larger than the population in {listing(population.areas.labels[is_over])}."
            )
        self.unknown = np.tile(np.maximum(1 - shares, 0.0), residuals.shape[1])
        self._shift = (totals[:, 1:].T / population.sizes).ravel()

    def correct(
        self,
        values: Array,
        medians: Array,
        spreads: Array,
        covariance: Array,
        predict: Predictor,
        random: Array,
    ) -> tuple[Array, Array, Array]:
        """The first three for the finite areas; `covariance` is changed in place."""
        population, (family, x) = self._population, (self._fit.family, self._fit.x)
        means = predict(x, random).reshape(len(population.shares), -1)
        if isinstance(family, RowFamily) and not family.support.is_categorical:
            rows = replace(population.rows, obs=Observations(np.zeros(len(means))))
            variances = family.variance(
                rows.obs, rows.fixed_predictor(x) + random, rows.auxiliary_predictors(x)
            )
            within = np.broadcast_to(variances, len(means))[:, None, None]
        else:
            within = means[:, :, None] * (np.eye(means.shape[1]) - means[:, None])
        n_areas, size = len(population.sizes), means.shape[1]
        added = population.weighted() @ within.reshape(len(means), -1)
        added *= (self.unknown[:n_areas] / population.sizes)[:, None]
        covariance *= np.outer(self.unknown, self.unknown)
        diagonal = np.zeros((size, n_areas))
        for a, b in np.ndindex(size, size):
            covariance[a * n_areas + np.arange(n_areas), b * n_areas + np.arange(n_areas)] += added[
                :, a * size + b
            ]
            diagonal[a] += added[:, a * size + b] * (a == b)
        spreads = np.sqrt((self.unknown * spreads) ** 2 + diagonal.ravel())
        bounds = family.support.mean_range
        return (
            np.clip(values + self._shift, *bounds),
            np.clip(medians + self._shift, *bounds),
            spreads,
        )


def _areas_of_sample(fit: Fitted, population: Population) -> Array:
    """The area of each fitted row; -1 if it lies in none."""
    design, known = require_formula(fit, "poststratify"), population.areas.labels
    if not population.by:
        return np.zeros(len(fit.model.observations), np.intp)
    levels = known.levels if isinstance(known, pd.MultiIndex) else [known]
    positions = []
    for name, labels in zip(population.by, levels, strict=True):
        factor = code_factor(name, [design.column(name, "by")])
        positions.append(match_labels(name, factor.labels, labels)[factor.codes])
    if len(positions) == 1:
        return positions[0]
    return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(positions))
