"""`sg.gee` with ``survey=``: weighted equations, and their design-based covariance."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparseglmm._groups import per_group
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.population_average import equations
from sparseglmm.results.fitted import Sample
from sparseglmm.survey.design import Survey, check_survey, resolve_survey
from sparseglmm.survey.fit_variance import LinearisedSampling, ReplicatedSampling
from sparseglmm.survey.variance import Linearisation, Replication, SampleDesign

_UNEQUAL = (
    "The sampling weights vary within clusters. If they are related to the response, only "
    'correlation="independence" is sure to give consistent estimates.'
)


class Sampled(NamedTuple):
    """What a design adds to a result."""

    description: str
    sampling: Sample


def with_default_units(survey: Any, groups: Any) -> Survey:
    """The survey, whose sampling units are the clusters unless it names others."""
    survey = check_survey(survey)
    has_units = survey.psu is not None or survey.replicate_weights is not None
    return survey if has_units or survey.adjustments is not None else replace(survey, psu=groups)


def weighted(
    survey: Survey, model: Model, design: Design, factor: Factor
) -> tuple[Model, SampleDesign]:
    """The model with the sampling weights, scaled to a mean of 1."""
    sample = resolve_survey(survey, design)
    if sample.weights.min() < 0:
        raise DataError(
            "gee cannot take negative weights. Calibrate by raking or with bounds=, or use sg.fit."
        )
    if isinstance(sample, Linearisation) and _varies(sample.psu, factor):
        raise ModelError(
            f"Each cluster of '{factor.name}' must lie within one sampling unit. Name the "
            "clusters, or units made of whole clusters, with psu= in sg.Survey."
        )
    obs = replace(model.observations, weights=sample.weights / sample.weights.mean())
    return replace(model, observations=obs), sample


def estimate(
    model: Model, settings: Settings, sample: SampleDesign, factor: Factor
) -> tuple[equations.GeeEstimate, Sampled]:
    """Solve the weighted equations. Replicates enter by one step from the solution."""
    (order, clusters, *_), size = settings.options["arrangement"], model.layout.size
    sizes = np.diff(clusters.starts)
    influence = np.zeros((len(sizes), size))

    def keep_influence(solved: equations.Equations, inverse: Array) -> None:
        pieces = (solved.cluster_scores(k).combine(inverse).T for k in range(len(solved.blocks)))
        influence[:, model.layout.location] = np.vstack(list(pieces))

    found = equations.estimate(model, settings, keep_influence)
    # Only a whole cluster has a score, so its rows share that by their weights.
    codes, weights = np.repeat(np.arange(len(sizes)), sizes), sample.weights[order]
    shares = weights / np.maximum(np.bincount(codes, weights), 1e-300)[codes]
    sampling: Sample
    if isinstance(sample, Linearisation):
        shape = sample.units.max() + 1, len(sizes)
        totals = sparse.csr_array((shares, (sample.units[order], codes)), shape) @ influence
        covariance = sample.covariance_of_unit_totals(totals)
        sampling = LinearisedSampling(sample, totals)
    else:
        assert isinstance(sample, Replication)
        by_row = sparse.csr_array((shares, (order, codes)), (len(factor.codes), len(sizes)))
        changes = (sample.ratios @ by_row - 1) @ influence
        covariance = sample.covariance_of_estimates(np.zeros(size), changes)
        sampling = ReplicatedSampling.of(sample, changes)
    notes = [_UNEQUAL] * bool(found.correlation.size and _varies(sample.weights, factor))
    for note in notes:
        warn(note, DataWarning)
    found = replace(
        found, covariance=covariance, df=sample.df, covariance_kind="survey", notes=tuple(notes)
    )
    return found, Sampled(sample.description, sampling)


def _varies(values: Array, factor: Factor) -> bool:
    typical = per_group(factor.codes, len(factor.labels), values)[factor.codes]
    return not np.allclose(values, typical, rtol=1e-9, atol=0)
