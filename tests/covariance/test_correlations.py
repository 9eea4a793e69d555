"""Estimated correlations: their matrices, derivatives, boundaries and arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparseglmm as sg
from dense_models import numeric_gradient
from sparseglmm._threads import computing
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.request import Request, resolve_family

TIMES = np.array([0, 1, 2, 5, 6, 8])


def panel(correlation, seed=0, deviation=0.8):
    """25 subjects at some of the TIMES, with effects that have the given correlation matrix."""
    rng = np.random.default_rng(seed)
    g, k = rng.integers(25, size=300), rng.integers(6, size=300)
    eta = deviation * rng.multivariate_normal(np.zeros(6), correlation, 25)[g, k]
    data = pd.DataFrame({"g": g, "t": TIMES[k], "x": rng.normal(size=300)})
    data["real"], data["count"] = eta + 0.5 * rng.normal(size=300), rng.poisson(np.exp(0.5 + eta))
    data["grade"] = np.digitize(data["real"], [-0.4, 0.4])
    return data


LAGS = np.abs(TIMES - TIMES[:, None])
DATA = panel((-0.6) ** LAGS)
KNOWN = sg.Relationship(
    covariance=np.eye(27) + 0.6 ** np.abs(np.subtract.outer(*2 * [range(27)])), labels=range(27)
)


@pytest.mark.parametrize(
    ("formula", "family", "covariance"),
    [
        ("count ~ x + (1 | g:t) + (1 | g)", "poisson", {"g:t": "ar1"}),
        ("count ~ x + (1 | g:t) + (0 + x | t)", "poisson", {"g:t": "cs", "t": "ar1"}),
        ("count ~ x + (x | g) + (1 | t)", "poisson", {"g": KNOWN, "t": "ar1"}),
        ("real ~ x + (1 | g:t) + (x || g)", "gaussian", {"g:t": "ar1", "g": KNOWN}),
        ("real ~ x + (1 | g:t)", "gaussian", {"g:t": "cs"}),
        ("grade ~ x + (1 | g:t)", "ordinal", {"g:t": "ar1"}),
        ("grade ~ x + (1 | g:t)", "multinomial", {"g:t": "ar1"}),
        *(("real ~ (0 + C(t) | g)", "gaussian", {"g": s}) for s in ("ar1", "cs", "arh1", "csh")),
    ],
)
def test_gradient(formula, family, covariance):
    model = read_model(formula, DATA, Request(resolve_family(family), covariance=covariance))[0]
    for reml in {False, model.family.is_quadratic}:
        with computing():
            problem = Problem(model)
            start = find_start(problem)
            objective = laplace.make_objective(problem, start, Settings(laplace.METHOD, reml=reml))
            x = start.x + 0.05 * np.random.default_rng(0).normal(size=len(start.x))
            expected = numeric_gradient(lambda z, o=objective: o.evaluate(z, 1e-22).value, x, 1e-6)
            assert_allclose(objective.evaluate(x, 1e-22).gradient, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "truth"), [("ar1", (-0.6) ** LAGS), ("cs", 1.15 * np.eye(6) - 0.15)]
)
def test_negative_correlation_and_gaps_against_a_dense_likelihood(name, truth):
    data = panel(truth)
    fit = sg.fit("real ~ 1 + (1 | g:t)", data, covariance={"g:t": name}, reml=False)
    same, lags = np.equal.outer(*2 * [data["g"].values]), np.subtract.outer(*2 * [data["t"].values])
    powers = np.abs(lags) if name == "ar1" else lags != 0

    def loglik(x):
        V = x[1] * same * x[2] ** powers + x[3] * np.eye(300)
        return stats.multivariate_normal.logpdf(data["real"], np.full(300, x[0]), V)

    correlation = fit.correlations["estimate"].item()
    x = np.array([fit.params.item(), fit.cov_re["g:t"].iloc[0, 0], correlation, fit.dispersion])
    assert correlation < 0
    assert fit.llf == pytest.approx(loglik(x), abs=1e-8)
    assert_allclose(numeric_gradient(loglik, x), 0, atol=1e-3)


def test_every_kind_of_time_gives_one_fit():
    def llf(times):
        return sg.fit("real ~ (1 | g:t)", DATA.assign(t=times), covariance={"g:t": "ar1"}).llf

    t = DATA["t"]
    weeks = pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * t, "D")
    for times in (
        2000 + 5 * t,
        0.1 * t,
        weeks,
        weeks.dt.date,
        weeks.dt.tz_localize("Europe/London"),
        weeks.dt.to_period("W"),
        pd.Categorical.from_codes(t, list("zyxwvutsr"), ordered=True),
    ):
        assert llf(times) == pytest.approx(llf(t), abs=1e-8)
    with pytest.raises(DataError, match="needs the order of 't'"):
        llf(t.map("t{}".format))
    with pytest.raises(DataError, match="regular grid"):
        llf(np.sqrt(t))


def test_a_long_series():
    rng, size = np.random.default_rng(0), 20_000
    state = np.convolve(rng.normal(size=size + 200), 0.9 ** np.arange(201), "valid") * 0.19**0.5
    data = {"t": np.arange(size), "y": state + rng.normal(size=size)}
    estimate, error = sg.fit("y ~ (1 | t)", data, covariance={"t": "ar1"}).correlations.iloc[0]
    assert abs(estimate - 0.9) < 3 * error < 0.02


def test_fixed_variance_leaves_the_correlation_free():
    def fit(**arguments):
        return sg.fit("count ~ (1 | g:t)", DATA, "poisson", covariance={"g:t": "ar1"}, **arguments)

    free = fit()
    held = fit(fix_variance=free.cov_re)
    assert held.n_parameters == free.n_parameters - 1
    assert_allclose(held.correlations["estimate"], free.correlations["estimate"], atol=1e-5)


FORMS = [("(1 | g:t)", "g:t"), ("(0 + C(t) | g)", "g")]


@pytest.mark.parametrize("method", ["laplace", "pql"])
@pytest.mark.parametrize("name", ["ar1", "cs"])
@pytest.mark.parametrize(("term", "group"), FORMS)
def test_boundaries_reduce_to_simpler_models(term, group, name, method):
    g, t = np.divmod(np.arange(160) // 2, 4)
    arguments = {"family": "poisson", "method": method}
    # Each pair of rows has its subject's mean, which leaves no room for any other variance.
    data = pd.DataFrame({"g": g, "t": t, "y": 2 + g + np.arange(160) % 2})
    fit = sg.fit(f"y ~ {term}", data, covariance={group: name}, **arguments)
    simpler = sg.fit("y ~ (1 | g)", data, **arguments)
    correlation = fit.correlations["estimate"].item()
    assert 0.9999 < correlation <= 1
    if group == "g:t":  # it stops short of 1, and is the fit with that matrix given
        lags, labels = np.abs(np.arange(4) - np.arange(4)[:, None]), fit.random_effects[group].index
        matrix = np.kron(np.eye(20), correlation ** (lags if name == "ar1" else lags > 0))
        known = {group: sg.Relationship(covariance=matrix, labels=labels)}
        simpler = sg.fit(f"y ~ {term}", data, covariance=known, **arguments)
    assert np.isnan(fit.correlations["std_error"].item())
    assert_allclose(fit.tidy().iloc[:, :2], simpler.tidy().iloc[:, :2], rtol=1e-4)

    data["y"] -= g
    fit = sg.fit(f"y ~ {term}", data, covariance={group: name}, **arguments)
    assert fit.singular and fit.correlations.isna().all(axis=None)
    assert_allclose(fit.bse, sg.fit("y ~ 1", data, "poisson").bse, rtol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_one_of_several_variances_stops_at_zero(method):
    signs = np.array([1, 1, 1, 1, 1, -0.2])
    data = panel((0.3 * np.eye(6) + 0.7) * signs * signs[:, None], seed=2)
    fit = sg.fit("count ~ (0 + C(t) | g)", data, "poisson", method=method, covariance={"g": "csh"})
    variances = np.diag(fit.cov_re["g"])
    assert fit.singular and variances[-1] == 0 and variances[:-1].min() > 0.1


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("(1 | g)", {"covariance": "ar1"}, "must map"),
        ("(1 | g)", {"covariance": {"g": "AR1"}}, "Did you mean 'ar1'"),
        ("(1 | g)", {"covariance": {"g": "cs"}}, "told apart from the intercept"),
        ("(1 | g:t)", {"covariance": {"g:t": "csh"}}, "its own variance"),
        ("(C(t) | g)", {"covariance": {"g": "ar1"}}, "no intercept"),
        ("(0 + C(t) || g)", {"covariance": {"g": "ar1"}}, "single bar"),
        ("(1 | g) + (0 + C(t) | g)", {"covariance": {"g": "ar1"}}, "one term"),
        ("(0 + C(t) | g)", {"covariance": {"g": "cs"}, "fix_variance": {"g": [1] * 6}}, "g:time"),
    ],
)
def test_bad_structures(terms, arguments, message):
    with pytest.raises(ModelError, match=message):
        sg.fit(f"real ~ {terms}", DATA, **arguments)


def test_a_weak_negative_autoregression_is_not_lost_at_zero_variance():
    rng = np.random.default_rng(29)
    effects = rng.normal(size=(30, 6))
    for time in range(1, 6):
        effects[:, time] = -0.6 * effects[:, time - 1] + 0.8 * effects[:, time]
    counts = rng.poisson(np.exp(0.5 + 0.2 * effects.ravel()))
    data = {"s": np.arange(180) // 6, "t": np.arange(180) % 6, "y": counts}
    fit = sg.fit("y ~ 1 + (1 | s:t)", data, "poisson", covariance={"s:t": "ar1"})
    assert fit.correlations["estimate"].iloc[0] < 0
    assert fit.llf > sg.fit("y ~ 1", data, "poisson").llf + 2
