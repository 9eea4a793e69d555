import numpy as np
import pytest

from reference_data import load


@pytest.fixture(scope="session")
def _ticks():
    """lme4's grouse ticks, as in reference.R."""
    d = load("grouseticks")
    i = np.arange(1, len(d) + 1)
    return d.assign(
        y=(d["TICKS"] > 0).astype(int),
        x=d["cHEIGHT"] / 50,
        z=i % 3,
        day=i % 23,
        area=d["LOCATION"].astype(int) // 4,
        grade=d["TICKS"].clip(upper=2),
    )


@pytest.fixture
def ticks(_ticks):
    return _ticks.copy()
