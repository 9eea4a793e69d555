"""Type III tests are those of sum-to-zero coding, whatever the coding of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataWarning, ModelError


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 240
    a, b = rng.choice(list("pqr"), n, p=[0.5, 0.3, 0.2]), rng.choice(list("uvw"), n)
    x, g = rng.normal(1, size=n), np.arange(n) // 8
    y = 0.5 * (a == "q") * (1 + (b == "v")) + 0.3 * x + rng.normal(size=30)[g] + rng.normal(size=n)
    grade = pd.qcut(y, 3, labels=["low", "mid", "high"])
    return pd.DataFrame({"y": y, "a": a, "b": b, "x": x, "g": g, "grade": grade})


def own_coefficients(fit):
    """Wald's statistic for each term's own coefficients."""
    terms = np.tile(fit._labels.fixed.kept_terms, fit.family.n_predictors)
    labels = [label for label in dict.fromkeys(terms) if label != "Intercept"]
    return [fit.wald_test(np.eye(len(terms))[terms == label]).statistic for label in labels]


@pytest.mark.parametrize("coding", ["{}", "C({}, Helmert)", "C({}, Poly)"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ {a} * {b} * x + (1 | g)", "gaussian"),
        ("y ~ {a} / {b}", "gaussian"),
        ("y ~ {a} * poly(x, 2) + {a}:{b}", "gaussian"),
        ("grade ~ {a} * {b}", "ordinal"),
        ("grade ~ {a} * x", "multinomial"),
    ],
)
def test_any_coding_gives_the_tests_of_sum_coding(data, formula, family, coding):
    fit, summed = (
        sg.fit(formula.format(a=text.format("a"), b=text.format("b")), data, family)
        for text in (coding, "C({}, Sum)")
    )
    assert_allclose(sg.anova(fit, type=3).statistic, own_coefficients(summed), rtol=1e-4)


def test_the_degrees_of_freedom_do_not_depend_on_the_coding(data):
    formulas = "y ~ a * b + (1 | g)", "y ~ C(a, Treatment('r')) * C(b, Sum) + (1 | g)"
    for correct in (sg.FitResult.satterthwaite, sg.FitResult.kenward_roger):
        tables = [sg.anova(correct(sg.fit(f, data)), type=3).tidy() for f in formulas]
        assert_allclose(*tables, rtol=1e-5)


def test_likelihood_ratios(data):
    fit = sg.fit("y ~ a * b", data)
    wald, ratio = sg.anova(fit, type=3), sg.anova(fit, type=3, test="lr")
    assert_allclose(ratio.statistic, 240 * np.log1p(wald.statistic * wald.df / fit.df_resid))
    assert "type III" in ratio.summary() and "type II)" in sg.anova(fit, type=2).summary()


def test_an_empty_cell_leaves_what_can_be_estimated(data):
    some = data[(data["a"] != "p") | (data["b"] != "u")]
    with pytest.warns(DataWarning, match="Dropped"):
        fits = [sg.fit(f, some) for f in ("y ~ a * b", "y ~ C(a, Sum) * C(b, Helmert)")]
    first, second = (sg.anova(fit, type=3) for fit in fits)
    assert_allclose(first.tidy(), second.tidy(), rtol=1e-6)
    assert first.df.tolist() == [1, 1, 3] and "1 of the 2 contrasts of a" in first.summary()
    cells = some[some["a"] != "p"].groupby(["a", "b"])["y"]
    difference = cells.mean()["q"].sum() - cells.mean()["r"].sum()
    expected = difference**2 / (fits[0].dispersion * (1 / cells.size()).sum())
    assert first.statistic["a"] == pytest.approx(expected)


def test_bad_requests(data):
    fit = sg.fit("y ~ a * b", data)
    with pytest.raises(ModelError, match="2 or 3"):
        sg.anova(fit, type=1)
    with pytest.raises(ModelError, match="one fit"):
        sg.anova(sg.fit("y ~ a", data), fit, type=3)
