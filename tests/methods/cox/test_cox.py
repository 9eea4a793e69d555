"""Cox models against R's survival package and a dense implementation."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import sparseglmm as sg
from reference_data import load
from sparseglmm.errors import DataError, ModelError, SeparationWarning
from sparseglmm.families.cox import Cox, Lifetimes
from sparseglmm.methods.cox import solver as cox_solver

KIDNEY = "Surv(time, status) ~ age + sex"
#: survival 3.5, coxph: coefficients, standard errors and log partial likelihood; the first
#: martingale and deviance residuals; the last value of basehaz(centered = FALSE).
PLAIN = {
    ("efron", ""): (
        [0.002031882957, -0.8293138325, 0.00924638901, 0.2989549024, -184.3445681],
        [0.893736273, 1.642007924, 15.35287902419],
    ),
    ("efron", " + strata(older)"): (
        [0.007717216003, -0.9935134358, 0.01586927504, 0.3344296596, -145.7576474],
        [0.867308453, 1.518169679, 11.1077705211],
    ),
    ("breslow", ""): (
        [0.002181516453, -0.8209953146, 0.009224642517, 0.2987196548, -184.6570937],
        [0.8829781476, 1.588972273, 15.02425923870],
    ),
    ("breslow", " + strata(older)"): (
        [0.007923850224, -0.9912297965, 0.01587318659, 0.3345175957, -146.0875896],
        [0.8420586298, 1.416667046, 10.8916089363],
    ),
}
#: With frailty(id, dist = "gaussian", sparse = FALSE, eps = 1e-10), which is REML: coefficients,
#: standard errors, the first frailty and the variance.
FRAILTY = {
    ("efron", ""): [0.004795032, -1.4212324, 0.012379522, 0.4411684, 0.6141395, 0.5926405],
    ("efron", " + strata(older)"): [
        *(-0.00047909, -1.4601427, 0.021703916, 0.4691949, 0.5784231, 0.6497142)
    ],
    ("breslow", ""): [0.0050262, -1.3980141, 0.012275713, 0.4375165, 0.5986233, 0.5731689],
    ("breslow", " + strata(older)"): [
        *(-0.00016234, -1.4532410, 0.02159032, 0.4671593, 0.5593251, 0.6354629)
    ],
}


@pytest.fixture(scope="module")
def kidney():
    data = load("kidney")
    return data.assign(older=(data.age > 45).astype(int))


def make_data(n_rows, n_groups, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "g": np.arange(n_rows) % n_groups})
    data["h"], data["s"] = rng.integers(6, size=n_rows), rng.integers(3, size=n_rows)
    effects = rng.normal(size=(n_groups, 2))[data.g]
    eta = (0.5 + 0.6 * effects[:, 1]) * data.x + 0.8 * effects[:, 0] + 0.3 * (data.h - 2)
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(3, n_rows)
    return data.assign(time=np.ceil(10 * np.minimum(time, end)), event=time < end)


def dense_derivatives(data, eta, ties="efron"):
    """The log partial likelihood, its score and its information, one event at a time."""
    time, event, strata = (data[name].to_numpy() for name in ("time", "event", "s"))
    value, shares = eta[event].sum(), []
    for stratum, now in set(zip(strata[event], time[event])):
        at_risk = (strata == stratum) & (time >= now)
        tied = at_risk & event & (time == now)
        for k in range(tied.sum()):
            risk = np.exp(eta) * (at_risk - (ties == "efron") * k / tied.sum() * tied)
            value -= np.log(risk.sum())
            shares.append(risk / risk.sum())
    shares = np.array(shares)
    return value, event - shares.sum(axis=0), np.diag(shares.sum(axis=0)) - shares.T @ shares


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_risk_set_sums(ties):
    data = make_data(90, 9)
    data.loc[data.s == 1, "event"] = False
    eta = np.random.default_rng(1).normal(size=90)
    obs = Lifetimes(data[["time", "event"]].to_numpy(float), sets=data.s.to_numpy())
    found = Cox(ties=ties).evaluate(obs, eta + 800)
    value, score, information = dense_derivatives(data, eta, ties)
    assert found.loglik.sum() == pytest.approx(value)
    np.testing.assert_allclose(found.score, score, atol=1e-10)
    np.testing.assert_allclose(found.times(np.eye(90)), information, atol=1e-10)
    step = 1e-5 * data.x.to_numpy()
    up, down = (Cox(ties=ties).evaluate(obs, eta + shift) for shift in (step, -step))
    assert (up.loglik - down.loglik).sum() == pytest.approx(2 * found.score @ step)
    np.testing.assert_allclose(down.score - up.score, 2 * found.times(step[None])[0], atol=1e-11)


@pytest.mark.parametrize(("ties", "strata"), PLAIN)
def test_without_frailties_as_coxph(kidney, ties, strata):
    model = sg.fit(KIDNEY + strata, kidney, "cox", ties=ties)
    estimates, others = PLAIN[ties, strata]
    np.testing.assert_allclose([*model.params, *model.bse, model.llf], estimates, rtol=1e-6)
    found = model.residuals()[0], model.residuals("deviance")[0], model.baseline_hazard.iloc[-1]
    np.testing.assert_allclose(found, others, rtol=1e-6)
    assert model.baseline_hazard.index.is_monotonic_increasing
    assert model.deviance == pytest.approx((model.residuals("deviance") ** 2).sum())


@pytest.mark.parametrize(("ties", "strata"), FRAILTY)
def test_reml_frailties_as_coxph(kidney, ties, strata):
    model = sg.fit(KIDNEY + strata + " + (1 | id)", kidney, "cox", ties=ties)
    frailty, variance = model.random_effects["id"].iloc[0, 0], model.cov_re["id"].iloc[0, 0]
    found = [*model.params, *model.bse, frailty, variance]
    np.testing.assert_allclose(found, FRAILTY[ties, strata], atol=2e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("solver", ["auto", "superlu"])
def test_slopes_and_related_crossed_levels_solve_the_dense_equations(reml, solver):
    data = make_data(300, 20)
    related = 0.4 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    model = sg.fit(
        "Surv(time, event) ~ x + (1 + x | g) + (1 | h) + strata(s)",
        data,
        "cox",
        reml=reml,
        solver=solver,
        covariance={"h": sg.Relationship(covariance=pd.DataFrame(related))},
    )
    by_group = np.eye(20)[data.g][:, :, None] * np.column_stack([np.ones(300), data.x])[:, None]
    W = np.column_stack([data.x, by_group.reshape(300, -1), np.eye(6)[data.h]])
    effects = [model.random_effects[name].to_numpy().ravel() for name in "gh"]
    b = np.concatenate([model.params, *effects])
    G, variance = model.cov_re["g"].to_numpy(), model.cov_re["h"].iloc[0, 0]
    penalty = block_diag(
        0, np.kron(np.eye(20), np.linalg.inv(G)), np.linalg.inv(variance * related)
    )
    _, score, information = dense_derivatives(data, W @ b)
    np.testing.assert_allclose(W.T @ score, penalty @ b, atol=1e-5)
    joint = W.T @ information @ W + penalty
    assert model.bse["x"] == pytest.approx(np.sqrt(np.linalg.inv(joint)[0, 0]))
    conditional = np.linalg.inv(joint[1:, 1:])
    np.testing.assert_allclose(
        model.random_effects_se["g"].to_numpy().ravel() ** 2, np.diag(conditional)[:40], rtol=1e-6
    )
    moments = np.outer(b[1:], b[1:]) + (np.linalg.inv(joint)[1:, 1:] if reml else conditional)
    of_groups = np.einsum("gagb->ab", moments[:40, :40].reshape(20, 2, 20, 2)) / 20
    np.testing.assert_allclose(G, of_groups, rtol=1e-5)
    assert variance == pytest.approx(np.trace(np.linalg.solve(related, moments[40:, 40:])) / 6)


@pytest.mark.parametrize("strata", ["", " + strata(s)"])
def test_the_sparse_form_changes_only_the_variances_and_those_little(monkeypatch, strata):
    data = make_data(1000, 200)
    data.loc[(data.s == 0) & (data.g >= 30), "s"] = 1  # one stratum keeps its dense block
    formula = "Surv(time, event) ~ x + (1 | g) + (1 | h)" + strata

    def fits():
        held = {"g": 0.6, "h": 0.3}
        return sg.fit(formula, data, "cox"), sg.fit(formula, data, "cox", fix_variance=held)

    exact, exact_held = fits()
    monkeypatch.setattr(cox_solver, "DENSE_EFFECTS", 50)
    sparse, sparse_held = fits()
    np.testing.assert_allclose(sparse_held.params, exact_held.params, rtol=1e-6)
    np.testing.assert_allclose(sparse_held.bse, exact_held.bse, rtol=1e-6)
    np.testing.assert_allclose(sparse_held.fittedvalues, exact_held.fittedvalues, rtol=1e-5)
    gap = sparse.variance_components.estimate - exact.variance_components.estimate
    assert (gap.abs() < 0.05 * exact.variance_components.std_error).all()
    assert "shape of their baseline" in " ".join(str(sparse.summary()).split())
    assert "shape of their baseline" not in " ".join(str(exact.summary()).split())


def test_memory_is_linear_in_the_groups():
    sg.fit("Surv(time, event) ~ x + (1 | g)", make_data(2400, 600), "cox")
    data = make_data(20_000, 5_000)
    tracemalloc.start()
    model = sg.fit("Surv(time, event) ~ x + (1 | g)", data, "cox")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged
    assert peak < 1000 * len(data)  # a tenth of one dense matrix over the groups


def test_strata_split_over_parts_keep_their_risk_sets():
    data = make_data(200, 20)
    copies = pd.concat(data.assign(s=data.s + 3 * k) for k in range(130)).sample(
        frac=1, random_state=0
    )
    one, many = (
        sg.fit("Surv(time, event) ~ x + strata(s)", frame, "cox") for frame in (data, copies)
    )
    assert many.params["x"] == pytest.approx(one.params["x"])
    assert many.llf == pytest.approx(130 * one.llf)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_frequency_weights_are_repeated_rows(kidney, ties):
    data = kidney.assign(count=np.arange(len(kidney)) % 3)
    formula = KIDNEY + " + (1 | id)"
    model = sg.fit(formula, data, "cox", ties=ties, freq_weights="count")
    repeated = sg.fit(formula, data.loc[data.index.repeat(data["count"])], "cox", ties=ties)
    np.testing.assert_allclose([model.params, model.bse], [repeated.params, repeated.bse], 1e-5)
    np.testing.assert_allclose(model.cov_re["id"], repeated.cov_re["id"], rtol=1e-5)
    once = repeated.residuals().groupby(level=0).first()
    np.testing.assert_allclose(model.residuals()[once.index], once, atol=1e-5)
    assert model.residuals().notna().all()
    assert model.deviance == pytest.approx(repeated.deviance, rel=1e-5)


def test_predictions_and_the_baseline_give_the_martingale_residuals(kidney):
    data = kidney.sample(frac=1, random_state=0).assign(known=lambda d: d.age / 50)
    formula = "Surv(time, status) ~ sex + offset(known) + (1 | id)"
    model = pickle.loads(pickle.dumps(sg.fit(formula, data, "cox", ties="breslow")))
    pd.testing.assert_series_equal(model.predict(data.drop(columns="time")), model.fittedvalues)
    np.testing.assert_allclose(np.log(model.fittedvalues), model.predict(scale="link"))
    hazard = model.baseline_hazard.reindex(data.time, method="ffill").fillna(0).to_numpy()
    np.testing.assert_allclose(model.residuals(), data.status - hazard * model.fittedvalues)


def test_frailties_alone_and_a_variance_of_zero(kidney):
    assert sg.fit("Surv(time, status) ~ (1 | id)", kidney, "cox").converged
    data = pd.concat(kidney.assign(copy=k) for k in range(4))
    model, plain = sg.fit(KIDNEY + " + (1 | copy)", data, "cox"), sg.fit(KIDNEY, data, "cox")
    assert model.converged
    assert model.singular
    np.testing.assert_allclose([model.params, model.bse], [plain.params, plain.bse], rtol=1e-6)


@pytest.mark.parametrize("terms", ["", " + (1 | id)"])
def test_a_level_without_events_is_reported(kidney, terms):
    data = kidney.assign(spared=(kidney.status == 0) & (kidney.id < 20))
    with pytest.warns(SeparationWarning, match="spared"):
        sg.fit(KIDNEY + " + spared" + terms, data, "cox")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (" + (1 | id)", {"method": "laplace"}, 'method="pql"'),
        (" + (1 | id)", {"method": "mql"}, 'method="pql"'),
        (" + (1 | id)", {"scale": "estimate"}, "do not apply"),
        ("", {"ties": "exact"}, "efron, breslow"),
        (" + (1 | older) + strata(older)", {}, "constant within every stratum"),
    ],
)
def test_models_that_are_refused(kidney, terms, options, message):
    with pytest.raises(ModelError, match=message):
        sg.fit(KIDNEY + terms, kidney, "cox", **options)


def test_data_and_outputs_that_are_refused(kidney):
    with pytest.raises(DataError, match="no event"):
        sg.fit(KIDNEY, kidney.assign(status=0), "cox")
    model = sg.fit(KIDNEY, kidney, "cox")
    with pytest.raises(ModelError, match="martingale"):
        model.residuals("pearson")
    with pytest.raises(ModelError, match="cannot be simulated"):
        model.simulate()
