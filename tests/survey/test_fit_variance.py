"""Fits and margins under stages, calibration, derived and negative weights."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import ConvergenceWarning, DataError, DataWarning, ModelError

MIXED = "y ~ x + (1 | psu)"


@pytest.mark.parametrize("name", ["one", "rows", "three", "raking", "jackknife"])
def test_the_overall_margin_is_the_mean(households, designs, name):
    survey = designs[name](households)
    model = pickle.loads(pickle.dumps(sg.fit("gappy ~ x + sex", households, survey=survey)))
    found, expected = model.marginal_means(over="data"), survey.mean("gappy", households)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.bse, expected.bse, rtol=0.01 if name == "jackknife" else 1e-6)


def test_derived_weights_go_to_their_own_levels(households):
    d = households.assign(w2=households.N1 / 4, w1=households.N2 / 5 * households.N3 / 3)
    stages = sg.Survey(strata="stratum", psu=["psu", "house", None], fpc=["N1", "N2", "N3"])
    levels = sg.Survey(strata="stratum", weights="w1", group_weights={"psu": "w2"})
    found = sg.fit(MIXED, d, survey=stages)
    assert_allclose(found.tidy(), sg.fit(MIXED, d, survey=levels).tidy(), rtol=1e-6)
    assert "stage 1 counts as drawn with replacement" in " ".join(found.summary().notes)


def test_a_calibrated_mixed_model_agrees_with_its_jackknife():
    rng, group = np.random.default_rng(0), np.arange(500) // 5
    kind = rng.integers(2, size=100)[group]
    d = {
        "g": group,
        "kind": kind,
        "y": 3 * kind + rng.normal(size=100)[group] + rng.normal(size=500),
    }
    plain = sg.Survey(psu="g")
    survey = plain.calibrate(d, {"kind": {0: 400, 1: 600}})
    found, expected, wider = (
        sg.fit("y ~ 1 + (1 | g)", d, survey=s).bse.item()
        for s in (survey, survey.replicates(d), plain)
    )
    assert_allclose(found, expected, rtol=0.03)
    assert found < 0.7 * wider


def test_negative_weights_solve_the_weighted_equations(households, one_stage):
    d = households
    survey = one_stage.calibrate(d, {"1": 4800, "x": 31500}, method="linear")
    weights, X = survey.row_weights(d).to_numpy(), np.column_stack([np.ones(240), d.y])
    assert weights.min() < 0
    for response, family in (("x", "gaussian"), ("sick", "binomial"), ("N3", "poisson")):
        model = sg.fit(f"{response} ~ y", d, family, survey=survey)
        assert_allclose((d[response] - model.predict()) * weights @ X, 0, atol=1e-3)
        jackknife = sg.fit(f"{response} ~ y", d, family, survey=survey.replicates(d))
        assert_allclose(jackknife.bse, model.bse, rtol=0.35)
    with pytest.warns(DataWarning, match="Calibration can do that"):
        found = sg.fit("y ~ 1", d, survey=sg.Survey(weights=weights))
    assert_allclose(found.params, np.average(d.y, weights=weights))
    with pytest.raises(DataError, match="With random terms the weights cannot be negative"):
        sg.fit(MIXED, d, survey=survey)


def test_a_coefficient_that_a_replicate_loses_is_named(households, one_stage):
    d = households.assign(rare=households.psu == 5)
    with pytest.warns(ConvergenceWarning, match=r"from 1: 6\) cannot estimate 'rare[^,]*, whose"):
        sg.fit("y ~ x + rare", d, survey=one_stage.replicates(d))


def test_huge_unscaled_weights_warn(households):
    with pytest.warns(DataWarning, match='scale="none", each member of a psu counts as 18,604'):
        sg.fit(MIXED, households, survey=sg.Survey(weights=1e3 * households.w, scale="none"))


def test_a_group_above_the_psu_gets_hints_that_work(households):
    d = households.assign(region=households.psu // 2)
    with pytest.raises(ModelError, match=r"fixed effect: C\(region\).*psu='region'") as caught:
        sg.fit("y ~ x + (1 | region)", d, survey=sg.Survey(strata="stratum", psu="psu"))
    assert "reused" not in str(caught.value)
    model = sg.fit("y ~ x + (1 | region)", d, survey=sg.Survey(strata="stratum", psu="region"))
    assert model.design_df == 4


def test_a_lonely_later_unit(households):
    d = households[(households.psu != 2) | (households.house == 10)]
    stages = {"strata": "stratum", "psu": ["psu", "house"], "fpc": ["N1", "N2"]}
    with pytest.raises(DataError, match="At stage 2, the unit of row 30"):
        sg.Survey(**stages).total("y", d)
    adjust, certain = (
        sg.Survey(**stages, lonely=rule).total("y", d).bse.item()
        for rule in ("adjust", "certainty")
    )
    total = d.y[d.psu == 2].sum() * 10 / 4 * 10
    assert_allclose(adjust**2 - certain**2, 0.4 * 0.9 * total**2)


def test_a_table_test_follows_the_calibration(households, one_stage, margins):
    survey = one_stage.calibrate(households, margins)
    found, expected = (
        sg.contingency_test(households, "sex", "sick", survey=s).statistic
        for s in (survey, survey.replicates(households, "jackknife"))
    )
    assert_allclose(found, expected, rtol=0.1)


@pytest.mark.parametrize(("heavy", "is_noted"), [(1, False), (6, True)])
def test_a_few_heavy_psus_are_noted(heavy, is_noted):
    psu = np.arange(400) % 40
    data = {"psu": psu, "w": np.where(psu < 4, heavy, 1), "y": np.sin(np.arange(400))}
    notes = sg.fit("y ~ 1", data, survey=sg.Survey(weights="w", psu="psu")).summary().notes
    assert any(
        "40 clusters so unequal in size that they count as about 20" in n for n in notes
    ) == (is_noted)
