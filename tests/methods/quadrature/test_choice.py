"""The counts that a fit chooses, against many more nodes."""

import pickle
import re
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sparseglmm as sg
from sparseglmm.methods.quadrature import objective

FORMULA = "y ~ x + (1 | area) + (1 | house)"


def households(n_rows, per_area, deviation):
    rng = np.random.default_rng(per_area)
    house = rng.integers(n_rows // 3, size=n_rows)
    area, x = house // per_area, rng.normal(size=n_rows)
    effects = deviation * rng.normal(size=n_rows)[house] + 0.7 * rng.normal(size=n_rows)[area]
    y = rng.binomial(1, special.expit(0.5 * x - 1 + effects))
    return pd.DataFrame({"y": y, "x": x, "house": house, "area": area})


@pytest.mark.parametrize(
    "shape", [(3000, 50, 1.5), (16_000, 50, 1.0), (16_000, 2, 1.5), (16_000, 1000, 2.0)], ids=str
)
def test_each_level_gets_the_nodes_that_it_needs(shape):
    data = households(*shape)
    fit = sg.fit(FORMULA, data, "binomial", method="agq")
    inner, outer = map(
        int, re.search(r"(\d+) x (\d+) nodes were chosen", str(fit.summary())).groups()
    )
    assert inner > outer
    exact = sg.fit(FORMULA, data, "binomial", method="agq", nodes=inner + 6)
    assert fit.llf == pytest.approx(exact.llf, abs=0.03)
    assert (abs(fit.params - exact.params) < 0.02 * exact.bse).all()
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=2e-3)
    for name, variance in exact.cov_re.items():
        np.testing.assert_allclose(fit.cov_re[name], variance, rtol=3e-3)


def test_later_work_keeps_the_chosen_counts():
    data = households(1500, 50, 1.5)
    fit = pickle.loads(pickle.dumps(sg.fit(FORMULA, data, "binomial", method="agq")))
    given = sg.fit(FORMULA, data, "binomial", method="agq", nodes=15)
    np.testing.assert_allclose(
        sg.robust_se(fit, "area").bse, sg.robust_se(given, "area").bse, rtol=2e-3
    )
    smaller = sg.fit("y ~ x + (1 | area)", data, "binomial", method="agq")
    assert "house" in str(sg.anova(smaller, fit))


def test_the_reported_likelihood_and_modes_are_those_at_the_estimates(monkeypatch):
    data = households(1500, 50, 1.5)
    fit = sg.fit(FORMULA, data, "binomial", method="agq")
    monkeypatch.setattr(objective, "_BESIDE", 0.0)
    evaluated = sg.fit(FORMULA, data, "binomial", method="agq")
    assert fit.llf == pytest.approx(evaluated.llf, abs=1e-9)
    for name, modes in evaluated.random_effects.items():
        np.testing.assert_allclose(fit.random_effects[name], modes, atol=1e-8)


@pytest.mark.parametrize("number", [10, 93, 404])
def test_fixed_nodes_do_not_stay_at_a_false_maximum(number):
    rng = np.random.default_rng([zlib.crc32(b"few"), number])
    g = np.repeat(np.arange(10), 30)
    x, u = rng.normal(size=300), rng.normal(0, np.sqrt(0.5), 10)[g]
    data = {"y": x - 0.5 + u > rng.logistic(size=300), "x": x, "g": g, "treated": g % 2}
    plain, adaptive = (
        sg.fit("y ~ treated + x + (1 | g)", data, "binomial", method=method)
        for method in ("ghq", "agq")
    )
    assert plain.converged
    assert plain.llf == pytest.approx(adaptive.llf, abs=0.01)
    assert plain.cov_re["g"].iloc[0, 0] == pytest.approx(adaptive.cov_re["g"].iloc[0, 0], rel=0.03)
