"""The search for mass points: accelerated EM from several starts, one more point at a time."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.information import conditional_curvature
from sparseglmm.engine.mode import find_mode
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ModelError
from sparseglmm.linalg.dense import inverse_root, positive_inverse
from sparseglmm.methods.npml import likelihood as npml_likelihood
from sparseglmm.methods.npml.likelihood import Expansion, Mixture

#: Each start gets this many steps before the best is taken on.
_TRIAL_STEPS = 8
_N_CANDIDATES = 25
#: Further candidates, where the lowest level's mode is at 0 and the highest's at 1.
_ALONG_LINE = np.concatenate([[-2.0, -1.0, -0.6], np.linspace(-0.4, 1.4, 19), [1.6, 2.0, 3.0]])
#: A point whose removal costs less log-likelihood than this was not a point of its own.
_REDUNDANT = 1e-6
#: A point with less information than this has run off to infinity.
_VANISHED = 1e-6


class Climb(NamedTuple):
    """Where some EM steps ended."""

    mixture: Mixture
    expansion: Expansion
    converged: bool
    n_steps: int

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return self.expansion.value

    @property
    def point_information(self) -> Array:
        """The complete information about each point, (K, dim, dim)."""
        positions = self.mixture.positions[:, :-1]
        return self.expansion.complete[positions[:, :, None], positions[:, None, :]]


class Search:
    """Maximum likelihood over discrete distributions of one term's effects."""

    def __init__(self, problem: Problem, n_starts: int, max_iterations: int) -> None:
        self.problem, self._n_starts, self._max_iterations = problem, n_starts, max_iterations
        self.start, layout = find_start(problem), problem.layout
        self._unbounded = self.start.unbounded[:, layout.fixed]
        #: Adding `shift @ m` to beta and alpha does what adding m to every point does.
        self.shift = self._find_shift()
        #: From all starts.
        self.n_steps = 0
        family = problem.family
        self._is_unitless = family.link.is_unitless
        self._can_run_off = self._is_unitless and family.support.is_discrete

    def _find_shift(self) -> Array:
        layout = self.problem.layout
        information = self.problem.sum(_plain_information, self.start.x)
        located, effects = layout.location, slice(layout.fixed.stop, None)
        pinned = self._unbounded[:, located].T @ self._unbounded[:, located]
        cross, of_effects = information[located, effects], information[effects, effects]
        shift = np.zeros((layout.fixed.stop, len(of_effects)))
        shift[located] = positive_inverse(information[located, located] + pinned) @ cross
        if (
            np.abs(np.diag(of_effects - cross.T @ shift[located]))
            > 1e-7 * np.abs(np.diag(of_effects))
        ).any():
            raise ModelError(
                'method="npml" reports the mean of the mass points among the coefficients, so '
                "the intercept and any slopes of the random term must be fixed effects too."
            )
        return shift

    def single_point(self) -> Climb:
        """The fit without random effects."""
        points = np.zeros((1, self.shift.shape[1]))
        climb = self.climb(Mixture(self.start.x[: len(self.shift)], points, np.zeros(1)))
        assert climb is not None, "the start is a fitted value"
        return climb

    def grow(self, current: Climb) -> Climb:
        """The best fit found with up to one more point."""
        return self._best_of(islice(self._starts(current), self._n_starts)) or current

    def exchange(self, current: Climb) -> Climb:
        """The best fit found with as many points, by adding one and giving up another."""
        grown = self.grow(current)
        if len(grown.mixture.points) <= len(current.mixture.points):
            return grown
        if grown.value < current.value + _REDUNDANT + current.expansion.noise:
            return current
        merged = [_merged(grown.mixture, k) for k in range(len(grown.mixture.points))]
        values = [self.problem.sum(npml_likelihood.loglik, one) or -np.inf for one in merged]
        starts = (merged[k] for k in np.argsort(values)[::-1][: self._n_starts])
        return self._best_of(starts) or current

    def _best_of(self, starts: Iterator[Mixture]) -> Climb | None:
        trials = [trial for start in starts if (trial := self.climb(start, is_trial=True))]
        if not trials:
            return None
        best = max(trials, key=lambda trial: trial.value)
        best = self.climb(best.mixture) or best
        while (simpler := self._without_redundant_point(best)) is not None:
            best = simpler
        return best

    def climb(self, mixture: Mixture, *, is_trial: bool = False) -> Climb | None:
        """EM with Louis's acceleration; None if the start is outside the range of the link.

        An EM step solves with the complete information, and Newton's with the observed one. Along
        each axis that they share, the step uses a blend that nears Newton's while steps succeed.
        """
        current, damping = self._expand(mixture), 0.1
        if current is None:
            return None
        limit = min(_TRIAL_STEPS, self._max_iterations) if is_trial else self._max_iterations
        tolerance = 1e-4 if is_trial else 1e-10
        for n_steps in range(limit + 1):
            here = Climb(mixture, current, False, n_steps)
            axes, curvatures = self.axes(here)
            slopes, curvatures = current.gradient @ axes, np.abs(curvatures)
            if slopes @ (slopes / (curvatures + 1e-8)) < tolerance + 1e-3 * current.noise:
                return here._replace(converged=True)
            if n_steps == limit:
                break
            while damping < 1e8:
                step = axes @ (slopes / (curvatures + damping))
                step /= max(1.0, np.abs(step / self._step_limits(mixture)).max())
                trial = self._expand(mixture.moved(step))
                if trial is not None and trial.value > current.value - current.noise:
                    break
                damping = max(8 * damping, 1e-5)
            else:
                break
            assert trial is not None
            mixture, current, damping = mixture.moved(step), trial, max(damping / 5, 1e-10)
            self.n_steps += 1
            advance(f"{len(mixture.points)} mass points, log-likelihood {current.value:,.3f}")
        return here

    def axes(self, at: Climb, held: Array | None = None) -> tuple[Array, Array]:
        """Directions with unit complete information, as columns, and their observed information.

        One point and one logit stay put, since the others and beta can make up for them; so do
        the points that are `held`.
        """
        mixture, complete = at.mixture, at.expansion.complete.copy()
        is_free, fixed = np.ones(len(complete), bool), slice(len(mixture.fixed))
        is_free[mixture.positions[_best_known(at), :-1]] = False
        is_free[mixture.positions[np.argmax(mixture.logits), -1]] = False
        if held is not None:
            is_free[mixture.positions[held, :-1]] = False
        complete[fixed, fixed] += self._unbounded.T @ self._unbounded
        free = np.ix_(is_free, is_free)
        root = inverse_root(complete[free])
        curvatures, vectors = np.linalg.eigh(
            root.T @ (complete - at.expansion.missing)[free] @ root
        )
        axes = np.zeros((len(complete), len(root)))
        axes[is_free] = root @ vectors
        return axes, curvatures

    def is_infinite(self, at: Climb) -> Array:
        """Which points have run off, because some levels' responses are all alike."""
        return self._can_run_off & (np.linalg.eigvalsh(at.point_information)[:, 0] < _VANISHED)

    def recentred(self, mixture: Mixture, centre: Array) -> Mixture:
        """The same model with its points measured from `centre`."""
        return Mixture(mixture.fixed + self.shift @ centre, mixture.points - centre, mixture.logits)

    def _expand(self, mixture: Mixture) -> Expansion | None:
        total = self.problem.sum(npml_likelihood.expansion, mixture)
        return None if total is None else Expansion(*total)

    def _step_limits(self, mixture: Mixture) -> Array:
        limits = np.full(len(mixture.vector), 3.0)
        if not self._is_unitless:
            limits[self.problem.layout.beta] = limits[mixture.positions[:, :-1]] = np.inf
        return limits

    def _starts(self, current: Climb) -> Iterator[Mixture]:
        """New points where they gain most; evenly spread points; then random ones, seeded."""
        mixture = self.recentred(current.mixture, current.mixture.points[_best_known(current)])
        count = len(mixture.points) + 1
        layout, x = self.problem.layout, self.start.x.copy()
        x[layout.fixed] = mixture.fixed
        modes = self.problem.on_sample(_wide_modes, x)

        def quantiles(shares: Array) -> Array:
            return modes[np.rint(shares * (len(modes) - 1)).astype(int)]

        # The ends of the range are covered more closely than their share of the levels.
        angles = np.linspace(0, np.pi, _N_CANDIDATES)
        # The modes are shrunk and leave gaps, so a line through them runs past both ends.
        line = modes[0] + _ALONG_LINE[:, None] * (modes[-1] - modes[0])
        candidates = np.unique(np.vstack([quantiles(0.5 - 0.5 * np.cos(angles)), line]), axis=0)
        # The gain from the least mass has the sign of the gradient function.
        masses = np.geomspace(0.01 / self.problem.level_counts[0], 0.5, 8)
        gains = self.problem.sum(npml_likelihood.gains, mixture, candidates, masses)
        best = np.pad(gains.max(axis=1), 1, constant_values=-np.inf)
        peaks = np.flatnonzero((best[1:-1] >= best[:-2]) & (best[1:-1] > best[2:]))
        for k in peaks[np.argsort(-best[peaks + 1])][: (self._n_starts + 1) // 2]:
            mass = masses[np.argmax(gains[k])]
            logits = np.append(mixture.log_masses, np.log(mass / (1 - mass)))
            yield Mixture(mixture.fixed, np.vstack([mixture.points, candidates[k]]), logits)
        rng, shares = np.random.default_rng(count), (np.arange(count) + 0.5) / count
        while True:
            yield Mixture(mixture.fixed, quantiles(shares), np.zeros(count))
            shares = rng.random(count)

    def _without_redundant_point(self, at: Climb) -> Climb | None:
        """The fit without a point that has no mass or repeats another, if there is one."""
        if len(at.mixture.points) == 1:
            return None
        for k in np.argsort(at.mixture.logits):
            value = self.problem.sum(npml_likelihood.loglik, merged := _merged(at.mixture, k))
            if value is not None and value > at.value - _REDUNDANT - at.expansion.noise:
                return self.climb(merged)
        return None


def _merged(mixture: Mixture, k: int) -> Mixture:
    """With point k and its nearest neighbour joined at their mean."""
    fixed, points, logits = mixture
    others, merged = np.delete(points, k, axis=0), np.delete(logits, k)
    nearest = np.argmin(np.linalg.norm(others - points[k], axis=1))
    merged[nearest] = np.logaddexp(merged[nearest], logits[k])
    others[nearest] += np.exp(logits[k] - merged[nearest]) * (points[k] - others[nearest])
    return Mixture(fixed, others, merged)


def _best_known(at: Climb) -> int:
    return int(np.argmax(np.linalg.eigvalsh(at.point_information)[:, 0]))


def _plain_information(part: Part, x: Array) -> Array:
    derivatives = part.family.evaluate(part.obs, *fixed_predictors(part, x))
    return conditional_curvature(part, derivatives, part.z).information


def _wide_modes(part: Part, x: Array) -> Array:
    """The levels' effects under a normal prior that shrinks them little, in order."""
    parameters, (block,) = part.layout.unpack(x), part.blocks
    for widening in 3.0 * 0.3 ** np.arange(10):
        factor = widening * parameters.factors[0]
        if state := find_mode(part, part.at(parameters._replace(factors=[factor])), 1e-3):
            modes = block.of_columns(state.effects) @ factor.T
            return modes[np.argsort(modes[:, 0])]
    return np.zeros((1, block.dim))
