"""The beta, Tweedie, truncated and hurdle distributions against SciPy and direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sparseglmm import families
from sparseglmm._threads import computing
from sparseglmm.families.base import Observations

PLAIN = [
    families.Beta("probit"),
    families.Tweedie(),
    families.TruncatedPoisson(),
    families.TruncatedNegativeBinomial("sqrt"),
]
EXTRA = [family.with_formulas(["zero_inflation"]) for family in (*PLAIN, families.Gamma())]


@pytest.fixture(autouse=True)
def quiet():
    with computing():
        yield


def loglik(family, y, eta, *auxiliary):
    obs, predictors = Observations(y), [np.atleast_1d(value) for value in auxiliary]
    return family.derivatives(obs, eta + 0 * y, predictors).loglik + family.constant(obs)


@pytest.mark.parametrize("size", [1e-3, 0.7, 25.0, 1e6])
@pytest.mark.parametrize("eta", [-20.0, -1.0, 0.0, 6.0])
def test_beta_as_scipy(size, eta):
    y = np.array([1e-200, 1e-9, 0.27, 0.5, 0.9975, 1 - 1e-12])
    want = stats.beta.logpdf(y, size * special.expit(eta), size * special.expit(-eta))
    assert_allclose(loglik(families.Beta(), y, eta, -np.log(size)), want, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("power", [1.001, 1.05, 1.5, 1.9, 1.999])
@pytest.mark.parametrize("phi", [0.004, 0.3, 20.0])
def test_tweedie_as_a_direct_sum(power, phi):
    y, mean, family = np.array([1e-4, 0.4, 1.9, 2.1, 7.0]), 2.0, families.Tweedie(power=power)
    rate, j = (
        mean ** (2 - power) / (phi * (2 - power)),
        np.arange(1.0, 1.1 / phi / (2 - power) + 4e3),
    )
    terms = stats.gamma(
        j[:, None] * (2 - power) / (power - 1), 0, phi * (power - 1) * 2 ** (power - 1)
    )
    weights = stats.poisson.logpmf(j, rate)[:, None]
    want = special.logsumexp(weights + terms.logpdf(y), axis=0)
    assert_allclose(loglik(family, y, np.log(mean), np.log(phi)), want, rtol=1e-8, atol=1e-7)
    assert loglik(family, np.zeros(1), np.log(mean), np.log(phi)) == pytest.approx(-rate)
    tails = family.tails(Observations(y), np.full(5, np.log(mean)), [np.log([phi])])
    assert_allclose(tails.above, (np.exp(weights) * terms.sf(y)).sum(axis=0), 1e-6, 1e-14)
    below = np.exp(-rate) + (np.exp(weights) * terms.cdf(y)).sum(axis=0)
    assert_allclose(tails.below, below, 1e-6, 1e-14)


@pytest.mark.parametrize("eta", [-25.0, -3.0, 1.0, 6.0])
def test_truncated_counts_as_scipy(eta):
    y, mean = np.array([1.0, 2, 5, 400]), np.exp(eta)
    want = stats.poisson.logpmf(y, mean) - np.log(-np.expm1(-mean))
    assert_allclose(loglik(families.TruncatedPoisson(), y, eta), want, atol=1e-11)
    # With phi = 1 the counts are geometric.
    want = (y - 1) * eta - y * np.log1p(mean)
    assert_allclose(loglik(families.TruncatedNegativeBinomial(), y, eta, 0.0), want, atol=1e-11)


def predictors(family, n_rows):
    return np.full(n_rows, 0.6), [np.array([-0.5]) for _ in family.auxiliary_names]


@pytest.mark.parametrize("family", PLAIN + EXTRA, ids=repr)
def test_draws_follow_the_moments_and_the_tails(family):
    rng, (eta, auxiliary) = np.random.default_rng(0), predictors(family, 40_000)
    obs = Observations(family.simulate(Observations(eta), eta, auxiliary, rng))
    mean, variance = family.moments(obs, eta, auxiliary)
    for values, expected in ((obs.y, mean[0]), ((obs.y - mean) ** 2, variance[0])):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)
    below, at, above = family.tails(obs, eta, auxiliary)
    assert_allclose(below + at + above, 1, rtol=1e-9)
    assert stats.kstest(below + rng.random(len(eta)) * at, "uniform").pvalue > 0.001
    change = family.mean(eta + 1e-6, auxiliary) - family.mean(eta - 1e-6, auxiliary)
    assert_allclose(family.mean_slope(eta, auxiliary), change / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("family", PLAIN, ids=repr)
def test_the_deviance_is_the_shortfall_from_the_best_mean(family):
    eta, auxiliary = predictors(family, 8)
    y = family.simulate(Observations(eta), eta, auxiliary, np.random.default_rng(1))
    natural, best = type(family)(), []
    for value in y[:, None]:
        found = optimize.minimize_scalar(
            lambda psi, y=value: -loglik(natural, y, psi, *auxiliary)[0], bounds=(-60, 10)
        )
        best.append(-found.fun)
    scaled = family.unit_deviance(Observations(y), eta, auxiliary) / family.deviance_scale(
        auxiliary
    )
    assert_allclose(scaled, 2 * (best - loglik(family, y, eta, *auxiliary)), atol=1e-7)
