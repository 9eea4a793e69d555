"""Warm refits of a model to new responses, and seeded replicates on all threads."""

import copy
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparseglmm._progress import advance, progress_bar
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Settings, vanished_auxiliary
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Optimum
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Observations

Item = TypeVar("Item")
Output = TypeVar("Output")

#: An extra parameter with a larger standard error has run to the end of its range.
ADRIFT = 5.0
#: A change in a logit or a log mean that sampling error alone seldom brings about.
_FAR = 3.0
#: Newton decrements at which a refit takes its last step. A bootstrap sample moves the estimates
#: by a whole standard error, and one of R jackknife replicates by only 1 / sqrt(R) of one.
_ROUGH, _PRECISE = 1e-3, 1e-9
#: Smaller fits spend their time in the interpreter, where threads only take turns.
_FEWEST_THREADED_ROWS = 10_000


class Refit(NamedTuple):
    """The parameters of a refit, and nothing that costs more to find."""

    x: Array
    dispersion: float | None
    failure: str | None
    unbounded: Array


def reported_parameters(model: Model, estimate: Estimate | Refit) -> Array:
    """x, with a moment estimate of the dispersion in place of the likelihood's."""
    x = estimate.x.copy()
    if estimate.dispersion is not None and "dispersion" in model.family.auxiliary_names:
        x[model.layout.alpha.start] = math.log(estimate.dispersion)
    return x


def settled(settings: Settings, estimate: Estimate) -> Settings:
    """The settings, with what the method chose for itself written in."""
    if estimate.nodes is not None and "nodes" in settings.options:
        return replace(settings, options={**settings.options, "nodes": estimate.nodes})
    return settings


def is_interior(model: Model, estimate: Estimate) -> bool:
    """False at a boundary, which is a stationary point that a search could not leave."""
    layout = model.layout
    factors = zip(layout.structures, layout.unpack(estimate.x).factors)
    is_singular = any(s.is_singular(f) for s, f in factors)
    is_adrift = not (np.diag(estimate.covariance)[layout.alpha] < ADRIFT**2).all()
    return not (is_singular or is_adrift) and bool(np.isfinite(estimate.covariance).all())


class Refitter:
    """Fits `model` to other observations of the same rows. Threads may share one.

    Likelihood methods keep the parts and the symbolic factor, start from `estimate` and its
    covariance, and seldom measure a Hessian. Others use their `refit`, or are run afresh.
    """

    def __init__(self, model: Model, settings: Settings, estimate: Estimate) -> None:
        if settings.method.is_bayesian:
            raise ModelError(
                f"An {settings.method.name} fit is not refitted to simulated data. Use its draws, "
                'or fit the model by method="laplace".'
            )
        self._model, self._settings, self._from = model, settled(settings, estimate), estimate
        self._make_objective = None if settings.method.refit else settings.method.make_objective
        self._local = threading.local()
        is_usable = is_interior(model, estimate) and not len(estimate.unbounded)
        self._fixed_start = estimate.x if is_usable else None
        if self._make_objective is None:
            return
        self._problem = Problem(model, settings.solver)
        self._start = None
        if is_interior(model, estimate) and model.terms:
            self._start = find_start(self._problem)._replace(
                x=estimate.x, unbounded=estimate.unbounded.reshape(-1, len(estimate.x))
            )
        is_curvature = estimate.covariance_kind == "model"
        self._inverse = estimate.covariance if is_curvature and self._start else None

    def for_weights_of(self, model: Model) -> "Refitter":
        """A refitter with the same start and Hessian, for a model whose levels weigh otherwise."""
        other = copy.copy(self)
        other._model, other._local = model, threading.local()
        if self._make_objective is not None:
            other._problem = self._problem.with_level_weights(model)
        return other

    def parameters(self, obs: Observations, *, rough: bool = True) -> Refit:
        """The parameters that fit `obs`; if `rough`, to about a hundredth of a standard error."""
        if self._make_objective is None or not self._model.terms:
            estimate = self.estimate(obs)
            return Refit(estimate.x, estimate.dispersion, estimate.failure, estimate.unbounded)
        objective, optimum = self._search(obs, _ROUGH if rough else _PRECISE)
        unbounded, layout = objective.start.unbounded, self._model.layout
        variances = optimum.covariance.diagonal()
        is_small = (optimum.x**2 < 0.01 * variances)[layout.random].any()
        if optimum.failure is None and (is_small or (variances[layout.alpha] > ADRIFT**2).any()):
            # Only a full search shows whether a variance or an extra parameter has vanished.
            optimum = objective.maximise(self._settings.max_iterations, optimum.x)
            unbounded = np.vstack([unbounded, vanished_auxiliary(layout, optimum.covariance)])
        return Refit(optimum.x, None, optimum.failure, unbounded)

    def estimate(self, obs: Observations) -> Estimate:
        """The whole fit to `obs`. In a mixed model its covariance is only approximate."""
        if self._make_objective is None:
            model = replace(self._model, observations=obs)
            if (refit := self._settings.method.refit) is not None:
                return refit(model, self._settings, self._fixed_start)
            return self._settings.run(model)
        if not self._model.terms:
            return glm.estimate(self._problem_for(obs), self._settings, self._fixed_start)
        objective, optimum = self._search(obs)
        return objective.estimate(optimum, self._from.description, nodes=self._from.nodes)

    def _problem_for(self, obs: Observations) -> Problem:
        if hasattr(self._local, "problem"):
            self._local.problem.set_observations(obs)
        else:
            self._local.problem = self._problem.with_observations(obs)
        problem: Problem = self._local.problem
        if self._model.terms:
            problem.map(_forget_mode)
        return problem

    def _search(
        self, obs: Observations, decrement: float | None = None
    ) -> tuple[MarginalObjective, Optimum]:
        assert self._make_objective is not None
        problem, limit = self._problem_for(obs), self._settings.max_iterations
        if self._start is not None:
            objective = self._make_objective(problem, self._start, self._settings)
            objective.rough_decrement = decrement or objective.rough_decrement
            optimum = objective.maximise(limit, inverse=self._inverse, measure=False)
            if optimum.failure is None and not self._has_run_off(problem, optimum.x):
                return objective, optimum
        objective = self._make_objective(problem, find_start(problem), self._settings)
        objective.rough_decrement = min(decrement or math.inf, objective.rough_decrement)
        return objective, objective.maximise(limit, measure=False)

    def _has_run_off(self, problem: Problem, x: Array) -> bool:
        """Whether some row has moved as far as under separation, which only a fresh start finds."""
        layout = problem.layout
        if not problem.family.link.is_unitless or not problem.family.support.is_bounded:
            return False
        change = x - self._from.x
        of_rows = problem.map(_largest_shift, change[layout.beta].reshape(layout.beta_shape))
        return max(*of_rows, np.abs(change[layout.location]).max(initial=0.0)) > _FAR


def _largest_shift(part: Part, beta: Array) -> float:
    return float(np.abs(part.fixed.combine(beta)).max())


def _forget_mode(part: Part) -> None:
    """Keep a refit from depending on which one its thread did before."""
    part.mode, part.is_factored = np.zeros_like(part.mode), False


def generators(seed: Any, count: int) -> list[np.random.Generator]:
    """Independent streams, of which the first k do not depend on `count`."""
    try:
        entropy = np.random.default_rng(seed).integers(2**63, size=2)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed must be a whole number of at least 0 or a NumPy Generator, not {seed!r}."
        ) from None
    streams = np.random.SeedSequence(entropy.tolist()).spawn(count)
    return [np.random.default_rng(stream) for stream in streams]


def map_refits(
    function: Callable[[Item], Output], items: Sequence[Item], model: Model
) -> list[Output]:
    """Apply a function that refits `model`, on several threads where that is faster."""
    if len(model.observations) < _FEWEST_THREADED_ROWS:
        return [function(item) for item in items]
    return parallel_map(function, items)


def replicate(
    function: Callable[[np.random.Generator], Output], count: int, seed: Any, model: Model
) -> list[Output]:
    """`function(rng)` for `count` streams on all threads, one step of the progress bar each."""
    lock = threading.Lock()

    def run(rng: np.random.Generator) -> Output:
        with progress_bar(False, ""):
            output = function(rng)
        with lock:
            advance()
        return output

    return map_refits(run, generators(seed, count), model)
