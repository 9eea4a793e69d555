"""Maximum-likelihood fits against glmmTMB, and on the edges of their range."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError

BOTH = {"dispersion": "~ f", "zero_inflation": "~ f"}
#: glmmTMB 1.1.5: log-likelihood; coefficients, their errors and the variance; then the submodels,
#: with the signs changed where it models a precision.
GLMMTMB = [
    ("real", "gaussian", {"dispersion": "~ f", "reml": False}, -528.9774,
     [0.11889, 0.53052, 0.09722, 0.02135, 0.27118], [-1.8999, 1.2448]),
    ("positive", "gamma", {"dispersion": "~ f"}, -540.9128,
     [0.12006, 0.49521, 0.09719, 0.02159, 0.26995], [-1.7619, 1.0258]),
    ("count", "negative_binomial", BOTH, -1537.8839,
     [1.75295, 0.50513, 0.09639, 0.03553, 0.23964], [-1.6748, 1.0161, -1.8002, 0.8424]),
    ("count", "negative_binomial1", BOTH, -1560.2443,
     [1.77405, 0.46895, 0.09276, 0.03386, 0.20992], [0.4750, 0.8714, -1.8881, 0.8075]),
    ("s", "beta_binomial", {**BOTH, "trials": "m", "link": "probit"}, -1437.0241,
     [0.10634, 0.29145, 0.05361, 0.02516, 0.06962], [-2.9181, 1.1256, -1.6913, 0.7153]),
    ("s", "binomial", {"zero_inflation": "~ f", "trials": "m"}, -1579.8907,
     [0.20146, 0.48712, 0.08928, 0.02625, 0.22134], [-1.6663, 0.7495]),
]  # fmt: skip


@pytest.mark.parametrize(("y", "family", "options", "llf", "main", "sides"), GLMMTMB)
def test_submodels_match_glmmtmb(clustered, y, family, options, llf, main, sides):
    fit = sg.fit(f"{y} ~ x + (1 | g)", clustered, family, **options)
    assert_allclose(fit.llf, llf, atol=1e-4)
    assert_allclose([*fit.params, *fit.bse, fit.cov_re["g"].iloc[0, 0]], main, atol=5e-5)
    assert_allclose(
        pd.concat([submodel.params for submodel in fit.submodels.values()]), sides, atol=3e-4
    )
    assert_allclose(fit.predict(clustered), fit.fittedvalues)


def test_quadrature_matches_a_fine_grid(clustered):
    fit = sg.fit(
        "count ~ x + (1 | g)", clustered, "negative_binomial", zero_inflation="~ 1", method="agq"
    )
    z, y = np.linspace(-6, 6, 241), clustered["count"].to_numpy()[:, None]
    eta = fit.predict(scale="link", effects="zero").to_numpy()[:, None]
    mean = np.exp(eta + np.sqrt(fit.cov_re["g"].iloc[0, 0]) * z)
    pi, phi = special.expit(fit.submodels["zero_inflation"].params.iloc[0]), fit.dispersion
    rows = np.log(pi * (y == 0) + (1 - pi) * stats.nbinom.pmf(y, 1 / phi, 1 / (1 + phi * mean)))
    groups = pd.DataFrame(rows).groupby(clustered["g"]).sum() + stats.norm.logpdf(z)
    assert_allclose(fit.llf, special.logsumexp(groups, axis=1, b=0.05).sum(), atol=2e-3)


@pytest.fixture(scope="module")
def regular(clustered):
    """Responses that vary less than the binomial and the Poisson do."""
    rng, d = np.random.default_rng(0), clustered[["g", "x", "m"]].copy()
    eta = d["x"] + rng.normal(0, 0.5, 30)[d["g"]]
    d["s"] = np.round(d["m"] * special.expit(eta) + rng.normal(0, 0.7, 600)).clip(0, d["m"])
    for name, mean in (("count", 5 * np.exp(0.3 * eta)), ("huge", 1e6 * np.exp(eta))):
        d[name] = np.round(mean + 0.6 * np.sqrt(mean) * rng.normal(size=600)).clip(1)
    return d


@pytest.mark.parametrize("method", ["laplace", "agq"])
@pytest.mark.parametrize(
    ("y", "family", "options"),
    [
        ("s", "beta_binomial", {}),
        ("count", "negative_binomial", {}),
        ("count", "negative_binomial1", {}),
        ("count", "poisson", {"zero_inflation": "~ 1"}),
        ("huge", "negative_binomial", {}),
        ("huge", "negative_binomial1", {}),
    ],
)
def test_no_overdispersion_gives_the_nominal_fit(regular, y, family, options, method):
    shared = {"method": method, "trials": "m" if y == "s" else None}
    fit = sg.fit(f"{y} ~ x + (1 | g)", regular, family, **shared, **options)
    nominal = sg.fit(fit.formula, regular, "binomial" if y == "s" else "poisson", **shared)
    assert fit.converged and "Boundary fit" in str(fit)
    assert fit.dispersion == (1 if options else 0)
    assert_allclose(fit.llf, nominal.llf, atol=1e-4)
    assert_allclose([fit.params, fit.bse], [nominal.params, nominal.bse], rtol=2e-3)


def test_one_group_can_have_no_overdispersion(regular, clustered):
    data = regular.assign(f=clustered["f"])
    data["y"] = np.where(data["f"], clustered["count"], data["count"])
    fit = sg.fit("y ~ x * f", data, "negative_binomial", dispersion="~ f")
    apart = sg.fit("y ~ x", data[data["f"] == 0], "poisson")
    assert fit.dispersion[data["f"] == 0].max() < 1e-9 < 0.3 < fit.dispersion.max()
    assert_allclose(fit.bse[:2], apart.bse, rtol=1e-6)


@pytest.mark.parametrize(("y", "family"), [("count", "poisson"), ("s", "binomial")])
def test_double_families_describe_underdispersion(regular, y, family):
    options = {"trials": "m"} if y == "s" else {}
    fit = sg.fit(f"{y} ~ x + (1 | g)", regular, f"double_{family}", **options)
    scale = sg.quasi(f"{y} ~ x + C(g)", regular, family, **options).dispersion
    assert scale < 0.5
    assert_allclose(fit.dispersion, scale, rtol=0.15)


@pytest.mark.parametrize(
    ("y", "family", "options", "error", "message"),
    [
        ("f", "beta_binomial", {}, DataError, "two or more trials"),
        ("f", "double_binomial", {}, DataError, "two or more trials"),
        ("f", "binomial", {"zero_inflation": "~ 1"}, DataError, "two or more trials"),
        ("I(0 * f)", "negative_binomial", {}, DataError, "zero in every row"),
        ("real", "gaussian", {"zero_inflation": "~ 1"}, ModelError, "needs counts"),
        ("count", "poisson", {"dispersion": "~ f"}, ModelError, "does not apply"),
    ],
)
def test_models_that_do_not_exist_are_refused(clustered, y, family, options, error, message):
    with pytest.raises(error, match=message):
        sg.fit(f"{y} ~ x", clustered, family, **options)
