"""Stepwise selection against R's step() and against searches written out here."""

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from reference_data import load
from sparseglmm.errors import ModelError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd"))
    frame["g"] = np.arange(400) // 10
    signal = frame["a"] * frame["b"] + 0.5 * frame["c"] + rng.normal(size=40)[frame["g"]]
    return frame.assign(y=signal + rng.normal(size=400))


@pytest.mark.parametrize(
    ("direction", "expected"),
    [
        ("backward", "Eth Sex Lrn Age Eth:Sex Eth:Lrn Sex:Lrn Eth:Sex:Lrn"),
        ("both", "Eth Age Lrn Eth:Lrn"),
    ],
)
def test_aic_against_r(direction, expected):
    # step() on glm() of MASS::quine, from the largest model and from the intercept.
    found = sg.stepwise(
        "Days ~ Eth * Sex * Lrn + Age", load("quine"), criterion="aic", direction=direction
    )
    assert set(found.formula.split(" ~ ")[1].split(" + ")) == set(expected.split())


@pytest.mark.parametrize("criterion", ["wald", "lr", "bic"])
def test_main_effects_stay_with_their_interaction(data, criterion):
    formula = "y ~ a * b + c * d + (1 | g)"
    found = sg.stepwise(formula, data, criterion=criterion, reml=False)
    assert found.formula == "y ~ a + b + c + a:b + (1 | g)"
    assert list(found.tidy()["term"]) == ["c:d", "d"]
    assert "p-values are too small" in " ".join(str(found.model.summary()).split())
    assert "stepwise" not in sg.fit(found.formula, data).summary()


def test_a_step_is_the_test_of_its_term(data):
    steps = sg.stepwise("y ~ c + d + (1 | g)", data).tidy()
    assert steps["p_value"].item() == pytest.approx(
        sg.fit("y ~ c + d + (1 | g)", data).pvalues["d"]
    )


def test_kept_terms_and_incomplete_rows(data):
    holed = data.assign(d=data["d"].where(data.index % 4 > 0))
    found = sg.stepwise("y ~ a + c + d + (1 | g)", holed, keep="a")
    assert (found.formula, found.model.nobs) == ("y ~ a + c + (1 | g)", 300)
    assert holed["y"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "aic"}, "reml=False"),
        ({"criterion": "aic", "alpha": 0.1}, "does not apply"),
        ({"keep": "z"}, "the fixed terms are"),
        ({"direction": "up"}, "direction"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(ModelError, match=message):
        sg.stepwise("y ~ a + c + (1 | g)", data, **options)
