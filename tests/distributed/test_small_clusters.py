"""Expectation propagation and method="auto" on a Dask frame, against the fits in memory."""

import pickle

import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.distributed import problem
from sparseglmm.methods.ep import objective

pytestmark = pytest.mark.usefixtures("local")
FORMULA = "y ~ x + (1 | hh) + (1 | psu)"


def assert_near(ours, theirs):
    assert (ours.method, ours.converged) == (theirs.method, True)
    for found, expected in zip(tables(ours), tables(theirs), strict=True):
        assert_allclose(found["estimate"], expected["estimate"], atol=1e-4)
        assert_allclose(found["std_error"], expected["std_error"], rtol=2e-3)


def tables(fit):
    return fit.tidy(), fit.variance_components


@pytest.mark.parametrize("method", ["ep", "auto"])
@pytest.mark.parametrize("survey", [None, sg.Survey(weights="w", psu="psu", strata="stratum")])
def test_fits(method, survey, people, scattered):
    ours, theirs = (
        sg.fit(FORMULA, data, "binomial", method=method, survey=survey)
        for data in (scattered(people), people)
    )
    assert ours.method == "ep"
    assert_near(ours, theirs)
    if survey is None:
        assert_allclose(sg.robust_se(ours, "psu").bse, sg.robust_se(theirs, "psu").bse, rtol=2e-3)


def test_weighted_groups(people, scattered):
    survey = sg.Survey(weights="w", group_weights={"psu": "w_psu"})
    ours, theirs = (
        sg.fit("y ~ x + (1 | psu)", data, "binomial", method="auto", survey=survey)
        for data in (scattered(people), people)
    )
    assert ours.method == "agq"
    assert_near(ours, theirs)


def test_parts_may_lose_their_sites(people, scattered, monkeypatch):
    plain = problem.Shard.run

    def run(shard, call, function, arguments):
        moved = pickle.loads(pickle.dumps(shard)) if call % 3 == 0 else shard
        return plain(moved, call, function, arguments)

    monkeypatch.setattr(problem.Shard, "run", run)
    monkeypatch.setattr(objective, "_MANY_ROWS", 0)
    assert_near(*(sg.fit(FORMULA, d, "binomial", method="ep") for d in (scattered(people), people)))
