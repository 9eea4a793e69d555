"""Levels that are locations, with the correlation exp(-distance / range). Q is dense in a group."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.covariance.correlated_levels import CorrelatedLevels
from sparseglmm.errors import DataError, TooLargeError

#: The time of a fit grows with the cube of the locations in a group; this many take minutes.
MOST_LOCATIONS = 3_000
#: The range lies between these multiples of the shortest and of the longest distance.
_SHORTEST, _LONGEST = 0.1, 100.0
#: Locations nearer than this share of the longest distance make the correlations singular.
_NEAREST = 1e-9
#: Larger matrices are inverted one by one, through their Cholesky factors.
_BATCHED = 64
#: The mean of the effects varies as that of some number of independent ones. This many are few.
_FEW_EFFECTS = 25


class Exponential(CorrelatedLevels):
    """Each level has a group and (k,) coordinates. Different groups are independent.

    What `CorrelatedLevels` calls the correlation is here the place of the log range between its
    limits. `axes` says which parts of the factor's labels are the coordinates.
    """

    is_field = True

    def __init__(self, groups: Array, coordinates: Array, axes: tuple[bool, ...]) -> None:
        sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
        _check_size(sizes)
        self.axes, self._groups, self._coordinates = axes, groups, coordinates
        #: For each size of group, the (groups, size) levels.
        self._members = [
            order[sizes[groups[order]] == size].reshape(-1, size) for size in np.unique(sizes)
        ]
        self._distances = [_distances(coordinates[m], coordinates[m]) for m in self._members]
        self.rows = _lower([m[:, :, None] for m in self._members])
        self.columns = _lower([m[:, None, :] for m in self._members])
        self._last: tuple[float, list[Array], float] | None = None

        apart = _lower(self._distances)[self.rows != self.columns]
        if apart.min() <= _NEAREST * apart.max():
            raise DataError(
                f"Two locations are only {apart.min():.2g} apart, and others {apart.max():.3g}. "
                "Round the coordinates, so that rows at one place have the same ones."
            )
        self.range_limits = _SHORTEST * float(apart.min()), _LONGEST * float(apart.max())
        low, high = np.log(self.range_limits)
        self._centre, self._half_width = 0.5 * (low + high), 0.5 * (high - low)
        first_guess = (math.log(np.median(apart) / 4) - self._centre) / self._half_width
        super().__init__("range", -1.0, first_guess)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def is_far_reaching(self, rho: Array) -> bool:
        reach = self._range(self.correlations(rho)[0])
        total = sum(np.exp(-distances / reach).sum() for distances in self._distances)
        return bool(len(self._groups) ** 2 < _FEW_EFFECTS * total)

    def _range(self, place: float) -> float:
        return math.exp(self._centre + self._half_width * place)

    def _inverted(self, place: float) -> tuple[list[Array], float]:
        """Q in each group, and log det Q."""
        if (last := self._last) is None or last[0] != place:
            found = [_invert(np.exp(d / -self._range(place))) for d in self._distances]
            last = self._last = place, [q for q, _ in found], -sum(value for _, value in found)
        return last[1:]

    def _slopes(self, place: float) -> list[Array]:
        """The derivative in `place` of each group's correlations."""
        scaled = (distances / self._range(place) for distances in self._distances)
        return [self._half_width * steps * np.exp(-steps) for steps in scaled]

    def values(self, rho: Array) -> Array:
        return _lower(self._inverted(self._correlation(rho)[0])[0])

    def logdet(self, rho: Array) -> float:
        return self._inverted(self._correlation(rho)[0])[1]

    def _entries(self, correlation: float) -> tuple[Array, Array]:
        inverses = self._inverted(correlation)[0]
        slopes = [q @ slope @ q for q, slope in zip(inverses, self._slopes(correlation))]
        return _lower(inverses), -_lower(slopes)

    def _logdet(self, correlation: float) -> tuple[float, float]:
        inverses, logdet = self._inverted(correlation)
        return logdet, -float(sum(map(np.vdot, inverses, self._slopes(correlation))))

    def covariance_times(self, rho: Array, vectors: Array) -> tuple[Array, list[Array]]:
        place, slope = self._correlation(rho)
        product, change = np.empty_like(vectors), np.empty_like(vectors)
        for members, distances, slopes in zip(self._members, self._distances, self._slopes(place)):
            product[members] = np.exp(distances / -self._range(place)) @ vectors[members]
            change[members] = slope * (slopes @ vectors[members])
        return product, [change]

    def named_parameters(self, rho: Array) -> dict[str, tuple[float, Array]]:
        place, slope = super().named_parameters(rho)[self.name]
        return {self.name: (self._range(place), self._range(place) * self._half_width * slope)}

    def interpolation(
        self, rho: Array, peers: Array, coordinates: Array
    ) -> tuple[sparse.csr_array, Array]:
        place, groups = self._correlation(rho)[0], self._groups[peers]
        sizes = np.bincount(self._groups)[groups]
        require_memory(
            60.0 * sizes.sum(),
            f"Predicting at {len(peers):,} new locations",
            "Predict fewer rows at a time.",
        )
        indptr = np.append(0, np.cumsum(sizes))
        values, indices = np.empty(indptr[-1]), np.empty(indptr[-1], np.int64)
        fresh, order = np.empty(len(peers)), np.argsort(groups, kind="stable")
        bounds = np.searchsorted(groups[order], np.arange(self._groups.max() + 2))
        for members, inverses in zip(self._members, self._inverted(place)[0]):
            of_members = self._groups[members[:, 0]]
            firsts, counts = bounds[of_members], np.diff(bounds)[of_members]
            for count in np.unique(counts[counts > 0]):  # groups of one shape go together
                chosen = counts == count
                new, old = order[firsts[chosen, None] + np.arange(count)], members[chosen]
                distances = _distances(coordinates[new], self._coordinates[old])
                correlations = np.exp(distances / -self._range(place))
                weights = correlations @ inverses[chosen]
                fresh[new] = 1 - (weights * correlations).sum(axis=2)
                where = indptr[new][:, :, None] + np.arange(old.shape[1])
                values[where], indices[where] = weights, old[:, None]
        shape = len(peers), len(self._groups)
        return sparse.csr_array((values, indices, indptr), shape), np.maximum(fresh, 0.0)


def _check_size(sizes: Array) -> None:
    advice = (
        "Round the coordinates to a coarser grid, split the locations into independent groups, "
        "as in (1 | region:x:y), or smooth over adjacent areas with sg.neighbours, which is sparse."
    )
    if sizes.max() > MOST_LOCATIONS:
        raise TooLargeError(
            f'The "exponential" covariance is dense, and takes at most {MOST_LOCATIONS:,} '
            f"correlated locations, but there are {sizes.max():,}. {advice}"
        )
    require_memory(
        200.0 * np.square(sizes, dtype=float).sum(),
        f'The "exponential" covariance in groups of up to {sizes.max():,} locations',
        advice,
    )


def _distances(first: Array, second: Array) -> Array:
    """(groups, m, n), from (groups, m, k) and (groups, n, k) coordinates."""
    squares = np.zeros((*first.shape[:2], second.shape[1]))
    for axis in range(first.shape[2]):
        squares += (first[:, :, None, axis] - second[:, None, :, axis]) ** 2
    return np.sqrt(squares)


def _lower(stacks: list[Array]) -> Array:
    """The lower triangles of stacks of square matrices, or of what broadcasts to them."""
    pieces = []
    for stack in stacks:
        size = max(stack.shape[1:])
        whole = np.broadcast_to(stack, (len(stack), size, size))
        pieces.append(whole[np.broadcast_to(np.tri(size, dtype=bool), whole.shape)])
    return np.concatenate(pieces)


def _invert(matrices: Array) -> tuple[Array, float]:
    """The inverses of a stack of correlation matrices, and the sum of their log-determinants."""
    roots = np.linalg.cholesky(matrices)
    logdet = 2 * float(np.log(np.einsum("gaa->ga", roots)).sum())
    if matrices.shape[1] <= _BATCHED:
        return np.linalg.inv(matrices), logdet
    for root, inverse in zip(roots, matrices):
        lower = lapack.dpotri(root.T)[0].T
        inverse[:] = lower + np.tril(lower, -1).T
    return matrices, logdet
