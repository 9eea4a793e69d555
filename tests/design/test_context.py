"""context= gives a formula the user's own functions and constants."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import sparseglmm as sg
from sparseglmm.errors import FormulaError


def hinge(values, at):
    return np.maximum(values - at, 0)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(2)
    x, g = rng.uniform(0, 4, 200), np.arange(200) // 5
    k = rng.negative_binomial(2, 2 / (2 + np.exp(hinge(x, 2) + 0.5 * rng.normal(size=40)[g])))
    case = np.arange(200) % 5 == rng.integers(5, size=40)[g]
    return pd.DataFrame({"x": x, "g": g, "k": k, "h": hinge(x, 2), "case": case})


CALLS = {
    "fit": lambda t, d, **c: sg.fit(f"k ~ {t} + (1 | g)", d, "poisson", **c),
    "side": lambda t, d, **c: sg.fit(f"k ~ {t}", d, dispersion=f"~ {t} + offset({t})", **c),
    "survey": lambda t, d, **c: sg.fit(f"k ~ {t}", d, survey=sg.Survey(psu="g"), **c),
    "dask": lambda t, d, **c: sg.fit(f"k ~ {t} + (1 | g)", dd.from_pandas(d, 2), "poisson", **c),
    "matched": lambda t, d, **c: sg.fit(f"case ~ {t} + strata(g)", d, "conditional_logit", **c),
    "gee": lambda t, d, **c: sg.gee(f"k ~ {t}", d, "g", "poisson", **c),
    "quasi": lambda t, d, **c: sg.quasi(f"k ~ {t}", d, "poisson", dispersion=f"~ {t}", **c),
}


@pytest.mark.parametrize("call", CALLS)
def test_context_equals_a_column(rows, call):
    expected = CALLS[call]("h", rows)
    context = {"hinge": hinge, "knot": 2, "unused": lambda: 0}
    model = CALLS[call]("hinge(x, knot)", rows, context=context)
    context["knot"] = 3
    np.testing.assert_allclose(model.params, expected.params, rtol=1e-6)
    if call != "dask":
        model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.predict(rows), expected.predict(rows), rtol=1e-6)
    assert "hinge(x, knot)" in str(model.summary())


def test_two_fits_keep_their_own_constants(rows):
    for knot in (1, 3):
        model = sg.fit(
            "k ~ hinge(x, knot) * C(g > 9)", rows, context={"hinge": hinge, "knot": knot}
        )
        expected = sg.fit("k ~ h * C(g > 9)", rows.assign(h=hinge(rows.x, knot)))
        np.testing.assert_allclose(model.params, expected.params)


def test_modules_lists_and_lookups(rows):
    context = {"special": special, "knots": [1, 2], "codes": {0: "u", 1: "v"}}
    formula = "k ~ special.gammaln(x + 9) + bs(x, knots=knots, degree=1) + C((g % 2).map(codes))"
    model = sg.fit(formula, rows, context=context)
    context["knots"][0] = 0.5
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(rows), model.fittedvalues)


def test_a_fitted_column_comes_before_a_constant(rows):
    model = sg.fit("k ~ I(x * c)", rows, context={"x": 1, "c": 2})
    np.testing.assert_allclose(model.fittedvalues, sg.fit("k ~ x", rows).fittedvalues)
    np.testing.assert_allclose(model.predict(rows.assign(c=9)), model.fittedvalues)


def test_data_do_not_belong_in_the_context(rows):
    with pytest.raises(FormulaError, match="Add it to the data"):
        sg.fit("k ~ I(x * w)", rows, context={"w": np.ones(200)})
    with pytest.raises(FormulaError, match="must map names"):
        sg.fit("k ~ x", rows, context=[hinge])
