"""Discrete mixing distributions: against published fits, and a likelihood written out in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simulated
import sparseglmm as sg
from dense_models import numeric_gradient
from reference_data import load
from sparseglmm._threads import computing
from sparseglmm.engine import problem as problem_module
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ConvergenceWarning, DataError, ModelError, SeparationWarning
from sparseglmm.methods.npml import likelihood as npml_likelihood
from sparseglmm.methods.npml.likelihood import Mixture

DATA, SETS = simulated.clustered(), simulated.matched()
FABRIC = "faults ~ np.log(length) + (1 | roll)"


def npml(formula, data, family="gaussian", **arguments):
    return sg.fit(formula, data, family, method="npml", **arguments)


def test_orobanche():
    """Hinde and Demetrio (1998), table 5.3."""
    formula = "germinated ~ I(seed == 'O73') * extract + (1 | plate)"
    fit = npml(formula, load("orobanche"), "binomial", trials="seeds")
    np.testing.assert_allclose(fit.mass_points["Intercept"], [-0.31, 0.26], atol=0.005)
    np.testing.assert_allclose(fit.masses, [0.45, 0.55], atol=0.005)
    np.testing.assert_allclose(fit.params.iloc[1:], [0.07, 1.30, -0.82], atol=0.005)
    assert fit.cov_re["plate"].iloc[0, 0] == pytest.approx(0.28**2, abs=0.003)
    assert fit.n_parameters == 6
    # The table's constant, -0.57, is not the maximum; its other entries are.
    data = load("orobanche")
    eta = fit.predict(data, effects="zero", scale="link").to_numpy()[:, None]
    eta = eta + fit.mass_points["Intercept"].to_numpy()
    counts = data[["germinated"]].to_numpy(), data[["seeds"]].to_numpy()
    ours, printed = (
        np.log(stats.binom.pmf(*counts, stats.logistic.cdf(eta + shift)) @ fit.masses.values).sum()
        for shift in (0, -0.57 - fit.params.iloc[0])
    )
    assert ours == pytest.approx(fit.llf)
    assert printed < ours - 0.1


def test_fabric():
    """Hinde and Demetrio (1998), table 5.10."""
    data = load("fabric")
    fit = npml(FABRIC, data, "poisson", nodes=4)
    saturated = stats.poisson.logpmf(data["faults"], data["faults"]).sum()
    assert 2 * (saturated - fit.llf) == pytest.approx(49.4, abs=0.05)
    assert np.sqrt(fit.cov_re["roll"].iloc[0, 0]) == pytest.approx(0.31, abs=0.005)
    assert "(2 mass points)" in fit.summary()
    assert "no more than 2 raise" in fit.summary()


def test_random_slopes_against_a_full_likelihood():
    data = load("sleepstudy")
    fit = npml("Reaction ~ Days + (Days | Subject)", data, nodes=3)
    X = np.column_stack([np.ones(len(data)), data["Days"]])
    members = pd.get_dummies(data["Subject"]).to_numpy(float).T

    def distribution(at):
        masses = np.append(at[3:5], 1 - at[3:5].sum())
        points = at[5:].reshape(2, 2)
        return masses, np.vstack([points, -masses[:2] @ points / masses[2]])

    def joint(at):
        masses, points = distribution(at)
        means = X @ (at[:2] + points).T
        logs = stats.norm.logpdf(data[["Reaction"]].to_numpy(), means, np.exp(at[2] / 2))
        return members @ logs + np.log(masses)

    # Differences are taken in units near each parameter's standard error.
    units = np.array([5, 1, 0.1, 0.05, 0.05, 5, 1, 5, 1])

    def gradient(scaled):
        return numeric_gradient(
            lambda x: special.logsumexp(joint(x * units), axis=1).sum(), scaled, 3e-4
        )

    def covariance_entries(at):
        masses, points = distribution(at)
        return (points.T * masses @ points)[[0, 1, 0], [0, 1, 1]]

    points = fit.mass_points.to_numpy()
    at = np.r_[fit.params, np.log(fit.dispersion), fit.masses.iloc[:2], points[:2].ravel()]
    assert special.logsumexp(joint(at), axis=1).sum() == pytest.approx(fit.llf, abs=1e-8)
    np.testing.assert_allclose(gradient(at / units), 0, atol=1e-4)
    covariance = np.linalg.inv(-numeric_gradient(gradient, at / units, 3e-4)) * np.outer(
        units, units
    )
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.bse, errors[:2], rtol=2e-4)
    np.testing.assert_allclose(fit.masses_se.iloc[:2], errors[3:5], rtol=2e-4)
    np.testing.assert_allclose(
        fit.mass_points_se.iloc[:2].to_numpy().ravel(), errors[5:], rtol=2e-4
    )
    slopes, components = numeric_gradient(covariance_entries, at), fit.variance_components
    np.testing.assert_allclose(components["estimate"], covariance_entries(at), rtol=1e-8)
    np.testing.assert_allclose(
        components["std_error"], np.sqrt(np.diag(slopes @ covariance @ slopes.T)), rtol=2e-4
    )

    memberships = special.softmax(joint(at), axis=1)
    np.testing.assert_allclose(fit.memberships, memberships, atol=1e-8)
    np.testing.assert_allclose(fit.random_effects["Subject"], memberships @ points, atol=1e-7)
    expected = (X * (at[:2] + members.T @ memberships @ points)).sum(axis=1)
    np.testing.assert_allclose(fit.fittedvalues, expected, atol=1e-6)
    np.testing.assert_allclose(fit.residuals(), data["Reaction"] - expected, atol=1e-6)


def test_no_other_point_would_raise_the_likelihood():
    """Lindsay's condition: the mean likelihood ratio of any further point is at most 1."""
    data = load("toxoplasmosis")
    fit = npml("positive ~ 1 + (1 | city)", data, "binomial", trials="tested")

    def densities(points):
        p = special.expit(fit.params.iloc[0] + points)
        return stats.binom.pmf(data[["positive"]], data[["tested"]], p)

    marginal = densities(fit.mass_points["Intercept"].to_numpy()) @ fit.masses.to_numpy()
    ratios = densities(np.linspace(-8, 8, 801)) / marginal[:, None]
    assert np.log(marginal).sum() == pytest.approx(fit.llf)
    assert ratios.mean(axis=0).max() < 1.001


@pytest.mark.parametrize(
    ("formula", "family", "arguments"),
    [
        ("binary ~ x + (x | g)", "binomial", {"link": "probit", "freq_weights": "copies"}),
        ("count ~ x + offset(z / 9) + (1 | g)", "gamma", {"side": {"dispersion": "~ z"}}),
        ("grade ~ x + (1 | g)", "ordinal", {"side": {"nominal": "~ z"}}),
        ("choice ~ x + (1 | g)", "multinomial", {}),
        ("case ~ x + z + strata(set) + (0 + x | set)", "conditional_logit", {}),
    ],
)
def test_gradient_and_information(formula, family, arguments):
    data = SETS if "strata" in formula else DATA.assign(count=DATA["count"] + 1)
    model, rng = simulated.build(formula, data, family, **arguments), np.random.default_rng(0)
    with computing():
        problem = Problem(model)
        (part,), fixed = problem.parts, find_start(problem).x[model.layout.fixed]
        points = 0.2 * rng.normal(size=(3, model.terms[0].structure.dim))
        mixture = Mixture(fixed, points, rng.normal(size=3))
        found, zero = npml_likelihood.expansion(part, mixture), 0 * mixture.vector

        def both(step):
            moved = mixture.moved(step)
            gradient = npml_likelihood.expansion(part, moved).gradient
            return np.append(gradient, npml_likelihood.loglik(part, moved))

        numeric = numeric_gradient(both, zero)
    np.testing.assert_allclose(found.gradient, numeric[-1], atol=1e-6)
    np.testing.assert_allclose(found.missing - found.complete, numeric[:-1], atol=1e-5)


def test_ordinal_classes_are_recovered(monkeypatch):
    rng = np.random.default_rng(1)
    g, x = np.arange(3000) // 15, 5 + rng.normal(size=3000)
    is_high = rng.random(200) < 0.25
    latent = 0.5 * x + np.where(is_high, 3.0, -1.0)[g] + rng.logistic(size=3000)
    data = {"y": np.digitize(latent, [1.5, 3.5]), "x": x, "g": g}
    fit = npml("y ~ x + (1 | g)", data, "ordinal", nodes=2)
    assert ((fit.memberships[2] > 0.5) == is_high).all()
    assert np.diff(fit.mass_points["Intercept"])[0] == pytest.approx(4, abs=0.3)
    mean = np.where(is_high, 3.0, -1.0).mean()
    np.testing.assert_allclose(fit.thresholds, np.array([1.5, 3.5]) - mean, atol=0.5)

    monkeypatch.setattr(problem_module, "PART_ROWS", 1000)
    split = npml("y ~ x + (1 | g)", data, "ordinal", nodes=2)
    np.testing.assert_allclose(split.thresholds, fit.thresholds, atol=1e-4)
    np.testing.assert_allclose(split.memberships, fit.memberships, atol=1e-5)


def test_one_point_is_the_plain_fit():
    fit = npml(FABRIC, load("fabric"), "poisson", nodes=1)
    plain = sg.fit("faults ~ np.log(length)", load("fabric"), "poisson")
    assert fit.aic == pytest.approx(plain.aic)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-6)


def test_the_scale_of_the_data_does_not_matter():
    data = load("sleepstudy")
    fit = npml("Reaction ~ Days + (1 | Subject)", data, nodes=3)
    scaled = npml("I(1e6 * Reaction) ~ I(Days + 1e6) + (1 | Subject)", data, nodes=3)
    np.testing.assert_allclose(scaled.mass_points / 1e6, fit.mass_points, atol=1e-3)
    np.testing.assert_allclose(scaled.mass_points_se / 1e6, fit.mass_points_se, rtol=1e-3)


def test_a_point_at_infinity_is_a_zero_inflated_model():
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    y = rng.poisson(np.exp(0.7 + 0.4 * x)) * (rng.random(300) > 0.4)

    def deviance(at):
        logs = stats.poisson.logpmf(y, np.exp(at[0] + at[1] * x))
        return -np.log(at[2] * (y == 0) + (1 - at[2]) * np.exp(logs)).sum()

    best = optimize.minimize(deviance, [1, 0, 0.4], method="Nelder-Mead", options={"xatol": 1e-7})
    with pytest.warns(SeparationWarning, match="lies at infinity"):
        fit = npml("y ~ x + (1 | g)", {"y": y, "x": x, "g": np.arange(300)}, "poisson", nodes=2)
    assert list(fit.mass_points["Intercept"]) == [-np.inf, pytest.approx(0, abs=1e-12)]
    np.testing.assert_allclose([*fit.params, fit.masses[1]], best.x, atol=1e-5)
    hessian = numeric_gradient(lambda at: numeric_gradient(deviance, at, 1e-4), best.x, 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose([*fit.bse, fit.masses_se[1]], errors, rtol=1e-3)
    assert "lies at infinity" in fit.summary()


def test_pairs_give_the_conditional_estimate_and_no_distribution():
    fit = npml("y ~ second + (1 | pair)", load("pairs"), "binomial")
    assert fit.params.iloc[1] == pytest.approx(np.log(18 / 8), abs=1e-4)
    assert fit.bse.iloc[1] == pytest.approx(np.sqrt(1 / 18 + 1 / 8), rel=1e-3)
    assert "Other mass points fit about as well" in fit.summary()


def test_separation_in_a_coefficient():
    data = DATA.assign(count=DATA["count"].where(DATA["f"] != "c", 0))
    with pytest.warns(SeparationWarning, match="T.c"):
        fit = npml("count ~ f + (1 | g)", data, "poisson", nodes=2)
    rest = npml("count ~ f + (1 | g)", data[data["f"] != "c"], "poisson", nodes=2)
    np.testing.assert_allclose(fit.params.iloc[:2], rest.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse.iloc[:2], rest.bse, rtol=1e-3)


def test_levels_that_are_each_all_alike():
    data = {"y": np.arange(60) // 6 % 2, "g": np.arange(60) // 6}
    with pytest.raises(DataError, match="Every mass point is infinite"):
        npml("y ~ 1 + (1 | g)", data, "binomial")


def test_max_iterations():
    with pytest.warns(ConvergenceWarning, match="max_iterations=1"):
        npml(FABRIC, load("fabric"), "poisson", nodes=2, max_iterations=1)


def test_the_result_pickles_and_cannot_be_changed():
    fit = pickle.loads(pickle.dumps(npml(FABRIC, load("fabric"), "poisson", nodes=2)))
    memberships = fit.memberships
    memberships.iloc[:] = 0.0
    np.testing.assert_allclose(fit.memberships.mean(), fit.masses, atol=1e-6)
    with pytest.raises(ModelError, match="discrete"):
        fit.simulate()


@pytest.mark.parametrize(
    ("terms", "arguments", "message"),
    [
        ("x", {}, "exactly one random term"),
        ("x + (1 | g) + (1 | top)", {}, 'method="agq"'),
        ("x + (x || g)", {}, "npml"),
        ("x + (1 | g)", {"fix_variance": {"g": 1.0}}, "fix_variance"),
        ("x + (z | g)", {}, "fixed effects too"),
        ("0 + x + (1 | g)", {}, "fixed effects too"),
        ("x + (1 | g)", {"nodes": 0}, "nodes"),
        ("x + (1 | g)", {"nodes": 31}, "at most 30"),
        ("x + (1 | g)", {"starts": 0}, "starts"),
    ],
)
def test_refusals(terms, arguments, message):
    with pytest.raises(ModelError, match=message):
        npml(f"binary ~ {terms}", DATA, "binomial", **arguments)
