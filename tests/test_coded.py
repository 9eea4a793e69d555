"""A coded matrix behaves as the array that it stands for."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from sparseglmm._coded import CodedMatrix, compact

RNG = np.random.default_rng(0)
DENSE = RNG.normal(size=(6000, 50)) * (
    RNG.random((6000, 50)) < np.where(np.arange(50) % 9, 0.03, 1)
)


@pytest.fixture(params=[np.asarray, sparse.csr_array])
def coded(request):
    matrix = compact(request.param(DENSE))
    assert isinstance(matrix, CodedMatrix)
    return pickle.loads(pickle.dumps(matrix))


@pytest.mark.parametrize(
    "use",
    [
        lambda X: X @ np.arange(50.0),
        lambda X: X @ DENSE[:7].T,
        lambda X: DENSE.T @ X,
        lambda X: X.T @ DENSE[:, 0],
        lambda X: DENSE[:3] @ X.T,
        lambda X: X[10:900:7],
        lambda X: X[DENSE[:, 0] > 0][5:40],
        lambda X: X[[5, -1, 5]],
        lambda X: X[:0],
        lambda X: X[17],
        lambda X: X[:, 4],
        lambda X: X[:, [9, 4, 30]],
        lambda X: X[[1, 2], [0, 9]],
        lambda X: np.hstack([X, 2 * X - 1]),
        lambda X: X.mean(axis=0),
        lambda X: X.T[3],
    ],
)
def test_it_equals_the_array(coded, use):
    np.testing.assert_allclose(np.asarray(use(coded)), use(DENSE), atol=1e-10)


def test_few_or_full_columns_stay_dense():
    assert isinstance(compact(DENSE + 1), np.ndarray)
    assert isinstance(compact(sparse.csr_array(DENSE[:, :8])), np.ndarray)
