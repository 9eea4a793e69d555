"""Square matrices of 1 and -1 whose columns are orthogonal."""

from math import isqrt

import numpy as np

from sparseglmm._types import Array


def _is_prime(n: int) -> bool:
    return n > 1 and all(n % k for k in range(2, isqrt(n) + 1))


def has_hadamard(order: int) -> bool:
    """Whether doubling and Paley's two constructions reach this order."""
    if order <= 2 or order % 4:
        return order in (1, 2)
    is_paley = _is_prime(order - 1) or (order % 8 == 4 and _is_prime(order // 2 - 1))
    return is_paley or has_hadamard(order // 2)


def next_order(least: int) -> int:
    """The smallest order from `least` on that `hadamard` takes."""
    while not has_hadamard(least):
        least += 1
    return least


def hadamard(order: int) -> Array:
    """One whose first column is all ones, so that each of the others adds up to zero."""
    double = np.array([[1, 1], [1, -1]], np.int8)
    if order == 1:
        return np.ones((1, 1), np.int8)
    if has_hadamard(order // 2):
        return np.kron(double, hadamard(order // 2))
    if _is_prime(order - 1):
        matrix = _conference(order - 1) + np.eye(order, dtype=np.int8)
    else:
        diagonal = np.kron(np.eye(order // 2, dtype=np.int8), np.array([[1, -1], [-1, -1]]))
        matrix = np.kron(_conference(order // 2 - 1), double) + diagonal
    return matrix * matrix[:, :1]


def _conference(prime: int) -> Array:
    """The quadratic characters of differences modulo a prime, with a border."""
    numbers = np.arange(prime)
    characters = np.full(prime, -1, np.int8)
    characters[numbers**2 % prime], characters[0] = 1, 0
    matrix = np.zeros((prime + 1, prime + 1), np.int8)
    matrix[0, 1:], matrix[1:, 0] = 1, characters[-1]
    matrix[1:, 1:] = characters[(numbers - numbers[:, None]) % prime]
    return matrix
