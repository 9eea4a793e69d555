"""The likelihood from cross-products is the one from the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparseglmm as sg
from sparseglmm.engine.laplace import contribution
from sparseglmm.engine.linear.objective import LinearObjective, gaussian_objective
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.reml import RestrictedObjective
from sparseglmm.engine.start import find_start


def make_data(n=480):
    rng, row = np.random.default_rng(5), np.arange(n)
    data = pd.DataFrame({"g": row // 12, "top": row // 60, "time": row % 4})
    data = data.assign(item=rng.integers(9, size=n), x=rng.normal(size=n), w=row % 5)
    data["o"] = rng.normal(size=n)
    effects = rng.normal(size=(3, n))
    shifts = effects[0, data["g"]] + effects[1, data["item"]] + effects[2, data["g"]] * data["x"]
    return data.assign(y=50 + data["x"] + shifts + rng.normal(size=n))


MODELS = {
    "nested": ("y ~ x + time + (x | top) + (x + time | g)", {}),
    "crossed": ("y ~ x + offset(o) + (x | g) + (1 | item) + (time || top)", {}),
    "weighted": ("y ~ x + (x | g) + (1 | item)", {"freq_weights": "w"}),
    "no coefficients": ("y ~ 0 + (1 | g)", {}),
    "related": ("y ~ x + (1 | g:time) + (1 | top)", {"covariance": {"g:time": "ar1"}}),
    "patterned": ("y ~ x + (0 + C(time) | g)", {"covariance": {"g": "cs"}}),
    "held": ("y ~ x + (x | g) + (1 | item)", {"fix_variance": {"item": 0.7}}),
}


def objectives(model, reml):
    start = find_start(Problem(model))
    by_level = gaussian_objective(Problem(model), start, contribution, reml=reml)
    kind = RestrictedObjective if reml else MarginalObjective
    return by_level, kind(Problem(model), start, contribution)


def assert_agree(by_level, by_row):
    x = by_row.start.x + 0.2 * np.random.default_rng(1).normal(size=len(by_row.start.x))
    found, expected = by_level.evaluate(x, 1e-14), by_row.evaluate(x, 1e-14)
    assert found.value == pytest.approx(expected.value, rel=1e-12)
    assert_allclose(found.gradient, expected.gradient, 1e-8, 1e-8)
    assert_allclose(by_level.metric(x), by_row.metric(x), 1e-8, 1e-8)
    assert_allclose(by_level.exact_block(x), by_row.exact_block(x), 1e-8, 1e-8)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_levels_agree_with_rows(name, reml):
    formula, options = MODELS[name]
    by_level, by_row = objectives(sg.fit(formula, make_data(), **options)._model, reml)
    assert isinstance(by_level, LinearObjective)
    assert_agree(by_level, by_row)


def test_parts_add_up():
    by_level, by_row = objectives(sg.fit(MODELS["nested"][0], make_data(17_000))._model, True)
    assert len(by_level.problem.parts) > 1
    assert_agree(by_level, by_row)


def test_a_new_response_is_summed_again():
    model = sg.fit("y ~ x + (x | g)", make_data())._model
    pair = objectives(model, True)
    assert_agree(*pair)
    for objective in pair:
        objective.problem.set_observations(
            replace(model.observations, y=model.observations.y[::-1].copy())
        )
    assert_agree(*pair)


def test_other_designs_keep_to_the_rows():
    data, rng = make_data(), np.random.default_rng(2)
    Z = sparse.coo_array((np.ones(960), (np.arange(960) // 2, rng.integers(20, size=960))))
    fits = (
        sg.fit("y ~ x + (1 | g)", data, dispersion="~ time"),
        sg.fit_arrays(data["y"].to_numpy(), np.ones((480, 1)), Z={"shared": Z}),
    )
    for fit in fits:
        assert not isinstance(objectives(fit._model, True)[0], LinearObjective)


@pytest.mark.parametrize("spread", [30.0, 1e3, 1e4])
def test_a_small_residual_keeps_its_digits(spread):
    rng, g = np.random.default_rng(3), np.arange(200) // 5
    y = spread * rng.normal(size=40)[g] + rng.normal(size=200)
    within = y.reshape(40, 5).var(axis=1, ddof=1).mean()
    assert sg.fit("y ~ (1 | g)", {"y": y, "g": g}).dispersion == pytest.approx(within, rel=1e-6)
