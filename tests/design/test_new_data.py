import pickle

import numpy as np
import pandas as pd
import pytest

from sparseglmm.design import build_design
from sparseglmm.errors import DataError, DataWarning

FORMULA = (
    "y ~ bs(x, df=4) + poly(z, 2) + I(center(k) * center(k)) + C(f, contr.sum) * e"
    " + offset(scale(z)) + (scale(x) | g/h)"
)


@pytest.mark.parametrize("rows", [slice(None), [5], [9, 3, 3]])
def test_training_rows_are_coded_as_in_the_fit(data, rows):
    design = build_design(FORMULA, data, row_args={"offset": "k"}, side_formulas={"s": "~ h"})
    design = pickle.loads(pickle.dumps(design))
    new = design.spec.apply(data.drop(columns="y").iloc[rows].astype({"e": str, "g": float}))
    assert new.fixed.names == design.fixed.names
    np.testing.assert_allclose(new.fixed.values, design.fixed.values[rows], atol=1e-14)
    np.testing.assert_allclose(new.offset, design.offset[rows])
    np.testing.assert_array_equal(new.side["s"].values, design.side["s"].values[rows])
    for term, fitted in zip(new.random, design.random, strict=True):
        np.testing.assert_array_equal(term.factor.codes, fitted.factor.codes[rows])
        np.testing.assert_allclose(term.values, fitted.values[rows])


def test_spec_holds_no_rows(data):
    small, large = (build_design(FORMULA, pd.concat([data] * n)).spec for n in (1, 100))
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 100
    assert set(small.variables) == {"x", "z", "k", "f", "e"}


def test_unseen_and_missing_groups():
    fitted = {"y": [0, 1, 0], "a": [1, 1, 2], "b": ["p", "q", "p"]}
    spec = build_design("y ~ (1 | a/b)", fitted).spec
    new = pd.DataFrame({"a": [2, 2, 3, None, 1], "b": ["p", "q", "p", "p", None]})
    outer, inner = spec.apply(new).random
    assert outer.factor.codes.tolist() == [1, 1, -1, -1, 0]
    assert inner.factor.codes.tolist() == [2, -1, -1, -1, -1]
    assert spec.apply(new[[]], groups=False).random[1].factor.codes.tolist() == [-1] * 5
    with pytest.raises(DataError, match="'b', which is not a column"):
        spec.apply(new[["a"]])
    with pytest.raises(DataError, match="same type"):
        spec.apply({"a": ["1"], "b": ["p"]})
    with pytest.warns(DataWarning, match="'p ', which counts as a new group"):
        spec.apply({"a": [1], "b": ["p "]})


def test_missing_predictors_leave_rows_out(data):
    spec = build_design(FORMULA, data).spec
    new = data.iloc[10:13].assign(x=[0.0, np.nan, 0.5])
    assert spec.apply(new).rows.tolist() == [0, 2]
    assert spec.apply(new).index.tolist() == [10, 11, 12]
    for nothing in (new.assign(x=None), new[:0]):
        assert spec.apply(nothing).fixed.values.shape == (0, len(spec.fixed.names))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": "new"}, "has not seen: 'new'"),
        ({"x": "1.5"}, "'x' holds labels"),
        ({"x": 100.0}, r"bs\(x, df=4\)"),
        ({"z": np.inf}, "not finite"),
    ],
)
def test_bad_new_data(data, change, message):
    with pytest.raises(DataError, match=message):
        build_design(FORMULA, data).spec.apply(data.assign(**change))


def test_array_offset_must_be_given_again(data):
    spec = build_design("y ~ x", data, row_args={"offset": data.z.to_numpy()}).spec
    with pytest.raises(DataError, match="need offset="):
        spec.apply(data)
    np.testing.assert_array_equal(spec.apply(data, row_args={"offset": "k"}).offset, data.k)


def test_strata_are_coded_afresh(data):
    spec = build_design("y ~ x + strata(g)", data).spec
    assert spec.apply({"x": [1, 2, 3], "g": [99, 5, 99]}).strata.codes.tolist() == [1, 0, 1]
    assert spec.apply({"x": [1]}).strata is None


def test_summary_of_new_data_warns(data):
    with pytest.warns(DataWarning, match="summarises the new data"):
        build_design("y ~ I(x - x.mean())", data).spec.apply(data[:3])
