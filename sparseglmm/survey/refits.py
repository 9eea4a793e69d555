"""Warm refits of a model under each set of replicate weights."""

import threading
from collections.abc import Callable

import numpy as np

from sparseglmm._progress import advance, expect, progress_bar
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.fixed.reweighting import can_share_passes, maximise_reweighted
from sparseglmm.engine.glm import maximise_fixed
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.refit import Refitter
from sparseglmm.survey.variance import Replication

#: With fewer rows, each replicate is as quickly fitted on its own.
FEWEST_SHARED_ROWS = 5_000


def replicate_estimates(
    model: Model,
    settings: Settings,
    estimate: Estimate,
    design: Replication,
    reweighted: Callable[[Array], Model],
) -> tuple[Array, list[int]]:
    """The (replicates, parameters) estimates, and the replicates that have no finite maximum.

    `reweighted` gives the model under one replicate's ratios.
    """
    replicates, lock = np.full((len(design.ratios), len(estimate.x)), np.nan), threading.Lock()
    expect(len(replicates))
    if model.terms:
        refitter = Refitter(model, settings, estimate)
    else:
        problem = Problem(model)
        if len(model.observations) >= FEWEST_SHARED_ROWS and can_share_passes(problem, estimate.x):
            replicates = maximise_reweighted(problem, estimate, design.ratios)
    left = np.flatnonzero(np.isnan(replicates).any(axis=1)).tolist()
    for _ in range(len(replicates) - len(left)):
        advance("replicates")

    def refit(position: int) -> bool:
        replicate_model = reweighted(design.ratios[position])
        with progress_bar(False, ""):
            if model.terms:
                mixed = refitter.for_weights_of(replicate_model).parameters(
                    replicate_model.observations, rough=False
                )
                x = _on_tangent(model, estimate.x, mixed.x)
                failure, unbounded = mixed.failure, mixed.unbounded
            else:
                replicate = problem.with_observations(replicate_model.observations)
                fit = maximise_fixed(replicate, settings.max_iterations, estimate.x)
                x, failure, unbounded = fit.x, fit.failure, fit.unbounded
        with lock:
            advance("replicates")
        replicates[position] = x
        return not failure and len(unbounded) <= len(estimate.unbounded)

    are_sound = parallel_map(refit, left)
    return replicates, [position for position, sound in zip(left, are_sound) if not sound]


def _on_tangent(model: Model, centre: Array, x: Array) -> Array:
    """x, with variance parameters that give its variances to first order about the centre.

    The delta method then returns the replicate variance of the variances themselves, whichever
    sign a replicate's factor happened to take.
    """
    x = x.copy()
    for term, theta in zip(model.terms, model.layout.theta, strict=True):
        if term.structure.n_parameters:
            unit = np.eye(term.structure.dim)
            at_centre, slopes = term.structure.covariance(centre[theta], unit)
            change = (term.structure.covariance(x[theta], unit)[0] - at_centre).ravel()
            step = np.linalg.lstsq(slopes.reshape(len(slopes), -1).T, change, rcond=None)[0]
            x[theta] = centre[theta] + step
    return x
