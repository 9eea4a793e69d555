"""`sg.quasi` against statsmodels, its own defining equations and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate

import sparseglmm as sg
from sparseglmm.errors import BoundaryWarning, DataError, ModelError, SeparationWarning

SEEDS = sg.datasets.load("orobanche")


def seeds(terms="seed * extract", data=SEEDS, **options):
    return sg.quasi(f"germinated ~ {terms}", data, "binomial", trials="seeds", **options)


def same(first, second, rtol=1e-6):
    for name in ("params", "bse", "pvalues", "scaled_deviance"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol)


@pytest.mark.parametrize(("method", "scale"), [("moment", "X2"), ("eql", "dev")])
def test_constant_variance_matches_statsmodels(clustered, method, scale):
    fit = sg.quasi("count ~ x", clustered, "poisson", method=method)
    peer = sm.GLM.from_formula("count ~ x", clustered, family=sm.families.Poisson())
    peer = peer.fit(scale=scale, use_t=True, tol=1e-12)
    for name in ("params", "bse", "pvalues", "deviance"):
        assert_allclose(getattr(fit, name), getattr(peer, name), rtol=1e-5)
    assert_allclose(fit.dispersion, peer.scale)


def test_a_held_negative_binomial_variance_matches_statsmodels(clustered):
    fit = sg.quasi("count ~ x", clustered, "poisson", variance="negative_binomial", dispersion=0.7)
    family = sm.families.NegativeBinomial(alpha=0.7)
    peer = sm.GLM.from_formula("count ~ x", clustered, family=family).fit(tol=1e-12)
    for name in ("params", "bse", "pvalues", "deviance"):
        assert_allclose(getattr(fit, name), getattr(peer, name), rtol=1e-5)
    assert fit.dispersion == 0.7 and np.isnan(fit.dispersion_se)


def test_the_general_forms_contain_the_named_ones(clustered):
    named = seeds(variance="logistic_normal")
    same(seeds(variance="general", exponents=(1, 1)), named)
    same(seeds(variance=lambda p, m: (m - 1) * p * (1 - p)), named)
    same(seeds(variance="general", exponents=(0, 0)), seeds())
    counts = [
        sg.quasi("count ~ x", clustered, "poisson", method="pl", **options)
        for options in ({"variance": "general", "exponents": 0.5}, {"variance": np.sqrt})
    ]
    same(*counts)


def test_the_deviance_is_the_quasi_likelihood_integral():
    data = sg.datasets.load("rats")
    options = {"trials": "pups", "variance": "general", "exponents": (0.5, 0.5)}
    fit = sg.quasi("survived ~ group", data, "binomial", **options)

    def integrand(t, y, m):
        return (
            2 * (y - m * t) / (t * (1 - t) * (1 + fit.dispersion * ((m - 1) * t * (1 - t)) ** 0.5))
        )

    rows = zip(fit.fittedvalues, data["survived"], data["pups"])
    want = [integrate.quad(integrand, p, y / m, (y, m))[0] for p, y, m in rows]
    assert_allclose(fit.residuals("deviance") ** 2, want, rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("method", ["moment", "eql", "pl"])
@pytest.mark.parametrize("variance", ["constant", "negative_binomial"])
def test_a_dispersion_by_group_equals_separate_fits(clustered, variance, method, link):
    options = {"variance": variance, "method": method, "df_correction": False}
    joint = sg.quasi(
        "count ~ x * f", clustered, "poisson", dispersion="~ f", dispersion_link=link, **options
    )
    rows = clustered["f"] == 0
    apart = sg.quasi("count ~ x", clustered[rows], "poisson", **options)
    assert_allclose(joint.dispersion[rows], apart.dispersion, rtol=1e-6)
    assert_allclose(joint.dispersion_se[rows], apart.dispersion_se, rtol=1e-3)
    assert_allclose([joint.params[:2], joint.bse[:2]], [apart.params, apart.bse], rtol=1e-5)


def test_brooks_is_maximum_likelihood_for_counts(clustered):
    options = {"variance": "negative_binomial", "method": "brooks", "dispersion": "~ f"}
    fit = sg.quasi("count ~ x", clustered, "poisson", **options)
    full = sg.fit("count ~ x", clustered, "negative_binomial", dispersion="~ f")
    assert_allclose(fit.dispersion, full.dispersion, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"variance": "negative_binomial", "method": "eql"}])
def test_the_error_of_the_dispersion_matches_its_spread(clustered, options):
    first = sg.quasi("count ~ x", clustered, "poisson", **options)
    draws = first.bootstrap(draws=200, seed=1)["dispersion"]
    errors = [
        sg.quasi("y ~ x", clustered.assign(y=y), "poisson", **options).dispersion_se
        for _, y in first.simulate(15, seed=2).items()
    ]
    assert_allclose(np.mean(errors), draws.std(), rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [{}, {"dispersion": 0.4}, {"variance": "logistic_normal"}, {"variance": "beta_binomial"}],
)
def test_draws_have_the_fitted_mean_and_variance(options):
    fit = seeds(**options)
    draws = fit.simulate(2000, seed=1).to_numpy() / SEEDS[["seeds"]].to_numpy()
    deviation = (fit.residuals() / fit.residuals("pearson")).to_numpy()[:, None]
    standard = (draws - fit.fittedvalues.to_numpy()[:, None]) / deviation
    assert_allclose([standard.mean(), standard.var()], [0, 1], atol=0.025)
    assert draws.min() >= 0 and draws.max() <= 1


def test_phi_can_be_negative():
    y = np.random.default_rng(1).hypergeometric(20, 20, 12, 400)
    fit = sg.quasi("y ~ 1", {"y": y}, "binomial", trials=[12] * 400, variance="beta_binomial")
    assert abs(fit.dispersion + 1 / 39) < 2 * fit.dispersion_se < 0.015


def test_a_negative_phi_without_a_root_is_set_to_zero():
    data = pd.DataFrame({"y": [50, 2, 3, 2, 3, 2], "m": [100, 4, 6, 5, 5, 4]})
    with pytest.warns(BoundaryWarning, match="phi is set to 0"):
        fit = sg.quasi("y ~ 1", data, "binomial", trials="m", variance="beta_binomial")
    assert fit.dispersion == 0 and "set to 0" in str(fit)
    assert_allclose(fit.bse, sg.fit("y ~ 1", data, "binomial", trials="m").bse)


def test_separated_rows_leave_the_dispersion_alone(clustered):
    data = clustered.assign(y=clustered["count"] * (1 - clustered["f"]))
    with pytest.warns(SeparationWarning):
        fit = sg.quasi("y ~ x + f", data, "poisson")
    rest = sg.quasi("y ~ x", data[data["f"] == 0], "poisson")
    assert_allclose([fit.dispersion, *fit.bse[:2]], [rest.dispersion, *rest.bse], rtol=1e-6)


def test_weights_and_empty_rows_change_nothing():
    counts, options = np.arange(21) % 3, {"variance": "logistic_normal", "method": "eql"}
    weighted = seeds(freq_weights=counts, **options)
    repeated = seeds(data=SEEDS.loc[SEEDS.index.repeat(counts)], **options)
    same(weighted, repeated)
    assert_allclose(weighted.dispersion_se, repeated.dispersion_se, rtol=1e-5)
    padded = pd.concat([SEEDS, SEEDS.head(3).assign(germinated=0, seeds=0)])
    same(seeds(data=padded, **options), seeds(**options))


def test_analysis_of_deviance_uses_the_maximal_model():
    fits = [seeds(terms) for terms in ("seed", "seed + extract", "seed * extract")]
    table = sg.anova(*fits).tidy()
    assert_allclose(table["statistic"][1:], [30.34, 3.44], atol=0.005)
    assert table["df_denominator"][1:].tolist() == [17, 17]
    with pytest.raises(ModelError, match="same variance"):
        sg.anova(fits[0], seeds(variance="beta_binomial"))


def test_a_result_predicts_and_pickles():
    fit = pickle.loads(pickle.dumps(seeds(variance="beta_binomial", dispersion="~ seed")))
    assert_allclose(fit.predict(SEEDS), fit.fittedvalues)
    assert "m p (1 - p) [1 + phi (m - 1)]" in str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "negative_binomial"}, "must be one of"),
        ({"variance": "general"}, "needs 2 exponents"),
        ({"exponents": (1, 1)}, "applies only"),
        ({"method": "brooks"}, "needs a distribution"),
        ({"method": "brooks", "df_correction": True}, "does not apply"),
        ({"dispersion": 2, "method": "pl"}, "does not apply"),
        ({"dispersion": 0}, "zero or negative"),
        ({"dispersion": -0.5, "variance": "beta_binomial"}, "zero or negative"),
        ({"dispersion": [1, 2]}, "one number"),
        ({"dispersion_link": "log"}, "applies only"),
        ({"variance": lambda p: p}, r"called as f\(p, m\)"),
        ({"variance": lambda p, m: -p}, "at least 0"),
        ({"terms": "seed + (1 | plate)"}, "no random terms"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ModelError, match=message):
        seeds(**options)


def test_data_without_information_are_refused():
    with pytest.raises(DataError, match="every row exactly"):
        sg.quasi("faults ~ C(roll)", sg.datasets.load("fabric"), "poisson")
    with pytest.raises(DataError, match="two or more trials"):
        sg.quasi("y ~ 1", {"y": [0, 1, 1]}, "binomial", variance="beta_binomial")
    with pytest.raises(ModelError, match='"binomial", "poisson" or "multinomial"'):
        sg.quasi("y ~ 1", {"y": [1, 2, 3]}, "gamma")
