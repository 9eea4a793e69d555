import numpy as np
import pandas as pd
import pytest

from sparseglmm.design import build_design, code_response, code_response_array
from sparseglmm.errors import DataError, DataWarning, ModelError


def code(kind, y, left="y", other=(1, 1, 1), **row_args):
    data = pd.DataFrame({"y": y, "n": other}).set_axis(["r1", "r2", "r3"])
    design = build_design(f"{left} ~ 1", data, row_args=row_args, positive_weight="weights")
    return code_response(design, kind)


@pytest.mark.parametrize("kind", ["binomial", "binary"])
@pytest.mark.parametrize(
    ("y", "event"),
    [
        ([1, 0, 1], None),
        ([True, False, True], True),
        (["Yes", "no", "Yes"], "Yes"),
        (["dead", "alive", "dead"], "dead"),
        (pd.Categorical(["case", "control", "case"], ["control", "case"]), "case"),
        (pd.Categorical(["c", "a", "c"], ["a", "b", "c"]), "c"),
    ],
)
def test_binary_codings(kind, y, event):
    for coded in (code(kind, y), code_response_array(y, kind)):
        assert coded.y.tolist() == [1, 0, 1] and coded.y.dtype == np.float64
        assert coded.event == event and coded.trials is None


def test_binomial_forms_agree():
    y, n = np.array([1, 0, 7]), np.array([3, 0, 7])
    for coded in (
        code("binomial", y, "cbind(y, n - y)", n),
        code("binomial", y, other=n, trials="n"),
        code("binomial", np.array([1 / 3, 0, 1], dtype="float32"), trials=n),
        code_response_array(y, "binomial", n),
        code_response_array(np.column_stack([y, n - y]), "binomial"),
    ):
        assert coded.y.tolist() == [1, 0, 7] and coded.trials.tolist() == [3, 0, 7]
    assert code("binomial", [1, 0, 1], "cbind(y, 1 - y)").trials is None


@pytest.mark.parametrize(
    ("kind", "y", "options", "message"),
    [
        ("binomial", [1, 2, 1], {}, r"0 or 1: 2 in row 'r2'.*I\(y == 2\)"),
        ("binomial", [1, 0.5, 0], {}, "0.5 in row 'r2'.*trials="),
        ("binomial", [1, 5, 0], {"trials": 4}, "more successes than trials: 5 in row 'r2'"),
        ("binomial", [1, 0.33, 0], {"trials": 3}, "0.33 in row 'r2'"),
        ("binomial", [0, 3, 0], {"left": "cbind(y, n - y)"}, "negative: -2 in row 'r2'"),
        ("binomial", ["yes", "n/a", "no"], {}, "two levels.*'n/a' in row 'r2'"),
        ("binomial", ["a", "a", "a"], {}, "only one outcome"),
        ("count", [1, -1, 0], {}, "negative: -1 in row 'r2'"),
        ("count", [1, 1e7 + 0.5, 0], {}, "whole numbers: 10000000.5 in row 'r2'"),
        ("positive", [1, 0, 2], {}, "positive.*0 in row 'r2'"),
        ("real", ["1", "1,5", "2"], {}, "'1,5' in row 'r2'"),
        ("real", [1, np.inf, 2], {}, "inf in row 'r2'"),
        ("real", [1, 0, 2], {"left": "np.log(y)"}, "-inf in row 'r2'"),
        ("ordered", ["low", "high", "mid"], {}, "Give the order"),
        ("ordered", pd.Categorical(["low", "high", "mid"]), {}, "Give the order"),
        ("ordered", [2, 2, 2], {}, "two or more"),
        ("survival", [1, -1, 2], {"left": "Surv(y, n)"}, "negative: -1 in row 'r2'"),
        ("survival", [1, 2, 1], {"left": "Surv(n, y)"}, "0 or 1: 2 in row 'r2'"),
    ],
)
def test_errors_name_column_value_and_row(kind, y, options, message):
    with pytest.raises(DataError, match=rf"\by\b.*{message}"):
        code(kind, y, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("count", {"trials": "n"}),
        ("binary", {"trials": "n"}),
        ("binomial", {"trials": "n", "left": "cbind(y, n)"}),
        ("binomial", {"left": "cbind(y, n, n)"}),
        ("real", {"left": "cbind(y, n)"}),
        ("binomial", {"left": "Surv(y, n)"}),
        ("survival", {}),
    ],
)
def test_response_that_does_not_suit_the_model(kind, options):
    with pytest.raises(ModelError):
        code(kind, [1, 0, 1], **options)


def test_ordered():
    coded = code("ordered", [30, 10, 20])
    assert coded.y.tolist() == [2, 0, 1] and coded.categories == (10, 20, 30)
    assert code("ordered", list("abc"), "C(y, levels=['c', 'a', 'b'])").y.tolist() == [1, 2, 0]
    labels = pd.Categorical(["high", "low", "low"], ["low", "mid", "high"], ordered=True)
    with pytest.warns(DataWarning, match="no observations of 'mid'"):
        coded = code("ordered", labels)
    assert coded.y.tolist() == [1, 0, 0] and coded.categories == ("low", "high")


def test_category_with_only_zero_weight_is_dropped_but_its_rows_stay():
    with pytest.warns(DataWarning, match="no observations of 1"):
        ordered = code("ordered", [1, 2, 3], weights=[0, 4, 5])
    assert ordered.y.tolist() == [0, 0, 1] and ordered.categories == (2, 3)
    with pytest.warns(DataWarning, match="no observations of 1"):
        nominal = code("nominal", [1, 2, 3], weights=[0, 4, 5])
    assert nominal.y.tolist() == [[0, 0], [1, 0], [0, 1]]


def test_nominal():
    coded = code("nominal", ["b", "a", "b"])
    assert coded.y.tolist() == [[0, 1], [1, 0], [0, 1]] and coded.categories == ("a", "b")
    with pytest.warns(DataWarning, match=r"no observations of '0 \* n'"):
        coded = code("nominal", [2, 0, 5], "cbind(y, 0 * n, n)")
    assert coded.y.tolist() == [[2, 1], [0, 1], [5, 1]] and coded.categories == ("y", "n")


def test_survival():
    expected = [[2.5, 1], [1, 0], [4, 1]]
    assert code("survival", [2.5, 1, 4], "Surv(y, n == 2)", [2, 1, 2]).y.tolist() == expected
    assert code_response_array(expected, "survival").y.tolist() == expected


def test_array_response_is_checked_and_copied():
    with pytest.raises(DataError, match="missing value: nan in row 1"):
        code_response_array([1, np.nan], "real")
    with pytest.raises(DataError, match="trials has 1 values"):
        code_response_array([1, 0], "binomial", [3])
    y = np.array([[1.0], [2.0]])
    coded = code_response_array(y, "real")
    assert coded.y.tolist() == [1, 2] and not np.shares_memory(coded.y, y)
