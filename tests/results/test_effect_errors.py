"""The errors of single random effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sparseglmm as sg
from sparseglmm.errors import SparseGLMMWarning
from sparseglmm.inference import probing
from sparseglmm.linalg.krylov import solver as krylov


def test_prediction_errors_of_pql_are_those_of_its_equations():
    data = sg.datasets.load("clinics")
    fit = sg.fit(
        "cured ~ treated + (1 | clinic)", data, "binomial", trials="patients", method="pql"
    )
    both = np.column_stack([np.ones(16), data["treated"], np.eye(8)[data["clinic"] - 1]])
    means = special.expit(fit.predict(scale="link").to_numpy())
    weights = data["patients"].to_numpy() * means * (1 - means)
    prior = np.diag([0, 0, *np.full(8, 1 / fit.cov_re["clinic"].iloc[0, 0])])
    expected = np.sqrt(np.diag(np.linalg.inv(both.T * weights @ both + prior))[2:])
    assert_allclose(fit.random_effects_rmse["clinic"]["Intercept"], expected, rtol=1e-5)


def test_the_caterpillar_shows_either_error():
    data = sg.datasets.load("clinics")
    fit = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    for kind, errors in (
        ("conditional", fit.random_effects_se),
        ("prediction", fit.random_effects_rmse),
    ):
        bars = sg.plots.caterpillar(fit, errors=kind).collections[0].get_segments()
        widths = sorted(np.ptp(bar[:, 0]) for bar in bars)
        assert_allclose(widths, 2 * 1.959964 * np.sort(errors["clinic"]["Intercept"]), rtol=1e-5)


@pytest.fixture
def confounded(monkeypatch):
    """Users who rate five neighbouring items, with as few probes as a large model gets."""
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)
    rng = np.random.default_rng(0)
    user = rng.integers(600, size=9000)
    item = (user // 2 + rng.integers(5, size=9000)) % 300
    y = rng.normal(size=600)[user] + rng.normal(size=300)[item] + rng.normal(size=9000)
    data = {"y": y, "user": user, "item": item}
    return [sg.fit("y ~ (1 | user) + (1 | item)", data, solver=s) for s in ("auto", "krylov")]


def test_krylov_errors_are_within_five_percent(confounded):
    exact, found = confounded
    rough = np.sqrt(found._estimate.effect_covariances[1][:, 0])
    assert np.abs(rough / exact.random_effects_se["item"] - 1).max().item() > 0.05
    for group in ("user", "item"):
        assert_allclose(found.random_effects_se[group], exact.random_effects_se[group], rtol=0.05)


def test_krylov_errors_that_stay_noisy_say_so(confounded, monkeypatch):
    monkeypatch.setattr(probing, "_MOST_SETS", 2)
    with pytest.warns(SparseGLMMWarning, match="Monte Carlo error of up to about"):
        assert confounded[1].random_effects_se
