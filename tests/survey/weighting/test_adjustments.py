"""Calibration, trimming and made replicates. Their agreement with R is in test_estimates.py."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, ModelError
from sparseglmm.survey.weighting.hadamard import hadamard, has_hadamard


def test_known_totals_have_no_error(households, one_stage, margins):
    d = households
    twice = one_stage.calibrate(d, {"x": 3e4}).trim(d, upper=30).calibrate(d, margins)
    for survey in (twice, twice.replicates(d, "fay")):
        found = pickle.loads(pickle.dumps(survey)).total(["sex", "x"], d)
        assert_allclose(found.params, [2500, 2300, 24500])
        assert_allclose(found.bse, 0, atol=1e-4)


def test_raking_is_iterative_proportional_fitting(households):
    d, weights = households, np.ones(240)
    cells = d.groupby(["sex", "age"]).y.sum()
    margins = {("sex", "age"): cells / cells.sum() * 3e8, "stratum": dict(enumerate([75e6] * 4))}
    for _ in range(100):
        for key, known in margins.items():
            groups = pd.Series(weights).groupby([d[name] for name in np.atleast_1d(key)])
            weights = weights * (pd.Series(known) / groups.sum()).to_numpy()[groups.ngroup()]
    assert_allclose(sg.Survey().calibrate(d, margins).row_weights(d), weights)


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
def test_bounds_are_met_whenever_a_linear_program_can(households, one_stage, method):
    """The year is nearly collinear with the constant, and the upper bound is nearly the least."""
    d, totals = households.assign(year=2020 + households.x / 50), [4800, 27000]
    sides = np.column_stack([np.vstack([d.w, d.w * d.x]), np.zeros(2)])
    below = np.column_stack([np.eye(240), -np.ones(240)])
    least = linprog(np.eye(241)[-1], below, np.zeros(240), sides, totals, bounds=(0.5, None)).fun
    margins = {"1": 4800, "year": 2020 * 4800 + 27000 / 50}
    weights = one_stage.calibrate(
        d, margins, method=method, bounds=(0.5, 1.003 * least)
    ).row_weights(d)
    assert_allclose([weights.sum(), weights @ d.x], totals, rtol=1e-8)
    assert (weights / d.w).between(0.5 - 1e-12, 1.003 * least + 1e-12).all()
    with pytest.raises(DataError, match="Widen the bounds"):
        one_stage.calibrate(d, margins, method=method, bounds=(0.5, 0.98 * least))


def test_the_weights_follow_the_rows_and_refuse_other_data(households, one_stage, margins):
    d = households
    survey, shuffled = (
        one_stage.calibrate(d, margins).replicates(d),
        d.sample(frac=1, random_state=0),
    )
    assert_allclose(survey.mean("y", shuffled).bse, survey.mean("y", d).bse)
    with pytest.raises(DataError, match="not the data that the weights were calibrated on"):
        survey.mean("y", d[d.sex == "F"])
    with pytest.raises(DataError, match="lack the sampling unit"):
        one_stage.replicates(d[d.psu > 0]).mean("y", d)


def test_exported_replicates_calibrate_alike(households, one_stage, margins):
    d, made = households, one_stage.replicates(households)
    given = sg.Survey(
        weights="w",
        replicate_weights=made.row_weights(d, replicates=True),
        replicate_type="jackknife",
        replicate_scale=made.describe(d)["replicate_scale"],
    )
    found, expected = (s.calibrate(d, margins).trim(d, upper=36) for s in (given, made))
    assert_allclose(found.mean("y", d).tidy(), expected.mean("y", d).tidy())
    fits = [sg.fit("y ~ x", d, survey=survey).tidy() for survey in (found, expected)]
    assert_allclose(*fits)


def test_strict_trimming_keeps_the_bounds_and_the_total(households, one_stage):
    once, strict = (
        one_stage.trim(households, upper=21, strict=flag).row_weights(households)
        for flag in (False, True)
    )
    assert once.max() > 21 == strict.max()
    assert_allclose([once.sum(), strict.sum()], households.w.sum())


def test_a_bound_that_no_weight_reaches_leaves_the_replicates_alone(households, one_stage):
    halves = one_stage.replicates(households, "brr")
    trimmed = halves.trim(households, lower=9, upper=29)
    assert_allclose(trimmed.total("y", households).bse, halves.total("y", households).bse)


def test_hadamard_matrices():
    orders = [order for order in range(1, 130) if has_hadamard(order)]
    assert set(range(4, 52, 4)) | {80} < set(orders)
    for order in orders:
        matrix = hadamard(order).astype(int)
        assert (matrix.T @ matrix == order * np.eye(order)).all()
        assert (matrix[:, 0] == 1).all()


@pytest.mark.parametrize(("kind", "options"), [("brr", {}), ("fay", {"fay": 0.3, "count": 20})])
def test_balanced_halves_give_the_exact_variance_of_a_total(households, kind, options):
    d = households.assign(stratum=households.psu // 2)
    survey = sg.Survey(weights="w", strata="stratum", psu="psu", fpc=7)
    found = survey.replicates(d, kind, **options).total("y", d)
    assert_allclose(found.tidy(), survey.total("y", d).tidy())


def test_uneven_halves_are_unbiased_and_never_negative():
    d = pd.DataFrame({"stratum": np.repeat([0, 1, 2], [2, 3, 5])})
    survey = sg.Survey(strata="stratum").replicates(d, "brr")
    factors = survey.row_weights(d, replicates=True)
    assert factors.min(axis=None) >= 0
    assert_allclose(factors.groupby(d.stratum).mean(), 1)
    # Independent PSUs of variance 1 give a total whose variance is their number.
    assert_allclose(((factors - 1) ** 2).mean(axis=1).groupby(d.stratum).sum(), [2, 3, 5])


def test_the_bootstrap_is_seeded_and_unbiased(households, one_stage):
    d = households
    first, second = (
        one_stage.replicates(d, "bootstrap", count=5000, seed=1).total("y", d) for _ in range(2)
    )
    assert first.bse.item() == second.bse.item()
    assert_allclose(first.bse, one_stage.total("y", d).bse, rtol=0.03)


def test_replicates_of_several_stages_warn(households, designs):
    with pytest.warns(DataWarning, match="miss the variance of the later stages"):
        designs["three"](households).replicates(households)


def test_the_paired_jackknife(households):
    d = households.assign(stratum=households.psu // 2)
    zones, kept = d[["stratum"]].to_numpy() == np.arange(8), 2 * (d[["psu"]].to_numpy() % 2)
    columns = d[["w"]].to_numpy() * np.where(zones, kept, 1)
    found = sg.Survey(weights="w", replicate_weights=columns, replicate_type="jk2").total("y", d)
    assert_allclose(
        found.bse, sg.Survey(weights="w", strata="stratum", psu="psu").total("y", d).bse
    )


def test_describe(households, one_stage):
    found, w = one_stage.describe(households), households.w
    assert found[["rows", "strata", "psus", "df"]].tolist() == [240, 4, 16, 12]
    assert_allclose(found["effective_size"], w.sum() ** 2 / (w**2).sum())
    assert_allclose(found["weight_cv"], w.std(ddof=0) / w.mean())


SEX = {"sex": {"F": 2500, "M": 2300}}
HALF = {"psu > 7": {True: 2000, False: 2800}}


@pytest.mark.parametrize(
    ("margins", "options", "error", "message"),
    [
        ({**SEX, "sick": {0: 10, 1: 10}}, {}, DataError, "disagree on the size"),
        ({**HALF, "stratum": dict.fromkeys(range(4), 1200)}, {}, DataError, "other totals imply"),
        ({"sex": {"F": 1, "M": 1, "X": 1}}, {}, DataError, "'X' has a population total, but no"),
        ({"sex": {"F": 1}}, {}, DataError, "no total for 'M'"),
        ({"sex": {"F": 1, "M": 0}}, {}, DataError, "population total of zero"),
        ({"sex": {"F": 1, "M": -1}}, {}, DataError, "not negative"),
        ({**SEX, "sex == 'M'": 2000}, {}, DataError, "other totals imply"),
        ({"sex": 5}, {}, DataError, "must be numeric"),
        ({"gappy": 5}, {}, DataError, "needs 'gappy' in every row"),
        ({**SEX, "x": 1e6}, {}, DataError, "No positive weights"),
        (SEX, {"method": "logit", "bounds": (0.99, 1.01)}, DataError, "Widen the bounds"),
        (SEX, {"method": "linear", "bounds": (0.99, 1.01)}, DataError, "Widen the bounds"),
        (SEX, {"bounds": (0.99, 1.01)}, DataError, "Widen the bounds"),
        (SEX, {"method": "logit"}, ModelError, "needs finite bounds"),
        (SEX, {"bounds": (10, 40)}, ModelError, "use trim"),
        (["sex"], {}, ModelError, "must map"),
    ],
)
def test_bad_calibrations(households, one_stage, margins, options, error, message):
    with pytest.raises(error, match=message):
        one_stage.calibrate(households, margins, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s, d: s.trim(d), ModelError, "lower=, upper= or both"),
        (lambda s, d: s.trim(d, upper=5), DataError, "Widen the bounds"),
        (lambda s, d: s.replicates(d, count=5), ModelError, "count= does not apply"),
        (lambda s, d: s.replicates(d, "brr", seed=5), ModelError, "seed= applies only"),
        (lambda s, d: s.replicates(d, "brr", count=10), ModelError, "such as 12"),
        (lambda s, d: s.replicates(d).replicates(d), ModelError, "already"),
        (lambda s, d: s.row_weights(d, replicates=True), ModelError, "no replicate weights"),
        (
            lambda s, d: s.replicates(d).calibrate(d, {"psu == 2": {True: 9, False: 99}}),
            DataError,
            "no sampled row with weight in replicate 3",
        ),
    ],
)
def test_bad_requests(households, one_stage, call, error, message):
    with pytest.raises(error, match=message):
        call(one_stage, households)
