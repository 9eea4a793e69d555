"""The shipped tables are complete, credited, and agree with their publications."""

from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sparseglmm import Survey, datasets
from sparseglmm.errors import DataError


def test_every_table_file_is_listed():
    files = (resources.files(datasets) / "tables").iterdir()
    assert datasets.names() == sorted(Path(file.name).stem for file in files)


@pytest.mark.parametrize("name", datasets.names())
def test_table_is_complete_and_credited(name):
    frame = datasets.load(name)
    assert len(frame) >= 10
    assert name == "nhanes" or not frame.isna().to_numpy().any()  # a survey has non-response
    assert all(frame.attrs[key] for key in ("description", "source", "taken_from"))
    manual = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text(encoding="utf-8")
    assert f"| `{name}` | {len(frame)} |" in manual
    assert frame.attrs["source"] in manual


@pytest.mark.parametrize(
    ("name", "formula", "family", "printed"),
    [
        ("rats", "survived + I(pups - survived) ~ group", sm.families.Binomial(), 86.2),
        ("pumps", "failures ~ mode", sm.families.Poisson(), 71.4),
    ],
)
def test_table_gives_the_printed_deviance(name, formula, family, printed):
    frame = datasets.load(name)
    offset = np.log(frame["time"]) if "time" in frame else None
    fit = smf.glm(formula, frame, family=family, offset=offset).fit()
    assert fit.deviance == pytest.approx(printed, abs=0.05)


@pytest.mark.parametrize(("name", "sets", "size"), [("birthweight", 29, 3), ("endometrial", 63, 5)])
def test_matched_sets_have_one_case(name, sets, size):
    cases = datasets.load(name).groupby("set")["case"]
    assert cases.sum().tolist() == [1] * sets
    assert cases.size().tolist() == [size] * sets


def test_nhanes_keeps_its_design_and_labels():
    adults = datasets.load("nhanes")
    design = Survey(weights="weight", strata="stratum", psu="psu")
    mean = design.mean("bmi", adults)
    # R survey 4.1.1: svymean(~BMI) for the adults, as a domain of all 9,756 participants.
    assert mean.params["bmi"] == pytest.approx(28.7260733310038)
    assert mean.bse["bmi"] == pytest.approx(0.209723558663823)
    assert list(adults["health"].cat.categories) == [
        "Poor",
        "Fair",
        "Good",
        "Very good",
        "Excellent",
    ]


def test_path_is_the_file_that_load_reads():
    assert pd.read_csv(datasets.path("rats")).equals(datasets.load("rats"))
    assert pd.read_stata(datasets.path("nhanes")).equals(datasets.load("nhanes"))


def test_each_load_is_a_new_copy():
    frame = datasets.load("orobanche")
    frame.loc[0, "seeds"] = -1
    frame.attrs["source"] = ""
    again = datasets.load("orobanche")
    assert again.loc[0, "seeds"] == 39
    assert "Crowder" in again.attrs["source"]


@pytest.mark.parametrize("name", ["orobanch", "", None, ["rats"]])
def test_unknown_name_lists_the_choices(name):
    with pytest.raises(DataError, match="no data set named.*orobanche, plum"):
        datasets.load(name)
