"""Warm refits of a model under each set of replicate weights."""

import threading
from collections.abc import Callable

import numpy as np

from sparseglmm._progress import advance, progress_bar
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.glm import maximise_fixed
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.refit import Refitter
from sparseglmm.survey.variance import Replication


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
    problem, lock = None if model.terms else Problem(model), threading.Lock()

    def refit(ratios: Array) -> tuple[Array, bool]:
        replicate_model = reweighted(ratios)
        with progress_bar(False, ""):
            if problem is None:
                mixed = Refitter(replicate_model, settings, estimate).parameters(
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
        return x, not failure and len(unbounded) <= len(estimate.unbounded)

    replicates, are_sound = zip(*parallel_map(refit, design.ratios), strict=True)
    return np.array(replicates), [position for position, sound in enumerate(are_sound) if not sound]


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
