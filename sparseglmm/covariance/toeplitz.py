"""Effects whose correlation depends only on how far apart they are, with one for each lag."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.patterned import Patterned
from sparseglmm.covariance.structures import Independent, Structure

_COMPLEX_STEP = 1e-30


class ToeplitzEffects(Patterned):
    """The cosines of the angles are the partial autocorrelations, so any angles give a valid C."""

    def __init__(self, dim: int, *, equal_variances: bool) -> None:
        super().__init__(dim, equal_variances=equal_variances, n_angles=dim - 1)

    def _root(self, angles: Array) -> tuple[Array, Array]:
        roots = _lattice(angles[:, None] + 1j * _COMPLEX_STEP * np.eye(len(angles)))
        return roots[0].real, roots.imag / _COMPLEX_STEP

    def contains(self, other: Structure) -> bool:
        if isinstance(other, Patterned | Independent) and other.dim == self.dim:
            return other.n_deviations <= self.n_deviations
        return not other.n_parameters or (other.dim == 1 and self.n_deviations > 1)

    def named_parameters(self, theta: Array) -> dict[str, tuple[float, Array]]:
        root, slopes = self._root(theta[self.n_deviations :])
        values, gradients = root[:, 0], np.pad(slopes[:, :, 0].T, [(0, 0), (self.n_deviations, 0)])
        gradients[1 - np.abs(values) < 1e-8] = 0.0
        return {f"lag {k}": (float(values[k]), gradients[k]) for k in range(1, self.dim)}


def _lattice(angles: Array) -> Array:
    """The triangular roots of C, (sets, d, d), for (d - 1, sets) angles.

    Each effect is rotated out of its own innovation and the standardised errors of predicting
    the earlier effects backwards, so nothing is divided, even where C is singular.
    """
    cosines, sines = np.cos(angles)[:, :, None], np.sin(angles)[:, :, None]
    dim = len(angles) + 1
    backward = np.zeros((dim, angles.shape[1], dim), complex)
    rows = np.empty_like(backward)
    for row, forward in enumerate(np.eye(dim)):
        for k in range(row - 1, -1, -1):
            backward[k + 1] = sines[k] * backward[k] - cosines[k] * forward
            forward = sines[k] * forward + cosines[k] * backward[k]
        rows[row] = backward[0] = forward
    return rows.transpose(1, 0, 2)
