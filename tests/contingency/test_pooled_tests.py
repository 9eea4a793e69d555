"""Pearson's test and its corrections, against SciPy, R's survey 4.1 and their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import BoundaryWarning


def f_test(result):
    return [result.statistic, result.df, result.df_denominator, result.pvalue]


def test_pearson_agrees_with_scipy(people):
    table = pd.crosstab(people.a, people.b)
    result, peer = sg.contingency_test(people, "a", "b"), stats.chi2_contingency(table)
    pd.testing.assert_frame_equal(result.table, table)
    assert_allclose([result.statistic, result.pvalue, result.df], peer[:3])
    assert_allclose(result.expected, peer[3])
    g2 = stats.chi2_contingency(table, lambda_="log-likelihood")[0]
    assert result.tidy().loc["G2", "statistic"] == pytest.approx(g2)


def test_rao_scott_on_housing_agrees_with_svychisq(housing_test):
    result = housing_test()
    assert result.method == "rao_scott"
    assert_allclose(f_test(result)[:3], [4.1581, 3.6854, 70.0228], atol=5e-5)


STRATIFIED = {"weights": "w", "strata": "stratum", "psu": "psu", "fpc": "N"}
BY_CLUSTER = [3.10772507, 4.37079299, 126.752997, 0.0148711975]


@pytest.mark.parametrize(
    ("design", "cluster", "expected"),
    [
        (STRATIFIED, None, [4.90656404, 4.04105206, 96.9852495, 0.00115844393]),
        (
            {**STRATIFIED, "subpopulation": "old"},
            None,
            [4.34973793, 4.62498834, 110.99972, 0.00159012445],
        ),
        ({"weights": "w"}, None, [3.25038326, 5.9828958, 3583.75458, 0.003487848]),
        ({"weights": "w", "psu": "k"}, None, BY_CLUSTER),
        ({"weights": "w"}, "k", BY_CLUSTER),
    ],
)
def test_survey_designs_agree_with_svychisq(people, design, cluster, expected):
    result = sg.contingency_test(people, "a", "b", cluster=cluster, survey=sg.Survey(**design))
    assert_allclose(f_test(result), expected, rtol=1e-7)


def test_replicate_weights_agree_with_svychisq(people):
    replicates = people.w.to_numpy()[:, None] * (people.k.to_numpy()[:, None] != np.arange(30))
    survey = sg.Survey(
        weights="w", replicate_weights=replicates * 30 / 29, replicate_type="jackknife"
    )
    result = sg.contingency_test(people, "a", "b", survey=survey)
    assert_allclose(f_test(result), [3.10849145, 4.371179, 126.764191, 0.014849103], rtol=1e-7)


def test_survey_counts_and_the_scale_of_weights_change_nothing(people):
    survey = sg.Survey(**STRATIFIED)
    cells = people.value_counts().rename("n").reset_index()
    one = sg.contingency_test(people, "a", "b", survey=survey)
    other = sg.contingency_test(cells.assign(w=1e3 * cells.w), "a", "b", counts="n", survey=survey)
    assert_allclose(other.tidy(), one.tidy())
    assert_allclose(one.table, people.pivot_table("w", "a", "b", "sum"))
    assert one.tidy().loc["Rao-Scott X2, first order", "p_value"] == pytest.approx(5.022627553e-05)


def test_perfect_association_has_no_rao_scott_test():
    data = {"a": [0, 1] * 20, "b": [0, 1] * 20, "k": np.arange(40) // 3}
    with pytest.warns(BoundaryWarning, match="perfect"):
        assert np.isnan(sg.contingency_test(data, "a", "b", cluster="k").pvalue)


@pytest.mark.parametrize("method", ["altham", "brier"])
def test_a_given_correlation_deflates_both_statistics(housing_test, method):
    result = housing_test(method=method, correlation=1.0)
    assert result.design_effect == pytest.approx((18 * 25 + 2 * 9) / 96)
    deflated = result.tidy().loc[["Pearson X2, deflated", "G2, deflated"], "statistic"]
    assert_allclose(deflated, [3.67, 3.15], atol=0.01)  # Chowdhury (1998), section 6.4
    assert housing_test(method=method, correlation=0).statistic == result.naive.statistic


def test_estimated_correlations_match_their_definitions(people):
    cell = (4 * people.a + people.b).to_numpy()
    between = stats.chi2_contingency(pd.crosstab(people.k, cell))
    brier = sg.contingency_test(people, "a", "b", cluster="k", method="brier")
    assert brier.design_effect == pytest.approx(between.statistic / between.dof)
    differ, together = cell[:, None] != cell, np.equal.outer(*[people.k.to_numpy()] * 2)
    within = differ[together & ~np.eye(600, dtype=bool)].mean()
    altham = sg.contingency_test(people, "a", "b", cluster="k", method="altham")
    assert altham.correlation == pytest.approx(1 - within / differ[~together].mean())


@pytest.mark.parametrize("method", ["altham", "brier"])
def test_the_correlation_of_unequal_dirichlet_clusters_is_recovered(method):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(4 * np.outer([0.3, 0.7], [0.2, 0.3, 0.5]).ravel(), 20_000)
    counts = rng.multinomial(rng.geometric(0.2, len(shares)), shares)
    k, a, b = np.indices((len(shares), 2, 3)).reshape(3, -1)
    data = {"k": k, "a": a, "b": b, "n": counts.ravel()}
    result = sg.contingency_test(data, "a", "b", cluster="k", counts="n", method=method)
    assert result.correlation == pytest.approx(1 / (1 + 4), abs=0.006)


def test_a_negative_correlation_never_inflates_the_statistic():
    data = {"a": [0, 0, 1, 1, 1] * 20, "b": [0, 1, 0, 1, 1] * 20, "k": np.arange(100) // 5}
    result = sg.contingency_test(data, "a", "b", cluster="k", method="brier")
    assert result.correlation == 0 and result.statistic == result.naive.statistic
    assert "moved into 0 to 1" in result.summary()


@pytest.mark.parametrize("method", ["altham", "brier", "rao_scott"])
def test_several_levels_use_the_outermost(people, method):
    def statistic(cluster):
        return sg.contingency_test(people, "a", "b", cluster=cluster, method=method).statistic

    assert statistic("stratum") == statistic(["stratum", "psu"]) == statistic(["k", "stratum"])


def test_population_totals_are_shown_as_whole_people():
    adults = sg.datasets.load("nhanes")
    design = sg.Survey(weights="weight", strata="stratum", psu="psu")
    shown = str(sg.contingency_test(adults, "ethnicity", "diabetes", survey=design))
    assert f"{adults['weight'][adults['diabetes'].notna()].sum():,.0f}" in shown
