"""offset() in dispersion= and zero_inflation=."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sparseglmm as sg
from sparseglmm.errors import FormulaError

COUNTS = "k ~ x + (1 | g)"


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(1), 400
    x, v = rng.normal(size=n).round(3), rng.uniform(0.2, 4, n).round(2)
    g = np.arange(n) % 40
    u = 0.6 * rng.normal(size=40)[g]
    y = (x + u + rng.normal(size=n) * np.sqrt(v)).round(3)
    k = rng.poisson(np.exp(1 + 0.3 * x + u)) * (rng.random(n) > v / (v + 4))
    return pd.DataFrame({"g": g, "x": x, "v": v, "y": y, "k": k, "row": np.arange(n)})


@pytest.mark.parametrize(
    ("formula", "arguments", "loglik", "params"),
    [
        # lme4, with weights = 1 / v
        ("y ~ x + (1 | g)", {"dispersion": "~ offset(log(v))"}, -719.97202, [-0.075806, 1.074126]),
        # metafor::rma(y, v, method = "ML")
        (
            "y ~ x + (1 | row)",
            {"dispersion": "~ 0 + offset(log(v))", "reml": False},
            -743.90670,
            [-0.062034, 1.112997],
        ),
        # glmmTMB
        (
            COUNTS,
            {"family": "poisson", "zero_inflation": "~ offset(log(v))"},
            -659.79647,
            [0.832856, 0.364926],
        ),
        (
            COUNTS,
            {"family": "negative_binomial", "dispersion": "~ x + offset(log(v))"},
            -697.26321,
            [0.441219, 0.343869],
        ),
    ],
)
def test_against_r(rows, formula, arguments, loglik, params):
    model = sg.fit(formula, rows, **arguments)
    assert model.llf == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(model.params, params, atol=2e-5)
    np.testing.assert_allclose(model.predict(rows), model.fittedvalues, atol=1e-9)


def test_predictions_follow_the_offset(rows):
    model = sg.fit("k ~ 1", rows, "poisson", zero_inflation="~ offset(log(v))")
    zeros = model.submodels["zero_inflation"].params["Intercept"]
    new = pd.DataFrame({"v": [0.01, 1.0, 50.0, np.nan]})
    expected = np.exp(model.params["Intercept"]) * expit(-zeros - np.log(new.v))
    np.testing.assert_allclose(model.predict(new), expected)


def test_the_size_of_an_offset_moves_only_the_intercept(rows):
    near, far = (
        sg.fit("y ~ x + (1 | g)", rows, dispersion=f"~ offset(log(v) + {shift})")
        for shift in (0, 60)
    )
    np.testing.assert_allclose(far.dispersion, near.dispersion, rtol=1e-5)


def test_an_offset_is_nested_in_its_slope_alone(rows):
    def fit(dispersion):
        return sg.fit("y ~ x", rows, dispersion=dispersion)

    assert 0 < sg.anova(fit("~ offset(log(v))"), fit("~ log(v)")).pvalue < 1
    assert "not nested" in str(sg.anova(fit("~ offset(log(v))"), fit("~ x")))


def test_dask_and_missing_values(rows):
    holed = rows.assign(v=rows.v.mask(rows.row < 3))
    fits = [
        sg.fit(COUNTS, data, "poisson", zero_inflation="~ offset(log(v))")
        for data in (rows.iloc[3:], holed, dd.from_pandas(holed, 3))
    ]
    np.testing.assert_allclose([fit.llf for fit in fits], fits[0].llf, atol=1e-6)


def test_quasi_matches_weighted_pearson(rows):
    model = sg.quasi("k ~ x", rows, "poisson", dispersion="~ offset(log(v))")
    mean = model.fittedvalues
    scores = (rows.k - mean) / rows.v
    np.testing.assert_allclose([scores.sum(), scores @ rows.x], 0, atol=1e-4)
    np.testing.assert_allclose(model.dispersion / rows.v, model.dispersion[0] / rows.v[0])


def test_nominal_has_no_offset(rows):
    with pytest.raises(FormulaError, match="main formula"):
        sg.fit("k ~ 1", rows, "ordinal", nominal="~ x + offset(v)")
