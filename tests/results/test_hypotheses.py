"""anova, wald_test, Satterthwaite's degrees of freedom and compare."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import ModelError, SeparationWarning

COLUMNS = ["aic", "bic", "statistic", "df", "p_value"]


@pytest.fixture(scope="module")
def uneven(sleepstudy):
    number = np.arange(1, 181)
    data = sleepstudy[(number % 7 != 0) & (number % 11 != 0)]
    data = data.assign(phase=data["Days"] // 4, arm=data["Subject"] % 3)
    return sg.fit("Reaction ~ C(phase) + C(arm) + Days + (Days | Subject)", data).satterthwaite()


def test_cbpp_anova_matches_lme4(cbpp, herds, from_r):
    result = sg.anova(herds, sg.fit("incidence ~ 1 + (1 | herd)", cbpp, "binomial", trials="size"))
    assert_allclose(result.tidy().loc[1, COLUMNS], from_r("cbpp_anova"), rtol=1e-5)
    assert_allclose(sg.anova(herds, test="lr").tidy().iloc[0], from_r("cbpp_anova")[2:], rtol=1e-5)
    assert result.df == 3


def test_sleepstudy_anova_matches_lme4_and_the_mixture_is_smaller(sleepstudy, from_r):
    fits = [
        sg.fit(f"Reaction ~ Days + ({z} | Subject)", sleepstudy, reml=False) for z in ("1", "Days")
    ]
    assert_allclose(
        sg.anova(*fits, boundary=False).tidy().loc[2, COLUMNS], from_r("sleep_anova"), rtol=1e-6
    )
    result = sg.anova(*fits)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, [1, 2]).mean())
    assert "even mixture" in result.summary()


@pytest.mark.parametrize(
    ("small", "large", "kind"),
    [
        ("x", "x + (1 | g)", "mixture"),
        ("x + (1 | g)", "x + (x || g)", "mixture"),
        ("x", "x + arm + (1 | g)", "mixture"),
        ("x", "x + (1 | g/set)", "upper bound"),
        ("x + (x || g)", "x + (x | g)", "plain"),
        ("x + (1 | g) + (0 + x | g)", "x + (x | g)", "plain"),
        ("offset(x)", "x", "plain"),
        ("x", "I(2 * x) + arm", "plain"),
        ("x", "arm", "not nested"),
        ("x + (1 | set)", "x + (x | g)", "not nested"),
        ("x + (x | g)", "x + arm + (x || g)", "not nested"),
    ],
)
def test_the_reference_distribution_follows_the_nesting(mixed_data, small, large, kind):
    result = sg.anova(
        *(sg.fit(f"count ~ {terms}", mixed_data, "poisson") for terms in (small, large))
    )
    if kind == "plain":
        assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, result.df))
        assert not result.notes
    else:
        assert kind in result.notes[0]
        assert np.isnan(result.pvalue) == (kind == "not nested")


def test_overdispersion_and_fixed_variances(mixed_data):
    def fit(family="poisson", **options):
        return sg.fit("count ~ x + (1 | g)", mixed_data[:100], family, **options)

    free = fit()
    for other in (fit("negative_binomial"), fit(zero_inflation="~ 1"), fit(fix_variance={"g": 0})):
        result = sg.anova(free, other)
        assert result.pvalue == pytest.approx(
            stats.chi2.sf(result.statistic, 1) / 2, rel=1e-6, abs=0
        )
    assert not sg.anova(free, fit(fix_variance={"g": 0.3})).notes


def test_anova_refuses_what_cannot_be_compared(mixed_data):
    def fit(formula="binary ~ x + (1 | g)", data=mixed_data, family="binomial", **options):
        return sg.fit(formula, data, family, **options)

    base, linear = fit(), fit("real ~ x + (1 | g)", family="gaussian")
    refusals = {
        "different rows": (base, fit(data=mixed_data[1:])),
        "different responses": (base, fit("case ~ x")),
        "different weights": (base, fit(freq_weights="w")),
        "different ways": (base, fit("binary ~ (1 | g)", method="agq", nodes=5)),
        "needs a likelihood": (base, fit(method="pql")),
        "different fixed effects": (linear, fit("real ~ (1 | g)", family="gaussian")),
        "Only one": (linear, fit("real ~ x", family="gaussian")),
        "sampling design": (base, fit("binary ~ x", survey=sg.Survey(weights="w"))),
    }
    for message, pair in refusals.items():
        with pytest.raises(ModelError, match=message):
            sg.anova(*pair)
    assert sg.anova(linear, fit("real ~ x", family="gaussian", reml=True)).df == 1


def test_term_tests_respect_marginality(absences, from_r):
    assert_allclose(sg.anova(absences, test="lr").statistic, from_r("quine_lr"), rtol=1e-7)


def test_wald_term_tests_are_type_two_f_tests_in_a_linear_model(mixed_data):
    import statsmodels.formula.api as smf
    from statsmodels.stats.anova import anova_lm

    expected = anova_lm(smf.ols("real ~ x * arm", mixed_data).fit(), typ=2)
    table = sg.anova(sg.fit("real ~ x * arm", mixed_data)).tidy()
    assert_allclose(
        table[["statistic", "df", "p_value"]], expected.loc[table.index, ["F", "df", "PR(>F)"]]
    )


def test_every_family_has_term_tests(any_fit, mixed_data):
    wald, ratio = sg.anova(any_fit), sg.anova(any_fit, test="lr")
    assert list(wald.df) == list(ratio.df) == [any_fit.family.n_predictors * k for k in (1, 2)]
    names = [name for name in any_fit.params.index if "arm" in name]
    assert wald.pvalue["arm"] == pytest.approx(any_fit.wald_test(names).pvalue)
    pair = [
        sg.fit(formula, mixed_data, any_fit.family.name, reml=False)
        for formula in (any_fit.formula, any_fit.formula.replace(" + arm", ""))
    ]
    assert ratio.statistic["arm"] == pytest.approx(sg.anova(*pair).statistic)


def test_separated_terms_have_no_wald_test(mixed_data):
    data = mixed_data.assign(rare=(mixed_data["binary"] == 1) & (mixed_data.index % 9 == 0))
    with pytest.warns(SeparationWarning):
        fit = sg.fit("binary ~ x + rare", data, "binomial")
    assert list(sg.anova(fit).pvalue.isna()) == [False, True]
    assert sg.anova(fit, test="lr").pvalue["rare"] < 0.001
    with pytest.raises(ModelError, match="infinite"):
        fit.wald_test([0, 0, 1])


def test_text_and_matrix_hypotheses_agree_with_the_formula(herds):
    matrix, value = np.array([[0, 1, -1, 0], [0, 0, 2, -0.5]]), np.array([0, -1.0])
    distance = matrix @ herds.params - value
    expected = distance @ np.linalg.solve(matrix @ herds.cov_params() @ matrix.T, distance)
    text = "C(period)[T.2] = C(period)[T.3], 2*C(period)[T.3] + 1 == C(period)[T.4] / 2"
    for test in (herds.wald_test(text), herds.wald_test(matrix, value)):
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2))
    redundant = herds.wald_test(
        ["C(period)[T.2] = C(period)[T.3] = C(period)[T.4] = 0", "C(period)[T.2]"]
    )
    assert (redundant.statistic, redundant.df) == (
        pytest.approx(sg.anova(herds).statistic.iloc[0]),
        3,
    )


def test_wald_tests_survive_nearly_collinear_columns(mixed_data):
    data = mixed_data.assign(year=mixed_data["x"] + 2000)
    near, plain = (
        sg.fit(f"count ~ {v} + I({v}**2) + I({v}**3)", data, "poisson") for v in ("year", "x")
    )
    assert near.wald_test(np.eye(4)[1:]).statistic == pytest.approx(
        plain.wald_test(np.eye(4)[1:]).statistic, rel=1e-3
    )


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("Dais = 0", "Did you mean 'Days'"),
        ("Days * Intercept = 0", "Cannot read"),
        ("Days = ", "Cannot read"),
        ("Days = 0, Days = 1", "never hold"),
        ("Days = Days", "does not restrict"),
        ([1, 0, 0], "2 columns"),
    ],
)
def test_bad_hypotheses(sleep, hypothesis, message):
    with pytest.raises(ModelError, match=message):
        sleep.wald_test(hypothesis)


def test_satterthwaite_matches_lmertest(uneven, from_r):
    assert_allclose(uneven.tidy()[["df", "p_value"]], from_r("uneven_t", 2), rtol=5e-4, atol=1e-12)
    table = sg.anova(uneven).tidy()[["statistic", "df_denominator", "p_value"]]
    assert_allclose(table, from_r("uneven_f", 3), rtol=5e-4)
    assert "Satterthwaite" in pickle.loads(pickle.dumps(uneven)).summary()


def test_satterthwaite_is_exact_in_a_balanced_design(sleep, herds):
    assert_allclose(sleep.satterthwaite().df, 17, rtol=1e-4)
    with pytest.raises(ModelError, match="Gaussian"):
        herds.satterthwaite()


def test_satterthwaite_means_match_emmeans(uneven, from_r):
    means, columns = (
        uneven.marginal_means("arm"),
        ["estimate", "std_error", "conf_low", "conf_high"],
    )
    assert_allclose(means.tidy()[columns], from_r("uneven_means", 5)[:, [0, 1, 3, 4]], rtol=1e-4)
    expected = from_r("uneven_pairs", 6)[:, [0, 1, 3, 4, 5]]
    assert_allclose(means.pairwise().tidy()[[*columns, "p_value"]], expected, rtol=2e-4)


def test_compare_lines_up_different_fits(fits, mixed_data):
    linearised = sg.fit("binary ~ x + (1 | g)", mixed_data, "binomial", method="pql")
    table = sg.compare({**fits, "pql": linearised})
    estimates = table.xs("estimate", axis=1, level=1)
    assert estimates.loc[("coefficients", "x"), "gamma"] == fits["gamma"].params["x"]
    assert (
        estimates.loc[("submodels", "thresholds: low|mid"), "ordinal"]
        == fits["ordinal"].thresholds.iloc[0]
    )
    components = fits["binomial"].variance_components.loc[0, ["estimate", "std_error"]]
    assert_allclose(
        table.loc[("variances", "g: var(Intercept)"), "binomial"][:2], components.astype(float)
    )
    assert list(estimates.columns[estimates.loc["fit", "aic"].isna()]) == ["gaussian", "pql"]
    ratios = sg.compare([linearised], exponentiate=True)["(1)", "estimate"]["coefficients"]
    pd.testing.assert_series_equal(ratios, np.exp(linearised.params), check_names=False)


def test_quasi_fits_get_f_tests_at_the_largest_fit_s_dispersion(mixed_data):
    formulas = "count ~ 1", "count ~ arm", "count ~ arm + x"
    fits = [sg.quasi(formula, mixed_data, family="poisson") for formula in formulas]
    falls = -np.diff([sg.fit(formula, mixed_data, "poisson").deviance for formula in formulas])
    expected = falls / [2, 1] / fits[2].dispersion
    table = sg.anova(*fits).tidy()[1:]
    assert_allclose(table["statistic"], expected, rtol=1e-6)
    assert_allclose(table["p_value"], stats.f.sf(expected, [2, 1], 296), rtol=1e-4)
