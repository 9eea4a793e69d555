"""Fits by agq and ghq: against lme4, on hard inputs, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simulated
import sparseglmm as sg
from reference_data import load
from sparseglmm.errors import ConvergenceWarning, ModelError, SeparationWarning, TooLargeError

DATA = simulated.clustered()
#: From reference.R: log-likelihood, variance, coefficients and standard errors by node count.
LME4 = {
    2: (-804.517670, 3.724331, [-3.004330, -0.168905, 0.393180], [0.203431, 0.066316, 0.251857]),
    3: (-806.287531, 3.685188, [-2.918440, -0.172063, 0.380524], [0.194162, 0.066979, 0.249342]),
    7: (-797.389645, 4.687614, [-3.107923, -0.175159, 0.400518], [0.218419, 0.067573, 0.273594]),
}


def variance(fit, group="g"):
    return fit.cov_re[group].iloc[0, 0]


@pytest.mark.parametrize("nodes", LME4)
def test_few_nodes_give_the_estimates_of_lme4(nodes):
    fit = sg.fit(
        "resp ~ age + smoke + (1 | id)", load("ohio"), "binomial", method="agq", nodes=nodes
    )
    llf, expected, params, bse = LME4[nodes]
    assert fit.llf == pytest.approx(llf, abs=1e-5)
    assert variance(fit, "id") == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(fit.params, params, atol=1e-5)
    np.testing.assert_allclose(fit.bse, bse, rtol=1e-3)
    assert f"adaptive quadrature, {nodes} nodes" in fit.summary()


@pytest.mark.parametrize("method", ["agq", "ghq"])
def test_tiny_clusters_with_a_large_variance(method):
    rng = np.random.default_rng(2)
    sizes = rng.integers(1, 5, 600)
    g = np.repeat(np.arange(600), sizes)
    y = rng.binomial(1, special.expit(-1 + 4 * rng.normal(size=600)[g]))
    fit = sg.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, "binomial", method=method)

    z = np.linspace(-8, 8, 401)
    patterns, counts = np.unique([np.bincount(g, y), sizes], axis=1, return_counts=True)
    ones, zeros = patterns[0, :, None], (patterns[1] - patterns[0])[:, None]

    def deviance(at):
        eta = at[0] + at[1] * z
        logs = ones * special.log_expit(eta) + zeros * special.log_expit(-eta)
        return -counts @ special.logsumexp(logs + stats.norm.logpdf(z) + np.log(0.04), axis=1)

    best = optimize.minimize(deviance, [-1, 4], method="Nelder-Mead", options={"xatol": 1e-6})
    assert fit.llf == pytest.approx(-best.fun, abs=0.003)
    assert fit.params.iloc[0] == pytest.approx(best.x[0], abs=0.02 * fit.bse.iloc[0])
    error = fit.variance_components["std_error"].iloc[0]
    assert variance(fit) == pytest.approx(best.x[1] ** 2, abs=0.02 * error)
    assert "nodes were chosen" in fit.summary()


@pytest.mark.parametrize(("family", "intercept"), [("binomial", 0.0), ("poisson", 14.0)])
def test_clusters_of_5000_rows(family, intercept):
    """Laplace's approximation is all but exact here, while the densities underflow."""
    rng = np.random.default_rng(3)
    g, x = np.arange(30_000) % 6, rng.normal(size=30_000)
    eta = intercept + 0.3 * x + rng.normal(size=6)[g]
    y = rng.poisson(np.exp(eta)) if intercept else rng.binomial(1, special.expit(eta))
    data = {"y": y, "x": x, "g": g}
    fit, expected = (sg.fit("y ~ x + (1 | g)", data, family, method=m) for m in ("agq", "laplace"))
    assert fit.llf == pytest.approx(expected.llf, abs=0.005)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-3)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=5e-3)


def test_plain_nodes_that_never_settle_are_reported():
    rng = np.random.default_rng(4)
    g = np.arange(40) % 10
    data = {"y": rng.poisson(np.exp(9 + rng.normal(size=10)[g])), "g": g}
    with pytest.warns(ConvergenceWarning, match='still moved.*method="agq"'):
        fit = sg.fit("y ~ 1 + (1 | g)", data, "poisson", method="ghq")
    assert not fit.converged


def test_gaussian_needs_one_node():
    formula = "real ~ x + (x | g) + (1 | top)"
    fit, expected = sg.fit(formula, DATA, method="agq"), sg.fit(formula, DATA, reml=False)
    assert "1 node)" in fit.summary()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    assert sg.fit(formula, DATA, method="agq", nodes=3).llf == pytest.approx(fit.llf, abs=1e-7)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(fit.random_effects["g"], expected.random_effects["g"], atol=1e-4)


def test_both_rules_reach_the_same_nested_fit():
    formula = "binary ~ x + (1 | g) + (1 | top)"
    adaptive, plain = (sg.fit(formula, DATA, "binomial", method=m) for m in ("agq", "ghq"))
    assert adaptive.llf == pytest.approx(plain.llf, abs=0.003)
    np.testing.assert_allclose(adaptive.params, plain.params, atol=0.01)
    np.testing.assert_allclose(adaptive.fittedvalues, plain.fittedvalues, atol=0.005)


@pytest.mark.parametrize("method", ["agq", "ghq"])
def test_zero_variance_gives_the_plain_fit(method):
    data = pd.DataFrame({"g": np.arange(120) // 4, "y": np.tile([0, 1, 1, 1], 30)})
    data["x"] = np.random.default_rng(5).normal(size=120)
    fit = sg.fit("y ~ x + (1 | g)", data, "binomial", method=method)
    plain = sg.fit("y ~ x", data, "binomial", method=method)
    assert fit.singular
    assert plain.llf == sg.fit("y ~ x", data, "binomial").llf == pytest.approx(fit.llf)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-4)


def test_nodes_outside_the_range_of_the_link_have_no_weight():
    formula, arguments = "count ~ x + (1 | g)", {"family": "poisson", "link": "identity"}
    adaptive = sg.fit(formula, DATA, method="agq", nodes=31, **arguments)
    plain = sg.fit(formula, DATA, method="ghq", nodes=101, **arguments)
    assert adaptive.llf == pytest.approx(plain.llf, abs=1e-4)


def test_separation_is_named():
    data = DATA.assign(binary=DATA["binary"].where(DATA["f"] != "c", 0))
    with pytest.warns(SeparationWarning, match="T.c"):
        fit = sg.fit("binary ~ f + (1 | g)", data, "binomial", method="agq")
    rest = sg.fit("binary ~ f + (1 | g)", data[data["f"] != "c"], "binomial", method="agq")
    assert fit.llf == pytest.approx(rest.llf, abs=2e-3)


@pytest.mark.parametrize("nodes", [None, 5])
def test_max_iterations(nodes):
    with pytest.warns(ConvergenceWarning, match="max_iterations=1"):
        sg.fit(
            "binary ~ x + (x | top/g)",
            DATA,
            "binomial",
            method="agq",
            nodes=nodes,
            max_iterations=1,
        )


@pytest.mark.parametrize(
    ("terms", "arguments", "error", "message"),
    [
        ("(1 | g) + (1 | item)", {}, ModelError, 'crossed. Use method="laplace"'),
        ("(1 | g)", {"nodes": 0}, ModelError, "nodes"),
        ("(1 | g)", {"nodes": 2.5}, ModelError, "nodes"),
        ("(1 | g)", {"nodes": 1000}, ModelError, "at most 301"),
        ("(1 | g)", {"nodes": 1, "method": "ghq"}, ModelError, "at least 2 nodes"),
        ("(1 | g)", {"reml": True}, ModelError, "reml"),
        ("(x * z + f | g)", {}, TooLargeError, '117,649 points.*method="laplace"'),
        ("(x + z | g)", {"nodes": 100}, TooLargeError, "nodes=46 or fewer"),
    ],
)
def test_refusals(terms, arguments, error, message):
    with pytest.raises(error, match=message):
        sg.fit(f"binary ~ x + {terms}", DATA, "binomial", **{"method": "agq", **arguments})


def test_a_term_that_splits_matched_sets_is_refused():
    formula = "case ~ x + strata(set) + (1 | item)"
    with pytest.raises(ModelError, match="each matched set"):
        sg.fit(formula, simulated.matched(), "conditional_logit", method="agq")
