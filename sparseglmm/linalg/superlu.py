"""A Cholesky factorisation, mostly in SuperLU's ordering, for installations without CHOLMOD.

SuperLU's own factor takes twice the work, and SciPy leaks it unless the thread that made it also
frees it. So the sparse head is eliminated here, and LAPACK factors the dense core.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import spilu

from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm.linalg.direct import DirectSolver
from sparseglmm.linalg.leading import ONE, solve_backward, solve_forward
from sparseglmm.linalg.pattern import Pattern
from sparseglmm.linalg.takahashi import is_full

#: From this many well-mixed effects on, SuperLU's ordering takes longer than it saves.
_TOO_MIXED = 8000


class SuperLUSolver(DirectSolver):
    """Holds the factor in the layout of the selected inverse."""

    name = "superlu"

    def __init__(self, pattern: Pattern, most_work: float = np.inf) -> None:
        super().__init__(pattern, _order(pattern), most_work)

    def factor(self, values: Array) -> bool:
        layout, size = self.structure.layout, self.pattern.size
        self._stored = stored = np.zeros(layout.n_stored)
        stored[layout.positions] = values
        head, core = layout.split(stored)
        if len(head):
            lists = np.full(size, -1), np.empty(size, np.int64), np.empty(size, np.uint64)
            if not _eliminate(layout.indptr, layout.indices, head, core, *lists, np.empty(size)):
                return False
        if lapack.dpotrf(core.T, lower=True, clean=False, overwrite_a=True)[1]:
            return False
        self._logdet = 2 * (np.log(head[layout.indptr[:-1]]).sum() + np.log(core.diagonal()).sum())
        return bool(np.isfinite(self._logdet))

    def solve(self, rhs: Array) -> Array:
        layout = self.structure.layout
        head, core = layout.split(self._stored)
        vectors = rhs.reshape(-1, self.pattern.size).take(self.permutation, axis=1)
        columns = layout.indptr[:-1], layout.indptr[1:], layout.indices, head
        solve_forward(*columns, vectors)
        rest = vectors[:, -len(core) :]
        if len(rest) == 1:  # the routine for a matrix would copy the whole core first
            rest[0] = blas.dtrsv(core.T, blas.dtrsv(core.T, rest[0], lower=1), lower=1, trans=1)
        elif len(rest):
            rest[:] = lapack.dpotrs(core.T, rest.T, lower=True)[0].T
        solve_backward(*columns, vectors)
        return vectors.take(self.structure.rank, axis=1).reshape(rhs.shape)

    def logdet(self) -> float:
        return float(self._logdet)

    def stored_factor(self) -> Array:
        return self._stored.copy()

    def lower_factor(self) -> sparse.csc_array:
        layout = self.structure.layout
        head, core = layout.split(self._stored)
        columns, rows = np.triu_indices(len(core))
        arrays = (
            np.concatenate([head, core[columns, rows]]),
            np.concatenate([layout.indices, rows + self.structure.head_size]),
            np.r_[layout.indptr.view(np.int64), len(head) + np.arange(len(core), 0, -1).cumsum()],
        )
        return sparse.csc_array(arrays, shape=(self.pattern.size,) * 2)


def _order(pattern: Pattern) -> Array:
    """An order of elimination with little fill, where there is one."""
    if is_full(pattern):
        return np.arange(pattern.size)
    if pattern.size >= _TOO_MIXED:
        links = pattern.symmetric(np.ones(len(pattern.indices), np.float32))
        degrees = np.diff(links.indptr)
        if _is_well_mixed(links, degrees):
            return np.argsort(degrees, kind="stable")
    return _minimum_degree_order(pattern)


def _is_well_mixed(links: sparse.csc_array, degrees: Array) -> bool:
    """True if no small set separates the ordinary effects, so that any order fills nearly all.

    A random walk on such a graph forgets its start at once: its second eigenvalue is small.
    """
    usual = np.median(degrees)
    kept = np.flatnonzero((degrees >= usual / 4) & (degrees <= 4 * usual))
    if usual < 16 or len(kept) < _TOO_MIXED:
        return False
    links = links[:, kept][kept]
    totals = links @ np.ones(len(kept), np.float32)
    vector = np.random.default_rng(0).standard_normal(len(kept), np.float32)
    for _ in range(20):
        vector -= totals @ vector / totals.sum()
        vector = links @ (vector / (np.linalg.norm(vector) or 1.0)) / totals
    return bool(np.linalg.norm(vector) < 0.5)


def _minimum_degree_order(pattern: Pattern) -> Array:
    """SciPy gives the ordering only with a factor, so ask for one that drops every entry."""
    values = np.full(len(pattern.indices), 1e-12)
    values[pattern.diagonal] = 1.0
    matrix = pattern.symmetric(values)
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc)
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    dropped = spilu(matrix, drop_tol=0.5, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **symmetric)
    return np.argsort(dropped.perm_c)


@kernel
def _eliminate(
    indptr: Array,
    indices: Array,
    head: Array,
    core: Array,
    first: Array,
    following: Array,
    cursors: Array,
    work: Array,
) -> bool:
    """Factor the head, and subtract its products from the core, one column at a time.

    A finished column waits in a list, `first` and `following`, for the row at its cursor.
    """
    head_size = len(indptr) - 1
    for column in range(len(work)):
        if column < head_size:
            target, top = work, np.uint64(0)
            for a in range(indptr[column], indptr[column + 1]):
                work[indices[a]] = head[a]
        else:
            target, top = core[column - head_size], np.uint64(head_size)
        source = first[column]
        while source >= 0:
            start, stop, after = cursors[source], indptr[source + 1], following[source]
            weight = head[start]
            for a in range(start, stop):
                target[indices[a] - top] -= weight * head[a]
            cursors[source] = start = start + ONE
            if start < stop:
                following[source], first[indices[start]] = first[indices[start]], source
            source = after
        if column < head_size:
            if not 0.0 < work[column] < np.inf:
                return False
            scale = 1.0 / np.sqrt(work[column])
            start, stop = indptr[column], indptr[column + 1]
            for a in range(start, stop):
                head[a] = work[indices[a]] * scale
            cursors[column] = start = start + ONE
            if start < stop:
                following[column], first[indices[start]] = first[indices[start]], column
    return True
