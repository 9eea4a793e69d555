"""`adjust_se`, against dense matrices and the tables of Chowdhury (1998)."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import sparseglmm as sg
from reference_data import load
from sparseglmm.errors import DataError, ModelError
from sparseglmm.linalg import choice

# These tests are of the arithmetic, whichever kind suits their data.
pytestmark = pytest.mark.filterwarnings("ignore:These are the standard errors that the mixed")


def indicators(labels):
    return pd.get_dummies(labels).to_numpy(float)


def dense(X, B, random):
    """Equation 9.6, for `random` = Z G Z'."""
    return np.linalg.inv(X.T @ np.linalg.solve(np.eye(len(B)) + B @ random, B @ X))


def same_group(labels):
    return indicators(labels) @ indicators(labels).T


def columns(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["z"]])


@pytest.fixture
def seeds():
    data = sg.datasets.load("orobanche")
    return sg.fit("germinated ~ I(seed == 'O73') * extract", data, "binomial", trials="seeds")


@pytest.mark.parametrize(
    "variances",
    [
        {"BROOD": 0.7},
        {"area": 0.2, "BROOD": 0.7, "LOCATION": 0.4},
        {"LOCATION": 0.4, "day": 0.3},
        {"day": 0.3, "BROOD": 0.0, "area": 50.0},
    ],
)
def test_nested_and_crossed_terms(ticks, variances):
    fit = sg.fit("y ~ x + z", ticks, "binomial")
    X, B = columns(ticks), np.diag(fit.fittedvalues * (1 - fit.fittedvalues))
    random = sum(value * same_group(ticks[name]) for name, value in variances.items())
    adjusted = sg.adjust_se(fit, list(variances), variances)
    np.testing.assert_allclose(adjusted.cov_params(), dense(X, B, random), rtol=1e-7)
    assert adjusted.variance == variances
    pd.testing.assert_series_equal(adjusted.params, fit.params)


def test_the_sandwich_of_a_linear_model_is_exact(ticks):
    fit = sg.fit("TICKS ~ x + z", ticks.assign(z=ticks["BROOD"].astype(int) % 3))
    X = columns(ticks.assign(z=ticks["BROOD"].astype(int) % 3))
    V = 40 * same_group(ticks["BROOD"]) + (fit.dispersion - 40) * np.eye(len(X))
    adjusted = sg.adjust_se(fit, "BROOD", 40, kind="sandwich")
    np.testing.assert_allclose(adjusted.cov_params(), np.linalg.pinv(X) @ V @ np.linalg.pinv(X).T)


def test_the_sandwich_of_counts_with_a_slope(ticks):
    fit = sg.fit("TICKS ~ x + z", ticks, "poisson")
    X, B = columns(ticks), np.diag(fit.fittedvalues)
    random = 0.5 * same_group(ticks["area"])
    random += 0.2 * same_group(ticks["day"]) * np.outer(ticks["z"], ticks["z"])
    arguments = {"groups": ["area", "day"], "variance": [0.5, 0.2], "slopes": {"day": "z"}}
    half = np.linalg.solve(X.T @ B @ X, X.T)
    sandwich = sg.adjust_se(fit, **arguments, kind="sandwich").cov_params()
    np.testing.assert_allclose(sandwich, half @ (B + B @ random @ B) @ half.T, rtol=1e-7)
    np.testing.assert_allclose(sg.adjust_se(fit, **arguments).cov_params(), dense(X, B, random))


def test_the_sandwich_never_lowers_an_error(ticks):
    fit = sg.fit("y ~ x + z", ticks, "binomial")
    assert (sg.adjust_se(fit, "BROOD", 30.0, kind="sandwich").design_effects >= 1).all()


def test_multinomial(ticks):
    fit = sg.fit("grade ~ x + z", ticks, "multinomial")
    p, G = fit.fittedvalues.to_numpy()[:, 1:].T, np.array([[0.5, 0.3], [0.3, 0.9]])
    B = np.block([[np.diag(p[a] * ((a == b) - p[b])) for b in range(2)] for a in range(2)])
    random = np.kron(G, same_group(ticks["BROOD"]))
    random += np.kron(0.2 * np.eye(2), same_group(ticks["day"]))
    adjusted = sg.adjust_se(fit, ["BROOD", "day"], [G, 0.2])
    expected = dense(np.kron(np.eye(2), columns(ticks)), B, random)
    np.testing.assert_allclose(adjusted.cov_params(), expected, rtol=1e-6)
    np.testing.assert_array_equal(adjusted.variance["BROOD"], G)


def test_ordinal_against_the_hessian_with_an_effect_for_each_group(ticks):
    fit = sg.fit("grade ~ x", ticks, "ordinal")
    Z, rows = indicators(ticks["area"]), np.arange(len(ticks))

    def gradient(v):
        eta = v[0] * ticks["x"].to_numpy() + Z @ v[3:]
        cumulative = 1 / (1 + np.exp(eta - np.r_[-99, v[1:3], 99][:, None]))
        by_cut = np.zeros_like(cumulative)
        for side, sign in ((1, 1), (0, -1)):
            below = cumulative[ticks["grade"] + side, rows]
            by_cut[ticks["grade"] + side, rows] = sign * below * (1 - below)
        by_cut /= np.diff(cumulative, axis=0)[ticks["grade"], rows]
        by_eta = -by_cut.sum(axis=0)
        return np.r_[by_eta @ ticks["x"], by_cut[1:3].sum(axis=1), by_eta @ Z - v[3:] / 0.6]

    at = np.r_[fit.params, fit.thresholds, np.zeros(Z.shape[1])]
    steps = 1e-5 * np.eye(len(at))
    information = np.array([gradient(at - h) - gradient(at + h) for h in steps]) / 2e-5
    adjusted = sg.adjust_se(fit, "area", 0.6)
    found = np.r_[adjusted.bse, adjusted.submodels["thresholds"].bse]
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(information))[:3]), rtol=1e-6)


def test_matched_sets():
    data = sg.datasets.load("endometrial").sort_values("set", kind="stable")
    data["nurse"] = np.random.default_rng(0).integers(7, size=len(data))
    shuffled = data.sample(frac=1, random_state=0)
    fit = sg.fit("case ~ estrogen + gall_bladder + strata(set)", shuffled, "conditional_logit")
    by_set = fit.fittedvalues[data.index].groupby(data["set"])
    B = block_diag(*(np.diag(p) - np.outer(p, p) for _, p in by_set))
    X = data[["estrogen", "gall_bladder"]].to_numpy(float)
    random = 2 * same_group(data["set"]) * np.outer(X[:, 0], X[:, 0])
    random += 0.5 * same_group(data["nurse"])
    adjusted = sg.adjust_se(fit, ["set", "nurse"], [2, 0.5], slopes={"set": "estrogen"})
    np.testing.assert_allclose(adjusted.cov_params(), dense(X, B, random), rtol=1e-6)
    with pytest.raises(ModelError, match="constant within every matched set.*slopes="):
        sg.adjust_se(fit, "set", 1.0)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "negative_binomial", "ordinal"])
@pytest.mark.parametrize("kind", ["mixed", "sandwich"])
def test_no_variance_changes_nothing(ticks, family, kind):
    fit = sg.fit("I(grade ** 3 + 1) ~ x + z", ticks, family)
    pd.testing.assert_frame_equal(sg.adjust_se(fit, "area", 0, kind=kind).tidy(), fit.tidy())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal", "multinomial"])
def test_estimated_variances_recover_the_truth(family):
    rng, n = np.random.default_rng(1), 60_000
    inner, other = rng.integers(n // 6, size=n), rng.integers(300, size=n)
    data = pd.DataFrame({"inner": inner, "outer": inner // 5, "x": rng.normal(size=n)})
    effects = 0.4 * rng.normal(size=(2, n))[:, inner] + 0.3 * rng.normal(size=(2, n))[:, inner // 5]
    eta = 0.3 * data["x"].to_numpy() + effects
    data["y"] = {
        "gaussian": eta[0] + rng.normal(size=n) / 2,
        "binomial": (eta[0] > rng.logistic(size=n)).astype(int),
        "poisson": rng.poisson(np.exp(eta[0])),
        "ordinal": np.digitize(eta[0] + rng.logistic(size=n), [-1, 1]),
        "multinomial": (np.vstack([np.zeros(n), eta]) + rng.gumbel(size=(3, n))).argmax(axis=0),
    }[family]
    fit = sg.fit("y ~ x", data, family)
    adjusted = sg.adjust_se(fit, {"inner": "inner", "outer": "outer", "other": other})
    # The variances of the rows' means, which the link stretches or shrinks.
    expected = {"gaussian": (0.16, 0.09), "poisson": (0.19, 0.094)}.get(family, (0.143, 0.08))
    for found, value in zip(adjusted.variance.values(), (*expected, 0), strict=True):
        tolerance = 0.01 if family == "gaussian" or not value else 0.035
        found = np.atleast_2d(found)
        np.testing.assert_allclose(found, value * np.eye(len(found)), atol=tolerance)
    assert "moment estimates" in adjusted.summary()


def test_the_estimated_variance_allows_for_the_fitted_coefficients():
    # In a balanced design the unbiased moment estimate is that of the analysis of variance. Five
    # coefficients take 5 of the 12 degrees of freedom between groups, so ignoring them shows.
    rng, g = np.random.default_rng(1), np.arange(72) // 6
    X = np.column_stack([np.ones(12), rng.normal(size=(12, 4))])
    y = 2 * rng.normal(size=12)[g] + rng.normal(size=72)
    data = pd.DataFrame(X[g, 1:], columns=list("abcd")).assign(y=y, g=g)
    means = y.reshape(12, 6).mean(axis=1)
    between, within = (
        np.linalg.lstsq(X, means, rcond=None)[1][0] / 7,
        np.sum((y - means[g]) ** 2) / 60,
    )
    found = sg.adjust_se(sg.fit("y ~ a + b + c + d", data), "g").variance["g"]
    assert found == pytest.approx(between - within / 6, rel=1e-8)


@pytest.mark.parametrize(("formula", "groups"), [("y ~ x", "INDEX"), ("TICKS ~ C(area)", "area")])
def test_a_variance_that_cannot_be_estimated(ticks, formula, groups):
    fit = sg.fit(formula, ticks, "binomial" if groups == "INDEX" else "gaussian")
    with pytest.raises(ModelError, match=f"'{groups}' cannot be estimated"):
        sg.adjust_se(fit, groups)


def test_sensitivity_gives_table_9_5(seeds):
    adjusted = pickle.loads(pickle.dumps(sg.adjust_se(seeds, "plate", 0.0978)))
    table = adjusted.sensitivity()
    printed = [
        [0.162, 0.270, 0.230, 0.375],
        [0.189, 0.306, 0.268, 0.426],
        [0.216, 0.342, 0.306, 0.478],
    ]
    np.testing.assert_allclose(table.bse.iloc[:, 1:4].T, printed, atol=0.005)
    np.testing.assert_allclose(table.pvalues[0.0], seeds.pvalues)
    np.testing.assert_allclose(table.pvalues[0.0978], adjusted.pvalues)
    assert table.critical_variance.iloc[1] == 0 and "never significant" in table.summary()
    for term, variance in table.critical_variance[lambda v: v > 0].items():
        assert sg.adjust_se(seeds, "plate", variance).pvalues[term] == pytest.approx(0.05, abs=1e-6)


def test_an_effect_within_clusters_can_stay_significant_at_any_variance():
    fit = sg.fit("cured ~ treated", sg.datasets.load("clinics"), "binomial", trials="patients")
    table = sg.adjust_se(fit, "clinic", 0.0).sensitivity([0, 1, 2], alpha=0.2)
    assert table.critical_variance["treated"] == np.inf
    assert table.bse.loc["Intercept", 2] == pytest.approx(
        sg.adjust_se(fit, "clinic", 2).bse.iloc[0]
    )
    with pytest.raises(ModelError, match="not negative"):
        sg.adjust_se(fit, "clinic", 1).sensitivity([-1])


def test_cox_is_close_to_the_frailty_model_and_the_robust_errors():
    rng, g = np.random.default_rng(2), np.arange(6000) // 12
    data = pd.DataFrame({"g": g, "x": rng.normal(size=6000), "z": rng.normal(size=500)[g]})
    time = rng.exponential(np.exp(0.3 * data["x"] + 0.45 * rng.normal(size=500)[g]))
    data = data.assign(time=np.minimum(time, 0.7), died=time < 0.7)
    plain = sg.fit("Surv(time, died) ~ x + z", data, "cox")
    frailty = sg.fit("Surv(time, died) ~ x + z + (1 | g)", data, "cox")
    assert frailty.bse["z"] > 1.3 * plain.bse["z"]
    given = sg.adjust_se(plain, "g", frailty.cov_re)
    np.testing.assert_allclose(given.bse, frailty.bse, rtol=0.02)
    estimated = sg.adjust_se(plain, "g", kind="sandwich")
    np.testing.assert_allclose(estimated.bse, sg.robust_se(plain, "g").bse, rtol=0.08)


def test_one_long_survivor_does_not_decide_the_cox_variance():
    data = load("kidney")
    with pytest.raises(ModelError, match="a few groups decide its coefficients"):
        sg.adjust_se(sg.fit("Surv(time, status) ~ age + sex", data, "cox"), "id")
    plain = sg.fit("Surv(time, status) ~ age", data, "cox")
    residuals = plain.residuals("martingale")

    def pair_products(values):
        return values.groupby(data["id"]).prod().sum()

    by_hand = pair_products(residuals) / pair_products(data["status"] - residuals)
    # The two differ by the allowance for the fitted coefficients.
    assert by_hand < sg.adjust_se(plain, "id").variance["id"] < 2 * by_hand


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("count ~ x", "poisson", np.expm1(0.1)),
        ("time ~ x", "gamma", np.expm1(0.1)),
        ("Surv(time, died) ~ x", "cox", 0.09),
        ("case ~ x + strata(pair)", "conditional_logit", 0.09),
    ],
)
def test_a_small_variance_is_recovered(formula, family, expected):
    rng, row = np.random.default_rng(3), np.arange(40_000)
    x, effect = rng.normal(size=len(row)), rng.normal(0, 0.1**0.5, 1000)[row // 40]
    mean, utility = np.exp(0.5 * x + effect), (0.5 + effect) * x + rng.gumbel(size=len(row))
    data = pd.DataFrame({"g": row // 40, "pair": row // 2, "x": x, "died": True})
    data["count"], data["time"] = rng.poisson(mean), rng.exponential(mean)
    data["case"] = utility > utility[row ^ 1]
    slopes = {"g": "x"} if family == "conditional_logit" else None
    adjusted = sg.adjust_se(sg.fit(formula, data, family), "g", slopes=slopes)
    assert adjusted.variance["g"] == pytest.approx(expected, abs=0.025)


def test_iteration_gives_the_errors_of_the_exact_factor(monkeypatch):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.integers([300, 200, 5, 2], size=(3000, 4)), columns=list("abxy"))
    plain = sg.fit("y ~ x", data, "binomial")
    exact = sg.adjust_se(plain, ["a", "b"], [0.5, 0.3]).cov_params()
    monkeypatch.setattr(choice, "_is_plainly_unaffordable", lambda _, most: np.isfinite(most))
    monkeypatch.setattr(choice, "_library", None)
    np.testing.assert_allclose(sg.adjust_se(plain, ["a", "b"], [0.5, 0.3]).cov_params(), exact)


def test_a_column_added_after_the_fit_is_explained():
    data = sg.datasets.load("clinics")
    plain = sg.fit("cured ~ treated", data, "binomial", trials="patients")
    data["site"] = data["clinic"]
    with pytest.raises(DataError, match="added after the fit, pass its values"):
        sg.adjust_se(plain, "site")
