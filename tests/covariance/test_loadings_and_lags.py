"""Reduced-rank and Toeplitz covariances against glmmTMB (see reference.R) and dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sparseglmm as sg
from sparseglmm.errors import ModelError

PANEL = pd.read_csv(Path(__file__).with_name("panel.csv"))
# The log-likelihood, coefficients, their standard errors, the first variance and correlation.
GLMMTMB = {
    "toeplitzh": [-461.3862030, 0.6022602, 0.3541220, 0.1096944, 0.0474117, 0.3250744, 0.7159726],
    "rr1": [-471.9186186, 0.7686121, 0.3683667, 0.1067902, 0.0406293, 0.0751141, 1.0],
    "rr2": [-462.2507989, 0.6393388, 0.3520826, 0.1097830, 0.0496050, 0.2822468, 0.8345929],
}
pytestmark = pytest.mark.filterwarnings("error::sparseglmm.errors.IdentificationWarning")


def by_time(name, response="y", family="gaussian", **options):
    formula = f"{response} ~ x + (0 + C(time) | subject)"
    return sg.fit(formula, PANEL, family, covariance=name and {"subject": name}, **options)


@pytest.mark.parametrize("name", GLMMTMB)
def test_against_glmmtmb(name):
    fit = by_time(name, "count", "poisson", method="laplace")
    G = fit.cov_re["subject"].to_numpy()
    found = fit.llf, *fit.params, *fit.bse, G[0, 0], G[0, 1] / np.sqrt(G[0, 0] * G[1, 1])
    assert_allclose(found, GLMMTMB[name], atol=2e-4)


@pytest.mark.parametrize("name", ["toeplitz", "rr3"])
def test_dense_likelihood(name):
    fit = by_time(name, reml=False)
    if name == "toeplitz":
        G = fit.cov_re["subject"].iloc[0, 0] * linalg.toeplitz([1, *fit.correlations["estimate"]])
    else:
        G = (fit.loadings["subject"] @ fit.loadings["subject"].T).to_numpy()
        assert fit.loadings["subject"].shape == (5, 3)
        assert "Loadings of subject" in str(fit.summary())
    subject, time = PANEL["subject"].to_numpy(), PANEL["time"] - 1
    V = np.equal.outer(subject, subject) * G[np.ix_(time, time)] + fit.dispersion * np.eye(
        len(time)
    )
    residuals = PANEL["y"] - fit.predict(effects="zero")
    assert fit.llf == pytest.approx(stats.multivariate_normal.logpdf(residuals, cov=V), abs=1e-7)
    assert not fit.singular


def test_full_rank_and_coding():
    assert by_time("rr5").llf == pytest.approx(by_time(None).llf, abs=1e-5)
    coded = sg.fit("y ~ x + (C(time) | subject)", PANEL, covariance={"subject": "rr2"})
    assert coded.llf == pytest.approx(by_time("rr2").llf, abs=1e-5)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("ar1", "toeplitz", 3),
        ("cs", "toeplitz", 3),
        ("toeplitz", "toeplitzh", 4),
        ("arh1", "toeplitzh", 3),
        ("toeplitz", None, 10),
        ("rr1", "rr2", 4),
        ("rr2", None, 6),
    ],
)
def test_nesting(small, large, df):
    assert sg.anova(by_time(small), by_time(large)).tidy()["df"].iloc[-1] == df


@pytest.mark.parametrize("pair", [("ar1", "rr2"), ("rr1", "toeplitzh"), ("toeplitz", "arh1")])
def test_structures_that_are_not_nested(pair):
    assert "not nested" in str(sg.anova(*map(by_time, pair)))


@pytest.mark.parametrize("name", ["rr6", "rr0", "rr"])
def test_impossible_ranks(name):
    with pytest.raises(ModelError, match=name):
        by_time(name)
