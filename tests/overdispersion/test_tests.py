"""`sg.overdispersion_test` against the published formulas, and its level."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError
from sparseglmm.overdispersion.scores import ALTERNATIVES, score_test

SEEDS, FABRIC = sg.datasets.load("orobanche"), sg.datasets.load("fabric")


def seeds(terms="seed * extract", family="binomial", data=SEEDS, **options):
    return sg.fit(f"germinated ~ {terms}", data, family, trials="seeds", **options)


def dean(fit, against, corrected=False):
    return sg.overdispersion_test(fit, against=against, df_correction=corrected).statistic


def test_deans_statistics_for_counts():
    fit = sg.fit("faults ~ np.log(length)", FABRIC, "poisson")
    y, mu, h = FABRIC["faults"], fit.fittedvalues, fit.leverage
    excess, root = (y - mu) ** 2 - y, np.sqrt(2 * (mu**2).sum())
    assert_allclose(dean(fit, "normal"), ((y - mu) ** 2 - mu).sum() / root)
    assert_allclose(dean(fit, "negative_binomial"), excess.sum() / root)
    assert_allclose(dean(fit, "negative_binomial", True), (excess + h * mu).sum() / root)
    assert_allclose(dean(fit, "constant"), (excess / mu).sum() / np.sqrt(64))
    assert_allclose(dean(fit, "constant", True), (excess / mu + h).sum() / np.sqrt(64))


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_normal_score_is_the_slope_in_a_row_variance(link):
    """Its efficient information comes from summing over every possible response."""
    fit = seeds("seed + extract", link=link)
    rows, information, score = zip(fit.predict(scale="link"), fit._model.X, SEEDS.values), 0, 0
    for eta, x, (*_, y, m) in rows:
        low, mass, high = (
            stats.binom.pmf(np.arange(m + 1), m, fit.family.link.inverse(eta + h))
            for h in (-1e-4, 0, 1e-4)
        )
        scores = np.vstack([(low - 2 * mass + high) / 1e-8, np.outer(x, high - low) / 2e-4]) / mass
        score, information = score + scores[0, y], information + scores * mass @ scores.T
    assert_allclose(dean(fit, "normal"), score * np.linalg.inv(information)[0, 0] ** 0.5, rtol=1e-5)


def test_tarones_z():
    y, m = SEEDS["germinated"], SEEDS["seeds"]
    p = y.sum() / m.sum()
    want = (((y - m * p) ** 2).sum() / (p * (1 - p)) - m.sum()) / np.sqrt(2 * (m * (m - 1)).sum())
    test = sg.overdispersion_test(seeds("1"), "tarone")
    assert_allclose([test.statistic, test.pvalue], [want, stats.norm.sf(want)], rtol=1e-5)


def test_goodness_of_fit():
    for method, statistic in (("deviance", 33.278), ("pearson", 31.651)):
        test = sg.overdispersion_test(seeds(), method)
        assert test.df == 17
        assert_allclose(test.pvalue, stats.chi2.sf(statistic, 17), rtol=1e-3)
    sparse = sg.fit("survived ~ group", sg.datasets.load("rats"), "binomial", trials="pups")
    assert "below 5" in str(sg.overdispersion_test(sparse, "pearson"))


@pytest.mark.parametrize("method", ["dean", "tarone", "pearson", "lr"])
def test_weights_stand_for_rows(method):
    counts = 1 + np.arange(21) % 3
    fits = seeds(freq_weights=counts), seeds(data=SEEDS.loc[SEEDS.index.repeat(counts)])
    first, second = (sg.overdispersion_test(fit, method) for fit in fits)
    assert_allclose([first.statistic, first.pvalue], [second.statistic, second.pvalue], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"zero_inflation": "~ f"}])
def test_the_likelihood_ratio_is_the_same_from_either_fit(clustered, options):
    null, full = (
        sg.fit("count ~ x + (1 | g)", clustered.head(150), family, **options)
        for family in ("poisson", "negative_binomial1")
    )
    statistic = 2 * (full.llf - null.llf)
    for fit in (null, full):
        test = sg.overdispersion_test(fit, "lr", against="negative_binomial1")
        assert_allclose(test.statistic, statistic, rtol=1e-7)
        assert_allclose(test.pvalue, stats.chi2.sf(statistic, 1) / 2, rtol=1e-4)


def test_regular_counts_give_no_evidence():
    fit = sg.fit("y ~ 1", {"y": [4, 5, 6, 5] * 5}, "poisson")
    test = sg.overdispersion_test(fit, "lr")
    assert (test.statistic, test.pvalue) == (0, 1)
    assert sg.overdispersion_test(fit, "lr", against="double_poisson").pvalue > 0.99


def test_simulation_rejects_only_the_wrong_mixed_model(clustered):
    data = clustered.head(240).copy()
    wrong = sg.fit("count ~ x + (1 | g)", data, "poisson")
    assert sg.overdispersion_test(wrong, draws=19, seed=1).pvalue == 0.05
    pvalues = []
    for seed, y in wrong.simulate(6, seed=2).items():
        right = sg.fit("y ~ x + (1 | g)", data.assign(y=y), "poisson")
        pvalues.append(sg.overdispersion_test(right, draws=9, seed=seed).pvalue)
    assert 0.25 < np.mean(pvalues) < 0.85  # 0.55 within 2.5 standard errors
    assert sg.overdispersion_test(right, draws=9, seed=seed).pvalue == pvalues[-1]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_score_tests_hold_their_level_on_21_rows(family):
    """A model of cell means is fitted in closed form, which makes many replicates cheap."""
    trials = SEEDS["seeds"].to_numpy(float) if family == "binomial" else None
    fit = sg.fit("germinated ~ seed * extract", SEEDS, family, trials=trials)
    cells, size = (
        SEEDS.groupby(["seed", "extract"]).ngroup(),
        np.ones(21) if trials is None else trials,
    )
    pvalues = []
    for y in fit.simulate(1500, seed=1).to_numpy(float).T:
        model = replace(fit._model, observations=replace(fit._model.observations, y=y))
        eta = fit.family.link(np.bincount(cells, y) / np.bincount(cells, size))[cells]
        pvalues.append([score_test(model, eta, a, corrected=True)[1] for a in ALTERNATIVES[family]])
    assert_allclose(np.mean(np.array(pvalues) < 0.05, axis=0), 0.05, atol=0.017)  # 3 errors


def test_tests_that_do_not_apply(clustered):
    quasi = sg.quasi("count ~ x", clustered, "poisson")
    for fit, options, message in [
        (seeds("seed + (1 | plate)"), {"method": "dean"}, "without random terms"),
        (seeds(family="beta_binomial"), {"method": "pearson"}, "binomial or Poisson"),
        (seeds(), {"seed": 1}, "does not apply"),
        (seeds(), {"against": "negative_binomial"}, "must be one of"),
        (sg.fit("count ~ x", clustered, "poisson"), {"method": "tarone"}, "for proportions"),
        (sg.fit("real ~ x", clustered), {}, "counts and proportions"),
        (quasi, {}, "nothing to test"),
        (quasi, {"method": "lr"}, "needs a likelihood"),
        (clustered, {}, "takes a result"),
    ]:
        with pytest.raises(ModelError, match=message):
            sg.overdispersion_test(fit, **options)
    with pytest.raises(DataError, match="single trial"):
        sg.overdispersion_test(sg.fit("f ~ x", clustered, "binomial"))
    for method in ("dean", "pearson"):
        with pytest.raises(DataError, match=r"exactly|saturated"):
            sg.overdispersion_test(sg.fit("faults ~ C(roll)", FABRIC, "poisson"), method)
