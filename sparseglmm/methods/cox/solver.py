"""The matrix H of a frailty model, in memory linear in the rows.

Estimating a baseline hazard links all the effects of a stratum. Where they are few, their dense
block is written out. Where they are many, the baseline's level enters as one more unknown and its
shape is taken as known, which keeps the matrix sparse. That matrix gives the log-determinant and
the traces. Solves are exact in both cases: in the second, by conjugate gradients.
"""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.part import Point
from sparseglmm.families.cox import CoxDerivatives, Lifetimes
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.linalg.slots import Slots
from sparseglmm.linalg.solver import Solver

#: The most effects of a dense block, and the entries that all blocks may have: some, and per row.
DENSE_EFFECTS, _ENTRIES, _ENTRIES_PER_ROW = 500, 2_000_000, 10
#: The limits on the squared relative error, in H's norm, at which conjugate gradients stop.
_FINEST, _ROUGHEST = 1e-14, 1e-3
_MAX_STEPS = 200


class _Blocks(NamedTuple):
    sizes: Array  #: of each stratum's dense block; 0 if it has none
    local: Array  #: each slot's column within its block
    rows: Array  #: of H, for every entry of every block
    columns: Array
    is_sparse: Array  #: which strata have events but no block


def _dense_blocks(slots: Slots, strata: Array, has_events: Array) -> _Blocks:
    keys, ranks = np.unique(strata * slots.n_columns + slots.index, return_inverse=True)
    owners, members = np.divmod(keys, slots.n_columns)
    counts = np.bincount(owners)
    firsts = np.cumsum(counts) - counts
    ascending = np.sort(counts[has_events])
    over = np.cumsum(ascending**2) > _ENTRIES + _ENTRIES_PER_ROW * len(strata)
    largest = min(DENSE_EFFECTS, ascending[over].min(initial=DENSE_EFFECTS + 1) - 1)
    sizes = np.where(has_events & (counts <= largest), counts, 0)
    owner = np.repeat(np.arange(len(sizes)), sizes**2)
    within = np.arange(len(owner)) - (np.cumsum(sizes**2) - sizes**2)[owner]
    rows, columns = (
        members[firsts[owner] + offsets] for offsets in np.divmod(within, sizes[owner])
    )
    local = ranks.reshape(slots.index.shape) - firsts[strata]
    return _Blocks(sizes, local, rows, columns, has_events & (sizes == 0))


class CoxSolver(Solver):
    """For the `slots` of rows that are in the order of their risk sets."""

    def __init__(self, slots: Slots, obs: Lifetimes, name: str) -> None:
        super().__init__(slots.pattern)
        starts = obs.risk_sets.stratum_starts
        strata = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        events = np.bincount(strata, obs.weighted(obs.y[:, 1]))
        blocks = _dense_blocks(slots, strata, events > 0)
        self.n_sparse_strata = int(blocks.is_sparse.sum())
        self._slots, self._sizes, self._local = slots, blocks.sizes, blocks.local
        self._level_logdet = float(np.log(events[blocks.is_sparse]).sum())
        # One more slot holds the level of the baseline; in other strata it repeats the first.
        self._has_level = blocks.is_sparse[strata]
        levels = slots.n_columns + np.cumsum(blocks.is_sparse) - 1
        level_slot = np.where(self._has_level, levels[strata], slots.index[0])
        extra = (
            np.concatenate([self.pattern.indices, blocks.rows]),
            np.concatenate([self.pattern.columns, blocks.columns]),
        )
        index = np.vstack([slots.index, level_slot.astype(slots.index.dtype)])
        self._wide = Slots(index, slots.n_columns + self.n_sparse_strata, extra)
        self._in_pattern, self._in_blocks = np.split(
            self._wide.extra_positions, [len(self.pattern.indices)]
        )
        self._inner = make_solver(self._wide.pattern, name)
        self.name, self._accuracy = self._inner.name, _FINEST

    def set_tolerance(self, tolerance: float) -> None:
        """Solve no more exactly than the mode is wanted, which is roughly early in a search."""
        self._accuracy = min(max(tolerance, _FINEST), _ROUGHEST)

    def _data_values(self, design: Array) -> Array:
        """H less P, for any slot values, on the inner solver's pattern."""
        wide = np.vstack([design, self._has_level])
        values = self._wide.gram(wide, self._derivatives.positive_times(wide))
        if len(self._in_blocks):
            halves = self._derivatives.sums.half_products(self._local, design, self._sizes)
            products = np.bincount(self._in_blocks, halves, len(values))
            products[self._wide.pattern.diagonal] *= 2
            values -= products
        return values

    def factor_at(self, point: Point, derivatives: CoxDerivatives, prior: Array) -> bool:
        """Factor H, given P on this pattern."""
        self._point, self._derivatives = point, derivatives
        values = self._data_values(point.design)
        values[self._in_pattern] += prior
        return self.factor(values)

    def factor(self, values: Array) -> bool:
        self._inverse: Array | None = None
        self._solved: tuple[Array, Array] | None = None
        return self._inner.factor(values)

    def logdet(self) -> float:
        value = self._inner.logdet() - self._level_logdet
        self.logdet_error, self.n_probes = self._inner.logdet_error, self._inner.n_probes
        return value

    def draw_probes(self, seed: int) -> None:
        self._inner.draw_probes(seed)

    def logdet_slope(self, change: Array) -> float:
        """The derivative of `logdet` as the design moves by `change`, with the weights held."""
        design = self._point.design
        # H is quadratic in the design, so this difference is exact.
        twice = self._data_values(design + change) - self._data_values(design - change)
        twice[self._wide.pattern.diagonal] *= 0.5
        return float(twice @ self._wide_inverse())

    def selected_inverse(self) -> Array:
        return self._wide_inverse()[self._in_pattern]

    def _wide_inverse(self) -> Array:
        if self._inverse is None:
            self._inverse = self._inner.selected_inverse()
        return self._inverse

    def solve(self, rhs: Array) -> Array:
        if not self.n_sparse_strata:
            return self._inner.solve(rhs)
        if rhs.ndim == 1:
            return self._iterate(rhs, np.zeros_like(rhs), rhs.copy())
        # The engine solves for much the same span several times, so start within the last one.
        starts, residuals = np.zeros_like(rhs), rhs.copy()
        if self._solved is not None:
            known, images = self._solved
            mix = rhs @ known.T @ positive_inverse(images @ known.T)
            starts, residuals = mix @ known, rhs - mix @ images
        solutions = np.array([self._iterate(*system) for system in zip(rhs, starts, residuals)])
        if np.isfinite(solutions).all():
            self._solved = solutions.copy(), rhs - residuals
        return solutions

    def _iterate(self, rhs: Array, solution: Array, residual: Array) -> Array:
        """Conjugate gradients, preconditioned by the sparse matrix. Updates `residual` in place."""
        direction, padded = np.zeros_like(rhs), np.zeros(self._wide.n_columns)
        previous, target = np.inf, 0.0
        for _ in range(_MAX_STEPS):
            padded[: len(rhs)] = residual
            guess = self._inner.solve(padded)[: len(rhs)]
            size = float(guess @ residual)
            target = target or self._accuracy * (size + abs(float(solution @ rhs)))
            if not size > target:
                return solution if size >= 0 else solution * np.nan
            direction = guess + size / previous * direction
            image = self._times(direction)
            length, previous = size / (direction @ image), size
            solution += length * direction
            residual -= length * image
        return solution * np.nan

    def _times(self, vector: Array) -> Array:
        design = self._point.design
        weighted = self._derivatives.times(self._slots.times(design, vector)[None])[0]
        return self._slots.transposed_times(design, weighted) + self._point.prior.times(vector)
