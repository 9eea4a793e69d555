"""Orthogonalisation of a tall dense matrix, which also finds its collinear columns."""

from dataclasses import dataclass

import numpy as np

from sparseglmm._threads import parallel_map, row_chunks
from sparseglmm._types import Array

#: A column is collinear if less than this share of its spread is new.
_TOLERANCE = 1e-7
#: ... or if what is new is within rounding of its size.
_ROUNDING = 1e-13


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
    #: The root mean square of each column, or 1 for a column of zeros.
    sizes: Array

    @property
    def rank(self) -> int:
        """The number of columns kept."""
        return int(self.transform.shape[1])

    @property
    def log_determinant(self) -> float:
        """log det T over the kept columns, for which T is triangular."""
        return float(np.log(np.diag(self.transform[self.kept])).sum())

    def apply(self, X: Array, rows: Array | slice = slice(None)) -> Array:
        """The transpose of X T for some rows, (rank, rows)."""
        chosen = X.T[:, rows] if isinstance(rows, slice) else X.T.take(rows, axis=1)
        # Centring first avoids cancellation in a column such as a timestamp.
        white = self.transform.T @ (chosen - self.means[:, None])
        if not self.centred:
            white += (self.means @ self.transform)[:, None]
        return white


def whiten(X: Array, *, centred: bool = False, used: Array | None = None) -> Whitening:
    """Whiten the rows of X that are `used` (by default all), dropping collinear columns."""
    if used is not None and not used.all():
        X = X[used]
    means = X.mean(axis=0)
    return whitening_from_root(means, centred_root(X, means) / np.sqrt(len(X)), centred=centred)


def centred_root(X: Array, means: Array) -> Array:
    """A small matrix R with R'R the cross-products of X - means."""
    chunks = row_chunks(len(X), 16_384)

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
    # Cross-products lose half the digits, which nearly collinear columns cannot spare.
    roots = parallel_map(lambda rows: np.linalg.qr(X[rows] - means, mode="r"), chunks)
    return np.asarray(np.linalg.qr(np.vstack(roots), mode="r"))


def whitening_from_root(means: Array, root: Array, *, centred: bool = False) -> Whitening:
    """The whitening of a matrix with these column means and covariance root' root."""
    spreads = np.linalg.norm(root, axis=0)
    columns = root if centred else np.vstack([means, root])
    floors = _TOLERANCE * spreads + _ROUNDING * np.abs(means)
    basis = np.zeros((len(columns), len(means)))
    transform, aliases = np.zeros((2, len(means), len(means)))
    kept = np.zeros(len(means), dtype=bool)
    for j in range(len(means)):
        residual, weights = columns[:, j].copy(), np.zeros(len(means))
        weights[j] = 1.0
        for _ in range(2):  # Gram-Schmidt is accurate when repeated once
            overlap = residual @ basis[:, :j]
            residual -= basis[:, :j] @ overlap
            weights -= transform[:, :j] @ overlap
        size = np.sqrt(residual @ residual)
        if size > floors[j]:
            kept[j], basis[:, j], transform[:, j] = True, residual / size, weights / size
        else:
            aliases[:, j] = weights
    sizes = np.hypot(means, spreads)
    sizes[sizes == 0] = 1.0
    return Whitening(means, transform[:, kept], kept, centred, aliases[:, ~kept], sizes)
