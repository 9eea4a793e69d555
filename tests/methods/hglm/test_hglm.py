"""Hierarchical GLMs against closed forms, numerical integration and dense equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.discrete.discrete_model import NegativeBinomial
from statsmodels.tools.numdiff import approx_hess

import sparseglmm as sg
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ConvergenceWarning, ModelError
from sparseglmm.methods.hglm import estimate as hglm

#: The log-density of an effect v, given the reported variance.
DENSITY = {
    "poisson": lambda v, s: stats.gamma.logpdf(np.exp(v), 1 / s, scale=s) + v,
    "gamma": lambda v, s: stats.invgamma.logpdf(np.exp(v), 1 + 1 / s, scale=1 / s) + v,
    "binomial": lambda v, s: (
        2 / s * (special.log_expit(v) + special.log_expit(-v)) - special.betaln(2 / s, 2 / s)
    ),
}
OPTIONS = {"poisson": {}, "gamma": {}, "binomial": {"trials": "m"}}


def make_data(family, n_groups=40, size=4):
    rng, n = np.random.default_rng(4), n_groups * size
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) // size, "m": 6})
    data["h"] = rng.integers(7, size=n)
    eta = 0.2 + 0.4 * data.x + 0.8 * rng.normal(size=n_groups)[data.g] + 0.25 * (data.h - 3)
    draws = {
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.gamma(3, np.exp(eta) / 3),
        "binomial": rng.binomial(6, special.expit(eta)),
    }
    return data.assign(y=draws[family])


def integrated(family, data, parameters):
    """The marginal log-likelihood of one factor with four rows a level, on a fine grid."""
    intercept, slope, variance, *phi = parameters
    v = np.linspace(-14, 8, 441)
    eta, y = (intercept + slope * data.x.to_numpy())[:, None] + v, data.y.to_numpy()[:, None]
    if family == "poisson":
        rows = stats.poisson.logpmf(y, np.exp(eta))
    elif family == "gamma":
        rows = stats.gamma.logpdf(y, 1 / phi[0], scale=np.exp(eta) * phi[0])
    else:
        rows = stats.binom.logpmf(y, 6, special.expit(eta))
    joint = rows.reshape(-1, 4, len(v)).sum(axis=1) + DENSITY[family](v, variance)
    return special.logsumexp(joint, axis=1, b=v[1] - v[0]).sum()


def test_poisson_gamma_with_one_row_a_level_is_the_negative_binomial():
    data = make_data("poisson", 200, 1)
    model = sg.fit("y ~ x + (1 | g)", data, "poisson", method="hglm", reml=False)
    peer = NegativeBinomial.from_formula("y ~ x", data)
    peer = peer.fit(peer.fit(disp=0).params, method="newton", disp=0)
    variance = model.variance_components.iloc[0]
    np.testing.assert_allclose([*model.params, variance.estimate], peer.params, rtol=1e-6)
    np.testing.assert_allclose([*model.bse, variance.std_error], peer.bse, rtol=1e-4)
    assert model.llf == pytest.approx(peer.llf, abs=1e-8)
    shape, mean = 1 / variance.estimate, model.predict(effects="zero")
    posterior_mean = (data.y + shape) / (mean + shape)
    np.testing.assert_allclose(np.exp(model.random_effects["g"].iloc[:, 0]), posterior_mean)


@pytest.mark.parametrize(
    ("family", "gap"), [("poisson", 1e-4), ("gamma", 1e-4), ("binomial", 0.02)]
)
def test_one_factor_against_the_integrated_likelihood(family, gap):
    """Exact for two families; the binomial-beta integral has no closed form."""
    data = make_data(family)
    model = sg.fit("y ~ x + (1 | g)", data, family, method="hglm", reml=False, **OPTIONS[family])
    found = [*model.params, model.cov_re["g"].iloc[0, 0], *[model.dispersion] * (family == "gamma")]

    def loglik(parameters):
        return integrated(family, data, parameters)

    covariance = np.linalg.inv(-approx_hess(np.array(found), loglik))
    errors = np.sqrt(np.diag(covariance))
    step = covariance @ optimize.approx_fprime(found, loglik, 1e-7)
    assert np.abs(step / errors).max() < gap
    assert model.llf == pytest.approx(loglik(found), abs=5 * gap)
    reported = [*model.bse, model.variance_components.std_error[0]]
    np.testing.assert_allclose(reported, errors[:3], rtol=max(gap, 1e-3))


@pytest.mark.parametrize("family", DENSITY)
@pytest.mark.parametrize("scale", [1.0, -0.02, 0.0])
def test_the_gradient_by_differences(family, scale):
    data = make_data(family).assign(count=lambda d: 1 + d.h % 2)
    options = {**OPTIONS[family], "dispersion": "~ x"} if family == "gamma" else OPTIONS[family]
    formula = "y ~ x + (1 | g) + (1 | h)"
    model = sg.fit(formula, data, family, method="hglm", freq_weights="count", **options)
    problem, x = Problem(model._model, make_part=hglm.ConjugatePart), model._estimate.x + 0.1
    x[-2] *= scale

    def at(point):
        with np.errstate(all="ignore"):
            return problem.sum(hglm.contribution, problem.layout.unpack(point), 1e-20)

    differences = [(at(x + h)[0] - at(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(at(x)[2], differences, rtol=1e-5, atol=1e-5)


def test_crossed_effects_maximise_the_h_likelihood():
    data = make_data("binomial")
    model = sg.fit("y ~ x + (1 | g) + (1 | h)", data, "binomial", method="hglm", trials="m")
    residuals = data.y - 6 * model.fittedvalues
    for name in "gh":
        v, shape = model.random_effects[name].iloc[:, 0], 2 / model.cov_re[name].iloc[0, 0]
        pull = shape * (2 * special.expit(v) - 1)
        np.testing.assert_allclose(residuals.groupby(data[name]).sum(), pull, atol=1e-6)


def test_reml_adds_the_restriction_with_the_weights_held():
    data = make_data("poisson")
    model = sg.fit("y ~ x + (1 | g)", data, "poisson", method="hglm")
    W = np.column_stack([np.ones(len(data)), data.x, np.eye(40)[data.g]])
    u, variance = np.exp(model.random_effects["g"].iloc[:, 0]), model.cov_re["g"].iloc[0, 0]

    def restricted(s):
        joint = W.T * model.fittedvalues.to_numpy() @ W + np.diag([0, 0, *(u / s)])
        restriction = 0.5 * np.linalg.slogdet(2 * np.pi * np.linalg.inv(joint)[:2, :2])[1]
        return integrated("poisson", data, [*model.params, s]) + restriction

    best = optimize.minimize_scalar(lambda s: -restricted(s), bracket=(variance, 1.1 * variance))
    assert variance == pytest.approx(best.x, rel=1e-5)
    assert model.llf == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize("family", DENSITY)
def test_a_variance_of_zero_gives_the_plain_model(family):
    data = pd.concat(make_data(family).assign(copy=k) for k in range(3))
    model = sg.fit("y ~ x + (1 | copy)", data, family, method="hglm", reml=False, **OPTIONS[family])
    plain = sg.fit("y ~ x", data, family, **OPTIONS[family])
    assert model.converged
    assert model.singular
    np.testing.assert_allclose(model.params, plain.params, rtol=1e-6)
    assert model.llf == pytest.approx(plain.llf)


def test_groups_too_far_apart_for_an_inverse_gamma_are_reported():
    data = make_data("gamma")
    data["y"] *= np.exp(data.g / 4)
    with pytest.warns(ConvergenceWarning, match="finite mean"):
        sg.fit("y ~ x + (1 | g)", data, "gamma", method="hglm", max_iterations=40)


def test_the_summary_says_what_the_effects_are():
    model = sg.fit("y ~ x + (1 | g)", make_data("poisson"), "poisson", method="hglm")
    assert "gamma distribution with mean 1" in " ".join(str(model.summary()).split())
    with pytest.raises(ModelError, match="log-gamma"):
        model.simulate()


@pytest.mark.parametrize(
    ("term", "family", "options"),
    [
        ("(1 + x | g)", "poisson", {}),
        ("(0 + x | g)", "poisson", {}),
        ("(1 | g)", "poisson", {"covariance": {"g": "ar1"}}),
        ("(1 | g)", "poisson", {"zero_inflation": "~ 1"}),
        ("(1 | g)", "binomial", {"link": "probit", "trials": "m"}),
        ("(1 | g)", "gaussian", {}),
    ],
)
def test_a_refusal_names_another_method(term, family, options):
    with pytest.raises(ModelError, match='method="laplace"'):
        sg.fit(f"y ~ x + {term}", make_data("binomial"), family, method="hglm", **options)
