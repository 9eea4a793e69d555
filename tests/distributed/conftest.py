"""Data with clusters scattered over partitions, and a cluster of two worker processes."""

import numpy as np
import pandas as pd
import pytest

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="session")
def people():
    """Households in PSUs in strata, in random order. Region "west" is in the last rows only."""
    rng, n = np.random.default_rng(9), 3000
    hh = rng.integers(600, size=n)
    psu = hh // 10
    x, z = rng.standard_normal((2, n))
    region = rng.choice(["north", "south", "east"], n)
    region[-80:] = "west"
    eta = 0.5 * x + 0.4 * (region == "south") + 0.7 * rng.standard_normal(600)[hh]
    eta += 0.6 * rng.standard_normal(60)[psu] + 0.4 * z * rng.standard_normal(60)[psu]
    grade = np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5])
    grade[-60:][grade[-60:] == 3] = 4
    frame = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "region": region,
            "hh": hh,
            "house": hh % 10,
            "psu": [f"p{number}" for number in psu],
            "stratum": psu // 6,
            "unit": psu % 6 // 2,
            "y": (rng.logistic(size=n) < eta).astype(int),
            "score": eta + rng.standard_normal(n),
            "count": rng.poisson(np.exp(0.5 * eta) * rng.gamma(3, 1 / 3, n)),
            "grade": grade,
            "choice": np.array(list("abccc"))[grade],
            "trials": rng.integers(1, 6, n),
            "times": rng.integers(0, 3, n),
            "w": rng.uniform(0.5, 3, n),
            "w_hh": rng.uniform(1, 2, 600)[hh],
            "w_psu": rng.uniform(10, 40, 60)[psu],
            "size": 20 + psu // 6,
            "adult": (rng.random(n) < 0.8) & (psu != 7),
            "day": rng.integers(25, size=n),
        },
        index=np.arange(n) + 100,
    )
    frame["share"] = rng.binomial(frame["trials"], 1 / (1 + np.exp(-eta))) / frame["trials"]
    frame.loc[frame.index[5:900:40], "x"] = np.nan
    return frame


@pytest.fixture(scope="session")
def scattered():
    """Makes a Dask frame of four partitions, of which the second is empty."""

    def make(frame):
        cuts = np.array([0, 0.35, 0.35, 0.7, 1]) * len(frame)
        pieces = [frame.iloc[round(a) : round(b)] for a, b in zip(cuts, cuts[1:])]
        return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=frame.iloc[:0])

    return make


@pytest.fixture
def local():
    """The local scheduler, whether or not a cluster is running."""
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit="1500MB",
        ) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def assert_same():
    """Checks that two fits report the same numbers."""

    def check(ours, theirs, tolerance=1e-6):
        close = {"rtol": 0, "atol": tolerance}
        pd.testing.assert_frame_equal(ours.tidy().iloc[:, :2], theirs.tidy().iloc[:, :2], **close)
        pd.testing.assert_frame_equal(ours.variance_components, theirs.variance_components, **close)
        for name, submodel in theirs.submodels.items():
            table = ours.submodels[name].tidy().iloc[:, :2]
            pd.testing.assert_frame_equal(table, submodel.tidy().iloc[:, :2], **close)
        assert ours.llf == pytest.approx(theirs.llf, rel=1e-9)
        assert ours.deviance == pytest.approx(theirs.deviance, rel=1e-6)
        assert (ours.nobs, ours.n_dropped) == (theirs.nobs, theirs.n_dropped)
        assert ours.converged

    return check
