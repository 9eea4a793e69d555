"""Predictions, their intervals, simulation and shares of variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, sparse, special, stats

import sparseglmm as sg
from reference_data import load
from sparseglmm.engine import problem
from sparseglmm.engine.simulation import LevelRoot
from sparseglmm.errors import ModelError, SeparationWarning
from sparseglmm.inference.averaging import NormalAverage

FIRST = ["estimate", "std_error"]


def test_conditional_errors_match_glmmtmb(cbpp, herds, from_r):
    table = herds.predict_interval(cbpp[:6], scale="link")
    assert_allclose(table[FIRST], from_r("cbpp_predictions", 2), rtol=1e-4)
    assert_allclose(herds.predict_interval(scale="link")[:6], table)
    assert_allclose(herds.predict_interval(cbpp[:6]).iloc[:, 2:], special.expit(table.iloc[:, 2:]))


@pytest.mark.parametrize("part_rows", [50_000, 100])
def test_errors_with_two_factors_match_glmmtmb(from_r, monkeypatch, part_rows):
    monkeypatch.setattr(problem, "PART_ROWS", part_rows)
    data = load("grouseticks")
    fit = sg.fit("TICKS ~ C(YEAR) + (1 | BROOD) + (1 | LOCATION)", data, "poisson")
    new = data.iloc[[0, 49, 199, 399]]
    recombined = new.assign(LOCATION=new["LOCATION"].to_numpy()[::-1])
    for rows, name in ((new, "ticks_predictions"), (recombined, "ticks_recombined")):
        assert_allclose(fit.predict_interval(rows, scale="link")[FIRST], from_r(name, 2), atol=1e-4)


def test_errors_with_known_variances_are_those_of_hendersons_equations(mixed_data):
    G, data = np.array([[0.8, 0.2], [0.2, 0.5]]), mixed_data[:60]
    fit = sg.fit("count ~ x + (x | g)", data, "poisson", fix_variance={"g": G})
    X = np.column_stack([np.ones(60), data["x"]])
    C = np.hstack([X, (np.eye(6)[data["g"]][:, :, None] * X[:, None]).reshape(60, -1)])
    H = C.T * fit.fittedvalues.to_numpy() @ C
    H[2:, 2:] += np.kron(np.eye(6), np.linalg.inv(G))
    # The fit's covariance of beta also has the curvature of the Laplace term, which is small.
    expected = np.sqrt(np.diag(C @ np.linalg.solve(H, C.T)))
    assert_allclose(fit.predict_interval(scale="link")["std_error"], expected, rtol=2e-3)


def test_a_new_group_has_zero_effect_and_its_whole_variance(sleep):
    new = pd.DataFrame({"Days": [3.0, np.nan], "Subject": [-1, 308]})
    z = np.array([1.0, 3.0])
    variance = z @ (sleep.cov_params() + sleep.cov_re["Subject"].to_numpy()) @ z
    table = sleep.predict_interval(new)
    assert_allclose(table.loc[0, FIRST], [z @ sleep.params, np.sqrt(variance)])
    assert table.loc[1].isna().all()
    assert sleep.predict_interval(new[:1].assign(Days=np.nan)).isna().all(axis=None)


def test_category_probabilities_match_clm(from_r):
    wine = load("wine").astype({"rating": pd.CategoricalDtype(range(1, 6), ordered=True)})
    table = sg.fit("rating ~ temp + contact", wine, "ordinal").predict_interval(wine[:1])
    assert_allclose(
        [table[name].iloc[0] for name in FIRST], from_r("wine_probabilities", 5), rtol=1e-5
    )


def test_multinomial_errors_for_a_new_group_follow_the_delta_method(fits):
    fit, new = fits["multinomial"], {"x": [0.7], "arm": ["a"], "g": [-1]}
    rows = np.kron(np.eye(2), [1, 0.7, 0, 0])
    covariance = rows @ fit.cov_params().to_numpy() @ rows.T + fit.cov_re["g"].to_numpy()
    p = fit.predict(new).to_numpy()[0]
    slopes = (np.diag(p) - np.outer(p, p))[:, 1:]
    expected = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    assert_allclose(fit.predict_interval(new)["std_error"].iloc[0], expected, rtol=1e-5)


@pytest.mark.parametrize("effects", ["conditional", "zero", "average"])
@pytest.mark.parametrize("scale", ["link", "response"])
def test_every_family_has_intervals(any_fit, mixed_data, effects, scale):
    arguments = {"data": mixed_data[:10], "scale": scale, "effects": effects}
    if any_fit.family.name == "conditional_logit" and scale == "response" and effects != "zero":
        with pytest.raises(ModelError, match="matched set"):
            any_fit.predict_interval(**arguments)
        return
    table = any_fit.predict_interval(**arguments)
    assert_allclose(table["estimate"], any_fit.predict(**arguments))
    assert np.all(
        (table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])
    )


def test_separated_rows_have_no_interval(mixed_data):
    data = mixed_data.assign(rare=(mixed_data["binary"] == 1) & (mixed_data.index % 9 == 0))
    with pytest.warns(SeparationWarning):
        fit = sg.fit("binary ~ x + rare", data, "binomial")
    with pytest.warns(SeparationWarning, match="no standard error"):
        assert (fit.predict_interval()["std_error"].isna() == data["rare"]).all()


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "ordinal", "multinomial"])
def test_population_averages_match_monte_carlo(fits, family):
    fit = fits[family]
    simulated = fit.simulate(1000, seed=2).to_numpy()[::10]
    expected = fit.predict(effects="average")[::10]
    for category in getattr(expected, "columns", [None]):
        values = simulated if category is None else simulated == category
        means = expected if category is None else expected[category]
        scores = (values.mean(axis=1) - means) / stats.sem(values.astype(float), axis=1)
        assert np.abs(scores).max() < 4
        assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))


def test_averages_over_slopes_and_several_terms_match_monte_carlo(mixed_data):
    fix = {"g": [[1.5, 0.6], [0.6, 1.0]], "set": 0.7}
    fit = sg.fit(
        "binary ~ x + (x | g) + (1 | set)", mixed_data, "binomial", link="cloglog", fix_variance=fix
    )
    rng, x = np.random.default_rng(1), np.array([-2.0, 0.0, 1.5])
    u = rng.multivariate_normal([0, 0], fix["g"], 400_000) + fit.params.to_numpy()
    eta = u[:, :1] + u[:, 1:] * x + rng.normal(0, np.sqrt(0.7), (400_000, 1))
    expected = -np.expm1(-np.exp(eta)).mean(axis=0)
    assert_allclose(fit.predict({"x": x}, effects="average"), expected, atol=2e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("sd", [0.1, 1.0, 6.0])
def test_the_averaging_rule_is_accurate(link, sd):
    family, covariance = sg.families.Binomial(link), np.full((1, 1, 1), sd**2)
    found = NormalAverage(family, covariance)(np.array([-3.0]), covariance, [])
    expected = integrate.quad(
        lambda u: family.mean(sd * u - 3) * np.exp(-u * u / 2), -9, 9, epsabs=1e-13
    )[0]
    assert found[0] == pytest.approx(expected / np.sqrt(2 * np.pi), rel=1e-6)


def test_a_fit_from_arrays_predicts_as_one_from_a_formula(fits, mixed_data):
    fit = fits["binomial"]
    X, Z = fit._model.X, sparse.csr_array(np.eye(30)[mixed_data["g"]])
    other = sg.fit_arrays(mixed_data["binary"], X, Z=[Z], family="binomial")
    for effects in ("conditional", "average"):
        found = other.predict_interval(X[:5], Z=[Z[:5]], effects=effects)
        assert_allclose(found, fit.predict_interval(effects=effects)[:5], rtol=1e-4)
    assert_allclose(other.icc(), fit.icc(), rtol=1e-4)


def test_simulation_has_the_fitted_covariance(sleep):
    draws = sleep.simulate(3000, seed=1).to_numpy()[:10]
    Z = np.column_stack([np.ones(10), np.arange(10)])
    expected = Z @ sleep.cov_re["Subject"].to_numpy() @ Z.T + sleep.dispersion * np.eye(10)
    assert_allclose(np.cov(draws), expected, atol=0.06 * expected.max())
    held = sleep.simulate(400, effects="fitted", seed=1).mean(axis=1) - sleep.fittedvalues
    assert held.std() == pytest.approx(np.sqrt(sleep.dispersion / 400), rel=0.2)


def test_simulation_is_seeded_and_keeps_labels(any_fit, mixed_data):
    draws = any_fit.simulate(3, seed=7)
    pd.testing.assert_frame_equal(draws.iloc[:, :2], any_fit.simulate(2, seed=7))
    refit = sg.fit(
        any_fit.formula,
        mixed_data.assign(**{any_fit.formula.split()[0]: draws[0]}),
        any_fit.family.name,
    )
    assert list(refit.params.index) == list(any_fit.params.index)
    assert not draws[0].equals(draws[1])


def test_identical_rows_get_their_own_draws():
    data = pd.DataFrame({"y": [0, 1, 1], "n": [600, 400, 0]}, index=list("abc"))
    draws = sg.fit("y ~ 1", data, "binomial", freq_weights="n").simulate(200, seed=1)
    assert draws.index.value_counts().to_dict() == {"a": 600, "b": 400}
    assert draws.sum().var() == pytest.approx(1000 * 0.24, rel=0.3)


def test_bootstrap_of_counted_rows_has_the_spread_of_all_rows(mixed_data):
    fit = sg.fit("binary ~ x + (1 | g)", mixed_data.assign(w=4), "binomial", freq_weights="w")
    assert fit.bootstrap(draws=60, seed=1)["x"].std() == pytest.approx(fit.bse["x"], rel=0.3)


def test_related_levels_are_drawn_with_the_inverse_of_their_precision():
    class Precision:
        rows, columns = np.array([0, 1, 2, 3, 1, 2, 3, 3]), np.array([0, 1, 2, 3, 0, 0, 0, 2])

        def values(self, rho):
            return np.array([4.0, 2.0, 3.0, 5.0, -1.0, 0.5, 1.0, -2.0])

    lower = sparse.coo_array(
        (Precision().values(None), (Precision.rows, Precision.columns))
    ).toarray()
    root = LevelRoot(Precision(), np.zeros(0), 4).times(np.eye(4))
    assert_allclose(root @ root.T, np.linalg.inv(lower + np.tril(lower, -1).T))


def test_shares_of_variance_on_the_latent_scale(herds):
    variance = herds.cov_re["herd"].iloc[0, 0]
    limits = herds.conf_int(parameters="variances").to_numpy()[0]
    three, columns = np.array([variance, *limits]), ["estimate", "conf_low", "conf_high"]
    assert_allclose(herds.icc().loc["herd", columns], three / (three + np.pi**2 / 3), rtol=1e-5)
    expected = np.exp(np.sqrt(2 * three) * stats.norm.ppf(0.75))
    assert_allclose(herds.median_odds_ratio().loc["herd", columns], expected, rtol=1e-5)


def test_r_squared_with_random_slopes(sleep, sleepstudy):
    Z = np.column_stack([np.ones(180), sleepstudy["Days"]])
    fixed = np.var(Z @ sleep.params, ddof=1)
    random = np.trace(Z @ sleep.cov_re["Subject"].to_numpy() @ Z.T) / 180
    assert_allclose(
        sleep.r_squared(), np.cumsum([fixed, random]) / (fixed + random + sleep.dispersion)
    )
    with pytest.raises(ModelError, match="logit link"):
        sleep.median_odds_ratio()


def test_shares_of_variance_under_a_log_link(fits):
    fit = fits["negative_binomial"]
    variance = fit.cov_re["g"].iloc[0, 0]
    residual = np.log1p(1 / fit.predict(effects="average").mean() + fit.dispersion)
    assert fit.icc().loc["g", "estimate"] == pytest.approx(variance / (variance + residual))


def test_every_family_has_shares_of_variance(any_fit):
    limits = any_fit.icc()[["conf_low", "estimate", "conf_high"]]
    assert (np.diff(limits, prepend=0, append=1) > 0).all()
    shares = any_fit.r_squared().T
    assert np.all(
        (0 < shares.loc["marginal"]) & (shares.loc["marginal"] < shares.loc["conditional"])
    )


def test_fits_without_a_distribution_say_why_they_cannot_be_simulated(mixed_data):
    scaled = sg.fit("count ~ x + (1 | g)", mixed_data, "poisson", method="pql", scale="estimate")
    with pytest.raises(ModelError, match="scale of"):
        scaled.simulate()
    with pytest.raises(ModelError, match="joint distribution"):
        sg.gee("binary ~ x", mixed_data, "g", "binomial").simulate()


def test_a_marginal_fit_is_not_averaged_again(mixed_data):
    fit = sg.fit("binary ~ 1 + (1 | g)", mixed_data, "binomial", method="mql")
    assert_allclose(fit.predict(effects="average"), mixed_data["binary"].mean(), rtol=1e-5)
