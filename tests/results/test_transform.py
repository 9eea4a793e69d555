"""Functions of estimates, and joint tests whose covariance rests on few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import ModelError


def test_a_ratio_has_the_delta_method_s_error(sleep):
    (a, b), covariance = sleep.params, sleep.cov_params().to_numpy()
    slope = np.array([1 / b, -a / b**2])
    found = sleep.transform(lambda p: {"ratio": p["Intercept"] / p["Days"], "days": p["Days"]})
    assert_allclose(found.params, [a / b, b])
    assert_allclose(found.bse, [np.sqrt(slope @ covariance @ slope), sleep.bse["Days"]], rtol=1e-7)
    exact = sleep.satterthwaite()
    assert_allclose(exact.transform(lambda p: 2 * p).pvalues, exact.pvalues, rtol=1e-5)
    with pytest.raises(ModelError, match="no estimate 'day'"):
        sleep.transform(lambda p: p["day"])


def test_an_infinite_estimate_spoils_only_the_functions_that_use_it(mixed_data):
    with pytest.warns(sg.errors.SeparationWarning):
        fit = sg.fit("I(count * (arm != 'c')) ~ x + arm", mixed_data, "poisson")
    found = fit.transform(np.exp)
    assert found.bse["x"] == pytest.approx(np.exp(fit.params["x"]) * fit.bse["x"])
    assert found.params["arm[T.c]"] == 0 and np.isnan(found.bse["arm[T.c]"])


def test_the_adjusted_test_of_means_is_hotelling_s():
    y = np.random.default_rng(1).normal(size=(12, 4))
    data = pd.DataFrame({"y": y.ravel(), "item": list("abcd") * 12, "g": np.arange(48) // 4})
    t_squared = 12 * y.mean(axis=0) @ np.linalg.solve(np.cov(y.T), y.mean(axis=0))
    exact = stats.f.sf(t_squared * 8 / (11 * 4), 4, 8)
    survey = sg.fit("y ~ 0 + item", data, survey=sg.Survey(psu="g"))
    plain = sg.fit("y ~ 0 + item", data)
    for fit in (survey, sg.robust_se(plain, "g")):
        assert fit.wald_test(np.eye(4)).pvalue == pytest.approx(exact)
        assert sg.anova(fit).pvalue["item"] == pytest.approx(exact)
        unadjusted = fit.wald_test(np.eye(4), adjust=False)
        assert unadjusted.pvalue == pytest.approx(stats.f.sf(t_squared / 4, 4, 11))
        assert "rejects too often" in unadjusted.summary().notes[-1]
    assert survey.marginal_means("item").wald_test(np.eye(4)).pvalue == pytest.approx(exact)
    with pytest.raises(ModelError, match="only to survey and cluster-robust"):
        plain.wald_test(np.eye(4), adjust=True)
