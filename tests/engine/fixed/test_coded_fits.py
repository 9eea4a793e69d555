"""A fit with its factors as codes equals the one with dummies and a differenced Hessian."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import simulated
import sparseglmm as sg
from sparseglmm import _coded
from sparseglmm.engine.fixed import objective
from sparseglmm.engine.problem import Problem

DATA = simulated.clustered(n_rows=1800, n_groups=160).assign(
    level=np.arange(1800) % 13, site=lambda d: d.g // 10, time=lambda d: 1e9 + d.z
)


def both_ways(monkeypatch, run):
    """What `run` gives with codes, and with dummies; and the warnings of each."""
    outputs = []
    for is_coded in (True, False):
        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            patch.setattr(_coded, "FEWEST_ENTRIES", 0 if is_coded else np.inf)
            patch.setattr(objective, "FEWEST_COEFFICIENTS", 0 if is_coded else np.inf)
            outputs.append((run(), [str(warning.message) for warning in caught]))
    assert outputs[0][1] == outputs[1][1]
    return outputs[0][0], outputs[1][0]


def assert_same(monkeypatch, formula, family, data=DATA, **options):
    coded, dense = both_ways(monkeypatch, lambda: sg.fit(formula, data, family, **options))
    assert isinstance(coded._model.X, _coded.CodedMatrix) or "strata" in formula
    assert isinstance(dense._model.X, np.ndarray)
    pd.testing.assert_series_equal(coded.params, dense.params, rtol=1e-5, atol=1e-5)
    pd.testing.assert_series_equal(coded.bse, dense.bse, rtol=1e-4)
    assert coded.converged
    assert coded.llf == pytest.approx(dense.llf, abs=1e-5)
    return coded, dense


@pytest.fixture(params=["together", "separately"])
def levels(request, monkeypatch):
    """Also treat these small factors as those with hundreds of levels are treated."""
    if request.param == "separately":
        monkeypatch.setattr("sparseglmm.linalg.wide.moments.FEWEST_SEPARATE", 5)
        monkeypatch.setattr("sparseglmm.linalg.wide.raw.MOST_DENSE", 5)
        monkeypatch.setattr("sparseglmm.linalg.wide.raw._DENSE_ADVANTAGE", 0)
        monkeypatch.setattr("sparseglmm.linalg.dense.LARGE", 12)
        monkeypatch.setattr("sparseglmm.linalg.whitening.LARGE", 3)
        monkeypatch.setattr("sparseglmm.engine.problem.PART_ROWS", 600)
        monkeypatch.setattr("sparseglmm.engine.fixed.curvature._BATCH_ENTRIES", 0)
        monkeypatch.setattr("sparseglmm.engine.fixed.curvature._FEWEST_BATCH_ROWS", 100)


@pytest.mark.parametrize("random", ["", "+ (1 | top) + (x | g)", "+ (1 | g) + (1 | item)"])
@pytest.mark.parametrize(
    ("response", "family"),
    [("binary", "binomial"), ("real", "gaussian"), ("grade", "ordinal"), ("positive", "gamma")],
)
def test_families_and_designs(response, family, random, levels, monkeypatch):
    coded, _ = assert_same(monkeypatch, f"{response} ~ time + C(level) + f * x {random}", family)
    assert Problem(coded._model).parts[0].fixed.is_coded


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_several_predictors(random, levels, monkeypatch):
    assert_same(monkeypatch, f"choice ~ x + C(level) + f {random}", "multinomial")


@pytest.mark.parametrize(
    "fixed",
    [
        "0 + C(site) + x",
        "C(level) * f",
        "C(site):x + f",
        "C(site, Treatment(3)) + C(f, Sum) * C(level)",
    ],
)
def test_codings(fixed, levels, monkeypatch):
    coded, dense = assert_same(monkeypatch, f"count ~ {fixed} + (1 | g)", "poisson")
    np.testing.assert_array_equal(np.asarray(coded._model.X), dense._model.X)


@pytest.mark.parametrize(
    "fixed",
    [
        "I(site**2) + C(site) + x",
        "C(site) + I(1e9 + site**2) + x",
        "C(site // 4) + C(site) + x + I(2 * x)",
        "C(site) + C(site // 4)",
        "C(site) * C(site % 3 == 0)",
    ],
)
def test_the_later_of_collinear_columns_are_dropped(fixed, levels, monkeypatch):
    coded, dense = assert_same(monkeypatch, f"real ~ {fixed} + (1 | g)", "gaussian")
    ours, theirs = coded._model.whitening, dense._model.whitening
    assert not ours.kept.all()
    np.testing.assert_allclose(ours.aliases, theirs.aliases, rtol=1e-6, atol=1e-5)


def test_nearly_collinear_columns_are_kept(levels, monkeypatch):
    formula = "count ~ C(site) + I(site + 1e-5 * z) + (1 | g)"
    coded, _ = assert_same(monkeypatch, formula, "poisson")
    assert coded._model.whitening.kept.all()


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
@pytest.mark.parametrize("site", [0, 5])
def test_separation_is_named(site, random, levels, monkeypatch):
    data = DATA.assign(binary=DATA.binary.where(DATA.site != site, 0))
    coded, _ = assert_same(monkeypatch, f"binary ~ x + C(site) {random}", "binomial", data)
    assert np.isinf(coded.params).sum() == (1 if site else 16)


def test_weights_of_zero_can_empty_a_level(levels, monkeypatch):
    data = DATA.assign(copies=DATA.copies.where(DATA.site != 4, 0))
    formula = "binary ~ x + C(site) + offset(z / 9) + (1 | g)"
    coded, _ = assert_same(monkeypatch, formula, "binomial", data, freq_weights="copies")
    assert "C(site)[T.4]" not in coded.params


def test_outputs_read_codes(monkeypatch):
    formula = "binary ~ x + C(site) + f + (1 | g)"

    def outputs():
        fit = pickle.loads(pickle.dumps(sg.fit(formula, DATA, "binomial")))
        plain = sg.fit("binary ~ x + C(level) + f", DATA, "binomial")
        return [
            fit.predict(DATA.head(50)),
            fit.residuals(),
            sg.robust_se(plain, groups="g").bse,
            sg.adjust_se(plain, groups="g").bse,
            sg.adjust_se(plain, "top/g", kind="sandwich", slopes={"top:g": "x"}).bse,
            plain.predict_interval(DATA),
            fit.predict_interval(DATA, effects="zero"),
            plain.residuals("std_pearson"),
            sg.robust_se(fit, "g").bse,
            sg.quasi("count ~ x + C(level) + f", DATA, "poisson").bse,
        ]

    for coded, dense in zip(*both_ways(monkeypatch, outputs), strict=True):
        np.testing.assert_allclose(coded, dense, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("response", "family"), [("binary", "binomial"), ("grade", "ordinal")])
def test_nesting_is_seen_in_codes(response, family, monkeypatch):
    monkeypatch.setattr(_coded, "FEWEST_ENTRIES", 0)
    large, coarser, offset, other = (
        sg.fit(f"{response} ~ {fixed}", DATA, family)
        for fixed in ("time + C(site)", "z + C(site // 2)", "offset(z / 3)", "x + C(site // 2)")
    )
    assert sg.anova(coarser, large).tidy()["df"].iloc[-1] == 8
    assert sg.anova(offset, large).tidy()["df"].iloc[-1] == 16
    assert "not nested" in str(sg.anova(other, large))


@pytest.mark.parametrize("se", ["robust", "mancl_derouen"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
def test_estimating_equations(correlation, se, levels, monkeypatch):
    data = DATA.assign(wave=DATA.groupby("g").cumcount())
    options = {
        "correlation": correlation,
        "se": se,
        "time": "wave" if correlation == "ar1" else None,
    }
    coded, dense = both_ways(
        monkeypatch, lambda: sg.gee("binary ~ x + C(site) + f", data, "g", "binomial", **options)
    )
    np.testing.assert_allclose(coded.conf_int(), dense.conf_int(), atol=1e-7)


@pytest.mark.parametrize("random", ["(1 | top) + (x | g)", "(1 | g) + (1 | item)"])
def test_differences_of_the_restriction(random, levels, monkeypatch):
    formula = f"real ~ x + C(level) + f + {random}"
    expected = sg.fit(formula, DATA, dispersion="~ z")
    for name in (
        "engine.reml.LARGE",
        "engine.reml._COEFFICIENTS_PER_DIFFERENCE",
        "linalg.dense.LARGE",
    ):
        monkeypatch.setattr(f"sparseglmm.{name}", 1)
    fit, _ = assert_same(monkeypatch, formula, "gaussian", dispersion="~ z")
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.cov_re["g"], expected.cov_re["g"], rtol=1e-5)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, np.asarray])
def test_arrays_with_dummies(form, levels, monkeypatch):
    X = np.column_stack([DATA.x, pd.get_dummies(DATA.site).mul(1.5)])
    Z = sparse.csr_array(pd.get_dummies(DATA.g).to_numpy(float))
    coded, dense = both_ways(
        monkeypatch, lambda: sg.fit_arrays(DATA["count"], form(X), Z, "poisson")
    )
    np.testing.assert_allclose(coded.params, dense.params, atol=1e-6)
    np.testing.assert_allclose(coded.bse, dense.bse, rtol=1e-4)
    np.testing.assert_allclose(coded.predict(form(X), Z=Z), dense.predict(), rtol=1e-5)
