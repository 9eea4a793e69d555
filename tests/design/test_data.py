import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sparseglmm.design import as_frame, build_design
from sparseglmm.errors import DataError, DataWarning

FORMULA = "y ~ z + f * e + flag + C(k) + center(z):f + offset(np.log(z)) + (z | g/h)"


def assert_same_design(design, expected):
    assert design.fixed.names == expected.fixed.names
    np.testing.assert_allclose(design.fixed.values, expected.fixed.values, atol=1e-14)
    np.testing.assert_array_equal(design.offset, expected.offset)
    np.testing.assert_array_equal(design.response.columns[0], expected.response.columns[0])
    for term, other in zip(design.random, expected.random, strict=True):
        np.testing.assert_array_equal(term.factor.codes, other.factor.codes)
        np.testing.assert_array_equal(term.values, other.values)
        assert list(term.factor.labels) == list(other.factor.labels)


def as_polars(data):
    columns = {name: data[name].astype(object).where(data[name].notna(), None) for name in data}
    frame = pl.DataFrame({name: column.tolist() for name, column in columns.items()})
    return frame.cast({"e": pl.Enum(["low", "high"]), "f": pl.Categorical})


CONVERSIONS = {
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(1).permutation(len(d))),
    "duplicate index": lambda d: d.set_axis(["a", "b"] * (len(d) // 2)),
    "multi-index": lambda d: d.set_index(["g", "h"], drop=False),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: pa.table(d.assign(e=d.e.cat.as_ordered())).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": pa.table,
    "categorical": lambda d: d.astype(dict.fromkeys("fghk", "category")),
    "small": lambda d: d.astype({"z": "float32", "k": "uint8", "g": "int16"}),
    "object": lambda d: d.astype({name: object for name in d if name != "e"}),
    "decimal": lambda d: d.assign(z=d.z.map(decimal.Decimal, na_action="ignore")),
    "dict": lambda d: {name: d[name].array for name in d},
    "lists": lambda d: {name: d[name] if name == "e" else d[name].tolist() for name in d},
    "polars": as_polars,
}


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("name", CONVERSIONS)
def test_storage_does_not_change_the_design(data, name, holes):
    if holes:
        data = data.astype({"flag": object})
        for row, column in enumerate(["z", "f", "e", "h", "flag"]):
            data.loc[row, column] = None
    converted = CONVERSIONS[name](data)
    expected = build_design(FORMULA, data.dropna().astype({"flag": bool}))
    design = build_design(FORMULA, converted)
    assert_same_design(design, expected)
    assert design.n_dropped == 5 * holes
    new = design.spec.apply(converted)  # which also keeps the row whose group is missing
    np.testing.assert_allclose(
        new.fixed.values[np.isin(new.rows, design.rows)], design.fixed.values
    )


def test_long_polars_identifiers_stay_distinct():
    frame = pl.DataFrame({"y": [1, 2, 3], "g": [2**60, None, 2**60 + 1]})
    labels = build_design("y ~ (1 | g)", frame).random[0].factor.labels
    assert labels.tolist() == [2**60, 2**60 + 1]


def test_one_mask_covers_everything_and_comes_first(data):
    data = data.astype({"y": float, "g": float}).assign(w=1.0, s=data.x, unused=np.nan)
    data.index = [f"r{i}" for i in range(len(data))]
    for row, column in enumerate(["y", "z", "h", "w", "s"]):
        data.loc[f"r{row}", column] = None
    data.loc[data.g == 12, "z"] = np.nan
    data.loc["r0", "f"] = "only here"
    offset = np.where(np.arange(len(data)) == 5, np.nan, 2.0)
    before = data.copy()
    design = build_design(
        FORMULA,
        data,
        row_args={"weights": "w", "offset": offset},
        side_formulas={"dispersion": "~ s"},
    )
    complete = data.iloc[6:].dropna(subset="z")
    assert_same_design(design, build_design(FORMULA, complete, row_args={"offset": 2.0}))
    assert design.index.equals(complete.index) and design.index.equals(data.index[design.rows])
    assert design.n_dropped == len(data) - len(complete)
    assert 12 not in design.random[0].factor.labels
    assert [column.name for column in design.row_args.values()] == ["w", "offset"]
    np.testing.assert_allclose(design.offset, np.log(complete.z) + 2)
    np.testing.assert_array_equal(design.side["dispersion"].values[:, 1], complete.s)
    pd.testing.assert_frame_equal(data, before)


def test_nan_in_arrow_and_masked_arrays_is_missing():
    data = {
        "y": np.ma.array([1, 2, 3, 4], mask=[1, 0, 0, 0]),
        "x": pd.arrays.ArrowExtensionArray(pa.array([1.0, np.nan, None, 2.0])),
    }
    assert build_design("y ~ x", data).rows.tolist() == [3]


def test_large_frame_is_not_copied():
    data = pd.DataFrame({"y": np.zeros(1_100_000), "x": np.arange(1.1e6)})
    assert np.shares_memory(build_design("y ~ x", data).frame.x.to_numpy(), data.x.to_numpy())


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("z", np.inf),
        ("center(z)", -np.inf),
        ("np.log(z)", 0),
        ("np.log(z)", -1),
        ("center(np.log(z))", 0),
        ("offset(np.log(z))", 0),
        ("(np.sqrt(z) | g)", -1),
    ],
)
def test_infinite_values_name_term_and_row(data, term, value):
    data.loc[7, "z"] = value
    with pytest.raises(DataError, match=r"z.*not finite: \S+ in row 107\."):
        build_design(f"y ~ {term}", data.set_axis(data.index + 100))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2", "3"], "numbers as text, among them '1,5'"),
        (["1", " 2", "3"], "among them ' 2'"),
        ([1.5, ".", 3], r"the text '\.' in place"),
        ([str(i / 7) for i in range(40)], "factor of 40 levels"),
        ([*map(str, range(39)), "refused"], "among them 'refused'"),
        (["a", "b", "a "], "outer spaces: 'a' and 'a '"),
        (["a", "b", " "], "blank labels"),
        (pd.date_range("2020", periods=3), "Convert it to numbers"),
    ],
)
def test_text_that_is_probably_a_slip(values, message):
    with pytest.raises(DataError, match=f"'dose'.*{message}"):
        build_design("y ~ dose", {"y": np.zeros(len(values)), "dose": values})


def test_text_that_may_be_meant():
    data = {"y": [0, 1, 0], "k": ["1", "2", "3"], "n": ["0", "1", "2+"], "g": ["AA", "Aa", "b"]}
    assert len(build_design("y ~ C(k) + n + (1 | k)", data).fixed.names) == 5
    with pytest.warns(DataWarning, match="'k' holds numbers as text"):
        build_design("y ~ k", data)
    for right in ("g", "(1 | g)"):
        with pytest.warns(DataWarning, match="only by case.*'AA' and 'Aa'"):
            build_design(f"y ~ {right}", data)


@pytest.mark.parametrize("labels", [["a", "a ", "b"], ["a", "", "b"], [1, "1", 2], [[1], [2], [3]]])
def test_bad_group_labels(labels):
    with pytest.raises(DataError, match="'g'"):
        build_design("y ~ (1 | g)", pd.DataFrame({"y": [0, 1, 0], "g": labels}))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([1, 2], "must be a pandas or polars"),
        (pl.DataFrame({"y": [1]}).lazy(), "collect"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ({"y": [1, 2], "x": np.eye(2)}, "one-dimensional"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        ({"y": [], "x": []}, "no rows"),
        ({"y": [1, None], "x": [None, 1]}, "No row is complete.*'y' in 1, 'x' in 1"),
        (pd.DataFrame(np.eye(3), columns=["y", "x", "x"]), "2 columns named 'x'"),
    ],
)
def test_bad_containers(bad, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ x", bad)


def test_column_names_become_strings_in_a_copy():
    frame = pd.DataFrame(np.eye(2))
    assert list(as_frame(frame)) == ["0", "1"] and list(frame) == [0, 1]


def test_series_arguments_align_by_label(data):
    design = build_design("y ~ x", data, row_args={"w": data.z[::-1]})
    np.testing.assert_array_equal(design.numeric("w"), data.z)
    for bad in (data.z.set_axis(data.index + 1), data.z.set_axis([0] * len(data))):
        with pytest.raises(DataError, match="index does not match"):
            build_design("y ~ x", data, row_args={"w": bad})
    with pytest.raises(DataError, match="w has 3 values"):
        build_design("y ~ x", data, row_args={"w": [1, 2, 3]})


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2], "negative: -2 in row 1"),
        ([0, 0], "zero in every row"),
        ([1, np.inf], "finite: inf in row 1"),
        (["1", "x"], "holds text: 'x' in row 1"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(DataError, match=rf"w \(column 'n'\).*{message}"):
        build_design("y ~ 1", {"y": [0, 1], "n": weights}, row_args={"w": "n"}, positive_weight="w")


def test_column_after_the_fit(data):
    data.loc[0, ["x", "h"]] = None
    data.loc[3, "f"] = None
    design = build_design("y ~ x", data)
    kept = data.h[1:]
    for given in ("h", data.h, data.h.to_numpy(), kept, kept[::-1], kept.tolist()):
        column = design.column(given, "cluster")
        assert column.tolist() == kept.tolist() and column.index.equals(design.index)
    with pytest.raises(DataError, match=r"cluster \(column 'f'\) is missing.*row 3"):
        design.column("f", "cluster")
    with pytest.raises(DataError, match="cluster has 2 values"):
        design.column([1, 2], "cluster")
