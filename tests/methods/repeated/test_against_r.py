"""Fits, small-sample tests and sandwiches beside nlme, lmerTest, pbkrtest, car and clubSandwich."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg

FIXED = "y ~ arm + visit + x"
#: The random terms, `residual=`, and other arguments.
MODELS = {
    "ar1": ("", "ar1(visit | subject)", {}),
    "us": ("", "us(visit | subject)", {}),
    "cs": ("", "cs(1 | subject)", {}),
    "csh": ("", "cs(visit | subject)", {"dispersion": "~ C(visit)"}),
    "arh1": ("", "ar1(visit | subject)", {"dispersion": "~ C(visit)"}),
    "toeplitz": ("", "toeplitz(visit | subject)", {}),
    "exponential": ("", "exponential(day | subject)", {"dispersion": "~ arm"}),
    "weighted": ("", "ar1(visit | subject)", {"precision_weights": "w"}),
    "unequal": ("", None, {"dispersion": "~ arm", "reml": True}),
    "mixed ar1": (" + (1 | subject)", "ar1(visit | subject)", {}),
    "mixed exponential": (
        " + (1 | centre)",
        "exponential(day | subject)",
        {"dispersion": "~ visit"},
    ),
    "mixed us": (" + (1 | centre)", "us(visit | subject)", {}),
}
TERMS = {
    "nested": "(1 | centre) + (1 | subject)",
    "slopes": "(1 + visit | subject)",
    "crossed": "(1 | subject) + (1 | rater)",
    "singular": "(1 | subject) + (1 | centre:visit)",
}


def fitted(trial, name):
    if name in TERMS:
        return sg.fit(f"y ~ arm * sex + arm * x + {TERMS[name]}", trial)
    terms, residual, options = MODELS[name]
    return sg.fit(FIXED + terms, trial.assign(w=1 / trial["day"]), residual=residual, **options)


@pytest.mark.parametrize("name", MODELS)
def test_fits_match_nlme(trial, from_r, name):
    fit, expected = fitted(trial, name), from_r(name)[0]
    assert fit.reml and fit.llf == pytest.approx(expected[0], abs=1e-5)
    assert_allclose([*fit.params, *fit.bse], expected[1:], rtol=1e-4)
    if name not in ("toeplitz", "unequal"):  # nlme's Toeplitz parameters are those of AR(4)
        assert_allclose(fit.correlations["estimate"], from_r(f"{name} psi")[0], rtol=1e-4)


def test_normalized_residuals_and_effects_match_nlme(trial, from_r):
    order = trial.sort_values(["subject", "visit"]).index
    residuals = fitted(trial, "ar1").residuals("normalized")[order]
    assert_allclose(residuals, from_r("ar1 normalized")[0], atol=1e-5)
    effects = fitted(trial, "mixed ar1").random_effects["subject"]["Intercept"]
    assert_allclose(effects, from_r("mixed ar1 effects")[0], atol=1e-5)


@pytest.mark.parametrize("name", TERMS)
def test_kenward_roger_and_type_three_match_pbkrtest_and_lmertest(trial, from_r, name):
    fit, columns = fitted(trial, name), ["statistic", "df_denominator", "p_value"]
    assert fit.singular == from_r(f"{name} singular").item()
    corrected = fit.kenward_roger()
    assert_allclose([corrected.bse, corrected.df], from_r(f"{name} KR", 2), rtol=1e-5)
    for result, key in ((corrected, "KR III"), (fit.satterthwaite(), "III")):
        table = sg.anova(result, type=3).tidy()[columns]
        assert_allclose(table.T, from_r(f"{name} {key}", 3), rtol=1e-4)
    assert_allclose(sg.anova(fit).statistic, from_r(f"{name} II")[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "groups"),
    {
        "ar1": "centre",
        "us": "subject",
        "mixed ar1": "subject",
        "nested": "centre",
        "slopes": "subject",
    }.items(),
)
def test_sandwiches_match_clubsandwich(trial, from_r, name, groups):
    fit = fitted(trial, name)
    reduced = sg.robust_se(fit, groups, kind="CR2")
    assert_allclose(np.array([reduced.bse, reduced.df]), from_r(f"{name} CR2", 2), rtol=2e-5)
    assert_allclose(sg.robust_se(fit, groups).bse, from_r(f"{name} CR1")[0], rtol=2e-5)
