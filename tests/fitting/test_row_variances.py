"""Precision weights and known variances, against R's lmer, lm, glm and metafor's rma."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError


@pytest.fixture(scope="module")
def data():
    i = np.arange(60)
    d = pd.DataFrame({"id": i, "g": i % 12, "x": np.sin(i), "w": 1 + i % 5})
    d["y"] = 1 + 0.5 * d["x"] + np.cos(3 * d["g"]) + np.sin(7 * i**2) / np.sqrt(d["w"])
    return d.assign(v=0.4 / d["w"], p=np.exp(d["y"] / 2))


@pytest.mark.parametrize(
    ("reml", "expected"),
    [
        (True, [1.0313679849, 0.6862356649, 0.2073454928, 0.4778411013, 0.56582775, -55.965445986]),
        (False, [1.0314270187, 0.6850267158, 0.1978623089, 0.432465943, 0.55490262, -53.987519342]),
    ],
)
def test_weights_are_those_of_lmer(data, reml, expected):
    fit = sg.fit("y ~ x + (1 | g)", data, precision_weights="w", reml=reml)
    found = [*fit.params, fit.bse.iloc[0], fit.cov_re["g"].iloc[0, 0], fit.dispersion, fit.llf]
    assert_allclose(found, expected, rtol=1e-4)
    assert "Residual" in str(fit.summary())


def test_weighted_degrees_of_freedom_are_those_of_lmertest(data):
    fit = sg.fit("y ~ x + (1 | g)", data, precision_weights=data["w"].to_numpy())
    assert_allclose(fit.satterthwaite().tidy()["df"], [10.967064366, 53.130978871], rtol=1e-3)


def test_weights_without_random_terms_are_those_of_lm_and_glm(data):
    fit = sg.fit("y ~ x", data, precision_weights="w")
    expected = [1.0365463007, 0.5801892701, 0.102968663, 0.1460595591, 1.899301949, -74.6389076872]
    assert_allclose([*fit.params, *fit.bse, fit.dispersion, fit.llf], expected, rtol=1e-7)
    restricted = sg.fit("y ~ x", data, precision_weights="w", reml=True)
    assert restricted.llf == pytest.approx(-77.0175531862)
    fit = sg.fit("p ~ x", data, "gamma", precision_weights="w")
    expected = [0.59372177237, 0.2875573815, 0.05126886217, 0.07272413942, 0.47085937812]
    assert_allclose([*fit.params, *fit.bse, fit.dispersion], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("reml", "expected"),
    [
        (None, [1.0307491864, 0.5664499378, 0.108769413, 0.1541934143, 0.5409016954]),
        (False, [1.0309081365, 0.5665579606, 0.1068150699, 0.1514232988, 0.516170612]),
    ],
)
def test_known_variances_give_a_meta_regression(data, reml, expected):
    fit = sg.fit("y ~ x + (1 | id)", data, known_variance="v", reml=reml)
    assert_allclose([*fit.params, *fit.bse, fit.cov_re["id"].iloc[0, 0]], expected, rtol=1e-4)
    assert_allclose(fit.dispersion, data["v"])
    assert "Residual" not in str(fit.summary())


def test_known_variances_without_random_terms(data):
    fit = sg.fit("y ~ x", data, known_variance="v")
    expected = [1.03654630067, 0.58018927009, 0.04725394401, 0.06702903609, -136.62203088095]
    assert_allclose([*fit.params, *fit.bse, fit.llf], expected, rtol=1e-7)
    mixed = sg.fit("y ~ x + (1 | id)", data, known_variance="v", fix_variance={"id": 0})
    assert sg.fit("y ~ x", data, known_variance="v", reml=True).llf == pytest.approx(mixed.llf)


def test_the_fay_herriot_model_has_prasad_and_rao_s_errors(data):
    fit = sg.fit("y ~ x + (1 | id)", data, known_variance="v")
    found = fit.poststratify(data[["id", "x"]], by="id")
    assert_allclose(found.params[:3], [1.5879, 1.0605, 2.3684], atol=1e-4)
    v, X = data["v"].to_numpy(), np.column_stack([np.ones(60), data["x"]])
    total = v + fit.cov_re["id"].iloc[0, 0]
    shrunk = v / total
    g2 = shrunk**2 * np.diag(X @ np.linalg.solve(X.T / total @ X, X.T))
    g3 = shrunk**2 / total * 2 / (total**-2).sum()
    assert_allclose(found.bse**2, v * (1 - shrunk) + g2 + 2 * g3, rtol=0.01)


def test_a_dask_frame_gives_the_same_fit(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    for argument in ({"precision_weights": "w"}, {"known_variance": "v"}):
        there, here = (sg.fit("y ~ x + (1 | g)", d, **argument) for d in (frame, data))
        assert_allclose([*there.bse, there.llf], [*here.bse, here.llf], rtol=1e-5)


def test_a_missing_variance_drops_its_row(data):
    holed = data.assign(v=data["v"].where(data.index > 0))
    fit, expected = (sg.fit("y ~ x + (1 | id)", d, known_variance="v") for d in (holed, data[1:]))
    assert fit.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"known_variance": "x"}, DataError, "must be positive"),
        ({"precision_weights": "g"}, DataError, "must be positive"),
        ({"known_variance": "v", "precision_weights": "w"}, ModelError, "no dispersion"),
        ({"known_variance": "v", "dispersion": "~ x"}, ModelError, "no dispersion"),
        ({"known_variance": "v", "family": "gamma"}, ModelError, "gaussian"),
        ({"precision_weights": "w", "family": "poisson"}, ModelError, "has none"),
    ],
)
def test_what_does_not_apply(data, arguments, error, message):
    with pytest.raises(error, match=message):
        sg.fit("w ~ x + (1 | g)", data, **arguments)
