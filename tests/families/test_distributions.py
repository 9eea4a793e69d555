"""The overdispersed families against SciPy, direct sums and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sparseglmm import families
from sparseglmm._threads import computing
from sparseglmm.families.base import Observations
from sparseglmm.families.sums.rising import log_rising
from sparseglmm.families.zero_inflated import ZeroInflated

COUNTS = [families.NegativeBinomial, families.NegativeBinomial1, families.DoublePoisson]
PROPORTIONS = [families.BetaBinomial, families.DoubleBinomial]
PLAIN = [kind() for kind in COUNTS + PROPORTIONS]
INFLATED = [ZeroInflated(f) for f in (families.Poisson(), families.Binomial(), *PLAIN)]
LINKED = [families.NegativeBinomial("sqrt"), ZeroInflated(families.BetaBinomial("cloglog"))]


@pytest.fixture(autouse=True)
def quiet():
    with computing():
        yield


def loglik(family, obs, eta, auxiliary):
    return family.derivatives(obs, eta, auxiliary).loglik + family.constant(obs)


def whole_range(family, size=25):
    is_binomial = family.response_kind == "binomial"
    y = np.arange(size + 1.0 if is_binomial else 400.0)
    obs = Observations(y, np.full(len(y), float(size)) if is_binomial else None)
    auxiliary = [np.array([value]) for value in (-0.4, -1.0)[: len(family.auxiliary_names)]]
    return obs, np.full(len(y), 0.3 if is_binomial else 1.6), auxiliary


@pytest.mark.parametrize("a", [1e-12, 0.01, 1.0, 7.5, 300.0, 1e8, 1e16])
def test_rising_factorial_keeps_its_digits(a):
    y = np.array([0.0, 1, 2, 7, 8, 9, 10, 50, 3000, 200_000])
    k = np.arange(y.max(), dtype=np.longdouble)
    w, v = k / (a + k), a / (a + k)
    terms = np.array([np.log1p(k / a), -w, w * v, w * v * (w - v)])
    want = np.array([terms[:, : int(count)].sum(axis=1) for count in y], dtype=float).T
    assert_allclose(log_rising(y, np.log([a])), want, rtol=1e-10)


@pytest.mark.parametrize("family", PLAIN + INFLATED + LINKED, ids=repr)
def test_derivatives_match_finite_differences(family):
    rng = np.random.default_rng(1)
    n, h = 60, 1e-5
    trials = rng.choice([0.0, 1, 5, 30, 400], n) if family.response_kind == "binomial" else None
    eta = rng.uniform(0.3, 5, n) if trials is None else rng.uniform(-2, 1, n)
    auxiliary = [rng.uniform(-2, 1.5, n) for _ in family.auxiliary_names]
    y = family.simulate(Observations(np.zeros(n), trials), eta, auxiliary, rng)
    obs = Observations(y, trials)

    def table(shift=0.0, j=None):
        moved = [value + shift * (k == j) for k, value in enumerate(auxiliary)]
        d = family.derivatives(obs, eta + shift * (j is None), moved)
        return np.array([d.loglik, d.score, d.information, d.third, *d.auxiliary().score])

    def close(got, want):
        assert_allclose(got, want, rtol=1e-6, atol=1e-6)

    by_eta = (table(h) - table(-h)) / (2 * h)
    close(table()[1:4], by_eta[:3] * [[1], [-1], [1]])
    extra = family.derivatives(obs, eta, auxiliary).auxiliary()
    for j in range(len(auxiliary)):
        by_parameter = (table(h, j) - table(-h, j)) / (2 * h)
        close([extra.score[j], extra.cross[j], extra.slope[j]], by_parameter[:3])
        for k in range(j + 1):
            close(extra.information[j, k], -by_parameter[4 + k])


def test_probabilities_match_scipy():
    mu, p, phi = np.exp(1.6), special.expit(0.3), np.exp(-0.4)
    for family, want in [
        (families.NegativeBinomial(), stats.nbinom(1 / phi, 1 / (1 + phi * mu))),
        (families.NegativeBinomial1(), stats.nbinom(mu / phi, 1 / (1 + phi))),
        (families.BetaBinomial(), stats.betabinom(25, p / phi, (1 - p) / phi)),
    ]:
        obs, *predictors = whole_range(family)
        assert_allclose(loglik(family, obs, *predictors), want.logpmf(obs.y), rtol=1e-11)


@pytest.mark.parametrize("trials", [None, 12, 150, 20_000])
@pytest.mark.parametrize("phi", [0.02, 1.0, 6.0, 70.0, 900.0])
def test_double_families_match_a_direct_sum(trials, phi):
    x = np.arange(60_001.0 if trials is None else trials + 1.0)
    for psi in (-6.0, 0.2, 3.0, 7.0):
        if trials is None:
            family, fitted = families.DoublePoisson(), stats.poisson.logpmf(x, np.exp(psi))
            saturated = stats.poisson.logpmf(x, x)
        else:
            family = families.DoubleBinomial()
            fitted = stats.binom.logpmf(x, trials, special.expit(psi))
            saturated = stats.binom.logpmf(x, trials, x / trials)
        want = special.log_softmax(fitted / phi + saturated * (1 - 1 / phi))
        y = np.array([float(want.argmax())])
        obs = Observations(y, None if trials is None else np.array([float(trials)]))
        predictors = np.array([psi]), [np.log([phi])]
        assert_allclose(loglik(family, obs, *predictors), want.max(), atol=1e-8)
        mean = family.moments(obs, *predictors)[0] * (trials or 1)
        assert_allclose(mean, np.exp(want) @ x, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("family", [families.Poisson(), families.Binomial(), *PLAIN, *INFLATED])
def test_moments_tails_and_draws_follow_the_probabilities(family):
    obs, eta, auxiliary = whole_range(family)
    mass, response = np.exp(loglik(family, obs, eta, auxiliary)), family.response(obs)
    assert_allclose(mass.sum(), 1)
    mean, variance = family.moments(obs, eta, auxiliary)
    assert_allclose([mean[0], variance[0]], [mass @ response, mass @ (response - mean) ** 2])
    below, at, above = family.tails(obs, eta, auxiliary)
    assert_allclose(at[:60], mass[:60], rtol=1e-9)
    assert_allclose(below[1:60], np.cumsum(mass)[:-1][:59], rtol=1e-9)
    assert_allclose(above[:-1][:60], np.cumsum(mass[::-1])[::-1][1:61], rtol=1e-9)

    rows = np.zeros(20_000, int)
    draws = family.simulate(obs.take(rows), eta[rows], auxiliary, np.random.default_rng(3))
    observed = np.bincount(draws.astype(int), minlength=len(obs)) / len(rows)
    assert np.abs(np.cumsum(observed - mass)).max() < 1.63 / np.sqrt(len(rows))


@pytest.mark.parametrize("family", PLAIN + INFLATED[:3], ids=repr)
def test_deviance_is_the_shortfall_from_the_best_mean(family):
    obs, eta, auxiliary = whole_range(family)
    deviance = family.unit_deviance(obs, eta, auxiliary)
    for row in (0, 1, 9, 25):
        one = obs.take([row])

        def loss(value, one=one):
            return -2 * loglik(family, one, np.array([value]), auxiliary)[0]

        best = optimize.minimize_scalar(loss, bounds=(-30, 30 if one.trials else 6))
        assert_allclose(deviance[row], loss(eta[0]) - best.fun, atol=1e-6)


@pytest.mark.parametrize("log_phi", [-32.0, -60.0])
@pytest.mark.parametrize("mean", [3, 2_000_000])
def test_the_poisson_limit_keeps_the_slope_in_phi(log_phi, mean):
    y = mean + round(2 * mean**0.5)
    obs, eta = Observations(np.array([float(y)])), np.log([mean])
    half = ((y - mean) ** 2 - y) / 2
    for family, slope in [(COUNTS[0](), half), (COUNTS[1](), half / mean)]:
        extra = family.derivatives(obs, eta, [np.array([log_phi])]).auxiliary()
        got = np.array([extra.score[0, 0], -extra.information[0, 0][0]])
        assert_allclose(got / np.exp(log_phi), slope, rtol=1e-6)


@pytest.mark.parametrize("family", [PLAIN[0], PLAIN[1], PLAIN[3], *INFLATED[:2]], ids=repr)
def test_an_infinite_predictor_gives_the_nominal_family(family):
    obs, eta, _ = whole_range(family)
    got = family.derivatives(obs, eta, [np.array([-np.inf])])
    want = family.nominal.derivatives(obs, eta, ())
    for name in ("loglik", "score", "information", "third"):
        assert_allclose(getattr(got, name), getattr(want, name), atol=1e-12)
    assert np.abs(got.auxiliary().score).max() < 1e-50


@pytest.mark.parametrize(
    ("family", "want"),
    [
        (families.Gaussian("log"), stats.norm(2, 0.3**0.5)),
        (families.Gamma(), stats.gamma(1 / 0.3, scale=0.6)),
        (families.InverseGaussian(), stats.invgauss(0.6, scale=1 / 0.3)),
    ],
)
def test_continuous_tails_match_scipy(family, want):
    y = np.array([0.05, 1, 2.5, 12])
    below, _, above = family.tails(Observations(y), np.log(np.full(4, 2.0)), [np.log([0.3])])
    assert_allclose([below, above], [want.cdf(y), want.sf(y)], rtol=1e-9)
