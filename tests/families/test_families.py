"""Log-likelihoods against SciPy, and every derivative against finite differences."""

import numpy as np
import pytest
from scipy import stats

import sparseglmm as sg
from sparseglmm.families.base import Observations

RNG = np.random.default_rng(1)
N = 30
MEAN, LOG_PHI = RNG.uniform(0.1, 0.9, N), RNG.normal(-1, 0.5, N)
PHI, TRIALS = np.exp(LOG_PHI), RNG.integers(1, 9, N).astype(float)
COUNT, POSITIVE = RNG.binomial(TRIALS.astype(int), 0.5).astype(float), RNG.gamma(4, 0.2, N)

CASES = {
    "Gaussian": (Observations(POSITIVE), stats.norm(MEAN, np.sqrt(PHI))),
    "Binomial": (Observations(COUNT, TRIALS), stats.binom(TRIALS, MEAN)),
    "Poisson": (Observations(COUNT), stats.poisson(MEAN)),
    "Gamma": (Observations(POSITIVE), stats.gamma(1 / PHI, scale=MEAN * PHI)),
    "Exponential": (Observations(POSITIVE), stats.expon(scale=MEAN)),
    "InverseGaussian": (Observations(POSITIVE), stats.invgauss(MEAN * PHI, scale=1 / PHI)),
}
FAMILIES = [
    getattr(sg.families, name)(link) for name in CASES for link in getattr(sg.families, name).links
]


def rows_of(derivatives):
    return np.array([derivatives.loglik, derivatives.score, derivatives.information])


def check_row_derivatives(family, obs, eta, auxiliary, step=1e-6):
    def difference(move_eta, moves):
        def at(sign):
            shifted = [value + sign * move for value, move in zip(auxiliary, moves)]
            return family.derivatives(obs, eta + sign * move_eta, shifted)

        return at(step), at(-step)

    tolerance = {"rtol": 2e-6, "atol": 1e-7}
    exact, still = family.derivatives(obs, eta, auxiliary), np.zeros(len(auxiliary))
    up, down = difference(1, still)
    expected = [exact.score, -exact.information, exact.third]
    np.testing.assert_allclose((rows_of(up) - rows_of(down)) / (2 * step), expected, **tolerance)
    for j, moves in enumerate(np.eye(len(auxiliary))):
        (up, down), extra = difference(0, moves), exact.auxiliary()
        expected = [extra.score[j], extra.cross[j], extra.slope[j]]
        np.testing.assert_allclose(
            (rows_of(up) - rows_of(down)) / (2 * step), expected, **tolerance
        )
        second = (down.auxiliary().score - up.auxiliary().score) / (2 * step)
        for k in range(j + 1):
            np.testing.assert_allclose(second[k], extra.information.get((j, k), 0), **tolerance)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_row_family(family):
    obs, reference = CASES[type(family).__name__]
    eta, auxiliary = family.link(MEAN), [LOG_PHI] * len(family.auxiliary_names)
    density = reference.logpmf if hasattr(reference.dist, "logpmf") else reference.logpdf
    loglik = family.derivatives(obs, eta, auxiliary).loglik + family.constant(obs)
    np.testing.assert_allclose(loglik, density(obs.y), rtol=1e-11)
    trials = 1 if obs.trials is None else obs.trials
    np.testing.assert_allclose(family.mean(eta) * trials, reference.mean())
    np.testing.assert_allclose(family.variance(obs, eta, auxiliary) * trials**2, reference.var())
    check_row_derivatives(family, obs, eta, auxiliary)


def test_gamma_with_a_tiny_dispersion():
    family, log_phi = sg.families.Gamma(), np.log(np.full(N, 5e-4))
    obs = Observations(MEAN * RNG.normal(1, 0.02, N))
    loglik = family.derivatives(obs, np.log(MEAN), [log_phi]).loglik + family.constant(obs)
    np.testing.assert_allclose(
        loglik, stats.gamma(2000, scale=MEAN / 2000).logpdf(obs.y), atol=1e-10
    )
    check_row_derivatives(family, obs, np.log(MEAN), [log_phi], step=1e-5)


DISTRIBUTIONS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}


@pytest.mark.parametrize("link", DISTRIBUTIONS)
def test_binomial_far_in_the_tails(link):
    eta, family = np.array([-30.0, -6.0, 6.0, 30.0]), sg.families.Binomial(link)
    below, above = DISTRIBUTIONS[link].logcdf(eta), DISTRIBUTIONS[link].logsf(eta)
    # SciPy 1.12 rounds the log of a Gumbel's larger tail to zero, so it comes from the smaller.
    larger = np.log1p(-np.exp(np.minimum(below, above)))
    for y, expected in (
        (1.0, np.where(below < above, below, larger)),
        (0.0, np.where(below < above, larger, above)),
    ):
        found = family.derivatives(Observations(np.full(4, y)), eta, [])
        np.testing.assert_allclose(found.loglik, expected, rtol=1e-12, atol=1e-300)
        assert np.isfinite([found.score, found.information, found.third]).all()


@pytest.mark.parametrize("link", DISTRIBUTIONS)
@pytest.mark.parametrize("varying", [False, True])
def test_ordinal(link, varying):
    family, cdf = sg.families.Ordinal(link).for_categories("abcd"), DISTRIBUTIONS[link].cdf
    obs, eta = Observations(np.arange(N) % 4.0), RNG.normal(0, 0.7, N)
    thresholds = [cut + (0.1 * LOG_PHI if varying else np.zeros(1)) for cut in (-1.0, 0.2, 0.9)]
    cumulative = np.vstack([np.zeros(N), cdf(np.array(thresholds) - eta), np.ones(N)])
    probabilities = np.diff(cumulative, axis=0).T
    np.testing.assert_allclose(family.mean(eta, thresholds), probabilities, atol=1e-14)
    observed = probabilities[np.arange(N), obs.y.astype(int)]
    np.testing.assert_allclose(family.derivatives(obs, eta, thresholds).loglik, np.log(observed))
    check_row_derivatives(family, obs, eta, thresholds)


@pytest.mark.parametrize(
    ("link", "size"), [("logit", 500.0), ("probit", 35.0), ("cloglog", 12.0), ("loglog", 12.0)]
)
def test_ordinal_far_in_the_tails(link, size):
    family, reference = sg.families.Ordinal(link).for_categories("abc"), DISTRIBUTIONS[link]
    thresholds = [np.zeros(1), np.ones(1)]
    found = family.derivatives(Observations(np.ones(2)), np.array([size, -size]), thresholds)
    low, high = reference.logcdf([1 - size, -size]), reference.logsf([size, size + 1])
    expected = [a + np.log(-np.expm1(b - a)) for a, b in (low, high)]
    np.testing.assert_allclose(found.loglik, expected, rtol=1e-10)
    assert (found.information >= 0).all() and np.isfinite(found.third).all()


def test_ordinal_thresholds_out_of_order_are_impossible():
    family = sg.families.Ordinal().for_categories("abc")
    found = family.derivatives(Observations(np.zeros(2)), np.zeros(2), [np.ones(1), np.zeros(1)])
    assert found.loglik.sum() == -np.inf
