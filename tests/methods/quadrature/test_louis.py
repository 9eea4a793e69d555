"""The coefficients' information by Louis's identity, against differences of the gradient."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import simulated
import sparseglmm as sg
from sparseglmm._threads import computing
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.methods.quadrature import integral, louis, objective
from sparseglmm.methods.quadrature.likelihood import Rule

DATA = simulated.clustered()
DATA["pair"] = DATA["g"] * 2 + (DATA["z"] > 0)
CASES = [
    ("binary ~ x + z + (1 | g)", "binomial", {"freq_weights": "copies"}),
    ("binary ~ x + z + (x | g)", "binomial", {"link": "probit"}),
    ("successes ~ x + (1 | pair) + (1 | g) + (1 | top)", "binomial", {"trials": "trials"}),
    ("count ~ x + (1 | top/g)", "negative_binomial", {"side": {"dispersion": "~ z"}}),
    ("grade ~ x + z + (1 | top/g)", "ordinal", {}),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("in_batches", [False, True])
def test_information_is_the_slope_of_the_gradient(case, weighted, in_batches, monkeypatch):
    if in_batches:
        monkeypatch.setattr(integral, "_HELD_VALUES", 5 * len(DATA))
        monkeypatch.setattr(louis, "_MOST_FACTORS", 12)
    formula, family, arguments = case
    model = simulated.build(formula, DATA, family, **arguments)
    if weighted:
        draw = np.random.default_rng(0).uniform
        terms = (replace(t, level_weights=draw(0.3, 3, t.n_levels)) for t in model.terms)
        model = replace(model, terms=tuple(terms))
    with computing():
        problem = Problem(model)
        start, beta = find_start(problem), model.layout.beta
        rule = Rule((15, 11, 9)[: len(model.terms)], True).anchored_at(start.x)
        target = objective.QuadratureObjective(problem, start, rule)
        expected = [
            target.evaluate(start.x - step, 1e-18).gradient[beta] / 2e-5
            - target.evaluate(start.x + step, 1e-18).gradient[beta] / 2e-5
            for step in 1e-5 * np.eye(len(start.x))[beta]
        ]
        found = problem.sum(louis.coefficient_information, model.layout.unpack(start.x), rule)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.diag(found).min())


@pytest.fixture(scope="module")
def households():
    rng, n = np.random.default_rng(2), 6000
    house = rng.integers(n // 3, size=n)
    area, x, kind = house // 50, rng.normal(size=n), rng.integers(8, size=n)
    eta = 0.5 * x + 2 * rng.normal(size=n)[house] + 0.5 * rng.normal(size=n)[area] + 0.1 * kind
    columns = {"x": x, "kind": pd.Categorical(kind), "region": pd.Categorical(area % 4)}
    y = rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"y": y, "house": house, "area": area, **columns})


def fit_households(data, nodes):
    formula = "y ~ x + kind + region + (1 | area) + (1 | house)"
    return sg.fit(formula, data, "binomial", method="agq", nodes=nodes)


@pytest.mark.parametrize(("nodes", "is_used"), [(None, True), (21, True), (3, False)])
def test_a_fit_uses_it_only_where_it_matches_the_rule(households, nodes, is_used, monkeypatch):
    verdicts, agrees = [], objective.QuadratureObjective._agrees_with_louis

    def recorded(self, x):
        verdicts.append(agrees(self, x))
        return verdicts[-1]

    monkeypatch.setattr(objective.QuadratureObjective, "_agrees_with_louis", recorded)
    found = fit_households(households, nodes)
    assert verdicts == [is_used]
    monkeypatch.setattr(objective, "_SMALLEST_FOR_LOUIS", np.inf)
    expected = fit_households(households, nodes)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=5e-4)
