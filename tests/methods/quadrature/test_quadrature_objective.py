"""The quadrature log-likelihood and its gradient, at fixed parameters."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import simulated
from dense_models import numeric_gradient
from sparseglmm._threads import computing
from sparseglmm.engine import laplace
from sparseglmm.engine import problem as problem_module
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.methods.quadrature import agq, copies, ghq

DATA, SETS = simulated.clustered(), simulated.matched()
DATA["pair"] = DATA["g"] * 2 + (DATA["z"] > 0)
CASES = [
    ("binary ~ x + (1 | g)", "binomial", {}),
    ("binary ~ x + (x + z | g)", "binomial", {"link": "probit"}),
    ("binary ~ x + (1 | g) + (1 | top) + (0 + x | g)", "binomial", {"freq_weights": "copies"}),
    ("successes ~ x + (1 | pair) + (1 | g) + (1 | top)", "binomial", {"trials": "trials"}),
    ("count ~ x + offset(0.1 * z) + (x | top/g)", "poisson", {}),
    ("count ~ x + (1 | top/g)", "negative_binomial", {"side": {"dispersion": "~ z"}}),
    ("real ~ x + (x | g) + (1 | top)", "gaussian", {}),
    ("grade ~ x + (1 | top/g)", "ordinal", {"link": "cloglog", "side": {"nominal": "~ z"}}),
    ("choice ~ x + (1 | g) + (1 || top)", "multinomial", {}),
    ("case ~ x + z + strata(set) + (0 + x | set) + (0 + x + z | centre)", "conditional_logit", {}),
]
each_case = pytest.mark.parametrize("case", CASES, ids=[f"{c[1]}:{c[0]}" for c in CASES])
GRID = np.linspace(-7, 7, 71)
LOG_GRID_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with computing():
        yield


def build(formula, family, arguments, *, weighted=False):
    model = simulated.build(formula, SETS if "strata" in formula else DATA, family, **arguments)
    return with_level_weights(model) if weighted else model


def with_level_weights(model):
    def weights(term):
        values = np.random.default_rng(term.n_levels).uniform(0.3, 3, term.n_levels)
        values[1] = 0.0
        return values

    return replace(model, terms=tuple(replace(t, level_weights=weights(t)) for t in model.terms))


def objective(model, nodes, method=agq):
    """An objective, and a point that is no maximum."""
    problem = Problem(model)
    start = find_start(problem)
    x = start.x + 0.05 * np.random.default_rng(0).normal(size=len(start.x))
    return method.METHOD.make_objective(
        problem, start, Settings(agq.METHOD, options={"nodes": nodes})
    ), x


def evaluate(model, nodes, method=agq):
    target, x = objective(model, nodes, method)
    return target.evaluate(x, 1e-16)


def user_scale(model, x):
    """The coefficients, and a root of each term's covariance."""
    factors = model.layout.unpack(x).factors
    return model.coefficient_map @ x, [t.scaling @ f for t, f in zip(model.terms, factors)]


@each_case
@pytest.mark.parametrize(
    ("method", "nodes", "weighted"), [(agq, 2, False), (agq, 3, True), (ghq, 3, True)]
)
def test_gradient_is_exact(case, method, nodes, weighted):
    target, x = objective(build(*case, weighted=weighted), nodes, method)
    gradient = target.evaluate(x, 1e-16).gradient
    numeric = numeric_gradient(lambda at: target.evaluate(at, 1e-16).value, x)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-6, atol=1e-6)


@each_case
def test_one_node_is_laplace(case):
    model = build(*case)
    found, expected = evaluate(model, 1), evaluate(model, 1, laplace)
    assert found.value == pytest.approx(expected.value, abs=1e-8)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-7)


@each_case
def test_parts_and_batches_change_nothing(case, monkeypatch):
    model = build(*case, weighted=True)
    expected = evaluate(model, 3)
    unsplit = objective(model, 3)[0]
    monkeypatch.setattr(problem_module, "PART_ROWS", 60)
    monkeypatch.setattr(copies, "_BATCH_ROWS", 130)
    problem = Problem(model)
    assert len(problem.parts) > 1
    split = agq.METHOD.make_objective(
        problem, unsplit.start, Settings(agq.METHOD, options={"nodes": 3})
    )
    found = split.evaluate(expected.x, 1e-16)
    assert found.value == pytest.approx(expected.value, abs=1e-8)
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=1e-7)


def test_three_weighted_levels_against_a_fine_grid():
    model = build(*CASES[3], weighted=True)
    row_weights = 0.5 + DATA["copies"].to_numpy() / 3
    model = replace(model, observations=replace(model.observations, weights=row_weights))
    found = evaluate(model, 11)
    beta, roots = user_scale(model, found.x)
    codes = [term.Z.indices for term in model.terms]
    # Each level's log integral is tabulated over the sum of its ancestors' effects.
    sums = np.linspace(-10, 10, 801)
    p = special.expit((model.X @ beta)[:, None] + sums)
    table = stats.binom.logpmf(DATA[["successes"]], DATA[["trials"]], p) * row_weights[:, None]
    owners = codes[0]
    for t, term in enumerate(model.terms):
        joint = pd.DataFrame(table).groupby(owners).sum().to_numpy()
        table = smooth_over(joint, sums, roots[t][0, 0]) * term.level_weights[:, None]
        if t < 2:
            owners = pd.Series(codes[t + 1]).groupby(codes[t]).first().to_numpy()
    assert found.value == pytest.approx(table[:, len(sums) // 2].sum(), abs=1e-5)


def smooth_over(logs, sums, sd):
    """log E exp(logs(sum + sd Z)) for each row of a table."""
    spline = interpolate.CubicSpline(sums, logs, axis=1)
    shifted = np.clip(sums[:, None] + sd * GRID, sums[0], sums[-1])
    return special.logsumexp(spline(shifted) + LOG_GRID_WEIGHTS, axis=2)


def test_random_slopes_against_a_fine_grid():
    model = build("binary ~ x + (x | g)", "binomial", {"link": "probit"})
    found = evaluate(model, 21)
    beta, (root,) = user_scale(model, found.x)
    effects = root @ np.reshape(np.meshgrid(GRID, GRID), (2, -1))
    eta = (model.X @ beta)[:, None] + model.X @ effects
    logs = stats.norm.logcdf((2 * DATA[["binary"]].to_numpy() - 1) * eta)
    joint = pd.DataFrame(logs).groupby(DATA["g"]).sum().to_numpy()
    joint = joint + np.add.outer(LOG_GRID_WEIGHTS, LOG_GRID_WEIGHTS).ravel()
    assert found.value == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-6)


def test_matched_sets_against_enumeration():
    model = build("case ~ x + strata(set) + (0 + x | set)", "conditional_logit", {})
    found, plain = evaluate(model, 31), evaluate(model, 101, ghq)
    beta, (root,) = user_scale(model, found.x)
    slopes, expected = beta[0] + root[0, 0] * GRID, 0.0
    for _, rows in SETS.groupby("set"):
        possible = [sum(chosen) for chosen in combinations(rows["x"], rows["case"].sum())]
        logs = slopes * (rows["x"] @ rows["case"])
        logs -= special.logsumexp(np.outer(slopes, possible), axis=1)
        expected += special.logsumexp(logs + LOG_GRID_WEIGHTS)
    assert found.value == pytest.approx(expected, abs=1e-5)
    assert plain.value == pytest.approx(expected, abs=1e-5)


def test_whole_weights_are_repeated_levels():
    formula, counts = "grade ~ x + (1 | g) + (1 | top)", 1 + np.arange(20) % 3
    model = build(formula, "ordinal", {})
    inner, outer = model.terms
    weighted = replace(model, terms=(replace(inner, level_weights=counts * 1.0), outer))
    repeated = pd.concat(
        DATA[counts[DATA["g"]] > k].assign(g=lambda d, k=k: d["g"] + 20 * k) for k in range(3)
    ).reset_index(drop=True)
    settings = Settings(agq.METHOD, max_iterations=50, options={"nodes": 3})
    found = agq.METHOD.estimate(weighted, settings)
    other = simulated.build(formula, repeated, "ordinal")
    expected = agq.METHOD.estimate(other, settings)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    np.testing.assert_allclose(
        weighted.auxiliary_map @ found.x, other.auxiliary_map @ expected.x, atol=1e-4
    )
    for ours, theirs in zip(
        found.effects + found.effect_covariances, expected.effects + expected.effect_covariances
    ):
        np.testing.assert_allclose(ours, theirs[: len(ours)], atol=1e-4)


@pytest.mark.parametrize("method", [agq, ghq])
@pytest.mark.parametrize("case", CASES[7:], ids=lambda case: case[1])
def test_row_scores_add_up_to_each_clusters_weighted_score(case, method):
    model = build(*case, weighted=True)
    target, x = objective(model, 3, method)
    (part,) = target.problem.parts
    scores = method.METHOD.row_scores(part, x, Settings(agq.METHOD, options={"nodes": 3}))
    scores = scores.totals(np.arange(len(part.obs)), len(part.obs)).T
    np.testing.assert_allclose(scores.sum(axis=1), target.evaluate(x, 1e-16).gradient, atol=1e-7)

    top = min(model.terms, key=lambda term: term.n_levels)
    alone = replace(top, level_weights=top.level_weights * (np.arange(top.n_levels) == 2))
    terms = tuple(alone if term is top else term for term in model.terms)
    settings = Settings(agq.METHOD, options={"nodes": 3})
    only = method.METHOD.make_objective(
        Problem(replace(model, terms=terms)), target.start, settings
    )
    inside = top.Z.indices[part.rows] == 2
    np.testing.assert_allclose(
        scores[:, inside].sum(axis=1), only.evaluate(x, 1e-16).gradient, atol=1e-5
    )


def test_outer_nodes_follow_the_marginal_mode():
    """With 2,500 pairs in a region, its joint mode is many standard deviations from its mass."""
    rng = np.random.default_rng(1)
    pair = np.arange(20_000) // 2
    eta = -2 + 1.5 * rng.normal(size=10_000)[pair] + np.array([-1, -0.3, 0.3, 1])[pair % 4]
    data = {"y": rng.binomial(1, special.expit(eta)), "pair": pair, "region": pair % 4}
    model = simulated.build("y ~ 1 + (1 | pair) + (1 | region)", data, "binomial")
    target, x = objective(model, 11)
    x[:] = -2.0, 1.5, 0.8
    beta, (inner, outer) = user_scale(model, x)
    effects = np.linspace(-2, 2, 2001)
    p = special.expit(beta[0] + effects[:, None] + inner[0, 0] * GRID)
    by_total = np.log([p**k * (1 - p) ** (2 - k) @ np.exp(LOG_GRID_WEIGHTS) for k in range(3)])
    counts = pd.crosstab(np.arange(10_000) % 4, np.bincount(pair, data["y"])).to_numpy()
    joint = counts @ by_total + stats.norm.logpdf(effects, scale=outer[0, 0]) + np.log(0.002)
    expected = special.logsumexp(joint, axis=1).sum()
    assert target.evaluate(x, 1e-12).value == pytest.approx(expected, abs=0.05)
