"""Orthogonalisation of a tall matrix, which also finds its collinear columns."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sparseglmm._coded import CodedMatrix, Matrix, require_dense
from sparseglmm._lent import LentMatrix
from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array
from sparseglmm.linalg.dense import LARGE
from sparseglmm.linalg.wide.moments import Moments, Separated, column_means

#: A column is collinear if less than this share of its spread is new.
_TOLERANCE = 1e-7
#: ... or if what is new is within rounding of its size.
_ROUNDING = 1e-13
_CHUNK = 16_384


@dataclass(frozen=True)
class Whitening:
    """A map T such that the columns of X T are orthogonal with mean square 1."""

    means: Array
    #: T, (columns, rank), with zero rows for collinear columns.
    transform: Array
    #: Which columns are not combinations of earlier ones.
    kept: Array
    #: True if the model has its own intercept, so that X is centred for good.
    centred: bool
    #: (columns, collinear columns): the combinations of the columns that vanish.
    aliases: Array
    #: The standard deviation of each column.
    spreads: Array
    #: log |det T| over the kept columns.
    log_determinant: float
    #: How many of the last columns of T stand for one level of a wide factor, and are mostly zero.
    n_short: int = 0

    @property
    def sizes(self) -> Array:
        """The root mean square of each column, or 1 for a column of zeros."""
        return _sizes(self.means, self.spreads)

    @property
    def rank(self) -> int:
        """The number of columns kept."""
        return int(self.transform.shape[1])

    def apply(self, X: Matrix, rows: Array | slice = slice(None)) -> Array:
        """The transpose of X T for some rows, (rank, rows)."""
        if isinstance(X, CodedMatrix):
            X, rows = X.of_rows(rows).toarray(), slice(None)
        elif isinstance(X, LentMatrix):
            X, rows = X[rows], slice(None)
        chosen = X.T[:, rows] if isinstance(rows, slice) else X.T.take(rows, axis=1)
        # Centring first avoids cancellation in a column such as a timestamp.
        white = self.transform.T @ (chosen - self.means[:, None])
        if not self.centred:
            white += (self.means @ self.transform)[:, None]
        return white


def whiten(X: Matrix, *, centred: bool = False, used: Array | None = None) -> Whitening:
    """Whiten the rows of X that are `used` (by default all), dropping collinear columns."""
    if used is not None and not used.all():
        X = X[used]
    means = column_means(X) if isinstance(X, CodedMatrix) else X.mean(axis=0)
    moments = Moments(X, means) if isinstance(X, CodedMatrix) else None
    if moments is not None and not centred and (separated := moments.separated()) is not None:
        return _separated_whitening(means, moments.spreads, separated)
    root = centred_root(X, means, moments) / np.sqrt(len(X))
    return whitening_from_root(means, root, centred=centred)


def centred_root(X: Matrix, means: Array, moments: Moments | None = None) -> Array:
    """A small matrix R with R'R the cross-products of X - means."""
    if isinstance(X, CodedMatrix):
        root = (moments or Moments(X, means)).centred_root()
        if root is None:
            require_dense(*X.shape)  # as the fit will have to
        return _root_by_qr(X, means) if root is None else root * np.sqrt(len(X))
    chunks = row_chunks(len(X), _CHUNK)

    def cross_products(rows: slice) -> Array:
        block = X[rows] - means
        return block.T @ block

    gram = np.sum(parallel_map(cross_products, chunks), axis=0)
    sizes = np.sqrt(np.diag(gram))
    varies = sizes > 0
    correlations = gram[np.ix_(varies, varies)] / np.outer(sizes[varies], sizes[varies])
    values, vectors = np.linalg.eigh(correlations)
    if values.min(initial=1.0) > 1e-6:
        root = np.zeros((len(values), len(means)))
        root[:, varies] = (vectors * np.sqrt(values)).T * sizes[varies]
        return root
    return _root_by_qr(X, means)


def _root_by_qr(X: Matrix, means: Array) -> Array:
    """Cross-products lose half the digits, which nearly collinear columns cannot spare."""
    chunks = row_chunks(len(X), _CHUNK)
    roots = parallel_map(lambda rows: np.linalg.qr(X[rows] - means, mode="r"), chunks)
    return np.asarray(np.linalg.qr(np.vstack(roots), mode="r"))


def whitening_from_root(means: Array, root: Array, *, centred: bool = False) -> Whitening:
    """The whitening of a matrix with these column means and covariance root' root."""
    spreads = np.linalg.norm(root, axis=0)
    columns = root if centred else np.vstack([means, root])
    transform, kept, aliases = _orthogonalise(columns, _floors(means, spreads))
    log_determinant = float(np.log(np.diag(transform[kept])).sum())
    return Whitening(means, transform, kept, centred, aliases, spreads, log_determinant)


def _floors(means: Array, spreads: Array) -> Array:
    return _TOLERANCE * spreads + _ROUNDING * np.abs(means)


def _sizes(means: Array, spreads: Array) -> Array:
    sizes = np.hypot(means, spreads)
    return np.where(sizes == 0, 1.0, sizes)


def _orthogonalise(columns: Array, floors: Array) -> tuple[Array, Array, Array]:
    """A triangular T that makes the columns orthonormal, which it keeps, and the aliases."""
    count = len(floors)
    if LARGE <= count <= len(columns):  # LAPACK is far faster, but cannot pass over a column
        upper = np.asarray(np.linalg.qr(columns, mode="r"))
        if (np.abs(upper.diagonal()) > 2 * floors).all():
            upper *= np.sign(upper.diagonal())[:, None]
            return lapack.dtrtri(upper)[0], np.ones(count, dtype=bool), np.zeros((count, 0))
    basis, transform = np.zeros((count, len(columns))), np.zeros((count, count))
    kept, aliases = np.zeros(count, dtype=bool), []
    for j in range(count):
        residual, weights = columns[:, j].copy(), np.zeros(count)
        weights[j] = 1.0
        for _ in range(2):  # Gram-Schmidt is accurate when repeated once
            overlap = basis[:j] @ residual
            residual -= overlap @ basis[:j]
            weights[:j] -= overlap @ transform[:j, :j]
        size = np.sqrt(residual @ residual)
        if size > floors[j]:
            kept[j], basis[j], transform[j] = True, residual / size, weights / size
        else:
            aliases.append(weights)
    return transform[kept].T, kept, np.reshape(aliases, (len(aliases), count)).T


def _separated_whitening(means: Array, spreads: Array, found: Separated) -> Whitening:
    """Scale the levels of a wide factor one by one, and whiten the other columns within them."""
    separate, others = found.separate, found.others
    inner, inner_kept, inner_aliases = _orthogonalise(found.root, _floors(means, spreads)[others])
    n_full = inner.shape[1]
    transform = np.zeros((len(means), n_full + len(separate)))
    aliases = np.zeros((len(means), inner_aliases.shape[1]))
    for target, weights in ((transform[:, :n_full], inner), (aliases, inner_aliases)):
        target[others], target[separate] = weights, -found.slopes @ weights
    transform[separate, n_full + np.arange(len(separate))] = 1 / found.scales
    log_determinant = np.log(np.diag(inner[inner_kept])).sum() - np.log(found.scales).sum()

    # The factor went first here, but it is the later of two collinear columns that must go.
    aliases, dropped = _ending_apart(aliases, means, spreads)
    log_determinant -= np.linalg.slogdet(aliases[dropped])[1]
    aliases = np.linalg.solve(aliases[dropped].T, aliases.T).T
    (moved,) = np.nonzero(transform[dropped].any(axis=0))
    transform[:, moved] -= aliases @ transform[np.ix_(dropped, moved)]
    transform[dropped] = 0.0
    kept = ~np.isin(np.arange(len(means)), dropped)
    return Whitening(
        means, transform, kept, False, aliases, spreads, float(log_determinant), len(separate)
    )


def _ending_apart(aliases: Array, means: Array, spreads: Array) -> tuple[Array, Array]:
    """Combine the aliases so that each ends at another column; also return those, ascending."""
    sizes, floors = _sizes(means, spreads), _floors(means, spreads)
    by_end: dict[int, Array] = {}
    for alias in aliases.T.copy():
        while True:
            alias[np.abs(alias) * sizes <= (np.abs(alias) * floors).max()] = 0.0
            end = int(np.flatnonzero(alias)[-1])
            if end not in by_end:
                break
            alias -= by_end[end] * (alias[end] / by_end[end][end])
            alias[end] = 0.0
        by_end[end] = alias
    ends = np.array(sorted(by_end), dtype=np.intp)
    return np.reshape([by_end[end] for end in ends], (len(ends), len(means))).T, ends
