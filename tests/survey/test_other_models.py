"""Cox models, GEE and likelihood-ratio tests under a design, against R's survey 4.1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataWarning, ModelError
from sparseglmm.inference.working_ratio import weighted_f_tail

DESIGN = sg.Survey(weights="v", strata="h", psu="psu")


@pytest.fixture(scope="module")
def data():
    i = np.arange(240)
    d = pd.DataFrame({"h": i // 40, "psu": i // 10, "id": i // 5, "t": i % 5, "x": np.sin(i)})
    d = d.assign(f=np.array(list("abc"))[(i * 7 + i // 3) % 3], s=i % 2, w=1 + (d["id"] * 3) % 4)
    y = 0.5 * d["x"] + 0.2 * (d["f"] == "b") + np.sin(7 * i**2) + np.cos(3 * d["id"])
    d = d.assign(v=d["w"] * (1 + i % 3 / 2), y=y, b=(y > 0.2).astype(int))
    return d.assign(time=np.ceil(6 * np.exp(-y / 2)), event=(i % 4 > 0).astype(int))


@pytest.mark.parametrize(
    ("ties", "expected"),
    [
        ("efron", [0.58880824, 0.299240236, 0.0521858436, 0.093547727, 0.219814558, 0.267127772]),
        ("breslow", [0.532407335, 0.27025509, 0.023672077, 0.087853221, 0.198656813, 0.244489708]),
    ],
)
def test_cox_is_svycoxph(data, ties, expected):
    fit = sg.fit("Surv(time, event) ~ x + f + strata(s)", data, "cox", survey=DESIGN, ties=ties)
    assert_allclose([*fit.params, *fit.bse], expected, rtol=1e-5)
    assert fit.design_df == 18
    assert len(fit.baseline_hazard) and "24 PSUs" in str(fit.summary())


def test_cox_with_replicates(data):
    survey = DESIGN.replicates(data, "jackknife")
    fit = sg.fit("Surv(time, event) ~ x + f", data, "cox", survey=survey, ties="breslow")
    expected = [
        0.51872157113,
        0.21521465850,
        -0.02918542252,
        0.08332707099,
        0.19925694573,
        0.22328833276,
    ]
    assert_allclose([*fit.params, *fit.bse], expected, rtol=1e-5)
    with pytest.raises(ModelError, match="cannot have frailties"):
        sg.fit("Surv(time, event) ~ x + (1 | id)", data, "cox", survey=DESIGN)


@pytest.mark.parametrize(
    ("response", "family", "ratio", "pvalue"),
    [
        ("b", "binomial", 4.0932568031 / 1.6162943097, 0.2916413382),
        ("y", "gaussian", 4.1593052271 / 1.2264898887, 0.2184694565),
    ],
)
def test_rao_scott_is_regtermtest(data, response, family, ratio, pvalue):
    small, large = (
        sg.fit(f"{response} ~ {x}", data, family, survey=DESIGN) for x in ("x", "f + x")
    )
    pair = sg.anova(large, small, test="rao_scott").tidy().iloc[-1]
    for row in (pair, sg.anova(large, test="rao_scott").tidy().loc["f"]):
        assert row["statistic"] / row["design_effect"] == pytest.approx(ratio, rel=1e-4)
        assert (row["df"], row["df_denominator"]) == (2, 15)
        assert row["p_value"] == pytest.approx(pvalue, rel=1e-4)


def test_a_term_is_tested_without_those_that_contain_it(data):
    fits = [sg.fit(f"y ~ {x}", data, survey=DESIGN) for x in ("x", "x + f", "x * f")]
    within, alone = (sg.anova(fit, test="rao_scott").tidy().loc["f"] for fit in fits[:0:-1])
    assert within["statistic"] * fits[2].dispersion == pytest.approx(
        alone["statistic"] * fits[1].dispersion
    )
    assert within["design_effect"] == pytest.approx(alone["design_effect"], rel=0.1)


def test_design_aic(data):
    assert sg.fit("b ~ x + f", data, "binomial", survey=DESIGN).design_aic == pytest.approx(
        302.944311724
    )


def test_rao_scott_needs_one_design(data):
    small, other = sg.fit("y ~ x", data, survey=DESIGN), sg.Survey(weights="w", psu="psu")
    with pytest.raises(ModelError, match="different weights"):
        sg.anova(small, sg.fit("y ~ x + f", data, survey=other), test="rao_scott")
    with pytest.raises(ModelError, match="with survey="):
        sg.anova(sg.fit("y ~ x", data), test="rao_scott")


@pytest.mark.parametrize("statistic", [0.5, 2.9, 20.0])
def test_the_tail_of_the_working_ratio(statistic):
    rng, weights = np.random.default_rng(0), np.array([2.0, 0.7, 0.2])
    draws = rng.chisquare(1, (400_000, 3)) @ weights / (rng.chisquare(7, 400_000) / 7)
    tail = np.mean(draws > statistic)
    assert weighted_f_tail(statistic, weights, 7) == pytest.approx(tail, rel=0.05)


@pytest.mark.parametrize("replicated", [False, True])
def test_independent_gee_is_the_survey_regression(data, replicated):
    survey = DESIGN.replicates(data, "jackknife") if replicated else DESIGN
    found = sg.gee("b ~ x + f", data, "id", "binomial", survey=survey)
    expected = sg.fit("b ~ x + f", data, "binomial", survey=survey)
    assert_allclose(found.params, expected.params, rtol=1e-6)
    # One step from the solution differs from a refit at second order.
    tolerance = 0.03 if replicated else 1e-6
    assert_allclose(found.conf_int(), expected.conf_int(), atol=tolerance)
    assert_allclose(found.marginal_effects().bse, expected.marginal_effects().bse, rtol=tolerance)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
def test_whole_weights_of_clusters_act_as_copies(data, correlation):
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(copy=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    arguments = {"correlation": correlation} | ({} if correlation[0] == "e" else {"time": "t"})
    found = sg.gee("y ~ x + f", data, "id", survey=sg.Survey(weights="w"), **arguments)
    expected = sg.gee("y ~ x + f", copies.reset_index(), "copy", **arguments)
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.correlation, expected.correlation, atol=1e-6)
    # The copies of a cluster are one sampling unit.
    units = sg.gee(
        "y ~ x + f", copies.reset_index(), "copy", survey=sg.Survey(psu="id"), **arguments
    )
    assert_allclose(found.bse, units.bse, rtol=1e-5)
    equal = sg.gee("y ~ x + f", copies.reset_index(), "copy", survey=sg.Survey(), **arguments)
    assert_allclose(equal.bse, expected.bse * np.sqrt(120 / 119), rtol=1e-6)


def test_gee_checks_its_design(data):
    with pytest.warns(DataWarning, match="vary within clusters"):
        sg.gee("y ~ x", data, "id", correlation="exchangeable", survey=DESIGN)
    with pytest.raises(ModelError, match="within one sampling unit"):
        sg.gee("y ~ x", data, "h", survey=DESIGN)
    with pytest.raises(ModelError, match="se= does not apply"):
        sg.gee("y ~ x", data, "id", survey=DESIGN, se="model")


def test_joint_tests_of_gee_know_of_few_clusters(data):
    fit = sg.gee("y ~ x + f", data, "h")
    plain, adjusted = (sg.anova(fit, adjust=adjust) for adjust in (None, True))
    assert "rejects too often" in str(plain)
    assert adjusted.statistic["f"] == pytest.approx(plain.statistic["f"] / 2 * 4 / 5)
