"""Chowdhury's (1998) equations 3.10, 3.11 and 3.24 to 3.26, against a dense iteration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import ModelError

RNG = np.random.default_rng(2)
G, X = np.arange(60) // 4, RNG.normal(size=60)
DATA = {"g": G, "x": X, "y": RNG.poisson(np.exp(1 + 0.5 * X) * RNG.gamma(2, 0.5, 15)[G])}


def dense(square, reml):
    C = np.column_stack([np.ones(60), X, np.eye(15)[G]])
    x, variance, is_effect = np.r_[1.0, np.zeros(16)], 0.5, np.arange(17) >= 2
    for _ in range(400):
        mean, factors = np.exp(C @ x), is_effect * np.exp(x)
        score = C.T @ (DATA["y"] - mean) + (is_effect - factors) / variance
        x += np.linalg.solve(C.T * mean @ C + np.diag(factors / variance), score)
        averaged = C.T * np.exp(C[:, :2] @ x[:2]) @ C + np.diag(is_effect / variance)
        inverse = np.linalg.inv(averaged)
        T = inverse[2:, 2:] if reml else np.linalg.inv(averaged[2:, 2:])
        variance = (np.sum(square(x[2:]) ** 2) + np.trace(T)) / 15
    gap = variance * np.eye(15) - T
    return x, np.sqrt(np.diag(inverse)[:2]), [variance, np.sqrt(2 * np.sum(gap**2)) / 15]


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("equation", "square"), [("effects", np.array), ("factors", np.expm1)])
def test_against_dense(equation, square, reml):
    fit = sg.fit(
        "y ~ x + (1 | g)", DATA, "poisson", method="hglm", variance_equation=equation, reml=reml
    )
    x, errors, variance = dense(square, reml)
    assert_allclose([*fit.params, *fit.random_effects["g"].iloc[:, 0]], x, atol=1e-6)
    assert_allclose(fit.bse, errors, rtol=1e-6)
    found = fit.variance_components.loc[0, ["estimate", "std_error"]].astype(float)
    assert_allclose(found, variance, rtol=1e-5)


def test_other_families_are_refused():
    data = {**DATA, "y": DATA["y"] > 2}
    with pytest.raises(ModelError, match="poisson family"):
        sg.fit("y ~ x + (1 | g)", data, "binomial", method="hglm", variance_equation="effects")
