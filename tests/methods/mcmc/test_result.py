"""The arguments, diagnostics and outputs of an mcmc fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import simulated
import sparseglmm as sg
from dense_models import numeric_gradient
from sparseglmm._threads import computing
from sparseglmm.engine.estimate import Settings
from sparseglmm.errors import ConvergenceWarning, ModelError
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.request import Request
from sparseglmm.methods.mcmc import diagnostics as mcmc
from sparseglmm.methods.mcmc import estimate as sampler
from sparseglmm.methods.mcmc.priors import Coordinates, Priors

DATA = simulated.clustered()


def brief(formula="count ~ x + (x | g)", data=DATA, family="poisson", **arguments):
    options = {"method": "mcmc", "draws": 20, "warmup": 40, "chains": 2, "seed": 0, **arguments}
    with pytest.warns(ConvergenceWarning, match="effective sample size is"):
        return sg.fit(formula, data, family, **options)


def test_a_default_run_converges():
    fit = sg.fit("count ~ x", DATA, "poisson", method="mcmc", seed=0)
    assert fit.converged and fit.draws["x"].shape == (4, 1000)
    assert_allclose(fit.bse, sg.fit("count ~ x", DATA, "poisson").bse, rtol=0.05)


def test_outputs_are_summaries_of_the_draws():
    fit = pickle.loads(pickle.dumps(brief("real ~ x + (x | g) + (1 | item)", family="gaussian")))
    draws, effects = fit.draws, fit.effect_draws["g"]
    assert not fit.converged and "R-hat" in fit.summary()
    assert_allclose([fit.params["x"], fit.bse["x"]], [draws["x"].mean(), draws["x"].std(ddof=1)])
    assert fit.dispersion == pytest.approx(draws["dispersion"].mean())
    first, second = draws["g: var(Intercept)"], draws["g: var(x)"]
    cross = draws["g: corr(Intercept, x)"] * np.sqrt(first * second)
    components = first, second, cross, draws["item: var(Intercept)"]
    expected = [(component.mean(), component.std(ddof=1)) for component in components]
    assert_allclose(fit.variance_components[["estimate", "std_error"]], expected)
    limits = fit.conf_int(0.2, parameters="variances").loc["g: var(x)"]
    assert_allclose(limits, np.quantile(second, [0.1, 0.9]))
    assert_allclose(fit.random_effects["g"], effects.mean(axis=(0, 1)))
    assert_allclose(fit.random_effects_se["g"], effects.std(axis=(0, 1), ddof=1))
    assert_allclose(fit.residuals(), DATA["real"] - fit.predict(DATA), atol=1e-10)
    assert_allclose(fit.predict_interval()["estimate"], fit.fittedvalues)
    assert fit.pvalues["x"] == pytest.approx(2 * ((draws["x"] < 0).sum() + 1) / 41)


def test_a_seed_fixes_the_draws_on_any_number_of_threads(monkeypatch):
    first = brief().draws["x"]
    monkeypatch.setattr(sampler, "_THREADED_ROWS", 0)
    assert_array_equal(brief(threads=2, keep_effects=False).draws["x"], first)
    assert not np.array_equal(*first)
    assert not np.array_equal(brief(seed=1).draws["x"], first)


def test_default_priors_follow_the_units_of_the_data():
    def log_densities(data, shift):
        model = simulated.build("real ~ x + (1 | g)", data, "gaussian")
        posterior = sampler._prepare(
            model, Settings(sampler.METHOD, options={"priors": None}), rng
        )[0]
        rows = np.random.default_rng(1).normal(size=(5, 24))
        return [posterior.given(row[:2] + shift).at(row[2:]).value for row in rows]

    rng, rescaled = np.random.default_rng(0), DATA.assign(x=2000 + 1e-3 * DATA["x"])
    rescaled["real"] = 1e6 * (DATA["real"] + 50)
    with computing():
        plain, other = log_densities(DATA, 0), log_densities(rescaled, np.log([1e12, 1e6]))
    assert_allclose(np.diff(other), np.diff(plain), atol=1e-6)


def test_the_prior_of_a_covariance_matrix_is_lkj_with_its_jacobian():
    model = simulated.build("count ~ (I(x + 2) + I(3 * z) | g)", DATA, "poisson")
    term, deviation = model.terms[0], stats.gamma(2)
    coordinates = Coordinates(model, Priors(deviations={0: deviation}, lkj=2.5))

    def natural(h):
        G = term.structure.covariance(coordinates.parameters(h)[1:], term.scaling)[0]
        sd = np.sqrt(np.diag(G))
        return np.append(sd, (G / sd / sd[:, None])[np.tril_indices(3, -1)])

    gaps = []
    for h in np.random.default_rng(0).normal(0, 0.7, (5, 6)):
        (*sd, a, b, c), steps = natural(h), 1e-6 * np.eye(6)
        jacobian = np.linalg.det([(natural(h + e) - natural(h - e)) / 2e-6 for e in steps])
        lkj = 1.5 * np.log(np.linalg.det([[1, a, b], [a, 1, c], [b, c, 1]]))
        gaps.append(deviation.logpdf(sd).sum() + lkj + np.log(jacobian) - coordinates.log_prior(h))
        assert_allclose(coordinates.coordinates(coordinates.parameters(h)), h, atol=1e-10)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("name", ["ar1", "cs"])
def test_both_forms_of_a_correlation_have_one_posterior(name):
    data, found = DATA.assign(t=np.arange(len(DATA)) % 3), []
    for term, group in (("1 | g:t", "g:t"), ("0 + C(t) | g", "g")):
        request = Request(sg.families.Gaussian(), covariance={group: name})
        model = read_model(f"real ~ x + ({term})", data, request)[0]
        rng = np.random.default_rng(0)
        with computing():
            posterior = sampler._prepare(
                model, Settings(sampler.METHOD, options={"priors": None}), rng
            )[0]
        # A Gaussian response makes z exactly standard normal, so this is the density of h.
        z = np.zeros(posterior.part.slots.n_columns + 2)
        found.append([posterior.given(h).at(z).value for h in np.eye(4, 3)])
    assert_allclose(*np.diff(found), atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "superlu"])
def test_the_force_is_the_gradient_of_the_density(solver):
    model = simulated.build("binary ~ x + offset(z) + (x | g) + (1 | item)", DATA, "binomial")
    rng = np.random.default_rng(0)
    with computing():
        settings = Settings(sampler.METHOD, solver=solver, options={"priors": None})
        posterior, proposal = sampler._prepare(model, settings, rng)
        given = posterior.given(proposal.centre + 0.3)
        z = rng.normal(size=posterior.part.slots.n_columns + 2)
        expected = numeric_gradient(lambda z: given.at(z).value, z)
        assert_allclose(given.force(given.at(z)) - z, expected, atol=1e-6)
        assert_allclose(given.standardised(given.at(z)), z, atol=1e-9)


def test_diagnostics_against_arviz():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 500)))
    chains[0] += 0.3
    measures = mcmc.r_hat, mcmc.bulk_size, mcmc.tail_size, mcmc.mean_error
    found = [measure(np.exp(chains / 3)) for measure in measures]
    assert_allclose(
        found, [1.019940103, 191.587650071, 328.874024519, 0.050723411], rtol=1e-6
    )  # from ArviZ 0.22


def test_r_hat_notices_a_chain_with_another_centre_or_spread():
    chains = np.random.default_rng(0).normal(size=(4, 500))
    assert mcmc.r_hat(chains) < 1.01
    assert mcmc.r_hat(chains + [[0.5], [0], [0], [0]]) > 1.01
    assert mcmc.r_hat(chains * [[2], [1], [1], [1]]) > 1.01
    assert mcmc.r_hat(np.ones((4, 500))) == np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 3}, "draws must be"),
        ({"chains": 0}, "chains must be"),
        ({"seed": "a"}, "seed must be"),
        ({"reml": True}, "reml"),
        ({"priors": stats.norm()}, "must be a dict"),
        ({"priors": {"sds": stats.expon()}}, "Did you mean 'sd'"),
        ({"priors": {"sd": stats.norm()}}, "positive numbers"),
        ({"priors": {"sd": 1.0}}, "positive numbers"),
        ({"priors": {"sd": {"h": stats.expon()}}}, "one of g"),
        ({"priors": {"sd": stats.expon()}, "fix_variance": {"g": 1}}, "variance is fixed"),
        ({"priors": {"coefficients": {"z": stats.norm()}}}, "one of Intercept, x"),
        ({"priors": {"coefficients": stats.cauchy()}}, "must be a normal"),
        ({"priors": {"coefficients": stats.norm(0, -1)}}, "must be a normal"),
        ({"priors": {"dispersion": stats.expon()}}, "constant dispersion"),
        ({"priors": {"lkj": 2}}, "correlated effects"),
        ({"priors": {"lkj": 0}}, "positive number"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ModelError, match=message):
        sg.fit("count ~ x + (1 | g)", DATA, **{"family": "poisson", "method": "mcmc", **arguments})


def test_outputs_that_do_not_apply():
    fit = brief(keep_effects=False)
    for call in (
        lambda: fit.effect_draws,
        lambda: fit.conf_int(method="profile"),
        lambda: fit.conf_int(draws=10),
        fit.bootstrap,
    ):
        with pytest.raises(ModelError):
            call()
