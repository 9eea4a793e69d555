"""Variances that a design cannot identify are named, and no others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.errors import IdentificationWarning


def visits(n_visits, seed=0, n_people=40):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(n_people * n_visits), n_visits)
    x, (level, slope, z) = rng.normal(size=len(g)), rng.normal(size=(3, n_people))[:, g]
    eta = level + 0.5 * slope * t / n_visits + 0.5 * x
    data = pd.DataFrame({"g": g, "t": t, "x": x, "z": z, "row": np.arange(len(g))})
    return data.assign(
        twin=-g,
        arm=g % 2,
        top=g // 5,
        year=2000 + t,
        age=t + 0.3 * rng.normal(size=len(g)),
        y=eta + rng.normal(size=len(g)),
        count=rng.poisson(np.exp(eta)),
        event=rng.binomial(1, special.expit(eta)),
        grade=np.digitize(eta + rng.logistic(size=len(g)), [-1, 0, 1]),
        w=rng.uniform(0.5, 2, len(g)),
    )


UNIDENTIFIED = [
    ("y ~ t + (t | g)", 2, {}, r"var\(t\).* of g and the residual variance"),
    ("y ~ t + (year | g)", 2, {"reml": False}, r"var\(year\).* and the residual variance"),
    ("y ~ t + (0 + C(t) | g)", 4, {}, "too few rows"),
    ("y ~ t + (0 + C(t) | g)", 4, {"covariance": {"g": "cs"}}, "residual variance"),
    ("y ~ t + (1 | g:t)", 2, {"covariance": {"g:t": "ar1"}}, "correlation between levels"),
    ("y ~ t + (1 | g) + (1 | twin)", 4, {}, "of g and .* of twin.*remove one"),
    ("y ~ C(g) + (1 | g)", 4, {}, "either fixed or random"),
    ("y ~ C(t) + (1 | t) + (1 | g)", 4, {"reml": False}, r"identified: var\(Intercept\) of t\."),
    ("y ~ t + (arm | g)", 4, {}, r"identified: var\(arm\), cov\(Intercept, arm\) of g\."),
    ("count ~ t + (1 | g) + (1 | twin)", 4, {"family": "poisson"}, "remove one"),
    ("count ~ (1 | g) + (1 | twin)", 4, {"family": "poisson", "method": "pql"}, "remove one"),
    ("event ~ x + (1 | row)", 4, {"family": "binomial"}, "scale of the latent response"),
    ("grade ~ x + (1 | row)", 4, {"family": "ordinal"}, "scale of the latent response"),
]
IDENTIFIED = [
    ("y ~ t + (t || g)", 2, {}),
    ("y ~ t + (age | g)", 2, {}),
    ("y ~ t + (1 | g)", 2, {"dispersion": "~ C(t)"}),
    ("y ~ t + (0 + C(t) | g)", 4, {"covariance": {"g": "ar1"}}),
    ("y ~ t + (z | g)", 4, {}),
    ("y ~ t + (year | g) + (1 | top)", 4, {}),
    ("y ~ C(g) + year + (0 + year | g)", 4, {}),
    ("y ~ t + (1 | arm) + (1 | g)", 4, {}),
    ("y ~ t + (1 | g) + (1 | twin)", 4, {"fix_variance": {"g": 0.3}}),
    ("count ~ t + (1 | row) + (1 | g)", 4, {"family": "poisson"}),
    ("count ~ t + (t | g)", 2, {"family": "poisson"}),
    ("event ~ year + strata(g) + (0 + year | top)", 4, {"family": "conditional_logit"}),
]


@pytest.mark.parametrize(("formula", "n_visits", "options", "text"), UNIDENTIFIED)
def test_unidentified_variances_are_named(formula, n_visits, options, text):
    with pytest.warns(IdentificationWarning, match=text):
        fit = sg.fit(formula, visits(n_visits), **options)
    assert "Not identified" in fit.summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("formula", "n_visits", "options"), IDENTIFIED)
def test_imprecise_or_zero_variances_are_not(formula, n_visits, options, seed):
    assert "Not identified" not in sg.fit(formula, visits(n_visits, seed), **options).summary()


@pytest.mark.parametrize("seed", range(4))
def test_the_reported_variances_add_up_to_the_sample_covariance(seed):
    data = visits(4, seed)
    with pytest.warns(IdentificationWarning):
        fit = sg.fit("y ~ C(t) + (0 + C(t) | g)", data)
    total = fit.cov_re["g"] + fit.dispersion * np.eye(4)
    assert_allclose(total, np.cov(data["y"].to_numpy().reshape(-1, 4).T), atol=1e-4)


def test_a_slope_on_two_visits_still_gives_the_paired_t_test():
    data = visits(2)
    with pytest.warns(IdentificationWarning):
        fit = sg.fit("y ~ t + (t | g)", data).satterthwaite()
    paired = stats.ttest_rel(data["y"][1::2].to_numpy(), data["y"][::2].to_numpy())
    assert fit.df["t"] == pytest.approx(39, rel=1e-3)
    assert fit.pvalues["t"] == pytest.approx(paired.pvalue, rel=1e-3)


def test_sampling_weights_do_not_pass_for_repeated_rows():
    survey = sg.Survey(weights="w", psu="top")
    with pytest.warns(IdentificationWarning, match="residual variance"):
        sg.fit("y ~ t + (t | g)", visits(2), survey=survey)
    assert "Not identified" not in sg.fit("y ~ t + (t | g)", visits(4), survey=survey).summary()


def test_a_dask_frame_is_examined_too():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.warns(IdentificationWarning, match="residual variance"):
        sg.fit("y ~ t + (t | g)", dd.from_pandas(visits(2), 3))
    fit = sg.fit("y ~ t + (1 | g) + (1 | top)", dd.from_pandas(visits(2), 3))
    assert "Not identified" not in fit.summary()
