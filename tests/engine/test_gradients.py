"""The analytic gradient of the Laplace and REML objectives against finite differences."""

import numpy as np
import pytest

import simulated
from dense_models import numeric_gradient
from sparseglmm._threads import computing
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start

DATA, SETS = simulated.clustered(), simulated.matched()
CASES = [
    ("binary ~ x + (1 | g)", "binomial", {}),
    ("binary ~ x + (x | g) + (1 | item)", "binomial", {"link": "probit"}),
    (
        "binary ~ x + (x + z || g) + (1 | top)",
        "binomial",
        {"link": "cloglog", "freq_weights": "copies"},
    ),
    ("successes ~ x + (1 | g)", "binomial", {"link": "identity", "trials": "trials"}),
    ("count ~ x + offset(0.1 * z) + (x | top/g)", "poisson", {}),
    ("count ~ x + (1 | g)", "poisson", {"link": "sqrt"}),
    ("positive ~ x + (x | g)", "gamma", {"side": {"dispersion": "~ z"}}),
    ("positive ~ x + (1 | g) + (1 | item)", "inverse_gaussian", {"link": "inverse"}),
    ("positive ~ x + (1 | g)", "exponential", {}),
    ("positive ~ x + (1 | g)", "gaussian", {"link": "log"}),
    ("real ~ x + (x | g) + (1 | item)", "gaussian", {"side": {"dispersion": "~ z"}}),
    ("grade ~ x + (x | g)", "ordinal", {"link": "probit", "side": {"nominal": "~ z"}}),
    ("grade ~ x + (1 | g) + (1 | item)", "ordinal", {"freq_weights": "copies"}),
    ("choice ~ x + (x | g)", "multinomial", {}),
    ("choice ~ x + (1 || g) + (1 | item)", "multinomial", {"freq_weights": "copies"}),
    ("case ~ x + z + strata(set) + (0 + x | set) + (0 + x + z | centre)", "conditional_logit", {}),
    ("case ~ x + strata(set) + (1 | item) + (0 + x | centre)", "conditional_logit", {}),
]


@pytest.mark.parametrize(
    ("formula", "family", "arguments"), CASES, ids=[f"{c[1]}:{c[0]}" for c in CASES]
)
def test_gradient(formula, family, arguments):
    model = simulated.build(formula, SETS if "strata" in formula else DATA, family, **arguments)
    for reml in {False, model.family.is_quadratic}:
        with computing():
            problem, settings = Problem(model), Settings(laplace.METHOD, reml=reml)
            start = find_start(problem)
            objective = laplace.make_objective(problem, start, settings)
            x = start.x + 0.01 * np.random.default_rng(0).normal(size=len(start.x))
            gradient = objective.evaluate(x, 1e-22).gradient
            expected = numeric_gradient(lambda z, o=objective: o.evaluate(z, 1e-22).value, x, 1e-6)
            np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)
            if not reml:
                total = sum(
                    scores.totals(np.zeros(len(scores.by_eta.T), int), 1)[0]
                    for scores in problem.map(laplace.row_scores, x, settings)
                )
                np.testing.assert_allclose(total, gradient, rtol=1e-6, atol=1e-6)
