"""Damaged, newer and untrusted files, failed writes, and what a file leaves out."""

import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataWarning, FileError, ModelError


@pytest.fixture(scope="module")
def data(mixed_data):
    return mixed_data.assign(g="village " + mixed_data["g"].astype(str))


@pytest.fixture(scope="module")
def fit(data):
    return sg.fit("real ~ I(x + 1) + arm + (1 | g)", data)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    return tmp_path / "fit.zip"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def test_any_damage_is_a_clear_error_or_harmless(fit, path):
    whole = path.read_bytes()
    for position in range(0, len(whole), 97):
        path.write_bytes(whole[:position])
        with pytest.raises(FileError):
            sg.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 255]) + whole[position + 1 :])
        try:
            loaded = sg.load(path)
        except FileError:
            continue
        assert str(loaded) == str(fit)


def test_a_missing_member(path):
    contents = members(path)
    for name in contents:
        rewrite(path, {key: value for key, value in contents.items() if key != name})
        with pytest.raises(FileError):
            sg.load(path)


def test_a_newer_file(path):
    contents = members(path)
    header = json.loads(contents["format.json"]) | {"format_version": 99, "written_by": "7.0"}
    rewrite(path, contents | {"format.json": json.dumps(header)})
    with pytest.raises(FileError, match="version 99, from sparseglmm 7.0.*Upgrade"):
        sg.load(path)


def test_a_pickle_is_not_read(fit, path):
    pd.to_pickle(fit, path, compression=None)
    with pytest.raises(FileError, match="not a file that"):
        sg.load(path)


def test_a_failed_write_keeps_the_earlier_file(fit, path, monkeypatch):
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path, groups=False)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "code",
    [
        "open('touched', 'w')",
        "np.save('touched', x)",
        "x.to_csv('touched')",
        "x.map(print)",
        "x.__class__",
        "[v for v in x]",
        "(lambda: x)()",
        "np.log(x, x, x)",
    ],
)
def test_code_outside_the_list_is_not_run(data, path, code, monkeypatch, capsys):
    monkeypatch.chdir(path.parent)
    contents = members(path)
    edited = contents["result.json"].replace(b"I(x + 1)", f"I({code})".encode())
    rewrite(path, contents | {"result.json": edited})
    with pytest.raises((FileError, sg.errors.FormulaError, KeyError)):  # a bare name is a column
        sg.load(path).predict(data)
    assert list(path.parent.iterdir()) == [path]
    assert not capsys.readouterr().out


def test_trust_and_context(data, tmp_path):
    path = tmp_path / "fit.zip"
    unlisted = sg.fit("real ~ np.sinc(x)", data)
    unlisted.save(path)
    with pytest.raises(FileError, match="trusted=True"):
        sg.load(path)
    assert_allclose(sg.load(path, trusted=True).predict(data), unlisted.predict())
    own = sg.fit("real ~ bend(x - knot)", data, context={"bend": np.abs, "knot": 0.5})
    own.save(path)
    with pytest.raises(FileError, match="bend"):
        sg.load(path)
    assert_allclose(sg.load(path, context={"bend": np.abs}).predict(data), own.predict())


def test_without_the_groups(fit, data, path):
    assert any(b"village 7" in content for content in members(path).values())
    for source in (fit, sg.load(path)):
        source.save(path, groups=False)
        assert not any(b"village" in content for content in members(path).values())
        loaded = sg.load(path)
        assert_allclose(loaded.predict(data, effects="average"), fit.predict(effects="average"))
        with pytest.raises(ModelError, match="left out"):
            loaded.predict(data)


def test_groups_of_single_rows_stay_out(data, tmp_path):
    fit = sg.fit("count ~ x + (1 | row)", data.assign(row=range(len(data))), "poisson")
    with pytest.warns(DataWarning, match="single rows"):
        fit.save(tmp_path / "fit.zip")
    with pytest.raises(ModelError):
        _ = sg.load(tmp_path / "fit.zip").random_effects


def test_what_needs_the_rows_says_so(path):
    loaded = sg.load(path)
    for ask in (loaded.residuals, loaded.predict, loaded.simulate, loaded.marginal_effects):
        with pytest.raises(ModelError, match="rows"):
            ask()
