"""Rubin's rules against their formulas, and the level of the pooled tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import ModelError
from sparseglmm.pooling.rules import combine, joint_test


@pytest.fixture(scope="module")
def frames():
    rng, g = np.random.default_rng(3), np.arange(200) // 10
    base = pd.DataFrame({"g": g, "x": rng.normal(size=200), "arm": rng.choice(list("abc"), 200)})
    y = (
        base["x"] * (1 + 0.6 * rng.normal(size=20)[g])
        + rng.normal(size=20)[g]
        + rng.normal(size=200)
    )
    return [base.assign(y=y + 0.7 * rng.normal(size=200)) for _ in range(5)]


def rubin(values, errors):
    within, between = np.mean(np.square(errors), axis=0), np.var(values, axis=0, ddof=1)
    return np.mean(values, axis=0), within + 1.2 * between, 1.2 * between


def test_estimates_errors_and_degrees_of_freedom(frames):
    fits = [sg.fit("y ~ x + arm", frame) for frame in frames]
    pooled = sg.pool(fits)
    mean, total, between = rubin([f.params for f in fits], [f.bse for f in fits])
    share = between / total
    old, observed = 4 / share**2, 197 / 199 * 196 * (1 - share)
    df = old * observed / (old + observed)
    assert_allclose([pooled.params, pooled.bse**2, pooled.df], [mean, total, df])
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(np.abs(mean) / np.sqrt(total), df))
    ratio = share / (1 - share)
    assert_allclose(pooled.missing_information, (ratio + 2 / (df + 3)) / (1 + ratio))
    assert pooled.wald_test("x = 0").pvalue == pytest.approx(pooled.pvalues["x"])
    assert sg.anova(pooled).pvalue["arm"] == pytest.approx(
        pooled.wald_test("arm[T.b] = 0, arm[T.c] = 0").pvalue
    )


def test_copies_of_one_fit_pool_to_that_fit(frames):
    fit = sg.fit("y ~ x + arm", frames[0], survey=sg.Survey(psu="g"))
    pooled, both = sg.pool([fit] * 3), "arm[T.b] = 0, arm[T.c] = 0"
    assert_allclose(pooled.tidy(), fit.tidy())
    for adjust in (None, False):
        expected = fit.wald_test(both, adjust=adjust).pvalue
        assert pooled.wald_test(both, adjust=adjust).pvalue == pytest.approx(expected)


def test_variances_margins_and_contrasts(frames):
    fits = [sg.fit("y ~ x + arm + (x | g)", frame) for frame in frames]
    pooled, tables = sg.pool(fits), [fit.variance_components for fit in fits]
    mean, total, _ = rubin([t["estimate"] for t in tables], [t["std_error"] for t in tables])
    found = pooled.variance_components
    assert_allclose([found["estimate"], found["std_error"] ** 2], [mean, total])
    assert found["correlation"].iloc[2] == pytest.approx(mean[2] / np.sqrt(mean[0] * mean[1]))
    contrasts = pooled.marginal_means("arm").pairwise(adjust="bonferroni")
    assert_allclose(-contrasts.params.iloc[:2], pooled.params.iloc[-2:])
    assert_allclose(
        contrasts.pvalues.iloc[:2], np.minimum(3 * pooled.pvalues.iloc[-2:], 1), rtol=1e-5
    )
    assert "g: var(x)" in pooled.summary()


@pytest.mark.parametrize(("complete", "least"), [(np.inf, 0.035), (20, 0.01)])
def test_the_joint_test_holds_its_level(complete, least):
    # The rule takes missing data to cost degrees of freedom; here they do not, so it is safe.
    rng, size, rejected = np.random.default_rng(1), 4, 0
    for _ in range(2000):
        # A third of the information is missing, and proper imputations scatter by that much.
        observed = np.sqrt(1.5) * rng.normal(size=size)
        values = observed + np.sqrt(0.5) * rng.normal(size=(10, size))
        within = np.eye(size)
        if np.isfinite(complete):
            scores = rng.normal(size=(complete, size))
            within = scores.T @ scores / complete
        combined = combine(values, [within] * 10)
        rejected += joint_test(combined, np.zeros(size), complete, is_empirical=True).pvalue < 0.05
    assert least < rejected / 2000 < 0.065


def test_what_cannot_be_pooled(frames):
    fit = sg.fit("y ~ x", frames[0])
    with pytest.raises(ModelError, match="two or more"):
        sg.pool([fit])
    with pytest.raises(ModelError, match="only one of them has arm"):
        sg.pool([fit, sg.fit("y ~ x + arm", frames[1])])
    with pytest.raises(ModelError, match="not from the same analysis"):
        sg.pool([fit, sg.robust_se(fit, "g")])


def test_pooled_shares_and_rates_keep_their_limits_in_range():
    def sample(events):
        return pd.DataFrame({"ill": np.arange(300) < events, "gain": 1.0 * (np.arange(300) < 2)})

    frames = [sample(events).eval("gain = gain * 2") for events in (1, 3, 2)]
    means = sg.pool([sg.Survey().mean(["ill", "gain"], frame) for frame in frames]).conf_int()
    assert means.loc["ill", "lower"] == 0 and means.loc["gain", "lower"] < 0
    rates = sg.pool([sg.Survey().ratio("ill", "gain + 1", frame) for frame in frames])
    assert rates.conf_int()["lower"].item() == 0


def test_effects_without_variance_are_pooled_without_an_arithmetic_warning():
    x = np.tile([-1.0, -1.0, 0.0, 0.0, 1.0, 1.0], 8)
    data = {"y": np.tile([0, 1], 24), "x": x, "g": np.arange(48) // 6}
    fit = sg.fit("y ~ x + (x | g)", data, "binomial")
    assert not fit.cov_re["g"].to_numpy().any()
    assert "g: var(x)" in str(sg.pool([fit, fit]).summary())
