"""PQL against Schall's iteration on dense matrices."""

import numpy as np
import pandas as pd
import pytest

import simulated
import sparseglmm as sg
from dense_models import binary_moments, indicators, matched_moments, multinomial_moments, pql
from sparseglmm.errors import ModelError, SparseGLMMWarning

DATA, SETS = simulated.clustered(), simulated.matched()
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
BY_G, BY_ITEM = indicators(DATA["g"]), indicators(DATA["item"])


def dense_case(family):
    if family == "binomial":
        moments = binary_moments(DATA["binary"].to_numpy())
        return "binary ~ x + (1 | g) + (1 | item)", DATA, moments, X, [BY_G, BY_ITEM]
    if family == "multinomial":
        moments = multinomial_moments(pd.get_dummies(DATA["choice"]).to_numpy(float))
        logits = np.eye(2)[:, :, None]
        fixed = np.hstack([np.kron(X, logit) for logit in logits])
        return (
            "choice ~ x + (1 || g)",
            DATA,
            moments,
            fixed,
            [np.kron(BY_G, logit) for logit in logits],
        )
    moments = matched_moments(SETS["case"].to_numpy(float), SETS["set"].to_numpy())
    Zs = [indicators(SETS["centre"], SETS["x"]), indicators(SETS["item"])]
    return (
        "case ~ x + strata(set) + (0 + x | centre) + (1 | item)",
        SETS,
        moments,
        SETS[["x"]].to_numpy(),
        Zs,
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("family", ["binomial", "multinomial", "conditional_logit"])
def test_against_dense_iteration(family, reml):
    formula, data, moments, fixed, Zs = dense_case(family)
    beta, covariance, variances, T = pql(moments, fixed, Zs, reml)
    fit = sg.fit(formula, data, family, method="pql", reml=reml)
    np.testing.assert_allclose(fit.params, beta, atol=1e-7)
    np.testing.assert_allclose(fit.cov_params(), covariance, atol=1e-7)
    np.testing.assert_allclose(fit.variance_components["estimate"], variances, rtol=1e-6)
    assert fit._estimate.n_iterations < 20

    # Z' P Z = (G - T) / (phi_j phi_k), from which both kinds of standard error follow.
    sizes = np.array([Z.shape[1] for Z in Zs])
    each, member = np.repeat(variances, sizes), np.repeat(np.eye(len(Zs)), sizes, axis=0)
    traces = member.T @ (np.diag(each) - T) ** 2 @ member
    information = 0.5 * traces / np.outer(variances, variances) ** 2
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(fit.variance_components["std_error"], errors, rtol=1e-5)
    moment = sg.fit(formula, data, family, method="pql", reml=reml, variance_se="moment")
    errors = np.sqrt(2 * np.diag(traces)) / sizes
    np.testing.assert_allclose(moment.variance_components["std_error"], errors, rtol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("response", "family", "arguments"),
    [
        ("successes", "binomial", {"trials": "trials", "scale": "estimate", "link": "probit"}),
        ("count", "poisson", {"scale": "estimate"}),
        ("positive", "gamma", {}),
    ],
)
def test_estimated_scale_solves_the_working_linear_model(response, family, arguments, reml):
    fit = sg.fit(f"{response} ~ x + (1 | g)", DATA, family, method="pql", reml=reml, **arguments)
    eta, mean = fit.predict(scale="link").to_numpy(), fit.fittedvalues.to_numpy()
    slope = fit.family.link.inverse_slope(eta)
    variance = {"binomial": mean * (1 - mean) / DATA["trials"], "poisson": mean, "gamma": mean**2}[
        family
    ]
    working = eta + fit.residuals().to_numpy() / slope
    pieces = [BY_G @ BY_G.T, np.diag(variance / slope**2)]
    precision = np.linalg.inv(fit.cov_re["g"].iloc[0, 0] * pieces[0] + fit.dispersion * pieces[1])
    covariance = np.linalg.inv(X.T @ precision @ X)
    projection = precision - precision @ X @ covariance @ X.T @ precision
    residual, P = projection @ working, projection if reml else precision
    np.testing.assert_allclose(fit.cov_params(), covariance, rtol=1e-6)
    np.testing.assert_allclose(fit.params, covariance @ X.T @ precision @ working, atol=1e-7)
    for piece in pieces:
        np.testing.assert_allclose(residual @ piece @ residual, np.sum(P * piece), rtol=1e-6)
    information = [[0.5 * np.trace(P @ a @ P @ b) for a in pieces] for b in pieces]
    error = np.sqrt(np.linalg.inv(information)[0, 0])
    np.testing.assert_allclose(fit.variance_components["std_error"], error, rtol=1e-4)
    error = np.sqrt(np.linalg.inv(information)[1, 1])
    np.testing.assert_allclose(fit.dispersion_se, error, rtol=1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_pql_is_the_exact_fit(reml):
    fits = [
        sg.fit("real ~ x + (x | g) + (1 | item)", DATA, method=m, reml=reml)
        for m in ("pql", "laplace")
    ]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-6)
    np.testing.assert_allclose(fits[0].cov_re["g"], fits[1].cov_re["g"], atol=1e-6)
    np.testing.assert_allclose(fits[0].dispersion, fits[1].dispersion, rtol=1e-6)


def test_thresholds_count_as_fixed_effects_under_reml():
    ordinal, binomial = (
        sg.fit("binary ~ x + (x | g)", DATA, f, method="pql") for f in ("ordinal", "binomial")
    )
    pd.testing.assert_frame_equal(
        ordinal.variance_components, binomial.variance_components, atol=1e-6
    )
    np.testing.assert_allclose(
        ordinal.submodels["thresholds"].bse, binomial.bse["Intercept"], rtol=1e-6
    )


def test_a_zero_variance_is_reached_without_creeping():
    """Chowdhury's table 5.5 prints 0.02 here, where the usual iteration was still creeping."""
    data, formula = sg.datasets.load("endometrial"), "case ~ estrogen + strata(set)"
    fit = sg.fit(f"{formula} + (0 + estrogen | set)", data, "conditional_logit", method="pql")
    assert fit.cov_re["set"].iloc[0, 0] == 0 and fit.singular and fit._estimate.n_iterations < 15
    np.testing.assert_allclose(fit.bse, sg.fit(formula, data, "conditional_logit").bse, rtol=1e-6)


def test_there_is_no_likelihood():
    fit = sg.fit("binary ~ x + (1 | g)", DATA, "binomial", method="pql")
    assert fit.reml and "no likelihood to compare" in fit.summary()
    with pytest.warns(SparseGLMMWarning, match="no likelihood"):
        assert np.isnan(fit.aic)


@pytest.mark.parametrize(
    ("formula", "family", "arguments", "text"),
    [
        ("binary ~ x + (1 | g)", "binomial", {"scale": -1}, "positive number"),
        ("positive ~ x + (1 | g)", "gamma", {"scale": "estimate"}, "own dispersion"),
        ("binary ~ x + (x | g)", "binomial", {"variance_se": "moment"}, "independent"),
        ("binary ~ x", "binomial", {"scale": "estimate"}, "random term"),
    ],
)
def test_options_that_do_not_apply(formula, family, arguments, text):
    with pytest.raises(ModelError, match=text):
        sg.fit(formula, DATA, family, method="pql", **arguments)
