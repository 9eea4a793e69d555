"""What random effects that a fit ignored add to the covariance of its estimates.

With R = X' B X, T = X' B Z and random effects of covariance G, the mixed model's estimates have
the covariance inv(R - T inv(Z' B Z + inv(G)) T'), and the fit's own have inv(R) (R + T G T')
inv(R). Rows are summed once into cells, the combinations of groups that occur. Every matrix that
`ClusterTotals` returns is a sum over top-level clusters.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from sparseglmm._groups import per_group
from sparseglmm._jit import kernel
from sparseglmm._threads import parallel_map, row_chunks, thread_count
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.dense import inverse_root, positive_inverse
from sparseglmm.linalg.slots import Slots
from sparseglmm.standard_errors.rows import Working, WorkingRows

#: A chunk's rows, its working model, and what each row adds to its cell.
_Table = tuple[Array | slice, Working, Array]


class Term(NamedTuple):
    """A random effect for each group, which multiplies `slope` or else 1."""

    codes: Array
    n_levels: int
    slope: Array | None = None

    @property
    def squares(self) -> Array | float:
        """The square of what the effect multiplies in each row."""
        return 1.0 if self.slope is None else self.slope**2


class Link(NamedTuple):
    """One level of a term for each cell."""

    term: int
    levels: Array
    #: The M variables of a cell that the level's effects multiply.
    variables: slice


class ClusterTotals:
    """The working model summed by cell. A cell has M variables for each distinct slope."""

    def __init__(self, source: WorkingRows, terms: Sequence[Term]) -> None:
        self.source, self.terms, self.dim = source, terms, source.n_predictors
        self.level_counts = [term.n_levels for term in terms]
        self._link_cells(terms)
        self._sum_rows()
        # Inner factors come first, which leaves a nested design without fill.
        self.columns, size = {}, 0
        for term in sorted(range(len(terms)), key=lambda t: -self.level_counts[t]):
            self.columns[term] = slice(size, size := size + self.level_counts[term] * self.dim)
        index = [
            np.tile(link.levels * self.dim + self.columns[link.term].start + m, self.width)
            for link in self.links
            for m in range(self.dim)
        ]
        self.slots = Slots(np.array(index, dtype=np.uint32), size)

    def _link_cells(self, terms: Sequence[Term]) -> None:
        pieces = [
            (position, piece)
            for position, term in enumerate(terms)
            for piece in _constant_within_sets(term, self.source.sets)
        ]
        self.cells, self.n_cells, levels = _cells([piece for _, piece in pieces])
        slopes = {id(piece.slope): piece.slope for _, piece in pieces}
        self._slopes, self.width = list(slopes.values()), len(slopes) * self.dim
        self.links = []
        for (position, piece), cell_levels in zip(pieces, levels, strict=True):
            first = list(slopes).index(id(piece.slope)) * self.dim
            self.links.append(Link(position, cell_levels, slice(first, first + self.dim)))

    def _sum_rows(self) -> None:
        self._coded, information = self.source.coded(), 0
        k = self.source.n_location if self._coded is None else 0
        self._row_weights = np.empty(0 if self._coded is None else self.source.n_rows)
        totals = np.zeros((self.n_cells, (k + 1 + self.width) * self.width))
        bounds = np.linspace(0, self.n_cells, thread_count() + 1).astype(int)
        for batch in self._batches():
            # Each thread adds to its own cells, in the order of the rows.
            parallel_map(partial(self._add_batch, batch, totals), zip(bounds, bounds[1:]))
            for rows, working, _ in batch:
                information = information + working.information
                if self._coded is not None:
                    self._row_weights[rows] = working.times(np.ones(1))
        self.information = np.asarray(information)
        flipped = np.empty(totals.shape[::-1])
        blocks = row_chunks(self.n_cells, 4096)  # a transpose is quick only within the cache
        parallel_map(lambda block: np.copyto(flipped[:, block], totals[block].T), blocks)
        flipped = flipped.reshape(-1, self.width * self.n_cells)
        self._responses, self._score, self._weights = flipped[:k], flipped[k], flipped[k + 1 :]
        if self._coded is not None:
            sums = (self._coded.totals(self.cells, w, self.n_cells) for w in self._slope_weights())
            self._responses = np.hstack([design.columns for design in sums])

    def _slope_weights(self) -> list[Array]:
        """B times each variable, in all the rows of a coded X."""
        return [self._row_weights * (1.0 if slope is None else slope) for slope in self._slopes]

    def _add_batch(self, batch: list[_Table], totals: Array, span: tuple[int, int]) -> None:
        chosen = np.empty(256, np.uint32)
        for rows, _, table in batch:
            _add_by_cell(
                self.cells[rows], table.reshape(totals.shape[1], -1), *span, chosen, totals
            )

    def _batches(self) -> Iterator[list[_Table]]:
        chunks, step = self.source.chunks(), 4 * thread_count()
        for start in range(0, len(chunks), step):
            yield parallel_map(self._table, chunks[start : start + step])

    def _table(self, rows: Array | slice) -> _Table:
        """Each variable times the k responses, the score, and B times each variable."""
        working = self.source.at(rows)
        k, n_rows = len(working.responses), len(working.score) // self.dim
        slopes = [np.ones(n_rows) if slope is None else slope[rows] for slope in self._slopes]
        variables = np.zeros((len(slopes), self.dim, self.dim, n_rows))
        for m in range(self.dim):
            variables[:, m, m] = slopes
        products = working.times(variables.reshape(self.width, -1))
        table = np.concatenate([working.responses, working.score[None], products])
        table = table.reshape(k + 1 + self.width, 1, self.dim, n_rows)
        if any(slope is not None for slope in self._slopes):
            table = table * np.array(slopes)[:, None]
        return rows, working, table.reshape(len(table), self.width, n_rows)

    def units(self) -> Iterator[tuple[Array, Array, Array]]:
        """Chunk by chunk: each unit's cell, responses and B, times the root of its own share."""
        for rows, working, table in chain.from_iterable(self._batches()):
            cells, k = self.cells[rows], len(working.responses)
            table = table * np.sqrt(self.source.own_shares(rows))
            if (starts := working.unit_starts) is not None:
                cells, table = cells[starts], np.add.reduceat(table, starts, axis=2)
            yield cells, table[:k], table[k + 1 :]

    def loadings(self, matrices: Sequence[Array]) -> Array:
        """Each link's (M, M) matrix placed at its variables, (links * M, width)."""
        out = np.zeros((len(self.links), self.dim, self.width))
        for loading, link in zip(out, self.links, strict=True):
            loading[:, link.variables] = matrices[link.term].T
        return out.reshape(-1, self.width)

    def by_level(self, factors: Sequence[Array]) -> tuple[Array, Array, Array]:
        """T, Z' t and the entries of Z' B Z, for Z times each term's factor."""
        loadings = self.loadings(factors)
        design = np.repeat(loadings, self.n_cells, axis=1)
        totals = np.empty((len(self._responses), self.slots.n_columns))

        def total(k: int) -> None:
            totals[k] = self.slots.transposed_times(design, self._responses[k])

        parallel_map(total, range(len(totals)))
        scores = self.slots.transposed_times(design, self._score)
        return totals, scores, self.slots.gram(design, loadings @ self._weights)

    @cached_property
    def level_information(self) -> list[Array]:
        """For each term, the information in each level, averaged over its M effects."""
        diagonal = np.einsum("ddc->dc", self._weights.reshape(self.width, self.width, -1))
        found = [np.zeros(count) for count in self.level_counts]
        for term, levels, variables in self.links:
            found[term] += np.bincount(levels, diagonal[variables].mean(axis=0), len(found[term]))
        return found

    def information_sizes(self) -> tuple[Array, Array]:
        """For each term, the total and the largest of `level_information`."""
        return tuple(
            np.array(
                [(information.sum(), information.max()) for information in self.level_information]
            ).T
        )

    def absorbed(self, covariances: Sequence[Array]) -> Array:
        """T inv(Z' B Z + inv(G)) T', by sparse solves."""
        totals, _, gram = self.by_level(list(map(_factor, covariances)))
        gram[self.slots.pattern.diagonal] += 1.0
        solver = make_solver(self.slots.pattern, "auto")
        if not solver.factor(gram):
            raise ModelError("The variances are too large to adjust for.")
        absorbed = np.empty((len(totals), len(totals)))
        for k, total in enumerate(totals):  # one at a time, which spares a copy of all of T
            absorbed[k, : k + 1] = absorbed[: k + 1, k] = totals[: k + 1] @ solver.solve(total)
        return absorbed

    def spread(self, covariances: Sequence[Array]) -> Array:
        """T G T', less the part that each unit's own B already holds."""
        factors = list(map(_factor, covariances))
        totals, loadings = self.by_level(factors)[0], self.loadings(factors)
        return totals @ totals.T - np.einsum(
            "de,adbe->ab", loadings.T @ loadings, self._unit_products
        )

    @cached_property
    def _unit_products(self) -> Array:
        if self._coded is not None:
            weights, shares = self._slope_weights(), self.source.own_shares(slice(None))
            grams = [
                [np.asarray(self._coded.gram(shares * a * b)) for b in weights] for a in weights
            ]
            return np.transpose(grams, (2, 0, 3, 1))
        flat = (responses.reshape(-1, len(cells)) for cells, responses, _ in self.units())
        shape = len(self.information), self.width
        return np.reshape(sum(block @ block.T for block in flat), shape * 2)


def mixed_increase(information: Array, absorbed: Array) -> Array:
    """inv(R - absorbed) - inv(R): equation 9.6 of Chowdhury (1998), less the fit's covariance."""
    return positive_inverse(information - absorbed) - positive_inverse(information)


def sandwich_increase(information: Array, spread: Array) -> Array:
    """inv(R) spread inv(R), kept from lowering the variance of any contrast."""
    root = inverse_root(information)
    factor = root @ _factor(root.T @ spread @ root)
    return factor @ factor.T


def _factor(matrix: Array) -> Array:
    """F such that F F' is the matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _constant_within_sets(term: Term, sets: Array | None) -> list[Term]:
    """Split a term whose groups cut across sets into pieces whose groups do not."""
    if sets is None or (per_group(sets, sets.max() + 1, term.codes)[sets] == term.codes).all():
        return [term]
    pairs, row_pair = np.unique(sets * np.int64(term.n_levels) + term.codes, return_inverse=True)
    levels = (pairs % term.n_levels).astype(np.int32)
    first_pair = np.searchsorted(pairs // term.n_levels, sets)
    ranks, counts = row_pair - first_pair, np.bincount(pairs // term.n_levels)[sets]
    slope = 1.0 if term.slope is None else term.slope
    # Piece k has the k-th group of each set; a set with fewer repeats its first, times zero.
    return [
        Term(levels[first_pair + k * (k < counts)], term.n_levels, slope * (ranks == k))
        for k in range(counts.max())
    ]


def _cells(terms: Sequence[Term]) -> tuple[Array, int, list[Array]]:
    """The cell of each row, the number of cells, and each term's level in each cell."""
    finest = max(terms, key=lambda term: term.n_levels)
    cells, n_cells = finest.codes, finest.n_levels
    levels: list[Array] = []
    while len(levels) < len(terms):
        term = terms[len(levels)]
        parents = np.arange(n_cells) if term.codes is cells else np.zeros(n_cells, np.int32)
        if term.codes is cells or _find_parents(cells, term.codes, parents):
            levels.append(parents.astype(np.uint32))
            continue
        pairs, inverse = np.unique(
            cells * np.int64(term.n_levels) + term.codes, return_inverse=True
        )
        cells, n_cells, levels = inverse.astype(np.int32), len(pairs), []
    return cells, n_cells, levels


@kernel
def _find_parents(inner: Array, outer: Array, parents: Array) -> bool:
    """Find the outer level of each inner one; False if any has two."""
    for i in range(len(inner)):
        parents[inner[i]] = outer[i]
    mismatches = 0
    for i in range(len(inner)):
        mismatches += parents[inner[i]] != outer[i]
    return mismatches == 0


@kernel
def _add_by_cell(
    cells: Array, table: Array, low: int, high: int, chosen: Array, totals: Array
) -> None:
    """Add the columns of `table` to the rows of `totals`, for cells from `low` up to `high`."""
    last = len(table) - 1
    for start in range(0, len(cells), len(chosen)):
        count = 0
        for i in range(start, min(start + len(chosen), len(cells))):
            chosen[count] = i
            count += (low <= cells[i]) & (cells[i] < high)
        # Short loops keep many cache misses in flight, and leave the lines ready for the long one.
        for i in chosen[:count]:
            totals[np.uint32(cells[i]), 0] += table[0, i]
        for i in chosen[:count]:
            totals[np.uint32(cells[i]), last] += table[last, i]
        for i in chosen[:count]:
            cell = np.uint32(cells[i])
            for j in range(1, last):
                totals[cell, j] += table[j, i]
