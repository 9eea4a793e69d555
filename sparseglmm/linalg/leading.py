"""Exact elimination of the leading columns, which in a crossed design are the largest factor's.

With H = [[A, B'], [B, C]] and A block diagonal, the factor's leading columns [La; Lb] have the
pattern of H. What remains is the Schur complement S = C - Lb Lb' of the other columns.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sparseglmm._jit import kernel
from sparseglmm._threads import even_ranges, parallel_map
from sparseglmm._types import Array
from sparseglmm.linalg.pattern import Pattern, sort_by_key
from sparseglmm.linalg.solver import Solver

ONE = np.uint64(1)
#: Loops shorter than this are grouped by length, since the processor then foresees their ends.
SHORT_LOOP = 16
#: Columns are regrouped only within windows of this many, which stay in cache.
_WINDOW = 512


class Run(NamedTuple):
    """Whole blocks that one thread works on: where their columns start, reach B, and end."""

    columns: slice
    tops: Array
    starts: Array
    stops: Array


class Leading:
    """The longest run of first columns that form dense diagonal blocks."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        indptr, indices = pattern.indptr, pattern.indices
        n_inside = np.zeros(pattern.size, np.int64)
        self.size = size = int(_find_blocks(indptr, indices, n_inside))
        self.n_entries = int(indptr[size])
        #: The pattern of C.
        self.rest = Pattern(indptr[size:] - self.n_entries, indices[self.n_entries :] - size)
        #: True if these columns are a good share of all, as a crossed factor's are.
        self.is_large = 4 * size >= self.rest.size
        # Unsigned indices spare the kernels a test for negative ones.
        self.indptr = indptr[: size + 1].astype(np.uint64)
        #: Where each column's entries of B start.
        self.starts = (indptr[:size] + 1 + n_inside[:size]).astype(np.uint64)
        #: The row of each entry, counted from the top of H and from the top of B.
        self.indices = indices[: self.n_entries].astype(np.uint32)
        self.rows = self.indices - np.uint32(size)
        #: The number of entries in each column of B.
        self.degrees = (self.indptr[1:] - self.starts).astype(np.int64)

    @cached_property
    def runs(self) -> list[Run]:
        """The leading columns, shared out for threads."""
        tops, stops = self.indptr[:-1], self.indptr[1:]
        bounds = np.r_[0, np.flatnonzero(self.starts == tops + ONE) + 1]
        block = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        keys = bounds[block] // _WINDOW * SHORT_LOOP + np.minimum(self.degrees, SHORT_LOOP - 1)
        ends = [stop for _, stop in even_ranges(self.n_entries)]
        cuts = bounds[np.searchsorted(self.pattern.indptr[bounds], ends)]
        runs = []
        for first, last in pairwise([0, *cuts.tolist()]):
            order = sort_by_key(keys, int(keys.max(initial=0)) + 1, np.arange(first, last))[0]
            runs.append(Run(slice(first, last), tops[order], self.starts[order], stops[order]))
        return runs

    def map_runs(self, function: Callable[..., Any], *arguments: Array) -> list[Any]:
        """`function(tops, starts, stops, *arguments)` for each run."""
        return parallel_map(lambda run: function(*run[1:], *arguments), self.runs)


class SchurSolver(Solver):
    """Eliminates the leading columns, and leaves the Schur complement to a subclass."""

    def __init__(self, leading: Leading) -> None:
        super().__init__(leading.pattern)
        self.leading = leading
        self._inverse: Array | None = None

    @abstractmethod
    def factor_rest(self, rest: Array) -> bool:
        """Prepare S, given the values of C; `self.lower` holds the leading columns."""

    @abstractmethod
    def solve_rest(self, rhs: Array) -> Array:
        """Solve with S for each row."""

    @abstractmethod
    def logdet_rest(self) -> float:
        """The log-determinant of S."""

    @abstractmethod
    def invert_rest(self, products: Array) -> Array:
        """Add inv(S) Lb to the entries of B in `products`; return inv(S) on C's pattern."""

    def factor(self, values: Array) -> bool:
        leading, self._inverse = self.leading, None
        self.lower, rest = values[: leading.n_entries], values[leading.n_entries :]
        return all(leading.map_runs(_eliminate, self.lower)) and self.factor_rest(rest)

    def solve(self, rhs: Array) -> Array:
        leading, solution = self.leading, rhs.copy()
        vectors, size = solution.reshape(-1, self.pattern.size), leading.size

        def forward(run: Run) -> Array:
            # Every run subtracts from the later unknowns, so each does so in its own array.
            work = np.empty_like(vectors)
            work[:, run.columns], work[:, size:] = vectors[:, run.columns], 0.0
            solve_forward(run.tops, run.stops, leading.indices, self.lower, work)
            vectors[:, run.columns] = work[:, run.columns]
            return work[:, size:]

        def backward(run: Run) -> None:
            solve_backward(run.tops, run.stops, leading.indices, self.lower, vectors)

        rest = sum(parallel_map(forward, leading.runs), vectors[:, size:])
        vectors[:, size:] = self.solve_rest(rest)
        parallel_map(backward, leading.runs)
        return solution

    def logdet(self) -> float:
        return 2 * float(np.log(self.lower[self.leading.indptr[:-1]]).sum()) + self.logdet_rest()

    def selected_inverse(self) -> Array:
        if self._inverse is None:
            leading, inverse = self.leading, np.zeros(len(self.pattern.indices))
            inverse[leading.n_entries :] = self.invert_rest(inverse[: leading.n_entries])
            leading.map_runs(_invert, self.lower, inverse)
            self._inverse = inverse
        return self._inverse


@kernel
def _find_blocks(indptr: Array, indices: Array, n_inside: Array) -> int:
    """The number of leading columns; at least the last block is left over."""
    size = len(n_inside)
    limit, first = size - 1, 0
    for column in range(size):
        below, stop = indptr[column] + 1, indptr[column + 1]
        continues = below < stop and indptr[column + 2] - stop == stop - below
        for k in range(stop - below if continues else 0):
            continues &= indices[below + k] == indices[stop + k]
        if continues:
            continue
        if column >= limit:
            break
        for inside in range(first, column):
            n_inside[inside] = column - inside
        first = column + 1
        if below < stop:
            limit = min(limit, indices[below])
    return first


@kernel
def _eliminate(tops: Array, starts: Array, stops: Array, values: Array) -> bool:
    for column in range(len(starts)):
        top, stop = tops[column], stops[column]
        if not 0.0 < values[top] < np.inf:
            return False
        scale = 1.0 / np.sqrt(values[top])
        for a in range(top, stop):
            values[a] *= scale
        target = stop  # the block's next columns follow, each one entry shorter
        for a in range(top + ONE, starts[column]):
            for b in range(a, stop):
                values[target] -= values[a] * values[b]
                target += ONE
    return True


@kernel
def solve_forward(tops: Array, stops: Array, indices: Array, lower: Array, vectors: Array) -> None:
    """Substitute through some columns of a factor, in each row of `vectors`."""
    for k in range(len(vectors)):
        x = vectors[k]
        for column in range(len(tops)):
            top = tops[column]
            x[indices[top]] = value = x[indices[top]] / lower[top]
            for a in range(top + ONE, stops[column]):
                x[indices[a]] -= lower[a] * value


@kernel
def solve_backward(tops: Array, stops: Array, indices: Array, lower: Array, vectors: Array) -> None:
    """As `solve_forward`, with the transpose, once the later unknowns are solved for."""
    for k in range(len(vectors)):
        x = vectors[k]
        for column in range(len(tops) - 1, -1, -1):
            top = tops[column]
            value = x[indices[top]]
            for a in range(top + ONE, stops[column]):
                value -= lower[a] * x[indices[a]]
            x[indices[top]] = value / lower[top]


@kernel
def _invert(tops: Array, starts: Array, stops: Array, lower: Array, inverse: Array) -> None:
    """Takahashi's recurrences, given the products with inv(S) in the entries of B."""
    for column in range(len(starts) - 1, -1, -1):
        top, stop = tops[column], stops[column]
        source = stop
        for a in range(top + ONE, starts[column]):
            inverse[a] += inverse[source] * lower[a]
            source += ONE
            for b in range(a + ONE, stop):
                inverse[a] += inverse[source] * lower[b]
                inverse[b] += inverse[source] * lower[a]
                source += ONE
        scale = diagonal = 1.0 / lower[top]
        for a in range(top + ONE, stop):
            inverse[a] *= -scale
            diagonal -= inverse[a] * lower[a]
        inverse[top] = diagonal * scale
