from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from reference_data import load


@pytest.fixture(scope="session")
def _ticks():
    """lme4's grouse ticks with a made-up design, as in reference.R."""
    d = load("grouseticks")
    i, loc = np.arange(1, len(d) + 1), d["LOCATION"].astype(int)
    return d.assign(
        y=(d["TICKS"] > 0).astype(int),
        x=d["cHEIGHT"] / 50,
        z=i % 3,
        grade=d["TICKS"].clip(upper=2),
        w=1.0 + i % 7 + loc % 4,
        location=loc,
        stratum=loc % 8,
        psu=loc // 8,
        size=10 + 3 * (loc % 8),
        alone=np.where(loc == 3, 99, loc % 8),
    )


@pytest.fixture
def ticks(_ticks):
    return _ticks.copy()


@pytest.fixture(scope="session")
def assert_matches_r():
    table = pd.read_csv(Path(__file__).with_name("reference.csv"))

    def check(fit, case):
        expected = table[table["case"] == case]
        found = pd.concat([fit.tidy(), *(submodel.tidy() for submodel in fit.submodels.values())])
        found = found.iloc[: len(expected)]
        np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-6)
        np.testing.assert_allclose(found["std_error"], expected["se"], rtol=2e-5)
        assert fit.design_df == expected["df"].iloc[0]

    return check
