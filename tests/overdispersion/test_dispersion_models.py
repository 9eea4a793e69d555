"""Extended quasi-likelihood, tests between dispersion models, and the scaled multinomial."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import sparseglmm as sg
from sparseglmm.errors import ModelError

SEEDS, FABRIC, HAMSTERS = map(sg.datasets.load, ("orobanche", "fabric", "hamsters"))
LITTERS = "cbind(normal, dead, malformed) ~ C(zinc) * C(cadmium)"


def seeds(**options):
    options = {"variance": "beta_binomial", "method": "eql", "df_correction": False} | options
    return sg.quasi("germinated ~ seed * extract", SEEDS, "binomial", trials="seeds", **options)


def faults(**options):
    return sg.quasi("faults ~ log(length)", FABRIC, "poisson", df_correction=False, **options)


def test_change_in_extended_quasi_deviance():
    """Hinde and Demetrio (1998), 6.3.1, print 0.2."""
    common, each = seeds(), seeds(dispersion="~ seed * extract")
    test = sg.anova(common, each)
    assert (test.statistic, test.df) == (pytest.approx(0.197, abs=2e-3), 3)
    gain = each.extended_quasi_likelihood - common.extended_quasi_likelihood
    assert test.statistic == pytest.approx(2 * gain)
    with pytest.raises(ModelError, match="same method"):
        sg.anova(common, seeds(dispersion="~ seed", method="pl"))
    with pytest.raises(ModelError, match='method="eql"'):
        sg.anova(seeds(method="moment"), seeds(dispersion="~ seed", method="moment"))


def test_criteria_against_their_definitions():
    fit, y = faults(variance="negative_binomial", method="eql"), FABRIC["faults"].to_numpy()
    mean = fit.predict().to_numpy()
    ratio = 1 + fit.dispersion * mean
    deviance = 2 * (special.xlogy(y, y / mean) - y + mean)
    expected = -0.5 * np.sum(deviance / ratio + np.log(2 * np.pi * ratio * y))
    assert fit.extended_quasi_likelihood == pytest.approx(expected)
    normal = stats.norm.logpdf(y, mean, np.sqrt(mean * ratio)).sum()
    assert fit.pseudo_likelihood == pytest.approx(normal)


def test_the_whole_variance_in_the_deviance():
    """Form (i) of the negative binomial's Q+, by numerical integration and maximisation."""
    fit, y = faults(variance="negative_binomial", method="eql_variance"), FABRIC["faults"]
    mean = fit.predict()

    def criterion(phi):
        deviance = [
            2 * integrate.quad(lambda t, a=a: (a - t) / (t + phi * t**2), b, a)[0]
            for a, b in zip(y, mean)
        ]
        return -0.5 * np.sum(deviance + np.log(2 * np.pi * (y + phi * y**2)))

    best = optimize.minimize_scalar(lambda phi: -criterion(phi), bounds=(0.01, 1))
    assert fit.dispersion == pytest.approx(best.x, abs=1e-4)
    assert fit.extended_quasi_likelihood == pytest.approx(-best.fun)


@pytest.mark.parametrize("method", ["eql", "pl"])
def test_exponent_profile_against_refits(method):
    profile = faults(variance="negative_binomial", method=method).exponent_profile([0, 1, 2, 3])
    for value, row in profile.iterrows():
        refit = faults(variance="general", exponents=value, method=method)
        height = refit.extended_quasi_likelihood if method == "eql" else refit.pseudo_likelihood
        assert_allclose(row[["dispersion", "criterion"]], [refit.dispersion, height], rtol=1e-5)
    assert profile["statistic"].min() == 0
    with pytest.raises(ModelError, match="no exponent"):
        faults(method=method).exponent_profile([0, 1])


@pytest.mark.parametrize(
    ("variance", "errors", "wald"),
    [
        ("constant", [1.09, 1.98, 1.63, 2.41], 9.08),
        ("diagonal", [1.26, 1.79, 1.31, 1.93], 8.58),
        ("unstructured", [1.28, 1.88, 1.31, 1.93], 7.47),
    ],
)
def test_hamsters(variance, errors, wald):
    """Chowdhury (1998), table 7.3: the interactions of zinc and cadmium."""
    formula = LITTERS.replace("normal, dead, malformed", "dead, malformed, normal")
    fit = sg.quasi(formula, HAMSTERS, "multinomial", reference="normal", variance=variance)
    interactions = [4, 5, 10, 11]
    assert_allclose(fit.bse.iloc[interactions], errors, atol=0.011)
    test = fit.wald_test(np.eye(12)[interactions])
    assert 4 * test.statistic == pytest.approx(wald, abs=0.02)


def test_the_scale_is_pearsons():
    fit, plain = (f(LITTERS, HAMSTERS, "multinomial") for f in (sg.quasi, sg.fit))
    counts = HAMSTERS[["normal", "dead", "malformed"]].to_numpy()
    expected = plain.predict().to_numpy() * counts.sum(axis=1, keepdims=True)
    scale = np.sum((counts - expected) ** 2 / expected) / (2 * len(counts) - 12)
    assert fit.dispersion == pytest.approx(scale) == pytest.approx(3.071, abs=2e-3)
    assert_allclose(fit.bse, plain.bse * np.sqrt(scale), rtol=1e-5)


@pytest.mark.parametrize("variance", ["constant", "diagonal", "unstructured"])
def test_two_categories_are_the_quasi_binomial(variance):
    data = SEEDS.assign(failed=SEEDS["seeds"] - SEEDS["germinated"])
    two = sg.quasi("cbind(failed, germinated) ~ seed", data, "multinomial", variance=variance)
    one = sg.quasi("germinated ~ seed", data, "binomial", trials="seeds")
    assert_allclose(two.conf_int(), one.conf_int(), rtol=1e-5)
