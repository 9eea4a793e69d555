"""Average marginal effects and marginal means."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import ModelError

FIRST = ["estimate", "std_error"]


def test_means_and_odds_ratios_match_emmeans(herds, from_r):
    means = herds.marginal_means("period", scale="link")
    assert_allclose(means.tidy()[FIRST], from_r("cbpp_means", 2), rtol=1e-4)
    ratios = means.pairwise().tidy(exponentiate=True)
    assert_allclose(ratios[[*FIRST, "p_value"]], from_r("cbpp_odds_ratios", 3), rtol=1e-3)
    assert ratios.index[0] == "period[1] - period[2]"


@pytest.mark.parametrize("over", ["grid", "data"])
def test_response_means_match_emmeans(absences, from_r, over):
    table = absences.marginal_means("Age", over=over).tidy()
    assert_allclose(table[FIRST], from_r(f"quine_{over}", 2), rtol=1e-6)


def test_marginal_effects_match_statsmodels(mixed_data):
    data = mixed_data.assign(flag=(mixed_data["arm"] == "b").astype(float))
    other = smf.probit("binary ~ x + flag", data).fit(disp=False).get_margeff(dummy=True)
    found = sg.fit("binary ~ x + flag", data, "binomial", link="probit").marginal_effects()
    assert_allclose(found.params, other.margeff, rtol=1e-6)
    other = smf.logit("binary ~ x + flag", data).fit(disp=False).get_margeff(dummy=True)
    found = sg.fit("binary ~ x + flag", data, "binomial").marginal_effects()
    assert_allclose(found.bse, other.margeff_se, rtol=1e-5)
    assert list(found.params.index) == ["x", "flag[1 - 0]"]


def test_multinomial_marginal_effects_match_statsmodels(mixed_data):
    data = mixed_data.assign(code=mixed_data["kind"].factorize(sort=True)[0])
    other = smf.mnlogit("code ~ x", data).fit(disp=False).get_margeff()
    found = sg.fit("kind ~ x", data, "multinomial").marginal_effects().tidy()
    assert_allclose(found[FIRST].T, [other.margeff[0], other.margeff_se[0]], rtol=1e-5)


def test_slopes_pass_through_transforms_and_interactions(mixed_data):
    fit = sg.fit("real ~ x * arm + I(x**2)", mixed_data)
    shares = [(mixed_data["arm"] == arm).mean() for arm in "bc"]
    weights = {
        "x": 1,
        "I(x ** 2)": 2 * mixed_data["x"].mean(),
        "x:arm[T.b]": shares[0],
        "x:arm[T.c]": shares[1],
    }
    row = np.array([weights.get(name, 0) for name in fit.params.index])
    expected = row @ fit.params, np.sqrt(row @ fit.cov_params() @ row)
    assert_allclose(fit.marginal_effects("x").tidy()[FIRST].iloc[0], expected, rtol=1e-5)
    spline = sg.fit("real ~ bs(x, df=4)", mixed_data).marginal_effects()
    assert spline.params["x"] == pytest.approx(expected[0], abs=0.1)


def test_averaged_effects_allow_for_the_uncertain_variance(mixed_data):
    fit = sg.fit("count ~ 1 + (1 | g)", mixed_data, "poisson")
    x, covariance, scale = fit._x, fit._estimate.covariance, fit._model.coefficient_map[0, 0]
    mean, slope = np.exp(scale * x[0] + x[1] ** 2 / 2), np.array([scale, x[1]])
    expected = mean, mean * np.sqrt(slope @ covariance @ slope)
    assert_allclose(fit.marginal_means().tidy()[FIRST].iloc[0], expected, rtol=1e-6)


def test_weights_and_trials_count_as_rows(mixed_data, cbpp):
    repeated = mixed_data.loc[mixed_data.index.repeat(mixed_data["w"])]
    expected = sg.fit("binary ~ x + arm", repeated, "binomial").marginal_effects()
    counted = sg.fit("binary ~ x + arm", mixed_data, "binomial", freq_weights="w")
    assert_allclose(counted.marginal_effects().tidy(), expected.tidy(), rtol=1e-5)
    fit = sg.fit("incidence ~ C(period)", cbpp, "binomial", trials="size")
    overall = fit.marginal_means(over="data").params["overall"]
    assert overall == pytest.approx(cbpp["incidence"].sum() / cbpp["size"].sum())


def test_survey_margins_use_the_weights_and_the_design(mixed_data):
    fit = sg.fit("binary ~ arm", mixed_data, "binomial", survey=sg.Survey(weights="w", psu="g"))
    overall = np.average(mixed_data["binary"], weights=mixed_data["w"])
    assert fit.marginal_means(over="data").params["overall"] == pytest.approx(overall)
    assert_allclose(fit.marginal_effects(scale="link").tidy(), fit.tidy()[1:], rtol=1e-6)
    assert fit.wald_test("arm[T.b]").pvalue == pytest.approx(fit.pvalues["arm[T.b]"])


def test_every_family_has_margins(any_fit, mixed_data):
    scale = "link" if any_fit.family.name == "conditional_logit" else "response"
    a, b = (
        any_fit.predict(mixed_data.assign(arm=arm), scale=scale, effects="average") for arm in "ab"
    )
    found = any_fit.marginal_effects("arm", scale=scale)
    assert_allclose(found.params[::2], (b - a).mean(), atol=1e-8)
    pairs = any_fit.marginal_means("arm", over="data", scale=scale).pairwise(adjust="none")
    assert_allclose(pairs.pvalues[::3], found.pvalues[::2], rtol=1e-6)


def test_at_within_and_adjustment(absences, mixed_data):
    means = absences.marginal_means(["Eth", "Age"], at={"Sex": "F"})
    new = {"Eth": ["N"], "Age": ["F2"], "Sex": ["F"]}
    assert means.params["Eth[N]:Age[F2]"] == pytest.approx(absences.predict(new)[0])
    plain, adjusted = (
        means.pairwise(within="Eth", adjust=adjust) for adjust in ("none", "bonferroni")
    )
    assert_allclose(adjusted.pvalues, np.minimum(6 * plain.pvalues, 1))
    assert_allclose(adjusted.conf_int(), plain.conf_int(0.05 / 6))
    test = means.wald_test("Eth[A]:Age[F0] = Eth[A]:Age[F1]")
    assert test.pvalue == pytest.approx(plain.pvalues.iloc[0])
    rates = sg.fit("count ~ arm + offset(np.log(w))", mixed_data, "poisson")
    assert rates.marginal_means("arm", at={"w": 1}).params.iloc[0] == pytest.approx(
        np.exp(rates.params.iloc[0])
    )


def test_what_has_no_margin_is_refused(fits, mixed_data):
    with pytest.raises(ModelError, match="give its values"):
        fits["binomial"].marginal_means("x")
    with pytest.raises(ModelError, match="Did you mean 'arm'"):
        fits["binomial"].marginal_effects("arms")
    with pytest.raises(ModelError, match="baseline risk"):
        fits["conditional_logit"].marginal_effects()
    for term in ("I(x > 0)", "C(x > 0)", "I(w > 2)"):
        with pytest.raises(ModelError, match="in steps"):
            sg.fit(f"real ~ {term}", mixed_data).marginal_effects()
