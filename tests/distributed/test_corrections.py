"""robust_se, adjust_se and contingency_test on a Dask frame, against the same in memory."""

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError

pytestmark = pytest.mark.usefixtures("local")


@pytest.fixture(scope="module")
def plain(people, scattered):
    frames = scattered(people), people
    return [sg.fit("y ~ x + region", data, "binomial", freq_weights="times") for data in frames]


@pytest.mark.parametrize(
    ("groups", "kind"), [("hh", "CR1"), ("psu", "CR2"), (["psu", "day"], "CR0")]
)
def test_robust_errors(plain, assert_same, groups, kind):
    ours, theirs = (sg.robust_se(fit, groups, kind=kind) for fit in plain)
    assert_same(ours, theirs, 1e-9)
    pd.testing.assert_series_equal(ours.df, theirs.df)
    assert ours._facts == theirs._facts


def test_robust_errors_of_a_mixed_fit(people, scattered, assert_same):
    fits = [sg.fit("y ~ x + (1 | psu)", data, "binomial") for data in (scattered(people), people)]
    assert_same(*(sg.robust_se(fit, "stratum:unit") for fit in fits))
    with pytest.raises(ModelError, match="shared between groups of 'day'"):
        sg.robust_se(fits[0], "day")


@pytest.mark.parametrize(
    "options",
    [
        {"groups": ["hh", "psu"]},
        {"groups": "psu", "variance": 0.2, "kind": "sandwich", "slopes": {"psu": "z"}},
    ],
)
def test_adjusted_errors(plain, assert_same, options):
    ours, theirs = (sg.adjust_se(fit, **options) for fit in plain)
    assert_same(ours, theirs, 1e-9)
    assert ours.variance == pytest.approx(theirs.variance)
    assert ours.summary().as_text() == theirs.summary().as_text()


def test_sensitivity(plain):
    ours, theirs = (sg.adjust_se(fit, "psu").sensitivity() for fit in plain)
    np.testing.assert_allclose(ours.bse, theirs.bse)
    pd.testing.assert_series_equal(ours.critical_variance, theirs.critical_variance)


def test_groups_that_cannot_be_used(plain, people, scattered):
    with pytest.raises(ModelError, match="crossed"):
        sg.adjust_se(plain[0], ["psu", "day"])
    with pytest.raises(ModelError, match="name of a column"):
        sg.robust_se(plain[0], people["hh"].to_numpy())
    with pytest.raises(DataError, match="missing in a row that the fit used"):
        sg.robust_se(sg.fit("score ~ z", scattered(people)), "x")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": ["psu", "house"], "counts": "times", "method": "brier"},
        {"cluster": "psu", "method": "multinomial"},
        {"cluster": "psu", "survey": sg.Survey(weights="w", subpopulation="adult")},
        {"survey": sg.Survey(weights="w", strata="stratum", psu="unit", fpc="size")},
        {"survey": sg.Survey(weights="w", strata="stratum", subpopulation="adult", fpc=0.1)},
    ],
)
def test_contingency_tests(people, scattered, options):
    frame = people.assign(region=people["region"].where(people["x"].notna()))
    ours, theirs = (
        sg.contingency_test(data, "region", "choice", **options)
        for data in (scattered(frame), frame)
    )
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-8)
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-7)
    assert repr(ours) == repr(theirs)
