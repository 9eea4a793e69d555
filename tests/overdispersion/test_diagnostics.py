"""Residuals, influence measures and their plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError

SEEDS = sg.datasets.load("orobanche")


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def seeds(terms="seed * extract", data=SEEDS, function=sg.fit, **options):
    return function(f"germinated ~ {terms}", data, "binomial", trials="seeds", **options)


def graded(clustered):
    return clustered.assign(y=pd.qcut(clustered["real"], 4, ["a", "b", "c", "d"]))


@pytest.mark.parametrize(
    ("y", "function", "family", "peer_family", "scale"),
    [
        ("count", sg.fit, "poisson", sm.families.Poisson(), None),
        ("count", sg.quasi, "poisson", sm.families.Poisson(), "X2"),
        ("f", sg.fit, "binomial", sm.families.Binomial(sm.families.links.Probit()), None),
        ("positive", sg.fit, "gamma", sm.families.Gamma(sm.families.links.Log()), None),
        ("real", sg.fit, "gaussian", sm.families.Gaussian(), None),
    ],
)
def test_influence_matches_statsmodels(clustered, y, function, family, peer_family, scale):
    fit = function(f"{y} ~ x", clustered, family, link="probit" if y == "f" else None)
    peer = sm.GLM.from_formula(f"{y} ~ x", clustered, family=peer_family)
    peer = peer.fit(scale=scale, tol=1e-13)
    influence = peer.get_influence(observed=False)
    deviation = np.sqrt(peer.scale * (1 - influence.hat_matrix_diag))
    for got, want in [
        (fit.leverage, influence.hat_matrix_diag),
        (fit.cooks_distance, influence.cooks_distance[0]),
        (fit.residuals("deviance"), peer.resid_deviance),
        (fit.residuals("std_deviance"), peer.resid_deviance / deviation),
        (fit.residuals("std_pearson"), peer.resid_pearson / deviation),
    ]:
        assert_allclose(got, want, rtol=1e-5, atol=1e-6)


def test_a_weighted_row_has_the_influence_of_one_copy():
    counts = 1 + np.arange(21) % 3
    repeated = seeds(data=SEEDS.loc[SEEDS.index.repeat(counts)]).cooks_distance
    assert_allclose(seeds(freq_weights=counts).cooks_distance[repeated.index], repeated, rtol=1e-6)


def test_a_row_with_its_own_coefficient_has_no_standardised_residual():
    fit = seeds("extract + I(plate == 1)")
    assert_allclose(fit.leverage[0], 1)
    assert fit.residuals("std_pearson").isna().tolist() == [True] + [False] * 20


@pytest.mark.parametrize(
    ("y", "family", "options"),
    [
        ("count", "negative_binomial", {"zero_inflation": "~ f"}),
        ("count", "double_poisson", {}),
        ("s", "beta_binomial", {"trials": "m"}),
        ("f", "binomial", {}),
        ("positive", "inverse_gaussian", {}),
        ("y", "ordinal", {}),
    ],
)
def test_quantile_residuals_of_a_true_model_are_normal(clustered, y, family, options):
    data = graded(clustered)
    data[y] = sg.fit(f"{y} ~ x", data, family, **options).simulate(seed=1)[0]
    fit = sg.fit(f"{y} ~ x", data, family, **options)
    residuals = fit.residuals("quantile", seed=2)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert residuals.equals(fit.residuals("quantile", seed=2))


def test_the_quantile_residual_of_an_outlier_is_finite():
    fit = sg.fit("y ~ 1", {"y": [2] * 99 + [102]}, "poisson")
    low, high = stats.norm.isf(stats.poisson.sf([101, 102], 3))
    assert 20 < low < fit.residuals("quantile", seed=1).iloc[-1] < high


def test_diagnostics_that_do_not_exist(clustered):
    scaled = seeds("seed + (1 | extract)", method="pql", scale="estimate")
    for call, message in [
        (lambda: sg.plots.half_normal(scaled), "cannot be simulated"),
        (lambda: sg.gee("count ~ x", clustered, "g", "poisson").leverage, "independent"),
        (lambda: seeds("seed + (1 | plate)").leverage, "mixed model"),
        (lambda: seeds(function=sg.quasi).residuals("quantile"), "need a distribution"),
        (lambda: seeds().residuals("pearson", seed=1), "applies only"),
        (lambda: sg.fit("y ~ x", graded(clustered), "ordinal").residuals("deviance"), "quantile"),
        (lambda: sg.plots.half_normal(seeds(), draws=19), "at least 39"),
        (lambda: sg.plots.residuals(SEEDS), "takes a fitted model"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()


def points(ax, label):
    found = [line.get_xydata() for line in ax.lines if line.get_label() == label]
    return np.vstack([np.zeros((0, 2)), *found])


def test_the_envelope_separates_a_wrong_model_from_a_right_one(ax):
    data, shares = sg.datasets.load("airline"), []
    for function in (sg.fit, sg.quasi):
        fit = function("deaths ~ year + offset(np.log(miles))", data, "poisson")
        assert sg.plots.half_normal(fit, draws=39, seed=1, ax=ax) is ax
        shown = np.sort(np.vstack([points(ax, "Inside"), points(ax, "Outside")]), axis=0)
        assert_allclose(shown[:, 0], stats.norm.ppf((np.arange(1, 11) + 10 - 1 / 8) / 20.5))
        assert_allclose(shown[:, 1], np.sort(fit.residuals("deviance").abs()))
        shares.append(len(points(ax, "Outside")) / 10)
        ax.clear()
    assert shares[0] >= 0.9 and shares[1] <= 0.2


def test_envelopes_cover_every_kind_of_row(clustered, ax):
    data = graded(clustered).head(90)
    for fit, size in [
        (sg.fit("y ~ x", data, "ordinal"), 90),
        (sg.fit("y ~ x", data, "multinomial"), 360),
        (sg.fit("count ~ x + (1 | g)", data, "negative_binomial"), 90),
        (sg.fit("count ~ x", data, "poisson", freq_weights=[2] * 90), 180),
        (sg.fit("count ~ x", data, "poisson", freq_weights=[30] * 90), 2000),
    ]:
        sg.plots.half_normal(fit, draws=9, alpha=0.2, seed=1, ax=ax)
        assert len(points(ax, "Inside")) + len(points(ax, "Outside")) == size
        ax.clear()


def test_residual_plots_match_rows_by_label(ax):
    data = SEEDS.assign(seed=SEEDS["seed"].where(SEEDS["plate"] > 2))
    fit = seeds(data=data)
    for against, want in [
        ("fitted", fit.fittedvalues),
        ("trials", data["seeds"][2:]),
        ("leverage", fit.leverage),
        (data["plate"][::-1], data["plate"][2:]),
        (data["extract"].rename("$x$"), data["extract"][2:] == "cucumber"),
    ]:
        ax.clear()
        line = sg.plots.residuals(fit, against=against, ax=ax).lines[0]
        assert_allclose(line.get_data(), [want, fit.residuals("pearson")])
    assert ax.get_xlabel() == r"\$x\$"
    with pytest.raises(DataError, match="19 fitted rows"):
        sg.plots.residuals(fit, against=np.arange(21), ax=ax)
