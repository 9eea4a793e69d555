"""Leroux's precision over a map, against the dense likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, ModelError

#: A grid of 6 x 6 areas, and the islands 36 and 37. Areas 0 and 37 have no data.
PAIRS = [(a, a + 1) for a in range(36) if a % 6 < 5] + [(a, a + 6) for a in range(30)]
FORMULA = "y ~ x + (1 | area)"


def covariance(variance, dependence):
    adjacent = np.zeros((38, 38))
    adjacent[tuple(np.transpose(PAIRS))] = 1
    laplacian = np.diag((adjacent + adjacent.T).sum(axis=1)) - adjacent - adjacent.T
    return variance * np.linalg.inv(dependence * laplacian + (1 - dependence) * np.eye(38))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    area, x = np.repeat(np.arange(1, 37), 4), rng.normal(size=144)
    effects = np.linalg.cholesky(covariance(2.0, 0.7)) @ rng.normal(size=38)
    return pd.DataFrame({"area": area, "x": x, "y": x + effects[area] + rng.normal(0, 0.5, 144)})


@pytest.fixture(scope="module")
def fit(data):
    return sg.fit(FORMULA, data, reml=False, covariance={"area": sg.neighbours(PAIRS, range(38))})


def test_the_maximum_and_the_predictions_are_those_of_the_dense_model(data, fit):
    Z = np.eye(38)[data["area"]]

    def parts(p):
        V = Z @ covariance(*p[2:4]) @ Z.T + p[4] * np.eye(len(Z))
        return data["y"] - p[0] - p[1] * data["x"], V

    def loss(p):
        residuals, V = parts(p)
        return -stats.multivariate_normal.logpdf(residuals, cov=V)

    bounds = [(None, None)] * 2 + [(0.01, None), (0, 0.999), (0.01, None)]
    best = optimize.minimize(loss, [0, 1, 1, 0.5, 0.3], bounds=bounds, tol=1e-12)
    dependence = fit.correlations["estimate"].item()
    found = [*fit.params, fit.cov_re["area"].iloc[0, 0], dependence, fit.dispersion]
    assert_allclose(found, best.x, atol=1e-3)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    residuals, V = parts(found)
    expected = covariance(*found[2:4]) @ Z.T @ np.linalg.solve(V, residuals)
    assert_allclose(fit.random_effects["area"]["Intercept"], expected, atol=1e-6)


def test_an_unsampled_area_borrows_from_its_neighbours_and_an_island_cannot(fit):
    cells = pd.DataFrame({"area": range(38), "x": 0.0})
    found = pickle.loads(pickle.dumps(fit)).poststratify(cells, "area")
    assert found.params["37"] == pytest.approx(fit.params["Intercept"])
    assert found.bse["1"] < found.bse["0"] < found.bse["37"]
    assert found.bse["37"] ** 2 > fit.cov_re["area"].iloc[0, 0]


def test_every_way_to_write_a_map(data, fit):
    both = pd.DataFrame([*PAIRS, *(pair[::-1] for pair in PAIRS), (36, None), (37, 37)])
    lists = {a: [b for first, b in PAIRS if first == a] for a in range(38)}
    for pairs in (both, lists):
        again = sg.fit(FORMULA, data, reml=False, covariance={"area": sg.neighbours(pairs)})
        assert again.llf == pytest.approx(fit.llf)
        assert again.random_effects["area"].index.equals(fit.random_effects["area"].index)
    with pytest.warns(DataWarning, match="taken as islands: 36"):
        again = sg.fit(FORMULA, data, reml=False, covariance={"area": sg.neighbours(PAIRS)})
    assert again.llf == pytest.approx(fit.llf)


def test_maps_that_do_not_fit(data):
    with pytest.raises(DataError, match="map of neighbours lacks 36 of the 36"):
        sg.fit(FORMULA, data, covariance={"area": sg.neighbours([("a", "b")])})
    with pytest.raises(DataError, match="labels= lacks"):
        sg.neighbours(PAIRS, range(5))
    with pytest.raises(DataError, match="No two areas"):
        sg.neighbours([(1, 1)])
    with pytest.raises(ModelError, match="pairs of adjacent areas"):
        sg.neighbours(np.eye(3))
