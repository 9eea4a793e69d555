"""A small trial with missing visits and shuffled rows, and the numbers of reference.R for it."""

from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def trial():
    return pd.read_csv(Path(__file__).with_name("trial.csv"))


@pytest.fixture(scope="session")
def from_r():
    table = pd.read_csv(Path(__file__).with_name("reference.csv"))
    return lambda name, rows=1: table["value"][table["name"] == name].to_numpy().reshape(rows, -1)
