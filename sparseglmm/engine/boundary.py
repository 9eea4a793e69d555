"""Derivatives in G = Lambda Lambda', which stay informative as a variance goes to zero."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.covariance.structures import Structure


def covariance_gradient(structure: Structure, theta: Array, gradient: Array) -> Array:
    """A gradient in G, as a symmetric matrix, from the gradient in theta."""
    slopes = structure.covariance(theta, np.eye(structure.dim))[1].reshape(len(theta), -1)
    sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    solution = np.linalg.lstsq(slopes / sizes[:, None], gradient / sizes, rcond=1e-10)[0]
    return solution.reshape(structure.dim, structure.dim)


def boundary_curvature(structure: Structure, theta: Array, gradient: Array) -> Array:
    """The curvature in theta that comes from G = Lambda Lambda' where a variance wants to shrink.

    Average information vanishes with the variance. With this added, one step goes nearly to zero.
    """
    if not len(theta):
        return np.zeros((0, 0))
    if structure.dim == len(theta) == 1:
        return np.array([[max(-gradient[0] / theta[0], 0.0) if theta[0] else 0.0]])
    values, vectors = np.linalg.eigh(covariance_gradient(structure, theta, gradient))
    pulled = (vectors * np.sqrt(np.maximum(-values, 0.0))).T @ structure.derivatives(theta)
    flat = pulled.reshape(len(theta), -1)
    return 2 * flat @ flat.T + structure.factor_curvature(theta, gradient)
