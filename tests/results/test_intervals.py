"""Wald, profile and bootstrap intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sparseglmm as sg
from reference_data import load
from sparseglmm.engine import refit
from sparseglmm.engine.refit import Refitter
from sparseglmm.errors import BoundaryWarning, ModelError, SeparationWarning
from sparseglmm.results.outputs.simulation import Simulator

CHI_SQUARED = stats.chi2.ppf(0.95, 1)


def test_cbpp_profile_matches_lme4(herds, from_r):
    limits = herds.conf_int(method="profile", parameters="all").to_numpy()
    expected = from_r("cbpp_profile", 2)
    assert_allclose(limits[:4], expected[1:], atol=2e-4)
    assert_allclose(np.sqrt(limits[4]), expected[0], atol=2e-4)


def test_sleepstudy_profile_matches_lme4(sleep, from_r):
    limits = sleep.conf_int(method="profile", parameters="all")
    sd_0, correlation, sd_1, sigma, *coefficients = from_r("sleep_profile", 2)
    assert_allclose(limits.iloc[:2], coefficients, rtol=1e-4)
    variances = ["Subject: var(Intercept)", "Subject: var(Days)", "dispersion"]
    assert_allclose(np.sqrt(limits.loc[variances]), [sd_0, sd_1, sigma], rtol=1e-4)
    assert_allclose(limits.loc["Subject: corr(Intercept, Days)"], correlation, atol=2e-4)


def test_profiles_without_random_terms_match_r(absences, from_r):
    assert_allclose(absences.conf_int(method="profile"), from_r("quine_profile", 2), atol=1e-4)
    wine = load("wine").astype({"rating": pd.CategoricalDtype(range(1, 6), ordered=True)})
    ratings = sg.fit("rating ~ temp + contact", wine, "ordinal")
    assert_allclose(ratings.conf_int(method="profile"), from_r("wine_profile", 2), atol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "agq"])
def test_a_variance_held_at_its_limit_loses_the_stated_likelihood(mixed_data, method):
    arguments = "grade ~ x + (1 | g)", mixed_data, "ordinal"
    options = {"method": method, **({"nodes": 7} if method == "agq" else {})}
    fit = sg.fit(*arguments, **options)
    for limit in fit.conf_int(method="profile", parameters="variances").iloc[0]:
        held = sg.fit(*arguments, **options, fix_variance={"g": limit})
        assert 2 * (fit.llf - held.llf) == pytest.approx(CHI_SQUARED, abs=1e-3)


def test_profile_of_a_variance_estimated_as_zero():
    data = {"y": np.tile([0, 1, 2, 3, 1], 12), "g": np.arange(60) // 5}
    fit = sg.fit("y ~ 1 + (1 | g)", data, "poisson")
    low, high = fit.conf_int(method="profile", parameters="variances").iloc[0]
    held = sg.fit("y ~ 1 + (1 | g)", data, "poisson", fix_variance={"g": high})
    assert low == 0
    assert 2 * (fit.llf - held.llf) == pytest.approx(CHI_SQUARED, abs=1e-3)
    with pytest.warns(BoundaryWarning, match="profile"):
        assert fit.conf_int(parameters="variances").isna().all(axis=None)
    assert fit.bootstrap(draws=20, seed=1)["g: var(Intercept)"].max() > 0


def test_profile_of_a_dispersion_estimated_as_zero():
    y = np.tile([0, 1, 2, 3, 1], 12)
    fit = sg.fit("y ~ 1", {"y": y}, "negative_binomial")
    low, high = fit.conf_int(method="profile", parameters="dispersion").iloc[0]
    held = stats.nbinom.logpmf(y, 1 / high, 1 / (1 + high * y.mean())).sum()
    assert low == 0
    assert 2 * (fit.llf - held) == pytest.approx(CHI_SQUARED, abs=1e-3)


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
def test_a_separated_coefficient_has_one_finite_limit(mixed_data, random):
    data = mixed_data.assign(rare=(mixed_data["binary"] == 1) & (mixed_data.index % 9 == 0))
    with pytest.warns(SeparationWarning):
        fit = sg.fit("binary ~ x + rare" + random, data, "binomial")
    low, high = fit.conf_int(method="profile").iloc[2]
    held = sg.fit("binary ~ x" + random, data, "binomial", offset=low * data["rare"])
    assert high == np.inf
    assert 2 * (fit.llf - held.llf) == pytest.approx(CHI_SQUARED, abs=1e-3)


def test_every_family_has_profile_limits_near_its_wald_ones(any_fit):
    names = [any_fit.params.index[-1], any_fit.conf_int(parameters="variances").index[0]]
    profile, wald = (any_fit.conf_int(method=m, parameters=names) for m in ("profile", "wald"))
    assert_allclose(profile.iloc[0], wald.iloc[0], atol=0.15 * any_fit.bse.iloc[-1])
    estimate = any_fit.variance_components["estimate"][0]
    assert profile.iloc[1, 0] < estimate < profile.iloc[1, 1]


def test_wald_limits_of_variances_are_symmetric_on_the_log_scale(sleep):
    limits = sleep.conf_int(parameters="variances")
    estimate, error = sleep.variance_components.loc[1, ["estimate", "std_error"]]
    expected = estimate * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.975) * error / estimate)
    assert_allclose(limits.loc["Subject: var(Days)"], expected)
    assert np.sqrt(limits.loc["dispersion"].prod()) == pytest.approx(sleep.dispersion)


def test_profile_points_pass_through_the_limits(herds):
    points = herds.profile("C(period)[T.2]")
    limits = np.interp([-1.959964, 1.959964], points["signed_root"], points["value"])
    assert_allclose(limits, herds.conf_int(method="profile").iloc[1], atol=2e-3)


def test_warm_refits_agree_with_fresh_fits(any_fit):
    simulator = Simulator(any_fit._fitted)
    refitter = Refitter(simulator.model, any_fit._settings, any_fit._estimate)
    for rng in refit.generators(3, 2):
        obs = simulator.draw(rng)
        fresh = any_fit._settings.run(replace(any_fit._model, observations=obs))
        warm = refitter.estimate(obs)
        assert warm.loglik == pytest.approx(fresh.loglik, abs=1e-5)
        assert_allclose(warm.eta, fresh.eta, atol=2e-3)


def test_bootstrap_has_the_exact_law_in_a_linear_model(mixed_data):
    fit = sg.fit("real ~ x", mixed_data[:12])
    draws = fit.bootstrap(draws=400, seed=1)
    assert stats.kstest(draws["x"], stats.norm(fit.params["x"], fit.bse["x"]).cdf).pvalue > 0.01
    assert stats.kstest(10 * draws["dispersion"] / fit.dispersion, stats.chi2(10).cdf).pvalue > 0.01


def test_bootstrap_limits_of_a_mixed_model_are_near_the_profile_ones(herds):
    limits = herds.conf_int(method="bootstrap", draws=300, seed=1).to_numpy()
    distances = (limits - herds.conf_int(method="profile").to_numpy()).T / herds.bse.to_numpy()
    assert np.abs(distances).max() < 0.7


def test_bootstrap_does_not_depend_on_threads(herds, monkeypatch):
    monkeypatch.setattr(refit, "_FEWEST_THREADED_ROWS", 0)
    one, two = (herds.bootstrap(draws=12, seed=4, threads=count) for count in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_bootstrap_of_a_method_without_a_likelihood(mixed_data):
    fit = sg.fit("binary ~ x + (1 | g)", mixed_data, "binomial", method="pql")
    draws, simulator = fit.bootstrap(draws=3, seed=1), Simulator(fit._fitted)
    for rng, drawn in zip(refit.generators(1, 3), draws.to_numpy(), strict=True):
        data = mixed_data.assign(binary=simulator.draw(rng).y)
        fresh = sg.fit(fit.formula, data, "binomial", method="pql")
        assert_allclose(drawn, [*fresh.params, fresh.cov_re["g"].iloc[0, 0]], rtol=1e-6)
    # The standard deviation of 200 draws has a relative error of 5%.
    assert fit.bootstrap(draws=200, seed=1)["x"].std() == pytest.approx(fit.bse["x"], rel=0.15)
    with pytest.raises(ModelError, match="needs a likelihood"):
        fit.conf_int(method="profile")


@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_survey_and_robust_fits_refuse_model_based_intervals(mixed_data, method):
    arguments = "binary ~ x", mixed_data, "binomial"
    with pytest.raises(ModelError, match="sampling design"):
        sg.fit(*arguments, survey=sg.Survey(weights="w")).conf_int(method=method)
    with pytest.raises(ModelError, match="takes the model as true"):
        sg.robust_se(sg.fit(*arguments), "g").conf_int(method=method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": 1}, "seed= does not apply"),
        ({"method": "profile", "draws": 10}, "draws= does not apply"),
        ({"method": "bootstrap", "draws": 10}, "at least 39 draws"),
        ({"method": "bootstrap", "seed": "a"}, "seed must be"),
        ({"parameters": "herd: var(intercept)"}, "Did you mean"),
    ],
)
def test_bad_arguments(herds, arguments, message):
    with pytest.raises(ModelError, match=message):
        herds.conf_int(**arguments)


def test_a_profile_takes_the_higher_of_two_branches():
    rng, g, x = np.random.default_rng(1), np.arange(72) // 6, np.arange(72.0) % 6
    y = 0.4 * rng.normal(size=12)[g] + 0.5 * rng.normal(size=12)[g] * x + rng.normal(size=72)
    fit = sg.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, reml=False)
    variance = fit.conf_int(method="profile", parameters="g: var(Intercept)").iloc[0, 0]
    Z, residuals = (
        np.column_stack([np.ones(6), x[:6]]),
        (y - fit.predict(effects="zero")).to_numpy(),
    )

    def deviance(free):  # the design is balanced, so beta does not move
        factor = Z @ np.array([[np.sqrt(variance), 0], free[:2]])
        law = stats.multivariate_normal(cov=factor @ factor.T + np.exp(free[2]) * np.eye(6))
        return 2 * (fit.llf - law.logpdf(residuals.reshape(12, 6)).sum())

    least = min(optimize.minimize(deviance, [tilt, 0.1, 0.0]).fun for tilt in (-0.3, 0.3))
    assert least == pytest.approx(CHI_SQUARED, abs=1e-3)
