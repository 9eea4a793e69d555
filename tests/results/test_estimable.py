"""Margins and predictions that the data cannot give, and slopes that bend sharply."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sparseglmm as sg
from sparseglmm.errors import DataWarning, ModelError
from sparseglmm.inference.averaging import NormalAverage
from sparseglmm.inference.delta import delta_covariance, jacobian
from sparseglmm.results.outputs.grid import Covariates
from sparseglmm.results.outputs.prediction import Predictor

RESPONSES = {"gaussian": "real", "binomial": "binary", "ordinal": "grade", "multinomial": "kind"}


@pytest.fixture(scope="module")
def gappy(mixed_data):
    data = mixed_data.assign(season=np.where(np.arange(300) % 2, "dry", "wet"))
    return data[(data["arm"] != "c") | (data["season"] != "wet")]


@pytest.mark.parametrize("family", RESPONSES)
def test_only_what_needs_an_empty_cell_is_missing(gappy, family):
    tables = []
    for arm in ("arm", "C(arm, Treatment('c'))"):
        with pytest.warns(DataWarning, match="collinear"):
            fit = sg.fit(f"{RESPONSES[family]} ~ x + {arm} * season", gappy, family)
        with pytest.warns(DataWarning, match="cannot estimate"):
            means = fit.marginal_means("arm")
            contrasts = means.pairwise(adjust="none")
        for result in (means, contrasts):
            assert list(result.params.isna()) == ["arm[c]" in name for name in result.params.index]
        assert "empty cell" in means.summary()
        tables.append(pd.concat([means.tidy(), fit.marginal_effects("x").tidy()]))
        new = pd.DataFrame({"x": 0.0, "arm": ["a", "c", "c"], "season": ["wet", "dry", "wet"]})
        for predict in (fit.predict, fit.predict_interval):
            with pytest.warns(DataWarning, match="1 rows have no prediction"):
                assert list(pd.DataFrame(predict(new)).isna().all(axis=1)) == [False, False, True]
        assert_allclose(fit.predict(gappy), fit.fittedvalues)
    assert_allclose(*tables, rtol=1e-4, atol=1e-7)


def test_the_slope_in_one_of_two_collinear_numbers_is_unknown(mixed_data):
    with pytest.warns(DataWarning, match="collinear"):
        fit = sg.fit("real ~ x + twice + w", mixed_data.assign(twice=2 * mixed_data["x"]))
    with pytest.warns(DataWarning, match="cannot estimate"):
        found = fit.marginal_effects().params
    assert_allclose(found, [np.nan, np.nan, fit.params["w"]])


@pytest.mark.parametrize("spread", [1.0, 1e4, 1e8])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("np.log1p(z)", lambda z: 1 / (1 + z)),
        ("np.log(z + 0.01)", lambda z: 1 / (z + 0.01)),
        ("np.arcsinh(z)", lambda z: 1 / np.hypot(1, z)),
    ],
)
def test_a_slope_that_bends_at_zero(mixed_data, term, slope, spread):
    z = spread * mixed_data["count"] / 5
    fit = sg.fit(f"binary ~ {term}", mixed_data.assign(z=z), "binomial")
    expected = fit.params.iloc[1] * slope(z) * fit.fittedvalues * (1 - fit.fittedvalues)
    assert fit.marginal_effects().params["z"] == pytest.approx(expected.mean(), rel=1e-4)


def test_an_infinite_slope_is_refused(mixed_data):
    with pytest.raises(ModelError, match="infinite slope"):
        sg.fit("real ~ np.sqrt(count)", mixed_data).marginal_effects()


def test_the_chain_rule_agrees_with_differences_in_every_parameter(any_fit):
    if not any_fit.family.support.has_response_scale:
        pytest.skip("there is no mean response")
    fit = any_fit._fitted
    data = Covariates(fit, "")
    predict = Predictor(fit, data.observed({"arm": "b"}), "response", "average")
    slopes = jacobian(
        lambda x: np.atleast_1d(data.weights @ predict(x)), fit.x, fit.estimate, fit.model.layout
    )
    found = any_fit.marginal_means(at={"arm": "b"}, over="data").cov_params()
    assert_allclose(found, delta_covariance(slopes, fit.estimate.covariance), rtol=1e-5)


def test_the_average_over_many_rows_is_the_integral():
    eta, covariances = np.linspace(-12, 9, 20_001), np.full((20_001, 1, 1), 2.0)
    found = NormalAverage(sg.families.Binomial(), covariances)(eta, covariances, ())
    for k in (0, 7_777, 20_000):
        exact = integrate.quad(
            lambda z, at=eta[k]: special.expit(at + np.sqrt(2) * z) * stats.norm.pdf(z),
            -12,
            12,
            epsabs=1e-14,
        )[0]
        assert found[k] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("link", ["logit", "log", "identity"])
def test_limits_of_probabilities_stay_in_their_range(link):
    data = {"arm": ["rare", "common"], "y": [1, 29], "n": [30, 30]}
    fit = sg.fit("y ~ arm", data, "binomial", link=link, trials="n")
    limits = fit.marginal_means("arm").conf_int().to_numpy()
    assert ((limits > 0) & (limits < 1)).all()
    rows = fit.predict_interval()
    assert rows["conf_low"].min() >= 0 and rows["conf_high"].max() <= 1
