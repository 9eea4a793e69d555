"""Editing the data after a fit never changes a result in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparseglmm as sg
from sparseglmm.design import snapshot
from sparseglmm.errors import DataError


def columns():
    rng, n = np.random.default_rng(5), 200
    g, x = np.arange(n) // 5, rng.normal(size=n)
    u = rng.normal(size=40)[g]
    return {
        "g": g,
        "x": x,
        "y": x + u + rng.normal(size=n),
        "k": rng.binomial(5, 1 / (1 + np.exp(-x - u))).astype(float),
        "b": (np.arange(n) % 5 == rng.integers(5, size=40)[g]).astype(float),
        "m": np.full(n, 5.0) + np.arange(n) % 2,
        "w": rng.integers(1, 4, n).astype(float),
        "t": rng.uniform(1, 2, n),
        "z": rng.uniform(1, 2, n),
        "f": np.array(["a", "b", "c"], dtype=object)[np.arange(n) % 3],
        "outside": g // 2,
    }


FITS = {
    "linear": lambda d: sg.fit("y ~ x + f + (0 + z | g)", d, offset="t", freq_weights="w"),
    "arrays as arguments": lambda d: sg.fit(
        "k ~ x + f + (1 | g)", d, "binomial", trials=d["m"], offset=d["t"], freq_weights=d["w"]
    ),
    "side formula": lambda d: sg.fit("y ~ x + f + offset(t)", d, dispersion="~ z + offset(t)"),
    "matched": lambda d: sg.fit("b ~ x + f + strata(g)", d, "conditional_logit"),
    "cox": lambda d: sg.fit("Surv(t, b) ~ x + f", d, "cox"),
    "survey": lambda d: sg.fit("y ~ x + f", d, survey=sg.Survey(weights=d["w"], psu="g")),
    "replicates": lambda d: sg.fit(
        "y ~ x + f",
        d,
        survey=sg.Survey(
            weights="w", replicate_weights=["m", "t", "z"], replicate_type="bootstrap"
        ),
    ),
    "gee": lambda d: sg.gee("cbind(k, m - k) ~ x + f", d, "g", "binomial"),
    "quasi": lambda d: sg.quasi("k ~ x + f", d, "poisson"),
    "from arrays": lambda d: sg.fit_arrays(
        d["y"],
        np.asarray(d["x"])[:, None],
        sparse.csr_array((np.asarray(d["z"]), np.asarray(d["g"]), np.arange(201))),
        offset=d["t"],
        freq_weights=d["w"],
    ),
}
OUTPUTS = {
    "fitted": lambda m: m.predict(),
    "residuals": lambda m: m.residuals("pearson"),
    "slopes": lambda m: m.marginal_effects().bse,
    "means": lambda m: m.marginal_means("f").params,
    "simulated": lambda m: m.simulate(seed=1),
    "robust": lambda m: sg.robust_se(m, "outside").bse,
    "adjusted": lambda m: sg.adjust_se(m, "outside").bse,
    "pickled": lambda m: sg.robust_se(pickle.loads(pickle.dumps(m)), "outside").bse,
}


def outputs(model):
    found = {}
    for name, output in OUTPUTS.items():
        try:
            found[name] = np.asarray(output(model))
        except sg.errors.SparseGLMMError as error:
            found[name] = error
    return found


def edit(data):
    order = np.random.default_rng(0).permutation(200)
    for name in list(data):
        values = np.asarray(data[name])[order]
        if isinstance(data, dict):
            data[name][:] = values
        else:
            data.loc[:, name] = values


@pytest.mark.filterwarnings("ignore::sparseglmm.errors.SparseGLMMWarning")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_edits_change_nothing_or_are_reported(name, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(snapshot, "_COPIED_BYTES", 0)
    expected = outputs(FITS[name](columns()))
    assert not isinstance(expected["fitted"], Exception)
    for container in (dict, pd.DataFrame):
        model = FITS[name](data := container(columns()))
        edit(data)
        for output, found in outputs(model).items():
            if isinstance(expected[output], Exception):
                assert isinstance(found, Exception), output
            elif is_large and isinstance(found, DataError):
                assert "was changed after the fit" in str(found), output
            else:
                np.testing.assert_allclose(found, expected[output], err_msg=output)


@pytest.mark.filterwarnings("ignore::sparseglmm.errors.SparseGLMMWarning")
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_new_dropped_and_sorted_columns_do_not_reach_the_fit(monkeypatch):
    monkeypatch.setattr(snapshot, "_COPIED_BYTES", 0)
    model = sg.fit("y ~ x", data := pd.DataFrame(columns()))
    expected = sg.robust_se(model, "outside").bse
    data["outside"] = 0
    data.sort_values("x", inplace=True)
    del data["y"]
    pd.testing.assert_series_equal(sg.robust_se(model, "outside").bse, expected)


@pytest.mark.parametrize("dtype", ["int64", "float64", "int8", "object"])
def test_one_edited_value_is_noticed(dtype, monkeypatch):
    monkeypatch.setattr(snapshot, "_COPIED_BYTES", 0)
    values = (np.arange(5000) % 7).astype(dtype)
    guarded = snapshot.take_snapshot(pd.DataFrame({"v": values}, copy=False), [])
    assert guarded["v"].sum() == values.sum()
    values[[10, 3000]] = values[[3000, 10]]
    with pytest.raises(DataError, match="'v' was changed"):
        guarded["v"]
