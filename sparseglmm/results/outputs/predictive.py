"""A statistic of a fit, beside its values in refits to responses simulated from that fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparseglmm._checks import check_count
from sparseglmm._progress import progress_bar
from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.engine.refit import Refitter, generators, replicate
from sparseglmm.errors import ConvergenceWarning, ModelError, SparseGLMMError, warn
from sparseglmm.families.base import Predictors
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.simulation import Simulator

#: A function of a model, its eta and auxiliary predictors, and a random generator.
Statistic = Callable[[Model, Array, Predictors, np.random.Generator], Array]


def observed_and_simulated(
    fit: Fitted, statistic: Statistic, draws: int, seed: Any, progress: bool | None
) -> tuple[Array, Array]:
    """The statistic of the fit, and one row of it for each refit that converged.

    Each draw has new random effects. Rows with `freq_weights` are written out.
    """
    check_count("draws", draws)
    simulator = Simulator(fit)
    model, eta = simulator.model, fit.estimate.eta
    if simulator.rows is not None:
        eta = eta.reshape(fit.family.n_predictors, -1)[:, simulator.rows].ravel()
    auxiliary = model.auxiliary.predictors(fit.x[model.layout.alpha])
    for_data, for_draws = generators(seed, 2)
    observed = statistic(model, eta, auxiliary, for_data)
    refitter = Refitter(model, fit.settings, fit.estimate)

    def one(rng: np.random.Generator) -> Array | None:
        drawn = replace(model, observations=simulator.draw(rng))
        try:
            estimate = refitter.estimate(drawn.observations)
        except SparseGLMMError:
            return None
        refit = replace(fit, model=drawn, estimate=estimate)
        return statistic(drawn, *refit.predictors, rng) if estimate.failure is None else None

    with progress_bar(progress, "refits", draws):
        kept = [
            outcome for outcome in replicate(one, draws, for_draws, model) if outcome is not None
        ]
    if not kept:
        raise ModelError(f"None of the {draws:,} refits to simulated responses converged.")
    if lost := draws - len(kept):
        warn(
            f"{lost:,} of {draws:,} refits did not converge, and were left out.", ConvergenceWarning
        )
    return observed, np.array(kept)
