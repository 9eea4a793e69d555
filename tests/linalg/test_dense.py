"""The shortcuts for large symmetric matrices agree with NumPy."""

import numpy as np
import pytest

from sparseglmm.linalg import dense

SIZE = dense.LARGE + 100


def information(kind, weights=1.0):
    """Of a factor's levels, with a few full columns before and after them or with all mixed."""
    rng = np.random.default_rng(0)
    levels = np.eye(SIZE - 5)[np.arange(2000) % (SIZE - 5)]
    X = np.hstack([rng.normal(size=(2000, 3)), levels, rng.normal(size=(2000, 2))])
    X = X if kind == "arrow" else X @ np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return (X.T * weights) @ X


@pytest.mark.parametrize("kind", ["arrow", "full"])
def test_inverse_and_determinant(kind):
    matrix = information(kind)
    np.testing.assert_allclose(dense.positive_inverse(matrix), np.linalg.inv(matrix), atol=1e-10)
    assert dense.positive_logdet(matrix) == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert not len(dense.null_directions(matrix, 1e-7, 0.0))


@pytest.mark.parametrize("weight", [0.0, 1e-12])
@pytest.mark.parametrize("kind", ["arrow", "full"])
def test_directions_without_information(kind, weight):
    matrix = information(kind, np.where(np.arange(2000) % (SIZE - 5) < 4, weight, 1.0))
    found, expected = dense.null_directions(matrix, 1e-7, 0.0), np.linalg.eigh(matrix)[1][:, :4]
    np.testing.assert_allclose(found.T @ found, expected @ expected.T, atol=1e-8)


@pytest.mark.parametrize("kind", ["arrow", "full"])
def test_congruent(kind):
    matrix, middle = np.triu(information(kind))[7:], information("full")
    found = dense.congruent(matrix, middle)
    np.testing.assert_allclose(found, matrix @ middle @ matrix.T, atol=1e-6)
    np.testing.assert_array_equal(found, found.T)
