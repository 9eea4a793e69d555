"""A tall matrix stays in the user's frame during the fit, and no number depends on that."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from sparseglmm import _lent

FORMULA = "y ~ x * small + flag + single + arm + (1 | g)"


def columns(n):
    rng = np.random.default_rng(0)
    g, x = rng.integers(n // 8, size=n), rng.normal(size=n)
    return {
        "y": (x + rng.normal(size=n)[g] > rng.logistic(size=n)).astype(float),
        "x": x,
        "small": rng.integers(100, 127, n).astype("int8"),
        "flag": rng.random(n) < 0.3,
        "single": rng.normal(1e4, 1, n).astype("float32"),
        "arm": rng.choice(list("abc"), n),
        "g": g,
    }


@pytest.mark.parametrize("method", ["laplace", "auto", "pql"])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_fit_is_that_of_the_written_matrix(monkeypatch, method, has_gaps):
    data = pd.DataFrame(columns(2000))
    data["x"] = data["x"].mask(has_gaps & (data.index % 7 == 0))
    written = sg.fit(FORMULA, data, "binomial", method=method)
    monkeypatch.setattr(_lent, "FEWEST_ENTRIES", 0)
    lent = sg.fit(FORMULA, data, "binomial", method=method)
    np.testing.assert_allclose(lent.tidy(), written.tidy(), rtol=1e-7)
    np.testing.assert_array_equal(lent._model.X, written._model.X)


def test_a_later_edit_does_not_reach_the_fit(monkeypatch):
    monkeypatch.setattr(_lent, "FEWEST_ENTRIES", 0)
    arrays = columns(2000)
    fit = sg.fit(FORMULA, pd.DataFrame(arrays, copy=False), "binomial")
    before = fit.predict(effects="zero"), sg.robust_se(fit, "g").bse
    arrays["x"][:], arrays["y"][:] = 0.0, 1.0
    np.testing.assert_array_equal(fit.predict(effects="zero"), before[0])
    np.testing.assert_array_equal(sg.robust_se(fit, "g").bse, before[1])


def test_the_peak_holds_one_copy_of_the_columns_less(monkeypatch):
    n, names = 200_000, [f"x{j}" for j in range(10)]
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(n, 10)), columns=names)
    data = data.assign(**{name: columns(n)[name] for name in ("y", "g")})

    def peak():
        tracemalloc.start()
        try:
            sg.fit(f"y ~ {' + '.join(names)} + (1 | g)", data, "binomial", threads=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak()  # compiles
    written = peak()
    monkeypatch.setattr(_lent, "FEWEST_ENTRIES", 0)
    assert written - peak() > 0.9 * 8 * n * 11
