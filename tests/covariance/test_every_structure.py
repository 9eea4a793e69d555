"""Finite differences and sampling coordinates of every structure in the table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparseglmm.covariance.named import STRUCTURES
from sparseglmm.covariance.structures import Independent, Unstructured

MAKERS = {"free": Unstructured, "diagonal": Independent}
MAKERS |= {name: named.over_columns for name, named in STRUCTURES.items()}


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
    deviations = np.sqrt(np.diag(covariance))[: structure.n_deviations]
    correlations = np.array(structure.correlations(theta, scaling))
    assert len(correlations) == len(structure.correlation_shapes(1.0))
    back = structure.from_coordinates(deviations, correlations, scaling)
    assert_allclose(structure.covariance(back, scaling)[0], covariance, atol=1e-10)
