"""The files that each format version wrote must open, and answer as their fits did.

Never write these files again. With SPARSEGLMM_RECORD=1, a kind that has none gets one.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from saved_kinds import KINDS, answers, fit_kind, new_rows, with_visits
from sparseglmm.saving.archive import FORMAT_VERSION

FOLDER = Path(__file__).with_name("released")
CHECKED = """tidy covariance submodels limits wald anova predict average means icc llf cov_re
random_effects variance_components""".split()


def numbers(answer):
    if isinstance(answer, dict):
        return [number for value in answer.values() for number in numbers(value)]
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes("number")
    if hasattr(answer, "compute"):
        return []
    return [float(f"{value:.9g}") for value in np.ravel(np.asarray(answer, dtype=float))]


def digest(result):
    """The first numbers of each answer."""
    found = answers(result, pd.read_csv(FOLDER / "new_rows.csv"))
    digests = {name: numbers(found[name])[:12] for name in CHECKED if name in found}
    return {name: values for name, values in digests.items() if values}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_file(mixed_data, kind):
    path = FOLDER / f"format{FORMAT_VERSION}" / f"{kind.replace(' ', '_')}.zip"
    if os.environ.get("SPARSEGLMM_RECORD") and not path.exists():
        data = with_visits(mixed_data)
        path.parent.mkdir(parents=True, exist_ok=True)
        if not (FOLDER / "new_rows.csv").exists():
            new_rows(data).to_csv(FOLDER / "new_rows.csv", index=False)
        result = fit_kind(kind, data)
        result.save(path, groups=True)
        with path.with_name("answers.jsonl").open("a") as file:
            file.write(json.dumps({"file": path.name, **digest(result)}) + "\n")
    assert path.exists()


RECORDS = [
    (listing.parent / record.pop("file"), record)
    for listing in sorted(FOLDER.glob("format*/answers.jsonl"))
    for record in map(json.loads, listing.read_text().splitlines())
]


@pytest.mark.parametrize(
    ("path", "expected"), RECORDS, ids=[f"{path.parent.name}-{path.stem}" for path, _ in RECORDS]
)
def test_a_released_file_opens(path, expected):
    loaded = sg.load(path)
    assert str(loaded)
    found = digest(loaded)
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-5, atol=1e-8, err_msg=name)
