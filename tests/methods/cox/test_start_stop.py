"""Cox models on (start, stop] rows, and times that differ by rounding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm._threads import computing
from sparseglmm.design.ties import tie_rounded_times
from sparseglmm.errors import DataError
from sparseglmm.families.cox import Cox, Lifetimes
from sparseglmm.methods.cox import solver as cox_solver

FORMULA = "Surv(start, stop, event) ~ x + z"


def spells(n_rows=240, n_groups=30, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "g": np.arange(n_rows) % n_groups})
    data["z"], data["s"] = rng.integers(2, size=n_rows), rng.integers(3, size=n_rows)
    hazard = np.exp(0.5 * data.x + 0.8 * rng.normal(size=n_groups)[data.g])
    length, end = rng.exponential(8 / hazard), rng.exponential(15, n_rows)
    data["start"] = rng.integers(-5, 25, n_rows)
    return data.assign(stop=data.start + np.ceil(np.minimum(length, end)), event=length < end)


def dense_derivatives(data, eta, ties):
    start, stop, event, strata = (data[name].to_numpy() for name in ("start", "stop", "event", "s"))
    value, shares = eta[event].sum(), []
    for stratum, now in set(zip(strata[event], stop[event])):
        at_risk = (strata == stratum) & (stop >= now) & (start < now)
        tied = at_risk & event & (stop == now)
        for k in range(tied.sum()):
            risk = np.exp(eta) * (at_risk - (ties == "efron") * k / tied.sum() * tied)
            value -= np.log(risk.sum())
            shares.append(risk / risk.sum())
    shares = np.array(shares)
    return value, event - shares.sum(axis=0), np.diag(shares.sum(axis=0)) - shares.T @ shares


@pytest.mark.parametrize("trend", [0.0, 0.4, -0.4])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_risk_set_sums_survive_a_wide_range_of_risks(ties, trend):
    data = spells(150, 6)
    eta = data.x.to_numpy() + trend * data.start.to_numpy() + 25 * bool(trend) * (data.index == 7)
    obs = Lifetimes(data[["stop", "event", "start"]].to_numpy(float), sets=data.s.to_numpy())
    with computing():
        found = Cox(ties=ties).evaluate(obs, eta)
    value, score, information = dense_derivatives(data, eta, ties)
    assert found.loglik.sum() == pytest.approx(value, abs=1e-9)
    assert_allclose(found.score, score, atol=1e-10)
    assert_allclose(found.times(np.eye(150)), information, atol=1e-7)
    codes, x = (obs.risk_sets.sort(data[name].to_numpy())[None] for name in "gx")
    halves = found.sums.half_products(codes, x, np.array([6, 0, 6])).reshape(2, 6, 6)
    for stratum, half in zip((0, 2), halves):
        Z = np.eye(6)[data.g] * (data.x * (data.s == stratum)).to_numpy()[:, None]
        assert_allclose(half + half.T, Z.T @ (np.diag(found.expected) - information) @ Z, atol=1e-7)


#: survival 3.5, coxph with strata(s): coefficients, standard errors, log partial likelihood, errors
#: with cluster(g), the first martingale residual and the last value of basehaz(centered = FALSE).
#: Then, with frailty(g, dist = "gaussian", sparse = FALSE, eps = 1e-10): coefficients, standard
#: errors and the variance.
FROM_R = {
    "efron": (
        [
            0.774827965,
            0.124683524,
            0.099446456,
            0.186669062,
            -323.847475,
            0.105377259,
            0.207527719,
            0.430847321,
            3.39348788,
        ],
        [0.824449812, 0.253959461, 0.111298822, 0.202934199, 0.638369371],
    ),
    "breslow": (
        [
            0.735726714,
            0.129380536,
            0.0989781827,
            0.18571045,
            -333.422882,
            0.0974057979,
            0.192951612,
            0.445706712,
            3.20092637,
        ],
        [0.769513231, 0.234841929, 0.109600579, 0.199471833, 0.492712137],
    ),
}


@pytest.mark.parametrize("ties", FROM_R)
def test_as_coxph(ties):
    data, (plain, frailty) = spells(), FROM_R[ties]
    model = sg.fit(FORMULA + " + strata(s)", data, "cox", ties=ties)
    robust = sg.robust_se(model, "g", kind="CR0")
    found = [*model.params, *model.bse, model.llf, *robust.bse]
    assert_allclose([*found, model.residuals()[0], model.baseline_hazard.iloc[-1]], plain, 1e-6)
    model = sg.fit(FORMULA + " + strata(s) + (1 | g)", data, "cox", ties=ties)
    assert_allclose([*model.params, *model.bse, model.cov_re["g"].iloc[0, 0]], frailty, atol=2e-5)


@pytest.mark.parametrize("dense_effects", [500, 5])
def test_splitting_the_rows_changes_nothing(monkeypatch, dense_effects):
    monkeypatch.setattr(cox_solver, "DENSE_EFFECTS", dense_effects)
    data = spells().assign(stop=lambda d: d.stop - d.start, start=0, w=lambda d: d.index % 3)
    cut = np.ceil(data.stop / 2) - 0.5 * (data.stop == 1)
    split = pd.concat([data.assign(stop=cut, event=False), data.assign(start=cut)])
    whole = sg.fit("Surv(stop, event) ~ x + z + (1 | g)", data, "cox", freq_weights="w")
    model = sg.fit(FORMULA + " + (1 | g)", split, "cox", freq_weights="w")
    assert_allclose([model.params, model.bse], [whole.params, whole.bse], rtol=1e-6)
    assert_allclose(model.cov_re["g"], whole.cov_re["g"], rtol=1e-6)
    assert_allclose(model.baseline_hazard, whole.baseline_hazard, rtol=1e-6)
    assert_allclose(model.residuals().groupby(level=0).sum(), whole.residuals(), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-10, 0.1, 1e6 / 7])
def test_times_that_differ_by_rounding_are_tied(unit):
    data = spells()
    origin = np.random.default_rng(1).uniform(400, 700, (2, len(data))) * unit
    blurred = data.assign(
        start=(origin[0] + data.start * unit) - origin[0],
        stop=(origin[1] + data.stop * unit) - origin[1],
    )
    assert blurred.stop.nunique() > data.stop.nunique()
    exact, model = (sg.fit(FORMULA, frame, "cox") for frame in (data, blurred))
    assert model.llf == pytest.approx(exact.llf, abs=1e-9)
    assert len(model.baseline_hazard) == len(exact.baseline_hazard)


def test_distinct_times_stay_apart():
    for times in (np.geomspace(1e-6, 1e6, 200), 1.7e9 + np.arange(200) / 4):
        assert (tie_rounded_times(times) == times).all()


def test_an_empty_interval_is_refused():
    with pytest.raises(DataError, match="'stop' must be after 'start'"):
        sg.fit(FORMULA, spells().assign(start=lambda d: d.start.where(d.index != 3, d.stop)), "cox")
