"""Fits by expectation propagation against quadrature and importance sampling."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sparseglmm as sg
from simulated import clustered
from sparseglmm.engine.refit import Refitter
from sparseglmm.errors import ConvergenceWarning, ModelError
from sparseglmm.methods.ep import objective, sweeps

DATA = clustered(1200, 240)
DATA["few"] = np.random.default_rng(0).poisson(np.exp(0.4 * DATA["real"] - 0.5))
DATA["w"] = np.random.default_rng(0).uniform(1, 4, len(DATA))
NESTED = "binary ~ x + (1 | top/g)"


def variances(fit):
    return fit.variance_components["estimate"].to_numpy()


def both(formula, family="binomial", **arguments):
    return [sg.fit(formula, DATA, family, method=name, **arguments) for name in ("ep", "agq")]


@pytest.mark.parametrize(
    ("formula", "family", "arguments"),
    [
        *((NESTED, "binomial", {"link": link}) for link in ("logit", "probit", "cloglog")),
        ("binary ~ x + (1 | top)", "binomial", {"link": "loglog"}),
        ("binary ~ x + (1 | top)", "binomial", {"link": "cauchit"}),
        ("binary ~ x + (x | g)", "binomial", {}),
        ("successes ~ x + (1 | g)", "binomial", {"trials": "trials"}),
        ("few ~ x + (1 | top/g)", "poisson", {}),
        ("few ~ x + (1 | g)", "poisson", {"zero_inflation": "~ 1"}),
        ("few ~ x + (1 | g)", "negative_binomial", {}),
        ("grade ~ x + (1 | top/g)", "ordinal", {}),
        ("grade ~ x + (1 | g)", "ordinal", {"link": "probit", "nominal": "~ z"}),
    ],
)
def test_nested_fits_agree_with_quadrature(formula, family, arguments):
    found, exact = both(formula, family, **arguments)
    assert found.converged
    assert_allclose((found.params - exact.params) / exact.bse, 0, atol=0.05)
    assert_allclose(found.bse, exact.bse, rtol=0.015)
    errors = exact.variance_components["std_error"].to_numpy()
    assert_allclose(variances(found) / errors, variances(exact) / errors, atol=0.15)
    assert found.llf == pytest.approx(exact.llf, rel=6e-4)


def importance_maximum(y, X, roots, fit, pairs=2048):
    """The maximum of a logistic model's likelihood, with effects `root @ v` for each term.

    y and X hold independent blocks of one design. The draws of eta come from a widened Laplace
    approximation at the fit, and serve all parameters. Returns beta, the variances and the value.
    """
    rng, p = np.random.default_rng(0), X.shape[-1]
    sizes = [root.shape[1] for root in roots]
    Z, prior = np.hstack(roots), np.repeat(variances(fit), sizes)
    draws, proposal = [], []
    for responses, fixed in zip(y, X @ fit.params.to_numpy(), strict=True):
        mode = np.zeros(len(prior))
        for _ in range(8):
            mean = special.expit(fixed + Z @ mode)
            H = Z.T * (mean * (1 - mean)) @ Z + np.diag(1 / prior)
            mode += np.linalg.solve(H, Z.T @ (responses - mean) - mode / prior)
        normal = stats.multivariate_normal(mode, 1.2 * np.linalg.inv(H))
        half = stats.qmc.MultivariateNormalQMC(mode, normal.cov, seed=rng).random(pairs)
        draws.append(np.vstack([half, 2 * mode - half]))
        proposal.append(normal.logpdf(draws[-1]))
    draws, signs = np.array(draws), 2.0 * y[:, None] - 1
    random = draws @ Z.T
    squares = np.add.reduceat(draws**2, np.cumsum([0, *sizes[:-1]]), axis=2)

    def loss(x):
        margins = signs * (random + (X @ x[:p])[:, None])
        chances = special.expit(margins)
        logs = np.log(chances).sum(axis=2) - proposal - 0.5 * squares @ np.exp(-x[p:])
        logs -= 0.5 * (x[p:] + np.log(2 * np.pi)) @ sizes
        weights = special.softmax(logs, axis=1)
        by_beta = np.einsum("bn,bnp->p", np.einsum("bd,bdn->bn", weights, signs * (1 - chances)), X)
        spread = np.einsum("bd,bdk->k", weights, squares) * np.exp(-x[p:])
        value = (special.logsumexp(logs, axis=1) - np.log(2 * pairs)).sum()
        return -value, -np.r_[by_beta, 0.5 * (spread - len(y) * np.array(sizes))]

    start = np.r_[fit.params, np.log(variances(fit))]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-8)
    return best.x[:p], np.exp(best.x[p:]), -best.fun


def simulate_blocks(roots, deviations, n_blocks):
    rng, size = np.random.default_rng(3), len(roots[0])
    X = np.stack([np.ones((n_blocks, size)), rng.normal(size=(n_blocks, size))], axis=2)
    eta = X @ [-0.3, 0.7]
    for root, deviation in zip(roots, deviations, strict=True):
        eta += deviation * rng.normal(size=(n_blocks, root.shape[1])) @ root.T
    y = (rng.logistic(size=eta.shape) < eta).astype(int)
    return y, X, pd.DataFrame({"y": y.ravel(), "x": X[..., 1].ravel()})


def test_crossed_fit_agrees_with_importance_sampling():
    a, b = np.indices((4, 4)).reshape(2, -1)
    roots, blocks = [np.eye(4)[a], np.eye(4)[b]], np.repeat(np.arange(50), 16)
    y, X, data = simulate_blocks(roots, [1.1, 0.9], 50)
    data = data.assign(a=4 * blocks + np.tile(a, 50), b=4 * blocks + np.tile(b, 50))
    formula = "y ~ x + (1 | a) + (1 | b)"
    found = sg.fit(formula, data, "binomial", method="ep")
    beta, exact, llf = importance_maximum(y, X, roots, found)
    assert_allclose(found.params, beta, atol=0.005)
    assert_allclose(variances(found), exact, rtol=0.02)
    assert found.llf == pytest.approx(llf, abs=0.1)
    assert (variances(sg.fit(formula, data, "binomial")) < 0.88 * exact).all()


def test_binary_animal_model_agrees_with_importance_sampling():
    # A sire, two dams, four offspring of each, and two offspring of half sibs.
    parents = np.array([(-1, -1)] * 3 + [(0, 1)] * 4 + [(0, 2)] * 4 + [(3, 7)] * 2)
    size, n_families = len(parents), 80
    root = np.diag(np.where(parents[:, 0] < 0, 1.0, 0.5**0.5))
    for animal in range(3, size):
        root[animal] += root[parents[animal]].mean(axis=0)
    y, X, data = simulate_blocks([root], [1.2], n_families)
    shifted = parents + size * np.arange(n_families)[:, None, None]
    table = pd.DataFrame(np.where(parents < 0, -1, shifted).reshape(-1, 2), columns=["sire", "dam"])
    table.insert(0, "animal", table.index)
    arguments = "y ~ x + (1 | animal)", data.assign(animal=table.index), "binomial"
    covariance = {"animal": sg.pedigree(table)}
    found = sg.fit(*arguments, covariance=covariance, method="ep")
    beta, exact, llf = importance_maximum(y, X, [root], found)
    assert_allclose(found.params, beta, atol=0.005)
    assert_allclose(variances(found), exact, rtol=0.02)
    assert found.llf == pytest.approx(llf, abs=0.1)
    assert variances(sg.fit(*arguments, covariance=covariance)) < 0.65 * exact
    assert sg.fit(*arguments, covariance=covariance, method="auto").method == "ep"


@pytest.mark.parametrize("terms", ["(1 | top/g)", "(1 | g) + (1 | item)"])
@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("grade", "ordinal")])
def test_large_models_get_the_same_standard_errors(terms, response, family, monkeypatch):
    formula = f"{response} ~ x + f + C(top % 20) + {terms}"
    measured = sg.fit(formula, DATA, family, method="ep")
    monkeypatch.setattr(objective, "_MANY_ROWS", 0)
    assert_allclose(sg.fit(formula, DATA, family, method="ep").bse, measured.bse, rtol=1e-3)


def test_outputs_agree_with_quadrature():
    def outputs(fit):
        smaller = sg.fit("binary ~ 1 + (1 | g)", DATA, "binomial", method=fit.method)
        return [
            sg.anova(smaller, fit).statistic,
            sg.anova(fit, test="lr").tidy()["statistic"],
            fit.conf_int(method="profile", parameters="all"),
            sg.robust_se(fit, "top").bse,
            fit.marginal_effects("x").params,
            pickle.loads(pickle.dumps(fit)).predict(DATA.head()),
        ]

    for found, exact in zip(*map(outputs, both("binary ~ x + (1 | g)")), strict=True):
        assert_allclose(found, exact, rtol=0.025)


def test_a_warm_refit_equals_a_new_fit():
    first = sg.fit(NESTED, DATA, "binomial", method="ep")
    refitter = Refitter(first._model, first._settings, first._estimate)
    for responses in first.simulate(3, seed=0).to_numpy().T:
        other = sg.fit(NESTED, DATA.assign(binary=responses), "binomial", method="ep")
        change = refitter.parameters(other._model.observations).x - other._estimate.x
        assert_allclose(change / np.sqrt(other._estimate.covariance.diagonal()), 0, atol=0.03)


def test_row_weights_agree_with_quadrature():
    found, exact = both("binary ~ x + (1 | g)", survey=sg.Survey(weights="w", psu="top"))
    assert_allclose(found.params, exact.params, atol=0.05 * exact.bse.min())
    assert_allclose(found.bse, exact.bse, rtol=0.02)
    assert_allclose(variances(found), variances(exact), rtol=0.03)


def test_a_zero_variance_gives_the_plain_fit():
    data = pd.DataFrame({"y": [0, 1, 1] * 400, "g": np.arange(1200) // 3})
    found = sg.fit("y ~ 1 + (1 | g)", data, "binomial", method="ep")
    assert found.singular
    assert found.llf == pytest.approx(sg.fit("y ~ 1", data, "binomial").llf, abs=1e-6)


def test_sweeps_that_do_not_settle_are_a_warning(monkeypatch):
    monkeypatch.setattr(sweeps, "MAX_SWEEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert not sg.fit(NESTED, DATA, "binomial", method="ep").converged


def test_large_variances_get_a_note():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.logistic(size=len(DATA)) < 4 * rng.normal(size=240)[DATA["g"]])
    for response, is_noted in (("y", True), ("binary", False)):
        fit = sg.fit(f"{response} ~ x + (1 | g)", data, "binomial", method="ep")
        assert ("understates" in str(fit.summary())) == is_noted


@pytest.mark.parametrize(
    ("formula", "family", "arguments", "reason"),
    [
        ("choice ~ x + (1 | g)", "multinomial", {}, "one predictor"),
        ("count ~ x + (1 | g)", "poisson", {"link": "identity"}, "bounds it"),
        ("binary ~ x + (1 | g) + (1 | item)", "binomial", {"solver": "krylov"}, "Krylov"),
        (NESTED, "binomial", {"nodes": 5}, "nodes= does not apply"),
        (NESTED, "binomial", {"reml": True}, "reml=True does not apply"),
    ],
)
def test_refusals_give_the_reason(formula, family, arguments, reason):
    with pytest.raises(ModelError, match=reason):
        sg.fit(formula, DATA, family, method="ep", **arguments)
