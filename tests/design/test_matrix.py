import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import sparseglmm
from sparseglmm.design import build_design, code_factor, is_nested
from sparseglmm.errors import DataError, DataWarning, TooLargeError


def assert_same_as_formulaic(right, data):
    expected = model_matrix(right, data, context={})
    fixed = build_design(f"y ~ {right}", data).fixed
    assert fixed.names == tuple(expected.columns)
    np.testing.assert_allclose(fixed.values, expected.to_numpy(float), rtol=1e-13, atol=1e-13)
    structure = expected.model_spec.structure
    terms = [str(row.term) for row in structure for _ in row.columns]
    assert list(fixed.terms) == ["Intercept" if term == "1" else term for term in terms]
    assert fixed.values.flags.f_contiguous


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "0",
        "x + z + k + flag + x",
        "-1 + x + f + 1",
        "x + -1",
        "C(z) + C(flag) + C(e)",
        "f * e * x",
        "0 + f:e",
        "f:e + h:x",
        "x:f + z",
        "f / x + e",
        "(f + e + x)**2 - f:e",
        "(f + e + x)**2 - 1",
        "I(f=='a') * e + I(x**2) + {x + z}",
        "np.log(z) + log(k) + center(x) + scale(z):f",
        "poly(x, 3) * e",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
        "bs(x, df=5, include_intercept=True) + f",
        "0 + bs(x, df=5, include_intercept=True) + f",
        "C(f, contr.sum) * C(k, contr.poly)",
        "0 + C(f, contr.helmert) + C(k, contr.diff)",
        "C(f, Treatment('b')) * x + C(k, contr.SAS)",
        "0 + C(f, Treatment(reference='b')) + e",
        "C(f, levels=['c', 'a', 'b'])",
        "C(f, [[1, 0], [-1, 0], [0, 1]])",
        "C(f, spans_intercept=False)",
        "C(k * 2) + C(x > 0)",
        "np.column_stack([x, z])",
        "`a b` + np.exp(`a b`):f",
    ],
)
def test_matrix_equals_formulaic(data, right):
    assert_same_as_formulaic(right, data.assign(**{"a b": data.z / 3}))


def test_every_short_sum_equals_formulaic(data):
    for parts in itertools.permutations(["+ x", "+ f", "+ C(k)", "+ 0", "+ 1", "- 1"], 3):
        assert_same_as_formulaic(" ".join(parts).removeprefix("+ "), data)


def test_plain_formula_imports_neither_formulaic_nor_polars():
    code = (
        "import sys; from sparseglmm.design import build_design;"
        "build_design('cbind(y, 3 - y) ~ C(g) + (1 | g)', {'y': [1, 2], 'g': [1, 2]});"
        "assert not {'formulaic', 'polars'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=Path(sparseglmm.__file__).parents[1]
    )


@pytest.mark.parametrize("right", ["f + x", "0 + f + x"])
def test_implicit_intercept(data, right):
    fixed = build_design(f"y ~ {right}", data, implicit_intercept=True).fixed
    assert fixed.names == ("f[T.b]", "f[T.c]", "x")
    assert build_design("y ~ 1", data, implicit_intercept=True).fixed.values.shape == (120, 0)


@pytest.mark.parametrize(("dtype", "value"), [("int8", 100), ("uint8", 200), ("int64", 10**9)])
def test_integer_arithmetic_does_not_wrap(dtype, value):
    data = {"y": [0, 1], "x": np.array([1, value], dtype=dtype)}
    fixed = build_design("y ~ 0 + I(x**3) + I(0 - x)", data).fixed
    np.testing.assert_allclose(fixed.values[1], [float(value) ** 3, -value])


def test_factor_with_one_level_is_named(data):
    with pytest.warns(DataWarning, match="'f' has only one level, 'a'"):
        assert build_design("y ~ f + x", data[data.f == "a"]).fixed.names == ("Intercept", "x")
    with pytest.raises(DataError, match="grouping factor 'f' has only one level"):
        build_design("y ~ (1 | f)", data[data.f == "a"])


def test_huge_factor_is_refused(monkeypatch):
    monkeypatch.setattr("sparseglmm._memory.total_memory", lambda: 1e9)
    data = {"y": np.zeros(50_000), "id": np.arange(50_000)}
    with pytest.raises(TooLargeError, match=r"'C\(id\)' has 49,999 columns.*160.0 GB"):
        build_design("y ~ C(id)", data)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([0, 1, 2]),
        np.array([3, 7, 9]),
        np.array([-5, 0, 4], dtype="int8"),
        np.array([10**15, 10**15 + 1, 10**15 + 7]),
        np.array([-(2**63), 0, 2**63 - 1]),
        np.array([1, 2**64 - 2, 2**64 - 1], dtype="uint64"),
        np.array([1.0, 2.0, 4.0]),
        np.array([0.25, 0.5, 1e300]),
        np.array(["a", "b", "é"], dtype=object),
        np.array(["2020-01-01", "2020-02-01", "2021-01-01"], dtype="datetime64[ns]"),
    ],
)
def test_codes_follow_sorted_labels(labels):
    codes = np.array([2, 0, 1, 1, 2, 0, 2])
    factor = code_factor("g", [pd.Series(labels[codes])])
    assert factor.codes.dtype == np.int32
    np.testing.assert_array_equal(factor.codes, codes)
    np.testing.assert_array_equal(factor.labels.to_numpy(), labels)


def test_crossing_labels_that_are_already_nested(data):
    data["outer"] = -data.g % 3
    cells = code_factor("outer:g", [data.outer, data.g])
    np.testing.assert_array_equal(cells.codes, data.groupby(["outer", "g"]).ngroup())
    assert list(cells.labels[cells.codes]) == list(zip(data.outer, data.g))


def test_crossing_and_nesting(data):
    g, h = code_factor("g", [data.g]), code_factor("h", [data.h])
    cells = code_factor("g:h:e", [data.g, data.h, data.e])
    np.testing.assert_array_equal(
        cells.codes, data.groupby(["g", "h", "e"], observed=True).ngroup()
    )
    assert list(cells.labels[cells.codes]) == list(zip(data.g, data.h, data.e))
    assert is_nested(cells, g) and is_nested(cells, h) and is_nested(g, g)
    assert not is_nested(g, h) and not is_nested(g, cells)
    np.testing.assert_array_equal(
        build_design("y ~ strata(g, h, e)", data).strata.codes, cells.codes
    )
