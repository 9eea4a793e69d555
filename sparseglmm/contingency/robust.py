"""Tests from the clusters' own scores for the association, which may differ between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.engine.information import average_information
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.marginal import last_state
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.inference.sandwich import score_totals
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.results.fit import FitResult
from sparseglmm.results.hypothesis import TestResult

#: An eigenvalue this far below the largest belongs to an empty cell.
_EMPTY = 1e-8
#: A smaller design effect leaves a 5% test below about 8%.
_HARMLESS = 1.1


class ClusterScores(NamedTuple):
    """The scores for the association, less what the other coefficients account for."""

    #: (clusters, contrasts), scaled so that their sum has unit covariance under the model.
    values: Array

    def robust_test(self) -> TestResult | None:
        """Hotelling's test that their mean is zero; None if there are too few clusters."""
        count, df = self.values.shape
        if count <= df or np.linalg.matrix_rank(self.values, 1e-6) < df:
            return None
        fitted = self.values @ np.linalg.lstsq(self.values, np.ones(count), rcond=None)[0]
        explained, denominator = float(fitted @ fitted), count - df
        statistic = explained / max(count - explained, 1e-12) * denominator / df
        pvalue = special.fdtrc(df, denominator, statistic)
        return TestResult(
            statistic, df, pvalue, df_denominator=denominator, title="Cluster-robust score F"
        )

    def excess_variation(self, sizes: Array) -> float | None:
        """Their variance over the model's, if it is too large to be chance or to be harmless."""
        count, df = self.values.shape
        squares = np.einsum("kq,kq->k", self.values, self.values)
        effect = float(squares.sum() / max(df, 1) * count / (count - 1))
        if effect < _HARMLESS:
            return None
        # The scores of small clusters are far from normal, so their squares set the reference.
        scatter = np.sum((squares - squares.sum() * sizes / sizes.sum()) ** 2)
        reference = min(2 * squares.sum() ** 2 / max(scatter, 1e-12), df * (count - 1))
        return effect if special.chdtrc(reference, reference * effect) < 0.05 else None


def association_positions(fit: FitResult, df: int) -> Array:
    """Where the association lies among the coefficients: last for each predictor."""
    n_predictors = fit.family.n_predictors
    positions = np.arange(len(fit._values)).reshape(n_predictors, -1)
    return positions[:, -(df // n_predictors) :].ravel()


def cluster_scores(full: FitResult, at: FitResult, df: int, clusters: Array) -> ClusterScores:
    """The scores of the model `full` at the estimates `at`, which may have no association."""
    model = replace(full._model, terms=at._model.terms)
    location, tested = model.layout.location, association_positions(full, df)
    others = np.setdiff1d(np.arange(location.stop), tested)
    from_reported, x = np.linalg.inv(_location_map(model)), at._estimate.x
    if at is not full:
        known = at._model.layout.location
        shared = from_reported[:, others] @ _location_map(at._model) @ x[known]
        x = np.concatenate([shared, x[known.stop :]])
    problem = Problem(model, at._settings.solver)
    information = problem.sum(_information, model.layout.unpack(x))[location, location]
    (scores,) = score_totals(problem, at._settings, replace(at._estimate, x=x), [clusters])

    # Directions of x that change the association and are orthogonal to all that leave it alone.
    moved, kept = from_reported[:, tested], from_reported[:, others]
    pull = positive_inverse(kept.T @ information @ kept) @ kept.T @ information @ moved
    directions = moved - kept @ pull
    values, vectors = np.linalg.eigh(directions.T @ information @ directions)
    is_known = values > _EMPTY * max(values[-1], float(np.linalg.norm(moved, 2)) ** 2)
    whitened = directions @ vectors[:, is_known] / np.sqrt(values[is_known])
    return ClusterScores(scores[:, location] @ whitened)


def _location_map(model: Model) -> Array:
    """From x to the reported coefficients and thresholds."""
    location = model.layout.location
    return np.vstack([model.coefficient_map, model.auxiliary_map])[location, location]


def _information(part: Part, parameters: Parameters) -> Array:
    return average_information(part, last_state(part, parameters))
