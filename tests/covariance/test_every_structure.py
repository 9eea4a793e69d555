"""Finite differences and sampling coordinates of every structure in the table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparseglmm.covariance.named import STRUCTURES
from sparseglmm.covariance.structures import Independent, Unstructured

MAKERS = {"free": Unstructured, "diagonal": Independent}
MAKERS |= {name: named.over_columns for name, named in STRUCTURES.items() if named.over_columns}
OF_LEVELS = [name for name, named in STRUCTURES.items() if named.over_levels]


@pytest.fixture(params=MAKERS)
def at(request):
    structure, rng = MAKERS[request.param](4), np.random.default_rng(2)
    start = structure.start(np.linspace(0.8, 1.5, 4))
    return structure, start + rng.uniform(0.05, 0.2, len(start))


def test_derivatives(at):
    structure, theta = at
    steps = 1e-6 * np.eye(len(theta))
    slopes = [(structure.factor(theta + h) - structure.factor(theta - h)) / 2e-6 for h in steps]
    assert_allclose(structure.derivatives(theta), slopes, atol=1e-7)


def test_coordinates_give_back_the_covariance(at):
    structure, theta = at
    scaling = structure.scaling(np.eye(4) + 0.3)
    covariance = structure.covariance(theta, scaling)[0]
    if structure.has_loadings:
        loadings = structure.loadings(theta, scaling)
        assert_allclose(loadings @ loadings.T, covariance, atol=1e-10)
        return
    deviations = np.sqrt(np.diag(covariance))[: structure.n_deviations]
    correlations = np.array(structure.correlations(theta, scaling))
    assert len(correlations) == len(structure.correlation_shapes(1.0))
    back = structure.from_coordinates(deviations, correlations, scaling)
    assert_allclose(structure.covariance(back, scaling)[0], covariance, atol=1e-10)


def test_rank_and_named_parameters(at):
    structure, theta = at
    assert np.linalg.matrix_rank(structure.factor(theta)) == structure.rank
    named, steps = structure.named_parameters, 1e-6 * np.eye(len(theta))
    for name, (_, gradient) in named(theta).items():
        slopes = [(named(theta + h)[name][0] - named(theta - h)[name][0]) / 2e-6 for h in steps]
        assert_allclose(gradient, slopes, atol=1e-7)


@pytest.mark.parametrize("name", OF_LEVELS)
def test_precision_of_levels(name):
    named, rng = STRUCTURES[name], np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(4), [1, 4, 4, 70]))
    size, places = len(groups), ()
    if named.is_in_time:
        places = (rng.permutation(size),)
    elif named.is_in_space:
        places = rng.random((size, 2)), (False, True, True)
    precision = named.over_levels(groups, *places)

    def dense(rho):
        matrix = np.zeros((size, size))
        matrix[precision.rows, precision.columns] = precision.values(rho)
        return matrix + np.tril(matrix, -1).T

    rho, vectors = precision.start() + 0.1, rng.normal(size=(size, 2))
    assert_allclose(np.diag(np.linalg.inv(dense(rho))), 1.0)
    assert_allclose(precision.logdet(rho), np.linalg.slogdet(dense(rho))[1])
    for function, slope in zip((precision.values, precision.logdet), precision.derivatives(rho)):
        difference = (function(rho + 1e-6) - function(rho - 1e-6)) / 2e-6
        assert_allclose(slope[0], difference, rtol=1e-5, atol=1e-6)
    product, (change,) = precision.covariance_times(rho, vectors)
    up, here, down = (np.linalg.solve(dense(rho + h), vectors) for h in (1e-5, 0, -1e-5))
    assert_allclose(product, here, atol=1e-6)
    assert_allclose(change, (up - down) / 2e-5, atol=1e-5)
    assert_allclose(precision.from_coordinates(precision.correlations(rho)), rho)
