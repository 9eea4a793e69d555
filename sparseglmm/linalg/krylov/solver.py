"""An iterative solver for large crossed designs, whose Cholesky factor would fill in.

The leading columns are eliminated exactly. Their Schur complement, scaled to A = I - E with a
unit diagonal, is solved by conjugate gradients. Its log-determinant comes from stochastic Lanczos
quadrature and its inverse from the same fixed probes z, so both are smooth, repeatable functions
of the values (the approach of Kuendig and Sigrist, arXiv 2505.09552).

Hubs, the levels of a small factor that meet very many others, would dominate the Monte Carlo
error. The probes leave them out, and they are eliminated last and exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.linalg.krylov.iteration import Run, conjugate_gradients
from sparseglmm.linalg.krylov.lanes import WIDTH
from sparseglmm.linalg.krylov.operator import Complement
from sparseglmm.linalg.leading import Leading, SchurSolver

#: Relative residuals, tight enough for a Hessian from differences of the gradient.
_SOLVE_TOLERANCE, _PROBE_TOLERANCE = 1e-10, 1e-8
#: Small matrices get more probes, as many as this number of entries times probes allows.
_FEWEST_PROBES, _MOST_PROBES, _PROBE_BUDGET = 32, 256, 2e7
_MOST_HUBS, _HUB_DEGREE = 128, 5.0


class _Sample(NamedTuple):
    """The solutions for the probes, and the hubs' share of the inverse as a root."""

    runs: list[Run]
    hub_root: Array
    logdet: float


class KrylovSolver(SchurSolver):
    """Exact solves; a log-determinant and a selected inverse with Monte Carlo error."""

    name = "krylov"

    def __init__(self, leading: Leading) -> None:
        super().__init__(leading)
        size = leading.rest.size
        self._hubs = _find_hubs(leading)
        self._n_probed = size - len(self._hubs)
        affordable = np.clip(
            _PROBE_BUDGET / len(self.pattern.indices), _FEWEST_PROBES, _MOST_PROBES
        )
        needed = np.ceil(np.log2(max(self._n_probed, 2)))
        self.n_probes = 2 ** int(min(np.log2(affordable), needed))
        self._witness = np.random.default_rng(0).standard_normal((size, 1))
        self.draw_probes(0)

    def draw_probes(self, seed: int) -> None:
        # Rows of a Hadamard matrix with random signs: as good as independent signs for a large
        # matrix, and exact for one with no more columns than there are probes.
        rng, size = np.random.default_rng([1, seed]), self.leading.rest.size
        probed = np.setdiff1d(np.arange(size), self._hubs)
        rows = hadamard(self.n_probes, dtype=float)[rng.permutation(len(probed)) % self.n_probes]
        probes = np.zeros((size, self.n_probes))
        probes[probed] = rows * rng.choice([-1.0, 1.0], (len(probed), 1))
        self._probes = _in_chunks(probes)
        self._sample: _Sample | None = None
        self._inverse = None

    def factor_rest(self, rest: Array) -> bool:
        self._complement, self._sample = Complement(self.leading, self.lower, rest), None
        if np.isnan(self._complement.scale).any():
            return False
        # The residual cannot shrink along a direction of negative curvature until that shows, so
        # this misses one only if the random vector's component there is below 0.001.
        tolerance = 1e-3 / np.sqrt(len(self._witness))
        run = conjugate_gradients(self._complement.times, self._witness, tolerance)
        return bool(np.isfinite(run.solution[0, 0]))

    def solve_rest(self, rhs: Array) -> Array:
        scale, times = self._complement.scale, self._complement.times
        solutions = parallel_map(
            lambda chunk: conjugate_gradients(times, chunk, _SOLVE_TOLERANCE).solution,
            _in_chunks((rhs * scale).T),
        )
        return np.hstack(solutions).T * scale

    def logdet_rest(self) -> float:
        return self._sampled().logdet - 2 * float(np.log(self._complement.scale).sum())

    def invert_rest(self, products: Array) -> Array:
        sample, complement = self._sampled(), self._complement
        pairs = list(zip(self._probes, sample.runs, strict=True))
        estimates = parallel_map(self._outer_factors, pairs)
        factors = [estimate[:2] for estimate in estimates] + [
            (r, r) for r in _in_chunks(sample.hub_root)
        ]

        def add_up(chosen: list[tuple[Array, Array]]) -> Array:
            sums = np.zeros(len(self.pattern.indices))
            for left, right in chosen:
                complement.add_outer(left, right, *np.split(sums, [len(products)]))
            return sums

        sums, more = parallel_map(add_up, [factors[::2], factors[1::2]])
        sums += more
        products += sums[: len(products)]
        entries = sums[len(products) :]
        diagonal = 1.0 - np.sum([estimate[2] for estimate in estimates], axis=0)
        diagonal[self._hubs] = 0.0
        complement.add_diagonal(diagonal, products, entries)
        return entries

    def _times_without_hubs(self, vectors: Array) -> Array:
        out = self._complement.times(vectors)
        out[self._hubs] = 0.0
        return out

    def _sampled(self) -> _Sample:
        if self._sample is not None:
            return self._sample
        hubs = self._hubs
        units = np.zeros((self.leading.rest.size, len(hubs)))
        units[hubs, np.arange(len(hubs))] = 1.0
        links = parallel_map(self._times_without_hubs, _in_chunks(units))
        runs = parallel_map(
            lambda rhs: conjugate_gradients(self._times_without_hubs, rhs, _PROBE_TOLERANCE),
            self._probes + links,
        )
        runs, of_hubs = runs[: len(self._probes)], runs[len(self._probes) :]
        forms = self._n_probed * np.concatenate([run.log_forms() for run in runs])
        # z' (A - I) z has mean zero, and removes the first-order noise of the logarithm.
        controls = self._n_probed * np.concatenate([1 / run.lengths[:1].sum(0) - 1 for run in runs])
        forms -= controls
        logdet, root = float(forms.mean()), units
        if self._n_probed > self.n_probes:
            self.logdet_error = float(forms.std(ddof=1) / np.sqrt(self.n_probes))
        if len(hubs):
            basis = units - np.hstack([run.solution for run in of_hubs])
            pushed = np.hstack(parallel_map(self._complement.times, _in_chunks(basis)))
            values, vectors = np.linalg.eigh(np.nan_to_num(basis.T @ pushed))
            logdet, root = logdet + float(np.log(values).sum()), basis @ (vectors / np.sqrt(values))
        self._sample = _Sample(runs, root, logdet)
        return self._sample

    def _outer_factors(self, job: tuple[Array, Run]) -> tuple[Array, Array, Array]:
        """Some probes' share of inv(A) - I = E inv(A), as the mean of (E z) (inv(A) z)'.

        Also returns what to take off the diagonal, so that the estimate times A has a unit one.
        The gradient of a variance then loses nothing to cancellation.
        """
        probes, solution = job[0], job[1].solution
        left = (probes - self._times_without_hubs(probes)) / self.n_probes
        excess = (self._times_without_hubs(left) * solution + left * probes).sum(axis=1)
        return left, solution, 0.5 * excess


def _in_chunks(vectors: Array) -> list[Array]:
    return [vectors[:, chunk] for chunk in row_chunks(vectors.shape[1], WIDTH)]


def _find_hubs(leading: Leading) -> Array:
    """Columns of unusual degree among the last, where the factors with few levels lie."""
    pattern = leading.pattern
    degrees = np.bincount(pattern.indices, minlength=pattern.size) + np.diff(pattern.indptr)
    degrees = degrees[leading.size :]
    hubs = np.flatnonzero(degrees > _HUB_DEGREE * np.median(degrees))
    return hubs[hubs >= len(degrees) - _MOST_HUBS]
