"""Fits from statsmodels: their sandwiches, and what their weights mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, SparseGLMMWarning


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(4), np.repeat(np.arange(40), 10)
    d = pd.DataFrame({"g": g, "k": rng.integers(12, size=400), "x": rng.normal(size=400)})
    d["y"] = (d["x"] + rng.normal(size=40)[g] > rng.logistic(size=400)).astype(int)
    return d.assign(w=rng.uniform(50, 300, 400))


def logistic(data, **weights):
    return smf.glm("y ~ x", data, family=sm.families.Binomial(), **weights).fit(tol=1e-12)


@pytest.mark.parametrize(("groups", "kind"), [("g", "CR0"), ("g", "CR2"), (["g", "k"], "CR1")])
def test_sandwiches_are_those_of_our_own_fit(data, groups, kind):
    expected = sg.robust_se(sg.fit("y ~ x", data, "binomial"), groups, kind=kind)
    for result in (logistic(data), smf.logit("y ~ x", data).fit(disp=False)):
        found = sg.robust_se(result, groups, kind=kind)
        assert_allclose(found.tidy(), expected.tidy(), rtol=1e-5)
        assert_allclose(found.design_effects, expected.design_effects, rtol=1e-5)
        assert kind in str(found.summary())


@pytest.mark.parametrize("argument", ["var_weights", "freq_weights"])
def test_sampling_weights_get_a_sandwich_and_no_adjustment(data, argument):
    result = logistic(data, **{argument: data["w"]})
    expected = sg.fit("y ~ x", data, "binomial", survey=sg.Survey(weights="w", psu="g"))
    assert_allclose(sg.robust_se(result, "g").bse, expected.bse, rtol=1e-6)
    with pytest.raises(DataError, match="For sampling weights"):
        sg.adjust_se(result, "g")
    with pytest.warns(DataWarning, match="For sampling weights"):
        sg.adjust_se(logistic(data, **{argument: data["w"].round()}), "g", kind="sandwich")


def test_unequal_clusters_call_for_the_sandwich(data):
    unequal = data.assign(g=np.where(data.index < 200, data.index // 100, data.index))
    for result in (logistic(unequal), sg.fit("y ~ x", unequal, "binomial")):
        with pytest.warns(SparseGLMMWarning, match='Intercept is .*% larger.*kind="sandwich"'):
            adjusted = sg.adjust_se(result, "g", 0.5)
        assert 'kind="sandwich"' in str(adjusted.summary()).replace("\n", " ")
