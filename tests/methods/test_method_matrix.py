"""Every method with every kind of family and structure: an invariant fit, or advice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sparseglmm as sg
from sparseglmm.engine import problem
from sparseglmm.errors import ConvergenceWarning, ModelError, SparseGLMMWarning
from sparseglmm.linalg import choice
from sparseglmm.linalg.krylov import solver as krylov


def simulate(n=240):
    rng, g = np.random.default_rng(1), np.arange(n) // 10
    h, c = 2 * g + rng.integers(0, 2, n), rng.integers(0, 6, n)
    x, w = rng.normal(size=n), rng.integers(1, 4, n)
    eta = (
        0.5 * x
        + 0.5 * rng.normal(size=n)[g]
        + 0.3 * (rng.normal(size=(2, n))[[[0], [1]], [h, c]]).sum(0)
    )
    data = pd.DataFrame({"g": g, "h": h, "c": c, "x": x, "w": w, "event": rng.integers(0, 2, n)})
    data["binary"] = (eta + rng.logistic(size=n) > 0).astype(int)
    data["count"] = rng.poisson(np.exp(eta + 1) * rng.gamma(3, 1 / 3, n))
    data["size"] = rng.gamma(3, np.exp(eta) / 3)
    data["grade"] = pd.Categorical(np.digitize(eta + rng.logistic(size=n), [-1, 1]), ordered=True)
    data["time"] = np.ceil(5 * rng.exponential(np.exp(-eta)))
    return data


DATA = simulate()
RESPONSES = {
    "binomial": "binary",
    "poisson": "count",
    "gamma": "size",
    "negative_binomial": "count",
    "ordinal": "grade",
    "multinomial": "grade",
    "cox": "Surv(time, event)",
}
GLM = ("binomial", "poisson", "gamma")
NOT_COX = tuple(RESPONSES)[:-1]
STRUCTURES = {
    "slope": ("(x | g)", {}),
    "nested": ("(1 | g/h)", {}),
    "crossed": ("(1 | g) + (1 | c)", {}),
    "fixed": ("(1 | g)", {"fix_variance": {"g": 0.5}}),
    "ar1": ("(1 | g)", {"covariance": {"g": "ar1"}}),
}
#: The families and the structures that each method takes.
TAKES = {
    "pql": (RESPONSES, STRUCTURES),
    "mql": (NOT_COX, STRUCTURES),
    "gar": (GLM, STRUCTURES),
    "hglm": (GLM, ("nested", "crossed", "fixed")),
    "npml": (NOT_COX, ("slope",)),
    "ep": (tuple(name for name in NOT_COX if name != "multinomial"), STRUCTURES),
    "agq": (NOT_COX, ("slope", "nested", "fixed")),
    "ghq": (NOT_COX, ("slope", "nested", "fixed")),
}


def fit(method, family, terms="(1 | g)", data=DATA, **arguments):
    if method in ("npml", "agq", "ghq"):
        arguments["nodes"] = 2 if method == "npml" else 5
    return sg.fit(f"{RESPONSES[family]} ~ x + {terms}", data, family, method=method, **arguments)


def assert_same(first, second):
    assert first.converged
    assert_allclose(first.params, second.params, atol=2e-3 * first.bse.min())
    assert_allclose(first.bse, second.bse, rtol=2e-3)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("method", TAKES)
def test_counts_equal_shuffled_copies_in_several_parts(method, family, monkeypatch):
    if family not in TAKES[method][0]:
        with pytest.raises(ModelError, match=r'se method="(pql|laplace|auto)"'):
            fit(method, family)
        return
    counted = fit(method, family, freq_weights="w")
    monkeypatch.setattr(problem, "PART_ROWS", 400)
    copies = DATA.loc[DATA.index.repeat(DATA["w"])].sample(frac=1, random_state=0)
    assert_same(counted, fit(method, family, data=copies))


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("method", TAKES)
def test_an_offset_moves_only_its_coefficient(method, structure):
    terms, arguments = STRUCTURES[structure]
    if structure not in TAKES[method][1]:
        with pytest.raises(ModelError, match=r'se method="(agq|laplace)"'):
            fit(method, "poisson", terms, **arguments)
        return
    plain = fit(method, "poisson", terms, **arguments)
    moved = fit(method, "poisson", terms, offset=0.3 * DATA["x"], **arguments)
    assert_allclose(plain.params - moved.params, [0, 0.3], atol=1e-3)
    assert_allclose(plain.bse, moved.bse, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "family"),
    [*((estimator, "poisson") for estimator in ("pql", "mql", "gar", "hglm")), ("pql", "cox")],
)
def test_krylov_fits_state_their_monte_carlo_error(method, family, monkeypatch):
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)
    data = simulate(1200).assign(c=np.random.default_rng(0).integers(0, 80, 1200))
    found, exact = (
        fit(method, family, "(1 | g) + (1 | c)", data, solver=name) for name in ("krylov", "auto")
    )
    text = " ".join(str(found.summary()).split())
    assert "Other probes moved the estimates" in text
    assert ("log-likelihood has a Monte Carlo" in text) == (method == "hglm")
    assert_allclose(found.params, exact.params, atol=0.05 * exact.bse.min())


def test_auto_iterates_on_a_pedigree_that_is_too_costly_to_factor(monkeypatch):
    rng, size = np.random.default_rng(0), 600
    parents = (rng.random((size, 2)) * np.arange(size)[:, None]).astype(int)
    parents[:60], values = -1, np.zeros(size + 1)
    for animal, pair in enumerate(parents):
        values[animal] = values[pair].mean() + rng.normal(scale=0.7)
    table = pd.DataFrame({"animal": range(size), "sire": parents[:, 0], "dam": parents[:, 1]})
    data = table.assign(y=values[:-1] + rng.normal(size=size))
    covariance = {"animal": sg.pedigree(table)}
    exact = sg.fit("y ~ 1 + (1 | animal)", data, covariance=covariance)
    monkeypatch.setattr(choice, "_AFFORDABLE_WORK", 0.0)
    monkeypatch.setattr(choice, "_WORK_PER_ENTRY", 0.0)
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)
    found = sg.fit("y ~ 1 + (1 | animal)", data, covariance=covariance)
    assert found.converged
    assert "solver: krylov" in str(found.summary())
    expected = exact.variance_components
    shifts = found.variance_components["estimate"] - expected["estimate"]
    assert (shifts.abs() < 0.3 * expected["std_error"]).all()
    assert_allclose(found.params, exact.params, atol=0.05 * exact.bse.min())


def test_wide_inverse_gamma_effects_have_a_maximum_likelihood_fit():
    rng, g, x = np.random.default_rng(0), DATA["g"], DATA["x"]
    quantiles = special.gammaincinv(1.2, (np.arange(24) + 0.5) / 24)
    y = rng.gamma(3, np.exp(0.5 * x) / quantiles[g] / 3)
    with pytest.warns(ConvergenceWarning, match="use reml=False or"):
        fit("hglm", "gamma", data=DATA.assign(size=y), max_iterations=30)

    def deviance(p):
        (a, k), mu = np.exp(p[2:]), np.exp(p[0] + p[1] * x)
        totals = np.bincount(g, k * y / mu)
        rows = k * np.log(k / mu) + (k - 1) * np.log(y) - special.gammaln(k)
        levels = special.gammaln(a + 10 * k) - special.gammaln(a) - (a + 10 * k) * np.log1p(totals)
        return -2 * (rows.sum() + levels.sum())

    found = fit("hglm", "gamma", data=DATA.assign(size=y), reml=False)
    assert -2 * found.llf == pytest.approx(optimize.minimize(deviance, np.zeros(4)).fun, abs=1e-4)


def test_fits_without_a_likelihood_say_what_to_use():
    with pytest.warns(SparseGLMMWarning, match="qic"):
        assert np.isnan(sg.gee("binary ~ x", DATA, "g", "binomial").aic)
    with pytest.raises(ModelError, match="Repeat the rows"):
        sg.gee("binary ~ x", DATA, "g", "binomial", freq_weights="w")
    with pytest.warns(ConvergenceWarning):
        sample = fit("mcmc", "binomial", draws=50, warmup=50, seed=1)
    with pytest.raises(ModelError, match="credible limits"):
        sample.profile()
