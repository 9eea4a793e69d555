"""Each kind of fit answers from its file as it did before, and its file holds no row."""

import io
import json
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from results.test_every_result import outputs
from saved_kinds import KINDS, answers, fit_kind, has_model, new_rows, with_visits
from sparseglmm.errors import SparseGLMMError, SparseGLMMWarning

figure = pytest.importorskip("matplotlib.figure")


def assert_same(found, expected, name):
    if hasattr(expected, "compute"):
        expected = expected.compute(scheduler="synchronous")
        if expected.shape[1] > found.shape[1]:
            expected = expected.set_index(list(found.index.names))
        expected = expected.sort_index()
    if isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key, value in expected.items():
            assert_same(found[key], value, name)
    elif isinstance(expected, pd.DataFrame | pd.Series):
        check = getattr(pd.testing, f"assert_{'frame' if expected.ndim == 2 else 'series'}_equal")
        check(found, expected, rtol=1e-5, atol=1e-8, obj=name, check_index_type=len(found) > 0)
    elif isinstance(expected, float | np.ndarray):
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=name)
    else:
        assert found == expected, name


def contents(path):
    """The numbers in a file, and the length of each of its lists and of each axis of its arrays."""
    numbers, lengths = [], set()

    def walk(value):
        if isinstance(value, float):
            numbers.append(value)
        elif isinstance(value, list | dict):
            lengths.add(len(value))
            for item in value.values() if isinstance(value, dict) else value:
                walk(item)

    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".json"):
                walk(json.loads(archive.read(name), parse_constant=pytest.fail))
            else:
                array = np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                numbers += array.ravel().tolist()
                lengths.update(array.shape)
    return np.array(numbers, dtype=float), lengths


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_is_the_fit(mixed_data, kind, tmp_path):
    data = with_visits(mixed_data)
    result, path = fit_kind(kind, data), tmp_path / "fit.zip"
    result.save(path, groups=True)
    loaded = pickle.loads(pickle.dumps(sg.load(path)))
    expected, found = answers(result, new_rows(data)), answers(loaded, new_rows(data))
    for name in ("dispersion", "dispersion_se"):
        if np.ndim(expected.get(name)):  # one for each row
            del expected[name]
    assert list(found) == list(expected)
    for name, value in expected.items():
        assert_same(found[name], value, name)

    loaded.save(tmp_path / "again.zip", groups=True)
    assert str(sg.load(tmp_path / "again.zip")) == str(result)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        result.save(path)
        asked = outputs(loaded, data, figure.Figure().subplots()) if has_model(loaded) else {}
        for output in asked.values():
            try:
                output()
            except SparseGLMMError:  # a reason, and never a failure inside
                pass
    numbers, lengths = contents(path)
    assert not lengths & {len(data), 2 * len(data)}
    # The bounds and knots of a spline are the one exception.
    columns = ["real", "positive"] + ["x", "u"] * (kind != "splines")
    assert not np.isin(data[columns][1:].to_numpy(), numbers).any()
