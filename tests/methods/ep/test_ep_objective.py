"""The likelihood of expectation propagation: its integrals and its derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sparseglmm as sg
from simulated import build, clustered
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.methods.ep import likelihood, sweeps, tilted
from sparseglmm.methods.ep.objective import PropagationObjective

DATA = clustered(300, 60)
DATA["few"] = np.random.default_rng(0).poisson(np.exp(0.5 * DATA["real"] - 1))
LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
RESPONSES = {
    **{link: ("binary", "binomial", {"link": link}) for link in LINKS},
    "trials": ("successes", "binomial", {"trials": "trials"}),
    "probit trials": ("successes", "binomial", {"link": "probit", "trials": "trials"}),
    "copies": ("binary", "binomial", {"freq_weights": "copies"}),
    "poisson": ("few", "poisson", {}),
    "negative binomial": ("few", "negative_binomial", {}),
    "dispersion": ("few", "negative_binomial", {"side": {"dispersion": "~ z"}}),
    "gamma": ("positive", "gamma", {}),
    **{f"ordinal {link}": ("grade", "ordinal", {"link": link}) for link in LINKS[:3]},
    "nominal": ("grade", "ordinal", {"side": {"nominal": "~ z"}}),
}
DESIGNS = {
    "nested": ("(1 | top/g)", {}),
    "crossed": ("(1 | g) + (1 | item)", {}),
    "slopes": ("(x | g) + (1 | item)", {}),
    "four slots": ("(x | top) + (x || g)", {}),
    "related": ("(1 | g)", {"covariance": {"g": "ar1"}}),
}


@pytest.fixture(autouse=True)
def many_nodes(monkeypatch):
    """The gradient is that of the exact integrals."""
    monkeypatch.setattr(likelihood, "FIRST_NODES", 56)
    monkeypatch.setattr(likelihood, "choose_nodes", lambda rows, error: 56)


def model_of(response, terms="(1 | g) + (1 | item)"):
    name, family, arguments = RESPONSES[response]
    return build(f"{name} ~ x + {terms}", DATA, family, **arguments)


def away_from_start(model):
    problem = Problem(model)
    start = find_start(problem)
    x = start.x + 0.05 * np.random.default_rng(1).normal(size=len(start.x))
    return PropagationObjective(problem, start), x


def differences(function, x, count):
    steps = 1e-5 * np.eye(len(x))[:count]
    return np.array([(function(x + step) - function(x - step)) / 2e-5 for step in steps])


def check_derivatives(model):
    objective, x = away_from_start(model)
    size = model.layout.beta.stop
    slopes = differences(lambda at: objective.evaluate(at, 1e-20).value, x, len(x))
    hessian = differences(lambda at: objective.evaluate(at, 1e-20).gradient[:size], x, size)
    assert_allclose(objective.evaluate(x, 1e-20).gradient, slopes, atol=2e-4, rtol=1e-5)
    assert_allclose(
        objective.exact_block(x),
        -hessian,
        atol=3e-3 * abs(hessian.diagonal()).min(),
    )


@pytest.mark.parametrize("response", RESPONSES)
def test_derivatives_of_every_response(response):
    check_derivatives(model_of(response))


@pytest.mark.parametrize("design", DESIGNS)
def test_derivatives_of_every_design(design):
    terms, arguments = DESIGNS[design]
    check_derivatives(sg.fit(f"binary ~ x + {terms}", DATA, "binomial", **arguments)._model)


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | item)"])
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "copies"}])
def test_the_hessian_has_the_change_of_the_sites(terms, weights):
    objective, x = away_from_start(build(f"few ~ x + z + {terms}", DATA, "poisson", **weights))
    hessian = -differences(lambda at: objective.evaluate(at, 1e-20).gradient[:3], x, 3)
    objective.evaluate(x, 1e-20)
    held, whole = objective.metric(x)[:3, :3], objective.exact_block(x)
    assert abs(whole - hessian).max() < 0.1 * abs(held - hessian).max()


@pytest.mark.parametrize("response", RESPONSES)
def test_special_integrals_equal_the_general_one(response, monkeypatch):
    objective, x = away_from_start(model_of(response))
    special = objective.evaluate(x, 1e-20)
    monkeypatch.setattr(tilted, "_SPECIAL", {})
    general = objective.evaluate(x, 1e-20)
    assert special.value == pytest.approx(general.value, abs=1e-6)
    assert_allclose(special.gradient, general.gradient, atol=1e-5)


@pytest.mark.parametrize("response", ["logit", "copies", "dispersion", "nominal"])
def test_runs_of_rows_do_not_matter(response, monkeypatch):
    objective, x = away_from_start(model_of(response))
    whole = objective.evaluate(x, 1e-20)
    monkeypatch.setattr(sweeps, "row_chunks", lambda n: [slice(0, 70), slice(70, n)])
    pieces = objective.evaluate(x, 1e-20)
    assert pieces.value == pytest.approx(whole.value, abs=1e-8)
    assert_allclose(pieces.gradient, whole.gradient, atol=1e-6)


@pytest.mark.parametrize("response", ["logit", "copies", "negative binomial", "ordinal logit"])
def test_row_scores_add_up_to_the_gradient(response):
    objective, x = away_from_start(model_of(response, "(1 | top) + (x | g)"))
    scores = likelihood.row_scores(objective.problem.parts[0], x)
    (total,) = scores.totals(np.zeros(scores.others.shape[1], int), 1)
    assert_allclose(total, objective.evaluate(x, 1e-20).gradient, atol=1e-4)


def test_one_row_in_a_cluster_is_exact():
    data = DATA.head(25).assign(row=range(25))
    fit = sg.fit("few ~ x + (1 | row)", data, "poisson", method="ep", fix_variance={"row": 1.5})

    def mass(y, eta):
        def density(u):
            return stats.poisson.pmf(y, np.exp(eta + u)) * stats.norm.pdf(u, scale=1.5**0.5)

        return integrate.fixed_quad(density, -10, 10, n=400)[0]

    etas = fit.params["Intercept"] + fit.params["x"] * data["x"]
    assert fit.llf == pytest.approx(np.log(list(map(mass, data["few"], etas))).sum(), abs=1e-5)
