"""Outputs at the edges of a model, where a plausible number would be a wrong one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import BoundaryWarning, DataWarning, ModelError, SeparationWarning


def test_double_poisson_averages_its_exact_mean(mixed_data):
    fit = sg.fit("count ~ x + (1 | g)", mixed_data, "double_poisson")
    z = np.linspace(-7, 7, 281)
    shifts = z * np.sqrt(fit.cov_re["g"].iloc[0, 0]) / fit.params["x"]
    means = fit.predict({"x": shifts - 2}, effects="zero")
    expected = np.average(means, weights=stats.norm.pdf(z))
    assert fit.predict({"x": [-2.0]}, effects="average")[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
def test_separated_bootstrap_draws_are_infinite(mixed_data, random):
    rare = (mixed_data.index % 20 == 0).astype(int)
    data = mixed_data.assign(rare=rare, y=mixed_data["binary"] * (1 - rare))
    data.loc[0, "y"] = 1
    fit = sg.fit("y ~ rare" + random, data, "binomial")
    draws = fit.bootstrap("rare", draws=40, seed=1)["rare"]
    no_events = fit.simulate(40, seed=1)[rare == 1].sum() == 0
    assert no_events.any()
    assert ((draws == -np.inf) == no_events).all()
    limits = fit.conf_int(method="bootstrap", parameters="rare", draws=40, seed=1).iloc[0]
    assert limits["lower"] == -np.inf
    assert np.isfinite(limits["upper"])


def test_bootstrap_draws_are_those_of_fresh_fits(cbpp, herds):
    draws, errors = herds.bootstrap(draws=10, seed=2), herds.bse.to_numpy()
    for k, y in herds.simulate(10, seed=2).items():
        fresh = sg.fit(herds.formula, cbpp.assign(incidence=y), "binomial", trials="size")
        assert np.abs((draws.iloc[k, :4] - fresh.params) / errors).max() < 0.02
        assert draws.iloc[k, 4] == pytest.approx(fresh.cov_re["herd"].iloc[0, 0], rel=0.02)


def test_bootstrap_draws_reach_the_edges_of_their_ranges():
    rng, g = np.random.default_rng(3), np.arange(120) // 10
    y = rng.poisson(np.exp(1 + 0.1 * rng.normal(size=12)[g])) * (rng.random(120) > 0.04)
    options = {"formula": "y ~ (1 | g)", "family": "poisson", "zero_inflation": "~ 1"}
    fit = sg.fit(data={"y": y, "g": g}, **options)
    draws = fit.bootstrap(draws=30, seed=1)
    fresh = [sg.fit(data={"y": y, "g": g}, **options) for _, y in fit.simulate(30, seed=1).items()]
    no_zeros = [refit.submodels["zero_inflation"].params.item() == -np.inf for refit in fresh]
    singular = [refit.singular for refit in fresh]
    assert any(no_zeros)
    assert any(singular)
    assert list(draws["zero_inflation: Intercept"] == -np.inf) == no_zeros
    assert list(draws["g: var(Intercept)"] < 1e-8) == singular


def test_quasi_refits_are_those_of_fresh_fits(mixed_data):
    options = {"family": "poisson", "variance": "negative_binomial"}
    fit = sg.quasi("count ~ x", mixed_data, **options)
    fresh = sg.quasi("count ~ x", mixed_data.assign(count=fit.simulate(seed=1)[0]), **options)
    assert_allclose(fit.bootstrap(draws=1, seed=1).iloc[0], [*fresh.params, fresh.dispersion], 1e-6)


def test_underdispersed_draws_of_labels_keep_their_mean(mixed_data):
    data = mixed_data.assign(y=np.where(mixed_data["binary"], "yes", "no"))
    draws = sg.quasi("y ~ x", data, "binomial", dispersion=0.9).simulate(50, seed=1)
    assert draws.to_numpy().mean() == pytest.approx(data["binary"].mean(), abs=0.02)


def test_a_survey_fit_is_not_simulated(mixed_data):
    fit = sg.fit("binary ~ x", mixed_data, "binomial", survey=sg.Survey(weights="w", psu="g"))
    with pytest.raises(ModelError, match="sampling design"):
        fit.simulate()


def test_rows_of_no_weight_have_no_influence(mixed_data):
    kept = mixed_data.index % 7 > 0
    fit = sg.fit("count ~ x", mixed_data, "poisson", freq_weights=kept.astype(int))
    expected = sg.fit("count ~ x", mixed_data[kept], "poisson").cooks_distance
    assert_allclose(fit.cooks_distance, expected.reindex(mixed_data.index, fill_value=0), 1e-6)
    assert fit.leverage.sum() == pytest.approx(2)


def test_margins_refuse_a_term_that_summarises_the_data(mixed_data):
    with pytest.raises(ModelError, match="center"):
        sg.fit("real ~ I(x - x.mean())", mixed_data).marginal_effects()


def test_a_predictor_of_the_dispersion_has_no_marginal_effect(mixed_data):
    fit = sg.fit("real ~ x", mixed_data, dispersion="~ w")
    assert list(fit.marginal_effects().params.index) == ["x"]
    with pytest.raises(ModelError, match="no effect"):
        fit.marginal_effects("w")


def test_nominal_effects_have_no_single_predictor(mixed_data):
    fit = sg.fit("grade ~ 1", mixed_data, "ordinal", nominal="~ x")
    for output in (fit.r_squared, lambda: fit.marginal_effects(scale="link")):
        with pytest.raises(ModelError, match="nominal="):
            output()
    with pytest.warns(DataWarning, match="In 1 rows nominal= makes the thresholds cross"):
        fit.predict({"x": [-1e4, 0, 1e4]})


def test_a_probability_above_one_is_flagged():
    data = {"y": [10, 20, 41], "m": [100] * 3, "x": [0, 1, 2]}
    with pytest.warns(DataWarning, match="log link takes the mean out of its range"):
        sg.fit("y ~ x", data, "binomial", link="log", trials="m").predict({"x": [5]})


def test_vanished_zero_inflation_has_no_slopes(mixed_data):
    data = mixed_data.assign(count=mixed_data["count"] + 1)
    fit = sg.fit("count ~ x", data, "poisson", zero_inflation="~ x + arm")
    assert_allclose(fit.submodels["zero_inflation"].params, [-np.inf, np.nan, np.nan, np.nan])


def test_missing_limits_come_with_a_warning(mixed_data):
    data = mixed_data.assign(
        flat=mixed_data.index % 2, y=mixed_data["binary"] * (mixed_data["w"] > 1)
    )
    with pytest.warns(BoundaryWarning, match="no limits"):
        assert sg.fit("flat ~ (1 | g)", data, "binomial").icc()["estimate"].item() == 0
    with pytest.warns(SeparationWarning):
        separated = sg.fit("y ~ C(w)", data, "binomial")
    with pytest.warns(SeparationWarning, match="No bootstrap interval"):
        separated.conf_int(0.5, method="bootstrap", draws=3, seed=1)


def test_matched_sets_with_an_unknown_response_have_one_case(fits, mixed_data):
    fit, new = fits["conditional_logit"], mixed_data[:10]
    pd.testing.assert_series_equal(fit.predict(new.assign(case=np.nan)), fit.predict(new))


def test_plots_of_residuals_take_cox_and_robust_quasi_fits(mixed_data):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    cox = sg.fit("Surv(positive, binary) ~ x", mixed_data, "cox")
    assert_allclose(sg.plots.residuals(cox, ax=ax).lines[0].get_ydata(), cox.residuals())
    robust = sg.robust_se(sg.quasi("count ~ x", mixed_data, "poisson"), "g")
    assert sg.plots.half_normal(robust, draws=3, alpha=0.5, ax=ax) is ax


def test_a_covariate_may_be_called_dispersion(mixed_data):
    plain = sg.fit("real ~ x", mixed_data)
    named = sg.fit("real ~ dispersion", mixed_data.rename(columns={"x": "dispersion"}))
    assert_allclose(named.bootstrap(draws=2, seed=1), plain.bootstrap(draws=2, seed=1))


def test_separated_rows_add_no_degrees_of_freedom(mixed_data):
    kept = mixed_data["arm"] != "c"
    data = mixed_data.assign(count=mixed_data["count"] * kept)
    with pytest.warns(SeparationWarning):
        test = sg.overdispersion_test(sg.fit("count ~ arm", data, "poisson"), "pearson")
    expected = sg.overdispersion_test(sg.fit("count ~ arm", data[kept], "poisson"), "pearson")
    assert (test.statistic, test.df) == pytest.approx((expected.statistic, expected.df))


def test_bad_arguments(fits, mixed_data):
    fit = fits["gaussian"]
    for call in (
        lambda: fit.profile([]),
        lambda: fit.conf_int(parameters=[["x"]]),
        lambda: sg.plots.profile(mixed_data, "x"),
        lambda: sg.plots.forest(fit, terms=3),
        lambda: sg.plots.forest(fit, terms=[]),
    ):
        with pytest.raises(ModelError):
            call()
