"""A Dask frame gives what the same rows give in memory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import ModelError

dd = pytest.importorskip("dask.dataframe")


@pytest.fixture
def frames(households):
    """PSUs are scattered, one age is in the last partition only, and a row has no PSU."""
    d = households.sample(frac=1, random_state=1).sort_values("age", kind="stable")
    d = d.assign(psu=d.psu.where(d.person != 7)).reset_index(drop=True)
    return d, dd.from_pandas(d, npartitions=3)


@pytest.mark.parametrize("name", ["one", "rows", "trimmed", "three_raking", "jackknife_raking"])
def test_estimates_and_weights(frames, designs, name):
    d, spread = frames
    here, there = designs[name](d), designs[name](spread)
    for call in (
        lambda s, data: s.mean(["gappy", "x > 5"], data, by=["age", "sex"]),
        lambda s, data: s.proportion("age", data, standardize={"sex": {"F": 1, "M": 2}}),
        lambda s, data: s.quantile("y", data, by="age"),
    ):
        found, expected = call(there, spread), call(here, d)
        assert list(found.params.index) == list(expected.params.index)
        assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)
    pd.testing.assert_series_equal(there.row_weights(spread).compute(), here.row_weights(d))
    assert_allclose(there.describe(spread).iloc[:12].tolist(), here.describe(d).iloc[:12].tolist())


def test_given_replicates_and_empty_partitions(frames, one_stage, margins):
    d, spread = frames
    made = one_stage.replicates(spread, "bootstrap", count=8, seed=0)
    columns = made.row_weights(spread, replicates=True).compute()
    again = one_stage.replicates(d, "bootstrap", count=8, seed=0).row_weights(d, replicates=True)
    pd.testing.assert_frame_equal(columns, again)
    d = d.join(columns)
    spread = dd.from_pandas(d, npartitions=6)
    survey = sg.Survey(weights="w", replicate_weights=list(columns), replicate_type="bootstrap")
    found, expected = (
        survey.calibrate(part, {"sex": margins["sex"]}).ratio("y", "x", part, by="age").tidy()
        for part in (spread[spread.age != "mid"], d[d.age != "mid"])
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("name", ["three_raking", "jackknife_raking", "given"])
def test_single_level_fits(frames, designs, name):
    d = frames[0].assign(part=frames[0].psu.isin([0, 1, 4, 5]))
    survey = designs.get(name, designs["one"])(d).subset("part")
    if name == "given":
        columns = survey.replicates(d, "fay").row_weights(d, replicates=True)
        given = {"replicate_weights": list(columns), "replicate_type": "fay", "fay": 0.5}
        d, survey = d.join(columns), sg.Survey(weights="w", **given)
    spread = dd.from_pandas(d, npartitions=5)
    found, expected = (sg.fit("gappy ~ x + sex", data, survey=survey) for data in (spread, d))
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-6)
    with pytest.raises(ModelError, match="For a model with random terms"):
        sg.fit("y ~ x + (1 | psu)", spread, survey=survey)


def test_what_a_partition_cannot_do(frames, one_stage):
    _, spread = frames
    with pytest.raises(ModelError, match="reads other rows"):
        one_stage.mean("y - y.mean()", spread)
    with pytest.raises(ModelError, match="must be the name of a column"):
        sg.Survey(weights=np.ones(240)).mean("y", spread)
    with pytest.raises(ModelError, match="need psu="):
        sg.Survey(weights="w").replicates(spread)
