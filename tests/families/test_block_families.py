"""Multinomial and matched models against dense implementations, and ordinal ones against R."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import reference_data
import simulated
import sparseglmm as sg
from dense_models import (
    check_maximum,
    cholesky,
    indicators,
    laplace,
    matched_moments,
    multinomial_moments,
)
from sparseglmm.errors import DataError, DataWarning, ModelError
from sparseglmm.families.base import Observations

DATA, SETS = simulated.clustered(), simulated.matched()


@pytest.mark.parametrize("bar", ["|", "||"])
def test_multinomial_against_dense_laplace(bar):
    data = DATA.iloc[:120].assign(g=lambda d: d["g"] % 10)
    fit = sg.fit(f"choice ~ x + (1 {bar} g)", data, "multinomial")
    assert list(fit.params.index) == ["car:Intercept", "car:x", "walk:Intercept", "walk:x"]
    moments = multinomial_moments(pd.get_dummies(data["choice"]).to_numpy(float))
    X, Z = np.column_stack([np.ones(len(data)), data["x"]]), indicators(data["g"])
    free = np.tril_indices(2) if bar == "|" else np.diag_indices(2)

    def loglik(x):
        factor = np.zeros((2, 2))
        factor[free] = x[4:]
        return laplace(moments, (X @ x[:4].reshape(2, 2).T).ravel(), np.kron(Z, factor))

    x = np.concatenate([fit.params, cholesky(fit.cov_re["g"])[free]])
    check_maximum(loglik, x, fit.llf, fit.bse)


def test_multinomial_reference_only_relabels():
    first, last = (
        sg.fit("choice ~ x + (1 | g)", DATA, "multinomial", reference=r) for r in ("bus", "walk")
    )
    np.testing.assert_allclose(first.llf, last.llf, atol=1e-8)
    np.testing.assert_allclose(first.params["walk:x"], -last.params["bus:x"], rtol=1e-6)
    pd.testing.assert_frame_equal(first.predict(DATA), last.fittedvalues, atol=1e-6)
    with pytest.raises(ModelError, match="'tram' is not a category"):
        sg.fit("choice ~ x", DATA, "multinomial", reference="tram")


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_two_categories_are_binomial(family):
    fit, expected = (
        sg.fit("binary ~ x + (1 | top/g)", DATA, name) for name in (family, "binomial")
    )
    np.testing.assert_allclose(fit.llf, expected.llf, atol=1e-8)
    np.testing.assert_allclose(fit.bse.iloc[-1], expected.bse["x"], rtol=1e-5)
    np.testing.assert_allclose(fit.fittedvalues[1], expected.fittedvalues, atol=1e-7)


def test_matched_against_dense_laplace():
    data = SETS[SETS["set"] < 25]
    fit = sg.fit(
        "case ~ x + z + strata(set) + (0 + x | centre) + (1 | item)", data, "conditional_logit"
    )
    moments = matched_moments(data["case"].to_numpy(float), data["set"].to_numpy())
    X, Zs = (
        data[["x", "z"]].to_numpy(),
        [indicators(data["centre"], data["x"]), indicators(data["item"])],
    )
    x = np.concatenate([fit.params, fit.variance_components["sd"]])
    check_maximum(
        lambda x: laplace(moments, X @ x[:2], np.hstack([Zs[0] * x[2], Zs[1] * x[3]])),
        x,
        fit.llf,
        fit.bse,
    )
    score = moments(fit.predict(scale="link").to_numpy())[1]
    np.testing.assert_allclose(fit.residuals(), score, atol=1e-10)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    shares = fit.predict(data.drop(columns="case")).groupby(data["set"]).sum()
    np.testing.assert_allclose(shares, 1)
    assert "Odds ratios" in fit.summary()


def test_a_set_of_2000_rows_with_500_cases_is_the_noncentral_hypergeometric():
    exposed = np.arange(2000) < 800
    case = (np.arange(2000) < 260) | (np.arange(2000) >= 1760)
    fit = sg.fit(
        "y ~ x + strata(s)",
        {"y": case, "x": exposed * 1.0, "s": np.ones(2000)},
        "conditional_logit",
    )
    law = stats.nchypergeom_fisher(2000, 800, 500, np.exp(fit.params["x"]))
    np.testing.assert_allclose([law.mean(), law.var()], [260, fit.bse["x"] ** -2], rtol=1e-7)
    arrangements = -np.log(801 * 1201) - special.betaln(261, 541) - special.betaln(241, 961)
    np.testing.assert_allclose(fit.llf, law.logpmf(260) - arrangements, rtol=1e-10)


def test_huge_predictors_in_a_set_do_not_overflow():
    eta, y = np.array([900.0, -900, 400, 0, 5, 900]), np.array([0.0, 1, 1, 0, 0, 1])
    found = sg.families.ConditionalLogit().derivatives(
        Observations(y, sets=np.zeros(6, int)), eta, []
    )
    value, score, _ = matched_moments(y, np.zeros(6))(eta)
    np.testing.assert_allclose(found.loglik.sum(), value)
    np.testing.assert_allclose(found.score, score, atol=1e-12)


def test_simulated_sets_keep_their_cases_and_have_the_right_means():
    family, copies = sg.families.ConditionalLogit(), 4000
    y, eta = np.array([1.0, 1, 0, 0, 0, 1, 1, 1, 0]), np.linspace(-1, 2, 9)
    sets = np.add.outer(2 * np.arange(copies), np.arange(9) >= 5).ravel()
    obs = Observations(np.tile(y, copies), sets=sets)
    draws = family.simulate(obs, np.tile(eta, copies), [], np.random.default_rng(0))
    np.testing.assert_array_equal(np.bincount(sets, draws), np.bincount(sets, obs.y))
    expected = y - matched_moments(y, sets[:9])(eta)[1]
    np.testing.assert_allclose(draws.reshape(copies, 9).mean(axis=0), expected, atol=0.03)


def test_uninformative_sets_and_columns_are_dropped_and_named():
    data = SETS.assign(
        age=0.1 * SETS["set"], case=SETS["case"].where(SETS["set"] > 2, SETS["set"] % 2)
    )
    with pytest.warns(DataWarning, match="age"):
        fit = sg.fit("case ~ x + age + strata(set)", data, "conditional_logit")
    expected = sg.fit("case ~ x + strata(set)", SETS[SETS["set"] > 2], "conditional_logit")
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert fit.nobs == expected.nobs and "no control were dropped: 3" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "family", "arguments", "error", "text"),
    [
        ("case ~ x", "conditional_logit", {}, ModelError, r"add strata\(set\)"),
        ("case ~ x + strata(set)", "binomial", {}, ModelError, "does not apply"),
        (
            "case ~ x + strata(set) + (1 | centre)",
            "conditional_logit",
            {},
            ModelError,
            "constant within",
        ),
        (
            "case ~ x + strata(case)",
            "conditional_logit",
            {},
            DataError,
            "both a case and a control",
        ),
        (
            "case ~ x + strata(set)",
            "conditional_logit",
            {"freq_weights": "item"},
            ModelError,
            "Repeat",
        ),
        ("item ~ x", "multinomial", {"offset": "z"}, ModelError, "offset does not apply"),
        ("item ~ x", "poisson", {"nominal": "~ z"}, ModelError, "does not apply"),
        ("item ~ x", "ordinal", {"reference": 1}, ModelError, "does not apply"),
    ],
)
def test_models_that_make_no_sense_are_refused(formula, family, arguments, error, text):
    with pytest.raises(error, match=text):
        sg.fit(formula, SETS, family, **arguments)


@pytest.mark.parametrize(
    ("link", "llf", "params"),
    [("cloglog", -86.63408, [1.60576, 0.8597137]), ("loglog", -87.71786, [1.533018, 0.9056444])],
)
def test_extreme_value_links_are_named_as_in_clm_and_polr(link, llf, params):
    """R ordinal 2022.11, clm. Its clmm gives the two links each other's names."""
    wine = reference_data.load("wine")
    plain = sg.fit("rating ~ temp + contact", wine, "ordinal", link=link)
    held = sg.fit(
        "rating ~ temp + contact + (1 | judge)",
        wine,
        "ordinal",
        link=link,
        fix_variance={"judge": 0},
    )
    for fit in (plain, held):
        np.testing.assert_allclose([fit.llf, *fit.params], [llf, *params], atol=1e-5)


def test_nominal_effects_against_clm():
    """R ordinal 2022.11: clm(rating ~ temp, nominal = ~ contact, data = wine)."""
    wine = reference_data.load("wine")
    fit = sg.fit("rating ~ temp", wine, "ordinal", nominal="~ contact")
    nominal = fit.submodels["nominal"]
    np.testing.assert_allclose(
        [fit.llf, *fit.params, *fit.bse], [-86.208553, 2.519045, 0.535047], atol=1e-5
    )
    np.testing.assert_allclose(
        [*fit.thresholds, *nominal.params],
        [-1.323043, 1.246444, 3.550044, 4.660247, -1.615059, -1.511567, -1.674756, -1.050623],
        atol=1e-5,
    )
    np.testing.assert_allclose(nominal.bse, [1.161801, 0.590641, 0.648837, 0.896511], atol=1e-5)
    assert nominal.params.index[0] == "1|2:contact[T.yes]"
    pd.testing.assert_frame_equal(fit.predict(wine), fit.fittedvalues)
    probabilities = fit.fittedvalues.to_numpy()[np.arange(72), wine["rating"] - 1]
    np.testing.assert_allclose(np.log(probabilities).sum(), fit.llf)
