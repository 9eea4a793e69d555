"""A parameter on its boundary leaves the others as they would be without it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sparseglmm as sg
from benchmarks import stress
from sparseglmm.errors import ConvergenceWarning, SeparationWarning

LAGS = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))


def series(seed):
    subject, time = np.divmod(np.arange(300), 5)
    y = np.random.default_rng(seed).multivariate_normal(
        np.zeros(5), 0.6**LAGS, 60, method="cholesky"
    )
    return pd.DataFrame({"subject": subject, "time": time, "arm": subject % 2, "y": y.ravel()})


def dense_ar1(data):
    """The REML log-likelihood and standard errors of a regression with AR(1) errors."""
    X = np.column_stack([np.ones(300), data["arm"], data["time"]])

    def at(correlation):
        precision = np.kron(np.eye(60), np.linalg.inv(correlation**LAGS))
        products = X.T @ precision @ X
        residual = data["y"] - X @ np.linalg.solve(products, X.T @ precision @ data["y"])
        variance = residual @ precision @ residual / 297
        logdet = np.linalg.slogdet(products)[1] + 240 * np.log(1 - correlation**2)
        loglik = -0.5 * (297 * (np.log(2 * np.pi * variance) + 1) + logdet)
        return loglik, np.sqrt(variance * np.diag(np.linalg.inv(products)))

    return at(optimize.minimize_scalar(lambda r: -at(r)[0], bounds=(0, 0.95), method="bounded").x)


@pytest.mark.parametrize(
    ("term", "group"),
    [("(0 + C(time) | subject)", "subject"), ("(1 | subject:time)", "subject:time")],
)
def test_ar1_errors_without_a_residual_variance(term, group):
    n_vanished = 0
    for seed in range(8):
        data = series(seed)
        fit = sg.fit(f"y ~ arm + time + {term}", data, covariance={group: "ar1"})
        loglik, errors = dense_ar1(data)
        assert fit.converged and fit.llf > loglik - 1e-4
        assert 50 < fit.satterthwaite().df["arm"] < 100
        if fit.dispersion == 0:
            n_vanished += 1
            assert_allclose(fit.bse, errors, rtol=1e-3)
            assert "no residual variance" in fit.summary()
    assert n_vanished > 1


@pytest.mark.parametrize("digit", range(1, 13))
def test_a_residual_that_takes_a_standard_error_with_it_warns(digit):
    data, arguments = stress.make(8989)
    data["y"] *= 1 + np.random.default_rng(digit).normal(size=len(data)) * 10.0**-digit
    with pytest.warns(ConvergenceWarning):
        sg.fit(data=data, **arguments)


@pytest.mark.parametrize("term", ["", " + (1 | g)"])
def test_one_unbounded_zero_inflation_coefficient_leaves_the_rest_finite(term):
    rng, g = np.random.default_rng(1), np.arange(900) // 15
    f, x = rng.integers(3, size=900), rng.normal(size=900)
    y = rng.poisson(rng.gamma(2, np.exp(1.5 + 0.3 * x + 0.4 * rng.normal(size=60)[g]) / 2))
    y = np.where(f == 2, np.maximum(y, 1), y * (rng.random(900) > 0.3))
    data = {"y": y, "x": x, "f": f, "g": g}
    fit = sg.fit(f"y ~ x{term}", data, "negative_binomial", zero_inflation="~ C(f) + x")
    zeros = fit.submodels["zero_inflation"]
    assert list(np.isfinite(zeros.params)) == list(zeros.bse < 1) == [True, True, False, True]
    assert 0.3 < fit.dispersion < 0.8


@pytest.mark.parametrize("seed", [8847, 8892, 8983])
def test_a_nearly_separated_fit_warns(seed):
    data, arguments = stress.make(seed)
    with pytest.warns(SeparationWarning, match="Near separation"):
        assert "Near separation" in sg.fit(data=data, **arguments).summary()


@pytest.mark.parametrize(("intercept", "slope", "spread"), [(0, 12, 1), (-5, 0.5, 1), (0, 1, 5)])
def test_strong_effects_and_rare_events_are_not_near_separation(intercept, slope, spread):
    rng, g = np.random.default_rng(0), np.arange(4000) // 20
    x = rng.normal(size=4000)
    y = rng.binomial(1, special.expit(intercept + slope * x + spread * rng.normal(size=200)[g]))
    fit = sg.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "binomial")
    assert "separation" not in fit.summary()
