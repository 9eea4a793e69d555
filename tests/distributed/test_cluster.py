"""On two worker processes."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from distributed import futures_of
from sparseglmm.distributed.problem import RemoteProblem
from sparseglmm.errors import ModelError, TooLargeError

NESTED = "y ~ scale(x) + region + (1 | psu) + (1 | hh)"


@pytest.fixture(scope="module")
def files(people, scattered, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    scattered(people).to_parquet(folder, compute_kwargs={"scheduler": "sync"})
    return folder


def test_a_fit_from_parquet_equals_the_one_in_memory(client, people, files, assert_same):
    data = dd.read_parquet(files)
    assert data.map_partitions(len).compute().tolist() == [1050, 0, 1050, 900]
    ours, theirs = sg.fit(NESTED, data, "binomial"), sg.fit(NESTED, people, "binomial")
    assert_same(ours, theirs)
    modes = ours.random_effects["hh"].compute().sort_index()
    pd.testing.assert_frame_equal(modes, theirs.random_effects["hh"], atol=1e-5)
    expected = theirs.predict(people)
    np.testing.assert_allclose(ours.predict(data).compute(), expected, atol=1e-5)
    joined = data.assign(p=ours.predict(data)).compute().sort_index()
    np.testing.assert_allclose(joined["p"], expected, atol=1e-5)


def test_a_survey_fit_by_quadrature(client, people, files, assert_same):
    survey = sg.Survey(weights="w", group_weights={"psu": "w_psu"}, strata="stratum")
    fits = [
        sg.fit("y ~ x + region + (1 | psu)", data, "binomial", survey=survey)
        for data in (dd.read_parquet(files), people)
    ]
    assert_same(*fits)


def test_corrected_errors_and_a_contingency_test(client, people, files, assert_same):
    frames = dd.read_parquet(files), people
    fits = [sg.fit("y ~ x + region", data, "binomial") for data in frames]
    assert_same(*(sg.robust_se(fit, "psu") for fit in fits))
    assert_same(*(sg.adjust_se(fit, "psu/house") for fit in fits))
    ours, theirs = (sg.contingency_test(data, "region", "y", cluster="psu") for data in frames)
    assert ours.statistic == pytest.approx(theirs.statistic)


def test_crossed_terms_are_refused(client, files):
    with pytest.raises(ModelError, match="'psu' is crossed with 'day'"):
        sg.fit("y ~ x + (1 | psu) + (1 | day)", dd.read_parquet(files), "binomial")


def test_a_cluster_too_big_for_a_worker_is_refused(client):
    def make(seed):
        rows = np.arange(400_000)
        return pd.DataFrame({"y": rows % 2, "f": rows % 97, "g": rows % 1000 == seed})

    with pytest.raises(TooLargeError, match=r"One cluster of 'g' has 799,200 rows"):
        sg.fit("y ~ C(f) + (1 | g)", dd.from_map(make, range(2), meta=make(0)[:0]), "binomial")


def test_the_fit_survives_the_end_of_a_worker(client, people, files, assert_same, monkeypatch):
    plain_sum, calls, ended = RemoteProblem.sum, [], []

    def sum_after_a_failure(problem, function, *arguments):
        calls.append(function)
        if len(calls) == 12:  # well into the search
            holders = client.who_has(futures_of(problem.shards))
            address = next(iter(holders.values()))[0]
            ended.append(client.run(os.getpid, workers=[address])[address])
            os.kill(ended[0], signal.SIGTERM)
        return plain_sum(problem, function, *arguments)

    monkeypatch.setattr(RemoteProblem, "sum", sum_after_a_failure)
    ours = sg.fit(NESTED, dd.read_parquet(files), "binomial")
    assert len(calls) > 20
    assert ended[0] not in client.run(os.getpid).values()
    assert_same(ours, sg.fit(NESTED, people, "binomial"))
