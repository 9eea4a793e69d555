"""Whole fits are the same whichever solver does the work."""

import sys

import numpy as np
import pytest

import sparseglmm as sg
from sparseglmm import _threads
from sparseglmm.errors import ModelError
from sparseglmm.linalg.cholmod import load_cholmod
from sparseglmm.linalg.krylov import solver as krylov

CROSSED = "y ~ x + (1 | rater) + (1 | item)"


def ratings(family, n_rows=1500, n_raters=120, n_items=30):
    rng = np.random.default_rng(3)
    x, rater = rng.normal(size=n_rows), rng.integers(n_raters, size=n_rows)
    item = rng.integers(n_items, size=n_rows)
    effects = rng.normal(size=(4, n_raters))
    eta = (0.3 + 0.5 * effects[0, rater]) * x + 0.8 * effects[1, rater] + 0.6 * effects[2, item]
    eta += 0.7 * effects[3, item % 8]
    y = eta + rng.logistic(size=n_rows)
    y = y if family == "gaussian" else y > 0
    return {"y": y, "x": x, "rater": rater, "item": item, "shop": item % 8, "town": rater % 9}


def assert_same(fit, expected):
    assert fit.converged
    assert fit.llf == pytest.approx(expected.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    for group, covariance in expected.cov_re.items():
        np.testing.assert_allclose(fit.cov_re[group], covariance, atol=1e-5)
        np.testing.assert_allclose(
            fit.random_effects[group], expected.random_effects[group], atol=1e-5
        )


@pytest.mark.parametrize("solver", [pytest.param("cholmod", marks=pytest.mark.cholmod), "krylov"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("formula", [CROSSED, "y ~ x + (x | rater) + (1 | item) + (1 | shop)"])
def test_crossed_fits_agree(formula, family, solver):
    fit, expected = (
        sg.fit(formula, ratings(family), family, solver=name) for name in (solver, "superlu")
    )
    assert fit.solver == solver
    assert_same(fit, expected)
    assert "Monte Carlo" not in str(fit.summary())


@pytest.mark.parametrize("solver", [pytest.param("cholmod", marks=pytest.mark.cholmod), "superlu"])
def test_nested_fits_agree(solver):
    formula, data = "y ~ x + (1 | item) + (1 | shop)", ratings("binomial")
    expected = sg.fit(formula, data, "binomial")
    assert expected.solver == "block"
    assert_same(sg.fit(formula, data, "binomial", solver=solver), expected)


@pytest.mark.parametrize("formula", [CROSSED, "y ~ x + (x | rater) + (1 | item) + (1 | shop)"])
@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_one_part_on_several_threads(formula, family, monkeypatch):
    data = ratings("binomial")
    whole = sg.fit(formula, data, family)
    monkeypatch.setattr(_threads, "SHARED_PASS", 10)
    one, three = (sg.fit(formula, data, family, threads=count) for count in (1, 3))
    assert one.llf == three.llf and one.cov_params().equals(three.cov_params())
    assert_same(three, whole)


def test_without_scikit_sparse(monkeypatch, request):
    data = ratings("binomial")
    expected = sg.fit(CROSSED, data, "binomial")
    monkeypatch.setitem(sys.modules, "sksparse", None)
    load_cholmod.cache_clear()
    request.addfinalizer(load_cholmod.cache_clear)
    fit = sg.fit(CROSSED, data, "binomial")
    assert fit.solver == "superlu"
    assert_same(fit, expected)
    with pytest.raises(ModelError, match="needs scikit-sparse"):
        sg.fit(CROSSED, data, "binomial", solver="cholmod")


def test_block_solver_refuses_crossed_terms():
    with pytest.raises(ModelError, match="needs nested"):
        sg.fit(CROSSED, ratings("gaussian"), solver="block")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_few_probes_stay_within_a_twentieth_of_a_standard_error(family, monkeypatch):
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)
    formula, data = CROSSED + " + (1 | shop)", ratings(family, 10_000, 600, 400)
    fit, expected = (sg.fit(formula, data, family, solver=name) for name in ("krylov", "auto"))
    assert fit.converged
    errors = np.sqrt(np.diag(expected._estimate.covariance))
    assert np.all(np.abs(fit._estimate.x - expected._estimate.x) < 0.05 * errors)
    np.testing.assert_allclose(np.sqrt(np.diag(fit._estimate.covariance)), errors, rtol=0.01)
    assert 1e-6 < abs(fit.llf - expected.llf) < 0.5


def test_summary_gives_the_monte_carlo_error(monkeypatch):
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)
    fit = sg.fit(CROSSED, ratings("gaussian", n_items=60), solver="krylov")
    text = " ".join(str(fit.summary()).split())
    assert "solver: krylov" in text
    assert "32 fixed random probes" in text
    assert "Monte Carlo standard error of 0." in text
    assert "moved the estimates by at most 0." in text
