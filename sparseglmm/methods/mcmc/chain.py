"""One Markov chain: Metropolis moves of the variances h, then a Hamiltonian move of z."""

import math

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import DataError
from sparseglmm.methods.mcmc.posterior import Conditional, Draw, Posterior, WorkingModel, linearise

#: The degrees of freedom of the t distribution that proposes variances.
_TAILS = 5.0
_MOST_VARIANCE_MOVES, _MOST_STEPS, _MOST_SWEEPS = 12, 50, 4
_VARIANCE_ACCEPTANCE, _HAMILTONIAN_ACCEPTANCE = 0.35, 0.85
#: This share of paths is long and has short steps, to cross tails that are far from normal.
_CAREFUL_SHARE = 0.15
#: The shares of the warm-up after which the proposal and the working model are renewed.
_RENEWALS = (0.1, 0.3, 0.8)


class VarianceProposal:
    """An autoregressive move that leaves a multivariate t, fitted to draws of h, unchanged.

    With `reach` 1 it draws afresh from that t; a small `reach` makes it a random walk. Standard
    deviations move as asinh(sd / typical sd), since their logarithms have long left tails.
    """

    def __init__(
        self, draws: Array, is_deviation: Array, earlier: "VarianceProposal | None" = None
    ) -> None:
        self.is_deviation, self.centre = is_deviation, np.median(draws, axis=0)
        self._typical: Array = self.centre if earlier is None else earlier._typical
        moved = self._to_moving(draws)
        self._mean = moved.mean(axis=0)
        covariance = (moved - self._mean).T @ (moved - self._mean) / len(draws)
        if earlier is None:
            variances = covariance.diagonal()
            covariance += np.diag(np.where(variances > 1e-20, 1e-3 * variances, 0.01))
        else:  # few draws say little
            share = len(draws) / (len(draws) + 5.0 * len(self._mean) + 5.0)
            covariance = share * covariance + (1 - share) * earlier._root @ earlier._root.T
        self._root: Array = np.linalg.cholesky(covariance)
        self._inverse_root = np.linalg.inv(self._root)

    def _to_moving(self, h: Array) -> Array:
        return np.where(self.is_deviation, np.arcsinh(np.exp(h - self._typical)), h)

    def _spread(self, moving: Array) -> float:
        standard = self._inverse_root @ (moving - self._mean)
        return _TAILS + float(standard @ standard)

    def propose(self, h: Array, reach: float, rng: np.random.Generator) -> tuple[Array, float]:
        """A new h, with NaN for a negative deviation, and the log of the Hastings ratio."""
        old, df = self._to_moving(h), _TAILS + len(h)
        before = self._spread(old)
        noise = math.sqrt(before / rng.chisquare(df)) * self._root @ rng.standard_normal(len(h))
        new = self._mean + math.sqrt(1 - reach**2) * (old - self._mean) + reach * noise
        jacobian = float(np.log(np.tanh(old) / np.tanh(new))[self.is_deviation].sum())
        moved = np.where(self.is_deviation, np.log(np.sinh(new)) + self._typical, new)
        return moved, 0.5 * df * math.log(self._spread(new) / before) + jacobian


class Chain:
    """It tunes itself during its first `warmup` steps, and never afterwards."""

    def __init__(
        self,
        posterior: Posterior,
        proposal: VarianceProposal,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._proposal, self._rng = posterior, proposal, rng
        self._warmup, self._iteration = warmup, 0
        self._renewals = {round(share * warmup) for share in _RENEWALS}
        self._visited: list[Array] = []
        self._working_total: Array | float = 0.0
        self._reaches, self._step, self._sweeps = {False: 0.8, True: 0.3}, 0.5, 1
        self.conditional, self.draw = self._start()

    def _start(self) -> tuple[Conditional, Draw]:
        """Start wider than the posterior, so that chains which have not mixed disagree."""
        proposal, size = self._proposal, self._posterior.part.layout.beta.stop
        z = self._rng.standard_normal(self._posterior.working.n_effects + size)
        z[len(z) - size :] *= 2.0
        away = proposal.propose(proposal.centre, 1.0, self._rng)[0] - proposal.centre
        away = np.clip(np.nan_to_num(away, nan=-1.0), -1.5, 1.5)
        for share in (*0.5 ** np.arange(12), 0.0):
            conditional = self._posterior.given(proposal.centre + 2 * share * away)
            if conditional is None:
                continue
            draw = conditional.at(share * z)
            # Far up an exponential wall, no step would ever be accepted.
            if draw.value > conditional.at(0 * z).value - 5 * (z @ z):
                return conditional, draw
        raise DataError(
            "The sampler found no starting point inside the range of the "
            f"{self._posterior.part.family.link.name} link. Use the family's default link."
        )

    def advance(self) -> None:
        """Move on to the next draw."""
        self._iteration += 1
        if self._iteration <= self._warmup:
            self._sweep(rate=(len(self._visited) + 4) ** -0.6)
            self._learn()
            return
        for _ in range(self._sweeps):
            self._sweep(rate=0.0)

    def _sweep(self, rate: float) -> None:
        size = len(self.conditional.h)
        moves = [False] * min(size + 1, _MOST_VARIANCE_MOVES) if size else []
        if size and not self._posterior.part.family.is_quadratic:
            moves.append(True)
        for hold_v in moves:
            excess = self._move_variances(hold_v) - _VARIANCE_ACCEPTANCE
            self._reaches[hold_v] = min(self._reaches[hold_v] * math.exp(rate * excess), 1.0)
        excess = self._move_effects() - _HAMILTONIAN_ACCEPTANCE
        self._step = min(self._step * math.exp(rate * excess), 3.0)

    def _accepts(self, log_ratio: float) -> tuple[bool, float]:
        chance = math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
        return self._rng.random() < chance, chance

    def _move_variances(self, hold_v: bool) -> float:
        """Move h with z held, or with v and beta held.

        The second lets the effects of all-zero clusters, which no normal describes, scale with h.
        """
        # Some short moves lead out of a tail in which every long one would be refused.
        reach = self._reaches[hold_v] * min(self._rng.uniform(0.2, 2.0), 1.0)
        h, hastings = self._proposal.propose(self.conditional.h, reach, self._rng)
        if (conditional := self._posterior.given(h)) is None:
            return 0.0
        draw = conditional.at(conditional.standardised(self.draw) if hold_v else self.draw.z)
        hastings += conditional.logdet - self.conditional.logdet if hold_v else 0.0
        accepted, chance = self._accepts(draw.value - self.draw.value + hastings)
        if accepted:
            self.conditional, self.draw = conditional, draw
        return chance

    def _move_effects(self) -> float:
        """The normal part of the motion is an exact rotation; a quarter turn forgets the start."""
        conditional, draw, rng = self.conditional, self.draw, self._rng
        turn, longest = math.pi * rng.uniform(0.4, 0.6), self._step * rng.uniform(0.3, 1.0)
        if rng.random() < _CAREFUL_SHARE:
            turn, longest = 3 * turn, min(longest, 0.5)
        n_steps = min(math.ceil(turn / longest), _MOST_STEPS)
        step = min(turn / n_steps, longest)
        cosine, sine = math.cos(step), math.sin(step)
        momentum = rng.standard_normal(len(draw.z))
        energy = 0.5 * float(momentum @ momentum) - draw.value
        momentum += 0.5 * step * conditional.force(draw)
        for remaining in range(n_steps - 1, -1, -1):
            z, momentum = cosine * draw.z + sine * momentum, cosine * momentum - sine * draw.z
            draw = conditional.at(z)
            if not math.isfinite(draw.value):
                return 0.0
            momentum += (step if remaining else 0.5 * step) * conditional.force(draw)
        accepted, chance = self._accepts(energy - 0.5 * float(momentum @ momentum) + draw.value)
        if accepted:
            self.draw = draw
        return chance

    def _learn(self) -> None:
        """Averages over the posterior make a better working model than its mode does."""
        part = self._posterior.part
        self._visited.append(np.append(self.conditional.h, self.draw.beta))
        self._working_total += linearise(part, self.draw.eta, self.conditional.auxiliary)
        if self._iteration not in self._renewals or len(self._visited) < 10:
            return
        visited = np.array(self._visited)
        is_deviation = self._proposal.is_deviation
        h = visited[:, : len(is_deviation)]
        self._proposal = VarianceProposal(h, is_deviation, self._proposal)
        self._sweeps = _sweeps_per_draw(visited)
        working = WorkingModel(part, np.divide(self._working_total, len(self._visited)))
        posterior = self._posterior._replace(working=working)
        if (conditional := posterior.given(self.conditional.h)) is not None:
            draw = conditional.at(conditional.standardised(self.draw))
            if math.isfinite(draw.value):
                self._posterior, self.conditional, self.draw = posterior, conditional, draw
        self._visited, self._working_total = [], 0.0


def _sweeps_per_draw(visited: Array) -> int:
    """Enough sweeps to bring the autocorrelation of every parameter down to about 0.4."""
    jumps = np.mean(np.diff(visited, axis=0) ** 2, axis=0) / (2 * visited.var(axis=0) + 1e-300)
    correlation = float(np.clip(1 - jumps.min(initial=1.0), 0.01, 0.99))
    return min(math.ceil(math.log(0.4) / math.log(correlation)), _MOST_SWEEPS)
