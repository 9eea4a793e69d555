import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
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


@pytest.fixture
def households():
    """Made-up people in houses, PSUs and strata, as in households.R."""
    i = np.arange(240)
    d = pd.DataFrame({"stratum": i // 60, "psu": i // 15, "house": i // 3, "person": i})
    d["sex"] = np.array(["F", "M"])[i * (i // 7) % 2]
    d["age"] = np.array(["mid", "old", "young"])[(i * 2 + i // 11) % 3]
    d["x"], d["w"] = 5 + 3 * np.sin(i * 1.7) + np.cos(d.psu), 10.0 + i % 7 + 3 * (d.psu % 5)
    d["y"] = 20 + 2 * d.x + 4 * np.sin(i**2) + 3 * np.sin(d.psu) + 2 * (d.sex == "M")
    d["sick"] = (np.sin(i * 2.3) + d.x / 10 > 1.1).astype(int)
    d["gappy"] = d.y.where(i % 9 != 0)
    return d.assign(N1=10 + 2 * d.stratum, N2=8 + d.psu % 4, N3=3 + d.house % 3)


@pytest.fixture(scope="session")
def from_r():
    return json.loads(Path(__file__).with_name("households.json").read_text())


@pytest.fixture
def one_stage():
    return sg.Survey(weights="w", strata="stratum", psu="psu", fpc="N1")


@pytest.fixture
def margins():
    ages = {"mid": 1600, "old": 1500, "young": 1700}
    return {"sex": {"F": 2500, "M": 2300}, "age": ages, "x": 24500}


@pytest.fixture
def designs(one_stage, margins):
    """By its name in households.R, what makes each design from the data."""
    three = sg.Survey(strata="stratum", psu=["psu", "house", None], fpc=["N1", "N2", "N3"])

    def calibrated(survey=one_stage, **options):
        return lambda data: survey.calibrate(data, margins, **options)

    return {
        "one": lambda data: one_stage,
        "three": lambda data: three,
        "rows": lambda data: sg.Survey(weights="w", strata="stratum"),
        "post": lambda data: one_stage.calibrate(data, {"sex": margins["sex"]}),
        "linear": calibrated(method="linear"),
        "raking": calibrated(),
        "logit": calibrated(method="logit", bounds=(0.3, 2.2)),
        "bounded": calibrated(method="linear", bounds=(0.6, 1.9)),
        "trimmed": lambda data: calibrated(method="linear")(data).trim(data, lower=10, upper=36),
        "three_raking": calibrated(three),
        "jackknife": lambda data: one_stage.replicates(data),
        "jackknife_raking": lambda data: calibrated()(data).replicates(data),
    }
