"""Variables such as a calendar year, in the formulas of scales, dispersions and extra zeros."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from family_samples import sample

DATA = sample().assign(year=lambda d: 2000 + d.index % 17, response=lambda d: d.amount.round())
DATA["since"] = DATA["year"] - DATA["year"].mean()


def assert_same(distant, near, key):
    assert distant.converged
    assert distant.llf == pytest.approx(near.llf, abs=1e-6)
    ours, theirs = (fit.submodels[key].tidy().iloc[-1] for fit in (distant, near))
    assert_allclose(
        ours[["estimate", "std_error"]].tolist(), theirs[["estimate", "std_error"]].tolist(), 1e-3
    )
    new = DATA[:5].assign(year=2020, since=2020 - DATA["year"].mean())
    assert_allclose(*(f.predict_interval(new, effects="zero") for f in (distant, near)), atol=1e-4)


@pytest.mark.parametrize("formula", ["grade ~ x", "grade ~ x + (1 | g)"])
def test_a_distant_scale_variable_is_measured_from_its_mean(formula):
    distant, near = (sg.fit(formula, DATA, "ordinal", dispersion=f) for f in ("~ year", "~ since"))
    assert_same(distant, near, "dispersion")
    for name in ("params", "bse", "thresholds", "dispersion"):
        assert_allclose(getattr(distant, name), getattr(near, name), rtol=1e-5)
    effects = distant.marginal_effects("year"), near.marginal_effects("since")
    assert_allclose(effects[0].params, effects[1].params, rtol=1e-3)
    assert "measured from their means" in " ".join(str(distant.summary()).split())
    assert "measured from" not in " ".join(str(near.summary()).split())


@pytest.mark.parametrize("scale", ["~ z * {}", "~ C(z) + C(z):{}", "~ {0} + I({0} ** 2)"])
def test_interactions_and_powers_of_a_distant_scale_variable(scale):
    distant, near = (
        sg.fit("grade ~ x", DATA, "ordinal", dispersion=scale.format(v)) for v in ("year", "since")
    )
    assert distant.llf == pytest.approx(near.llf, abs=1e-6)
    assert_allclose(distant.predict(DATA), near.predict(DATA), atol=1e-5)
    assert np.log(distant.dispersion).mean() == pytest.approx(0, abs=1e-8)


def test_a_rare_reference_level_keeps_the_unit_scale():
    data = pd.concat([DATA] * 4, ignore_index=True).assign(common=lambda d: 1 * (d.index >= 20))
    fit = sg.fit("grade ~ x", data, "ordinal", dispersion="~ common")
    assert fit.dispersion.iloc[0] == 1


def test_a_distant_scale_variable_in_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    spread, local = (
        sg.fit("grade ~ x + (1 | g)", data, "ordinal", dispersion="~ year")
        for data in (frame, DATA)
    )
    assert_same(spread, local, "dispersion")
    assert_allclose(spread.params, local.params, rtol=1e-5)
    assert "measured from their means" in " ".join(str(spread.summary()).split())


@pytest.mark.parametrize(
    ("response", "family", "key"),
    [
        ("amount", "tweedie", "dispersion"),
        ("response", "poisson", "zero_inflation"),
        ("amount", "gamma", "zero_inflation"),
        ("grade", "ordinal", "nominal"),
    ],
)
def test_an_intercept_takes_up_the_distance(response, family, key):
    distant, near = (
        sg.fit(f"{response} ~ x + (1 | g)", DATA, family, **{key: f}) for f in ("~ year", "~ since")
    )
    assert_same(distant, near, key)
