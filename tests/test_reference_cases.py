"""Estimates agree with the literature, with R and with brute-force integration.

Each case in reference/TOPIC.json names a data set (loaded as `d`), a call (its result is `m`),
the expected values with their tolerances, and where those values come from.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import reference_data
import sparseglmm as sg

TOPICS = ("core", "categorical", "survey", "overdispersion", "estimators")

FOLDER = Path(__file__).parent / "reference"


def cases():
    for topic in TOPICS:
        for number, case in enumerate(json.loads((FOLDER / f"{topic}.json").read_text("utf-8"))):
            yield pytest.param(case, id=f"{topic}-{number}-{case['data']}")


@pytest.mark.parametrize("case", list(cases()))
def test_reference_case(case):
    scope = {"sg": sg, "np": np, "d": reference_data.load(case["data"])}
    scope["m"] = eval(case["call"], scope)
    faults = []
    for expression, want in case["expect"].items():
        got = np.asarray(eval(expression, scope), dtype=float).ravel()
        value = np.asarray(want["value"])
        allowed = np.asarray(want["tol"]) * (abs(value) if want.get("relative") else 1)
        if got.shape != value.shape or not np.all(abs(got - value) <= allowed):
            faults.append(f"{expression} = {got}, expected {value} within {allowed}")
    assert not faults, "\n".join([f"{case['call']} [{case['source']}]", *faults])
