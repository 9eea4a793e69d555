import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparseglmm.design import build_design
from sparseglmm.design.formula import parse_formula
from sparseglmm.errors import DataError, FormulaError, SparseGLMMError


def random_terms(design):
    return [(term.factor.name, term.names, term.correlated) for term in design.random]


ONE = ("Intercept",)


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(1 | g)", [("g", ONE, True)]),
        ("((1|C(g)))", [("g", ONE, True)]),
        ("(1 || g)", [("g", ONE, False)]),
        ("(x | g)", [("g", ("Intercept", "x"), True)]),
        ("(x - 1 | g)", [("g", ("x",), True)]),
        ("(f || g)", [("g", ("Intercept", "f[T.b]", "f[T.c]"), False)]),
        ("(0 + f | g)", [("g", ("f[a]", "f[b]", "f[c]"), True)]),
        ("(1 | g:h)", [("g:h", ONE, True)]),
        ("(1 | g/h/f)", [("g", ONE, True), ("g:h", ONE, True), ("g:h:f", ONE, True)]),
        ("(1 | g/(h:f))", [("g", ONE, True), ("g:h:f", ONE, True)]),
        ("(0 + x | h) + (1 | g)", [("h", ("x",), True), ("g", ONE, True)]),
    ],
)
def test_random_terms(data, bars, expected):
    for formula in (f"y ~ z + {bars}", f"y ~ {bars} + z"):
        design = build_design(formula, data)
        assert random_terms(design) == expected
        assert design.fixed.names == ("Intercept", "z")


def test_terms_on_one_factor_share_it(data):
    first, second = build_design("y ~ (1 | g:h) + (0 + x | h:g)", data).random
    assert first.factor is second.factor
    np.testing.assert_array_equal(first.values, np.ones((len(data), 1)))
    np.testing.assert_array_equal(second.values, data[["x"]])


@pytest.mark.parametrize("bars", ["(1 | g) + (x | g)", "(1 | g/h) + (1 | h:g)", "(1|g) + (1|C(g))"])
def test_repeated_random_effect(data, bars):
    with pytest.raises(FormulaError, match="'Intercept' has two random effects"):
        build_design(f"y ~ {bars}", data)


@pytest.mark.parametrize(
    ("formula", "place"),
    [
        ("y ~ x * (1 | g)", "| g)"),
        ("y ~ x:(1 | g)", "| g)"),
        ("y ~ x + 1 | g", "| g"),
        ("y ~ x + (1 | g", "(1 | g"),
        ("y ~ x + 1 | g)", ")"),
        ("y ~ (x]", "]"),
        ("y ~ x + `a b", "`a b"),
        ("y ~ x - (1 | g)", "(1 | g)"),
        ("y ~ (1 | g | h)", "| h)"),
        ("y ~ (1 | g + h)", "+ h)"),
        ("y ~ (0 | g)", "0 | g)"),
        ("y ~ (1 | )", ")"),
        ("y ~ x:offset(z)", "offset(z)"),
        ("y ~ (offset(z) | g)", "offset(z) | g)"),
        ("y ~ x + z k", "z k"),
        ("y ~ x + 2:z", "2:z"),
        ("y ~ x + .", "."),
        ("y ~ x +", ""),
        ("y ~ x ~ z", "~ z"),
        ("y + k ~ x", "+ k ~ x"),
        ("cbind(y) ~ x", "cbind(y) ~ x"),
        ("~ x", "~ x"),
    ],
)
def test_syntax_errors_show_the_place(formula, place):
    with pytest.raises(FormulaError) as caught:
        parse_formula(formula)
    shown, caret = str(caught.value).splitlines()[-2:]
    assert shown.strip() == formula
    assert shown[caret.index("^") :].strip() == place


def test_operators_inside_code_and_quotes_are_left_alone(data):
    design = build_design("y ~ I(flag | (x > 0)) + I(f != '(a|~')", data)
    np.testing.assert_array_equal(design.fixed.values[:, 1], data.flag | (data.x > 0))
    assert design.random == () and design.fixed.names[2] == "I(f != '(a|~')"


def test_code_that_gives_text_is_a_factor(data):
    fixed = build_design("y ~ np.where(`x` > 0, 'up', 'down')", data).fixed
    assert fixed.names[1] == "np.where(x > 0, 'up', 'down')[T.up]"
    np.testing.assert_array_equal(fixed.values[:, 1], data.x > 0)


def test_awkward_names_work_everywhere(data):
    names = {"y": "pass", "k": "não (n)", "x": "a|b + c", "z": "Sepal.Length", "g": "class"}
    renamed = data.rename(columns=names | {"h": "my school", "f": "yield"})
    design = build_design(
        "cbind(pass, `não (n)` - pass) ~ `a|b + c` * C(yield) + np.log(Sepal.Length)"
        " + center(`não (n)`) + offset(np.log(`não (n)`)) + (`a|b + c` | `my school`/class)",
        renamed,
    )
    plain = build_design(
        "cbind(y, k - y) ~ x * C(f) + np.log(z) + center(k) + offset(np.log(k)) + (x | h/g)", data
    )
    np.testing.assert_array_equal(design.fixed.values, plain.fixed.values)
    np.testing.assert_array_equal(design.offset, np.log(data.k))
    np.testing.assert_array_equal(design.response.columns[1], data.k - data.y)
    assert design.random[1].factor.name == "my school:class"
    assert design.fixed.names[1:3] == ("a|b + c", "C(yield)[T.b]")
    np.testing.assert_array_equal(design.spec.apply(renamed).fixed.values, plain.fixed.values)


def test_a_column_may_share_a_name_with_a_function(data):
    design = build_design("y ~ scale(scale) + Q('C')", data.assign(scale=data.x, C=data.z))
    np.testing.assert_allclose(design.fixed.values[:, 1], (data.x - data.x.mean()) / data.x.std())
    np.testing.assert_array_equal(design.fixed.values[:, 2], data.z)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ flg", FormulaError, "'flg'.*Did you mean 'flag'"),
        ("y ~ np.log(Flag)", FormulaError, "Did you mean 'flag'"),
        ("y ~ (1 | id)", FormulaError, "'id', which is not a column"),
        ("y ~ sqrt(z)", FormulaError, r"np\.sqrt"),
        ("y ~ factor(k)", FormulaError, r"C\(x\)"),
        ("y ~ np.nothing(z)", FormulaError, "Cannot evaluate"),
        ("y ~ np.log(f)", DataError, "'f' holds labels"),
        ("y ~ C(f, Treatment('q'))", FormulaError, "levels are 'a', 'b', 'c'"),
        ("y ~ C(f, levels=['a', 'b'])", DataError, "leaves out 'c'"),
        ("y ~ np.diff(x)", FormulaError, "one value for each row"),
        ("y ~ offset(f)", DataError, r"offset\(f\) must be numeric"),
        ("y ~ x + y", FormulaError, "also among the predictors"),
        (None, FormulaError, "must be a string"),
    ],
)
def test_evaluation_errors(data, formula, error, message):
    with pytest.raises(error, match=message):
        build_design(formula, data)


@pytest.mark.parametrize("side", ["x", "y ~ x", "~ (1 | g)", "~ x:offset(z)", "~ 0", 3])
def test_side_formulas_are_one_sided_and_fixed(data, side):
    with pytest.raises(FormulaError, match="dispersion"):
        build_design("y ~ x", data, side_formulas={"dispersion": side})


TOKENS = [*"xg10()|+-*:/~`',. []{}^", "||", "C(", "I(", "offset(", "strata(", "cbind(", "(1|g)"]
SMALL = pd.DataFrame({"y": [0, 1, 1, 0], "x": [0.5, 1.0, 2.0, 4.0], "g": list("aabb")})


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["", "y ~ ", "y ~ x + ", "y ~ (x"]),
    st.lists(st.sampled_from(TOKENS), max_size=8).map("".join) | st.text(max_size=8),
)
def test_any_text_parses_or_raises_formula_error(start, rest):
    try:
        parsed = parse_formula(start + rest)
    except FormulaError:
        return
    assert parsed.response
    with contextlib.suppress(SparseGLMMError):
        assert len(build_design(start + rest, SMALL).fixed.values) == len(SMALL)
