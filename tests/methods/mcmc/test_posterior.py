"""The sampler against posteriors that are known exactly or by integration on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.methods.mcmc.diagnostics import mean_error

pytestmark = pytest.mark.filterwarnings("ignore::sparseglmm.errors.ConvergenceWarning")
SHORT = {"method": "mcmc", "chains": 1, "draws": 600, "warmup": 150, "seed": 1}


def check(draws, values, log_density):
    """The first two moments agree within 4 Monte Carlo errors, which must themselves be small."""
    weights = np.exp(log_density - special.logsumexp(log_density))
    mean = (weights * values).sum()
    variance = (weights * (values - mean) ** 2).sum()
    assert abs(draws.mean() - mean) < 4 * mean_error(draws) < 0.3 * variance**0.5
    squares = (draws - mean) ** 2
    assert abs(squares.mean() - variance) < 4 * mean_error(squares)


def test_small_binary_clusters_with_the_default_priors():
    rng = np.random.default_rng(0)
    events = rng.binomial(3, special.expit(-0.5 + 2 * rng.normal(size=25)))
    y = (np.arange(3) < events[:, None]).ravel()
    fit = sg.fit(
        "y ~ (1 | g)", {"y": y, "g": np.arange(75) // 3}, "binomial", **{**SHORT, "draws": 1500}
    )

    beta, sd = np.meshgrid(np.linspace(-7, 6, 53), np.linspace(0.1, 13, 65))
    z = np.linspace(-7, 7, 281)
    eta = beta[..., None] + sd[..., None] * z
    given = np.array([np.exp(k * eta - 3 * np.logaddexp(0, eta) - z**2 / 2) for k in range(4)])
    start = special.logit((y + 0.5) / 2)
    density = np.log(given.sum(axis=-1))[events].sum(axis=0)
    density += stats.norm.logpdf(beta, start.mean(), 5 * start.std())
    density += stats.t.logpdf(sd, 3, scale=2.5 * start.std())
    check(fit.draws["Intercept"], beta, density)
    check(np.sqrt(fit.draws["g: var(Intercept)"]), sd, density)
    first = given[events[0]] / given[events[0]].sum(axis=-1, keepdims=True)
    effect = fit.effect_draws["g"][:, :, 0, 0]
    check(effect, sd[..., None] * z, density[..., None] + np.log(first + 1e-300))


def test_gaussian_autoregression_with_given_priors():
    rng = np.random.default_rng(1)
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    y = 1 + rng.multivariate_normal(np.zeros(4), 0.6**lags + 0.3 * np.eye(4), 12)
    data = {"y": y.ravel(), "g": np.arange(48) // 4, "t": np.arange(48) % 4}
    priors = {"sd": stats.uniform(0.3, 1.7), "dispersion": stats.gamma(4, scale=0.1)}
    middles = (np.arange(30) + 0.5) / 30
    sd, rho, phi = np.meshgrid(0.3 + 1.7 * middles, 2 * middles - 1, 1.5 * middles)
    V = sd[..., None, None] ** 2 * rho[..., None, None] ** lags + phi[..., None, None] * np.eye(4)
    density = -6 * np.linalg.slogdet(V)[1] - 0.5 * (np.linalg.inv(V) * (y.T @ y)).sum(axis=(-2, -1))
    density += priors["dispersion"].logpdf(phi)
    draws = sg.fit(
        "y ~ 0 + (1 | g:t)", data, covariance={"g:t": "ar1"}, priors=priors, **SHORT
    ).draws
    check(np.sqrt(draws["g:t: var(Intercept)"]), sd, density)
    check(draws["g:t: ar1"], rho, density)
    check(draws["dispersion"], phi, density)


def test_related_and_crossed_effects_with_known_variances():
    rng = np.random.default_rng(2)
    a, b, x = rng.integers(5, size=40), rng.integers(3, size=40), rng.normal(size=40)
    data, A = pd.DataFrame({"a": a, "b": b, "x": x, "y": rng.normal(size=40)}), np.eye(6) + 0.5
    fit = sg.fit(
        "y ~ x + offset(x**2) + (1 | a) + (1 | b)",
        data,
        covariance={"a": sg.Relationship(covariance=A, labels=range(6))},
        fix_variance={"a": 0.5, "b": 2.0},
        priors={"coefficients": stats.norm(1, 0.3), "dispersion": stats.lognorm(1e-3)},
        **SHORT,
    )
    W = np.c_[np.ones(40), x, np.eye(6)[a], np.eye(3)[b]]
    prior, mean = np.diag([0.09] * 2 + [0] * 6 + [2] * 3), np.r_[1, 1, [0] * 9]
    prior[2:8, 2:8] = 0.5 * A
    covariance = np.linalg.inv(W.T @ W + np.linalg.inv(prior))
    mean = mean + covariance @ W.T @ (data["y"] - x**2 - W @ mean)
    effects = [term_draws[..., 0] for term_draws in fit.effect_draws.values()]
    draws = np.dstack([fit.draws["Intercept"], fit.draws["x"], *effects])
    for k, spread in enumerate(np.sqrt(np.diag(covariance))):
        check(draws[..., k], mean[k] + spread * np.array([-1, 1]), np.zeros(2))


def test_separation_has_a_finite_posterior():
    data, prior = {"y": [0, 0, 1, 1], "x": [-2, -1, 1, 3.0]}, stats.norm(0, 3)
    priors = {"coefficients": {"x": prior}}
    fit = sg.fit("y ~ 0 + x", data, "binomial", priors=priors, **{**SHORT, "draws": 3000})
    beta = np.linspace(-5, 20, 500)
    loglik = special.log_expit(np.outer(beta, np.abs(data["x"]))).sum(axis=1)
    check(fit.draws["x"], beta, loglik + prior.logpdf(beta))


def test_gamma_shape_with_a_bounded_link_and_counts():
    y, copies = np.array([0.4, 1.1, 2.5, 3.0, 0.9]), np.array([2, 1, 3, 1, 2])
    priors = {"coefficients": stats.norm(1, 1), "dispersion": stats.expon()}
    fit = sg.fit(
        "y ~ 1", {"y": y}, "gamma", link="identity", freq_weights=copies, priors=priors, **SHORT
    )
    mu, phi = np.meshgrid(np.linspace(0.02, 6, 300), np.linspace(0.02, 6, 300))
    rows = stats.gamma.logpdf(y, 1 / phi[..., None], scale=(mu * phi)[..., None])
    density = rows @ copies + priors["coefficients"].logpdf(mu) - phi
    check(fit.draws["Intercept"], mu, density)
    check(np.log(fit.draws["dispersion"]), np.log(phi), density)


def test_negative_binomial_dispersion():
    y = np.random.default_rng(3).negative_binomial(2, 0.3, 30)
    priors = {"coefficients": stats.norm(1, 1), "dispersion": stats.expon()}
    options = {**SHORT, "draws": 1500}
    draws = sg.fit("y ~ 1", {"y": y}, "negative_binomial", priors=priors, **options).draws
    beta, phi = np.meshgrid(np.linspace(0.3, 2.7, 61), np.linspace(0.01, 3, 150))
    density = stats.nbinom.logpmf(y[:, None, None], 1 / phi, 1 / (1 + phi * np.exp(beta))).sum(0)
    density += priors["coefficients"].logpdf(beta) + priors["dispersion"].logpdf(phi)
    check(draws["Intercept"], beta, density)
    check(draws["dispersion"], phi, density)


def test_ordinal_thresholds_beside_random_effects():
    """The thresholds' default prior is all but flat over this posterior."""
    rng = np.random.default_rng(4)
    g = np.arange(120) // 4
    y = np.digitize(rng.normal(size=30)[g] + rng.logistic(size=120), [-1, 1])
    options = {**SHORT, "draws": 1500, "priors": {"sd": stats.halfnorm()}}
    draws = sg.fit("y ~ (1 | g)", {"y": y, "g": g}, "ordinal", **options).draws
    grids = np.linspace(-2.6, -0.05, 27), np.linspace(0.05, 2.6, 27), np.linspace(0.05, 2.95, 30)
    low, high, sd = np.meshgrid(*grids)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    below, above = (special.expit(cut[..., None] - sd[..., None] * z) for cut in (low, high))
    logs = np.log([below, above - below, 1 - above])
    counts = np.eye(3)[y].reshape(30, 4, 3).sum(axis=1)
    density = sum(np.log(np.exp(np.tensordot(row, logs, 1)) @ weights) for row in counts)
    density += stats.halfnorm.logpdf(sd)
    check(draws["thresholds: 0|1"], low, density)
    check(draws["thresholds: 1|2"], high, density)
    check(np.sqrt(draws["g: var(Intercept)"]), sd, density)
