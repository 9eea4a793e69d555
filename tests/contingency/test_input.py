"""The forms that data may take, what the result shows, and the errors for bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, ModelError

# The association in `people` comes from arithmetic, and differs between their clusters.
pytestmark = pytest.mark.filterwarnings("ignore:The association varies")


@pytest.mark.parametrize("method", ["brier", "rao_scott", "loglinear", "ordinal", "row_effects"])
def test_rows_counts_and_awkward_names_give_one_answer(people, method):
    expected = sg.contingency_test(people, "a", "b", cluster="k", method=method).tidy()
    cells = people[["k", "a", "b"]].value_counts().rename("n").reset_index()
    nobody = pd.DataFrame({"k": [99, 3, 4], "a": [0, 1, np.nan], "b": 0, "n": [0, 0, 7]})
    cells = pd.concat([cells, nobody]).sample(frac=1, random_state=0)
    data = pd.DataFrame(
        {
            "âge: group": cells.a.map({0: "1", 1: "2", 2: "`3+`"}),
            "count": pd.Categorical.from_codes(cells.b, ["z", "y", "<b>", "w"], ordered=True),
            "school id": "s" + cells.k.astype(str),
            "n": cells.n.astype("Int32"),
        }
    )
    before = data.copy()
    result = sg.contingency_test(
        data, "âge: group", "count", cluster="school id", counts="n", method=method
    )
    assert_allclose(result.tidy(), expected, rtol=1e-4)
    pd.testing.assert_frame_equal(data, before)
    assert list(result.table.columns) == ["z", "y", "<b>", "w"]
    assert "600 (1 row dropped)" in result.summary() and "<b>" not in result._repr_html_()


@pytest.mark.parametrize("name", ["mother`s (age", "two\nlines", "a'b\"c\\"])
@pytest.mark.parametrize("method", ["rao_scott", "multinomial"])
def test_a_column_may_have_a_name_that_backticks_cannot_quote(people, name, method):
    expected = sg.contingency_test(people, "a", "b", cluster="k", method=method)
    renamed = people.rename(columns={"b": name})
    result = sg.contingency_test(renamed, "a", name, cluster="k", method=method)
    assert result.statistic == pytest.approx(expected.statistic)


def test_clusters_may_be_arrays_and_data_may_be_polars(people):
    expected = sg.contingency_test(people, "a", "b", cluster="k").statistic
    for cluster in (people.k.to_numpy(), people.k.tolist(), [people.k], ["k"]):
        assert sg.contingency_test(people, "a", "b", cluster=cluster).statistic == expected
    frame = pytest.importorskip("polars").DataFrame(people.to_dict("list"))
    assert sg.contingency_test(frame, "a", "b", cluster="k").statistic == expected


def test_an_unused_category_costs_no_degrees_of_freedom(people):
    padded = people.assign(a=pd.Categorical(people.a, [0, 1, 2, 7]), n=people.b != 1)
    with pytest.warns(DataWarning) as caught:
        result = sg.contingency_test(padded, "a", "b", counts="n")
    assert ["7 of 'a'" in str(caught[0].message), "1 of 'b'" in str(caught[1].message)] == [
        True
    ] * 2
    assert result.df == 4
    assert result.statistic == sg.contingency_test(people[people.b != 1], "a", "b").statistic


def test_the_report_has_the_table_and_both_tests(housing_test):
    result = pickle.loads(pickle.dumps(housing_test(method="ordinal")))
    for text in ("28  28  3     59", "17.9027", "11.7802", "9.543", "neighbourhood (20)"):
        assert text in repr(result)
    with pytest.raises(AttributeError):
        result.statistic = 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"row": "A"}, DataError, "Did you mean 'a'"),
        ({"row": "b"}, ModelError, "named twice"),
        ({"row": [1, 2]}, ModelError, "name of a column"),
        ({"row": "one"}, DataError, "only one category"),
        ({"method": "log_linear"}, ModelError, "Did you mean 'loglinear'"),
        ({"method": "pearson", "cluster": "k"}, ModelError, "cluster= does not apply"),
        ({"method": "brier"}, ModelError, "needs cluster="),
        ({"cluster": "k", "test": "wald"}, ModelError, "test= does not apply"),
        ({"method": "ordinal", "survey": sg.Survey()}, ModelError, "belongs to rao_scott"),
        ({"method": "altham", "cluster": "k", "correlation": 2}, ModelError, "from 0 to 1"),
        ({"method": "ordinal", "estimator": "ml"}, ModelError, "laplace, pql"),
        ({"method": "ordinal", "column": "text"}, DataError, "no order"),
        ({"method": "row_effects", "column": "text"}, DataError, "column_scores="),
        ({"method": "row_effects", "column_scores": [1, 2]}, ModelError, "each category of 'b'"),
        ({"method": "row_effects", "column_scores": {0: 1}}, ModelError, "no score for 1, 2, 3"),
        ({"counts": np.full(600, 0.5)}, DataError, "sampling weights"),
        ({"counts": np.full(600, -1)}, DataError, "cannot be negative"),
        ({"cluster": "one"}, DataError, "one cluster"),
        ({"cluster": []}, ModelError, "empty list"),
        ({"cluster": np.arange(600), "method": "brier"}, DataError, "one observation"),
        ({"cluster": ["k", np.arange(600) // 20]}, DataError, "does not divide"),
        ({"cluster": "k", "survey": sg.Survey(psu="k")}, ModelError, "leave out cluster="),
        ({"counts": "w", "survey": sg.Survey()}, ModelError, "needs psu="),
    ],
)
def test_bad_input_is_explained(people, options, error, message):
    data = people.assign(one=1, text=np.array(list("wxyz"))[people.b])
    with pytest.raises(error, match=message):
        sg.contingency_test(data, **{"row": "a", "column": "b", **options})


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "k", "method": "loglinear"}, {"survey": sg.Survey(psu="k")}]
)
def test_a_measurement_is_not_a_category(people, options):
    data = people.assign(height=np.linspace(150, 200, len(people)))
    with pytest.raises(DataError, match="'height' has 600 distinct values"):
        sg.contingency_test(data, "height", "b", **options)


def test_rao_scott_finds_no_design_effect_in_a_sparse_table_of_independent_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([12, 12, 60], size=(120, 3)), columns=["a", "b", "k"])
    result = sg.contingency_test(data, "a", "b", cluster="k")
    assert result.design_effect == pytest.approx(1, abs=0.1)
    assert result.pvalue > 0.05
