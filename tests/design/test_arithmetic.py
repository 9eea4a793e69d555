"""The code in a formula means what a statistician means, with every type of column."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import sparseglmm as sg
from sparseglmm.design import build_design
from sparseglmm.errors import DataError, DataWarning, FormulaError, ModelError

a = np.array([3.0, 100, 120, 7, 64, 11, 90, 55])
b, c = np.array([[1.0, 0, 1, 1, 0, 0, 1, 0], [1, 1, 0, 1, 0, 1, 0, 0]])
f = np.array([0.1, 0.2, 0.3, 0.7, 1.1, 2.3, 0.1, 0.3])
#: The types of the whole numbers a, the flags b and c, and the decimals f.
TYPES = [
    ("int64", "bool", "float64"),
    ("int8", "int8", "float32"),
    ("uint8", "uint8", "Float32"),
    ("Int16", "boolean", "float[pyarrow]"),
    ("uint64", "bool[pyarrow]", "object"),
    ("float32", "float64", "float16"),
    ("object", "object", "Sparse[float32]"),
]
TERMS = {
    "I(a^2)": a**2,
    "I(-a^2)": -(a**2),
    "I(2*a^2+1)": 2 * a**2 + 1,
    "I(a^-1)": 1 / a,
    "I(a**-1)": 1 / a,
    "I((a+1)^2)": (a + 1) ** 2,
    "I((a+1)^2):f": (a + 1) ** 2 * f,
    "I((a*2)^2):f": (a * 2) ** 2 * f,
    "I((-a)^2):f": a**2 * f,
    "I(a^(1/2)):f": a**0.5 * f,
    "I(a^(1+1)):f": a**2 * f,
    "I(2^b)": 2**b,
    "I(a^b)": a**b,
    "I(b^2)": b,
    "I(a^0.5)": a**0.5,
    "I(f^2^2)": f**4,
    "I(a**12)": a**12,
    "np.power(a,12)": a**12,
    "np.power(10,a)": 10**a,
    "I(a*a*a)": a**3,
    "I(b+c)": b + c,
    "I(b-c)": b - c,
    "I(-b)": -b,
    "I(1-b)": 1 - b,
    "I(b*c)": b * c,
    "I(b/2)": b / 2,
    "I(~b)": 1 - b,
    "I(not b)": 1 - b,
    "I(b&c)": b * c,
    "I(b|c)": np.maximum(b, c),
    "I(a>10 & a<100)": (a > 10) & (a < 100),
    "I(10<a<100)": (a > 10) & (a < 100),
    "I(a-110)": a - 110,
    "I(a//7)": a // 7,
    "I(a%7)": a % 7,
    "I(f==0.1)": f == 0.1,
    "I(f>0.1)": f > 0.1,
    "I(f<=0.3)": f <= 0.3,
    "I(f>=0.7)": f >= 0.7,
    "I(f in [0.1,0.3])": np.isin(f, [0.1, 0.3]),
    "np.log(a)": np.log(a),
    "log(a,2)": np.log2(a),
    "log10(a)": np.log10(a),
    "log2(a)": np.log2(a),
    "exp(b)": np.exp(b),
    "exp2(a)": 2**a,
    "exp10(f)": 10**f,
    "exp10(a)": 10**a,
    "np.sqrt(a)": a**0.5,
    "np.sum([b,c],axis=0)": b + c,
    "sum([b,c])": b + c,
    "np.add(b,c)": b + c,
    "np.square(a)": a * a,
    "abs(a-100)": abs(a - 100),
    "np.abs(b-c)": abs(b - c),
    "np.maximum(a-100,0)": np.maximum(a - 100, 0),
    "max(a,50)": np.maximum(a, 50),
    "min(a,50)": np.minimum(a, 50),
    "pow(a,12)": a**12,
    "round(f)": np.round(f),
    "np.round(f,0)": np.round(f),
    "np.floor(f*10)": np.floor(f * 10),
    "center(a)": a - a.mean(),
    "center(b)": b - b.mean(),
    "scale(a)": (a - a.mean()) / a.std(ddof=1),
    "standardize(a)": (a - a.mean()) / a.std(),
    "scale(a,center=False)": a / np.sqrt((a**2).sum() / 7),
    "scale(a,scale=False)": a - a.mean(),
    "scale(a,center=50,scale=10)": (a - 50) / 10,
    "poly(a,12,raw=True)": a**12,
    "np.where(b,a,-a)": np.where(b, a, -a),
    "np.clip(a,10,100)": np.clip(a, 10, 100),
    "I(a.pow(12))": a**12,
    "I(a.astype(float)**2)": a**2,
    "I(a.astype(int)^2)": a**2,
    "np.prod([a]*12,axis=0)": a**12,
    "np.sign(a-50)": np.sign(a - 50),
    "np.exp(a)": np.exp(a),
    "np.float_power(a,2)": a * a,
    "I((a>50)+(a>100))": (a > 50) * 1.0 + (a > 100),
    "I((a>50)*a)": (a > 50) * a,
    "I((a>50)^2)": a > 50,
    "I((a>50)^(a>100))": (a > 50) ^ (a > 100),
    "{a^2}": a * a,
    "np.log(a^2)": 2 * np.log(a),
    "I(a if b else 0)": a * b,
    "I(a*np.pi)": a * np.pi,
    "I(a.map(lambda v: v^2))": a**2,
    "I(a.apply(lambda v: v**2))": a**2,
    "I([v^2 for v in a])": a * a,
    "np.digitize(f,[0.3,0.7])": np.digitize(f, [0.3, 0.7]),
    "np.logical_not(b)": 1 - b,
    "I(b==True)": b,
    "I(b is True)": b,
    "I(a.div(2))": a / 2,
    "np.polyval([1]+[0]*12,a)": a**12,
    "I(1e3*a)": 1000.0 * a,
    "I(a*10**18)": a * 1e18,
}


@pytest.mark.parametrize(("whole", "flag", "decimal"), TYPES)
def test_terms_equal_their_definitions(whole, flag, decimal):
    typed = {"a": (a.astype(int), whole), "b": (b > 0, flag), "c": (c > 0, flag), "f": (f, decimal)}
    data = pd.DataFrame({name: pd.Series(v).astype(dtype) for name, (v, dtype) in typed.items()})
    data["y"] = 0.0
    before = data.copy()
    for term, expected in TERMS.items():
        design = build_design(f"y ~ {term}", data)
        np.testing.assert_allclose(design.fixed.values[:, -1], expected, rtol=1e-12, err_msg=term)
        if "for v in" not in term:
            new = design.spec.apply(data.iloc[2:4]).fixed.values[:, -1]
            np.testing.assert_allclose(new, expected[2:4], rtol=1e-12, err_msg=term)
    pd.testing.assert_frame_equal(data, before)


def test_arithmetic_is_the_same_in_every_part_of_a_formula():
    data = {"a": a.astype(np.int8), "b": b > 0, "c": c > 0}
    design = build_design(
        "I(a^2) ~ offset(a^3) + (0 + I(b + c) | I(a^2 > 5000))",
        data,
        side_formulas={"s": "~ I(a^2)"},
    )
    np.testing.assert_array_equal(design.response.columns[0], a**2)
    np.testing.assert_array_equal(design.offset, a**3)
    np.testing.assert_array_equal(design.random[0].values[:, 0], b + c)
    np.testing.assert_array_equal(design.random[0].factor.codes, a**2 > 5000)
    np.testing.assert_array_equal(design.side["s"].values[:, 1], a**2)


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(a & f)", "need True and False"), ("I(~a)", "need True"), ("I(t * 2)", "holds labels")],
)
def test_operators_that_have_no_meaning(term, message):
    with pytest.raises(DataError, match=message):
        build_design(f"b ~ {term}", {"a": a.astype(int), "b": b, "f": f, "t": list("uv") * 4})


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 120)
    return pd.DataFrame({"x": x, "g": np.arange(120) % 12, "y": np.sin(x) + rng.normal(size=120)})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spline", ["cr(x, df=5)", "cs(x, df=5)", "cc(x, df=5)", "bs(x, df=5)"])
def test_splines_beside_an_intercept_do_not_warn(rows, spline):
    model = sg.fit(f"y ~ {spline}", rows)
    whole = spline.replace("bs(x, df=5)", "bs(x, df=6, include_intercept=True)")
    np.testing.assert_allclose(model.fittedvalues, sg.fit(f"y ~ 0 + {whole}", rows).fittedvalues)
    np.testing.assert_allclose(model.predict(rows[:3]), model.fittedvalues[:3])
    assert sg.fit(f"y ~ {spline} * I(g > 5)", rows).params.notna().all()


def test_natural_spline_spans_its_definition(rows):
    knots = np.quantile(rows.x, np.linspace(0, 1, 5))
    basis = CubicSpline(knots, np.eye(5), bc_type="natural")(rows.x)
    expected = basis @ np.linalg.lstsq(basis, rows.y, rcond=None)[0]
    np.testing.assert_allclose(sg.fit("y ~ cr(x, df=5)", rows).fittedvalues, expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x.groupby(g).transform('mean'))",
        "I(x / x.iloc[0])",
        "I(x / len(x))",
        "I(x > np.median(x))",
        "np.argsort(x)",
        "x.clip(upper=x.quantile(0.99))",
        "demean(x)",
        "offset(x / np.ptp(x))",
    ],
)
def test_terms_that_read_other_rows_say_so(rows, term):
    model = sg.fit(f"y ~ I(x^2) + {term}", rows, context={"demean": lambda v: v - v.mean()})
    with pytest.warns(DataWarning, match="depends on other rows"):
        model.predict(rows[:30])
    with pytest.raises(ModelError, match="would change with them"):
        model.marginal_effects()


NAMES = ["a b", "x+y", "1st", "it's", 'say "x"', "a~b", "a|b", "f(x", "50%", "x^2", "µg", "ﬁ", " x"]
NAMES += ["a\nb", "a\\b", "{x}", "np", "C", "if", "None", "0", "a:b", "a,b", "#n", ".", "_quoted0_"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks(rows, name):
    for template, column in [
        ("y ~ {0} + np.log({0}):C(g > 5) + offset({0}) + (0 + {0} | g)", "x"),
        ("y ~ bs({0}, df=4) + I(({0} + 1)^2):g", "x"),
        ("{0} ~ x", "y"),
        ("y ~ C({0}) + strata({0}) + (1 | {0})", "g"),
    ]:
        expected = build_design(template.format(column), rows)
        formula = template.format(f"`{name}`")
        renamed = rows.assign(**{name: rows[column]})
        design = build_design(formula, renamed)
        np.testing.assert_array_equal(design.fixed.values, expected.fixed.values)
        np.testing.assert_array_equal(design.response.columns[0], expected.response.columns[0])
        np.testing.assert_array_equal(design.spec.apply(renamed).fixed.values, design.fixed.values)


def test_unknown_function_points_to_context(rows):
    with pytest.raises(FormulaError, match="context="):
        sg.fit("y ~ winsorise(x)", rows)
