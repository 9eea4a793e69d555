"""`robust_se`, against R's sandwich and clubSandwich packages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError, SeparationWarning

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"), index_col="case")
LOGIT, LINEAR = ("y ~ x + z", "binomial"), ("np.log1p(TICKS) ~ x + z", "gaussian")


@pytest.mark.parametrize(
    ("case", "model", "groups", "kind", "df"),
    [
        ("CR0", LOGIT, "LOCATION", "CR0", 62),
        ("CR1", LOGIT, "LOCATION", "CR1", 62),
        ("two-way", LOGIT, ["LOCATION", "day"], "CR1", 22),
        ("gaussian", LINEAR, "LOCATION", "CR1", 62),
        ("gamma", ("I(TICKS + 1) ~ x + z", "gamma"), "LOCATION", "CR1", 62),
        ("gaussian CR2", LINEAR, "area", "CR2", None),
        ("logit CR2", LOGIT, "area", "CR2", None),
        ("mixed", (LINEAR[0] + " + (1 | LOCATION)", "gaussian"), "LOCATION", "CR1", 62),
    ],
)
def test_against_r(ticks, case, model, groups, kind, df):
    plain = sg.fit(model[0], ticks, model[1])
    fit = sg.robust_se(plain, groups, kind=kind)
    np.testing.assert_allclose(fit.bse, REFERENCE.loc[case, "se"], rtol=1e-5)
    np.testing.assert_allclose(fit.df, df or REFERENCE.loc[case, "df"], rtol=1e-5)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), fit.df))
    pd.testing.assert_series_equal(fit.params, plain.params)
    np.testing.assert_array_equal(fit.model_bse, plain.bse)
    assert kind in fit.summary()


def test_cr2_is_close_to_the_unstandardised_form(ticks):
    fit = sg.robust_se(sg.fit("y ~ x + z", ticks, "binomial"), "area", kind="CR2")
    np.testing.assert_allclose(fit.bse, REFERENCE.loc["logit CR2, unstandardised", "se"], rtol=3e-3)


@pytest.mark.parametrize("family", ["binomial", "ordinal", "multinomial"])
def test_mixed_fits_against_the_change_from_repeating_a_cluster(family):
    """Among many copies of the data, one more copy of a cluster moves x by its influence."""
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(4), 24)
    data = pd.DataFrame({"g": g, "h": np.arange(96) // 8, "x": rng.normal(size=96)})
    latent = data["x"] + 2 * rng.normal(size=12)[data["h"]] + rng.logistic(size=96)
    data["y"] = np.digitize(latent, [0] if family == "binomial" else [-1, 1])
    options = {"fix_variance": {"h": [1, 1]}} if family == "multinomial" else {}

    def fit(frames):
        stacked = pd.concat([frame.assign(h=frame["h"] + 12 * k) for k, frame in enumerate(frames)])
        return sg.fit("y ~ x + (1 | h)", stacked, family, **options)

    influence = []
    for _, cluster in data.groupby("g"):
        more, fewer = [*[data] * 9, cluster], [*[data] * 8, data.drop(cluster.index)]
        influence.append(4.5 * (fit(more).params - fit(fewer).params))
    robust = sg.robust_se(fit([data]), "g", kind="CR0")
    np.testing.assert_allclose(robust.bse, np.linalg.norm(influence, axis=0), rtol=0.01)


@pytest.mark.parametrize("kind", ["CR1", "CR2"])
def test_counts_equal_repeated_rows_and_empty_groups_do_not_count(ticks, kind):
    ticks["n"] = np.where(ticks["area"] == 3, 0, ticks["z"] + 1)
    counted = sg.fit("y ~ x", ticks, "binomial", freq_weights="n")
    repeated = sg.fit("y ~ x", ticks.loc[ticks.index.repeat(ticks["n"])], "binomial")
    tables = [sg.robust_se(fit, "area", kind=kind).tidy() for fit in (counted, repeated)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_large_data_in_several_parts():
    rng = np.random.default_rng(0)
    X, g = (
        np.column_stack([np.ones(30_000), rng.normal(size=30_000)]),
        rng.integers(99, size=30_000),
    )
    y = rng.normal(size=99)[g] + rng.normal(size=30_000)
    fit = sg.fit_arrays(y, X)
    totals = pd.DataFrame(X * fit.residuals().to_numpy()[:, None]).groupby(g).sum().to_numpy()
    half = totals @ np.linalg.inv(X.T @ X)
    np.testing.assert_allclose(sg.robust_se(fit, g, kind="CR0").cov_params(), half.T @ half, 1e-6)


def test_a_second_correction_replaces_the_first(ticks):
    plain = sg.fit("y ~ x + (1 | BROOD)", ticks, "binomial")
    twice = sg.robust_se(sg.robust_se(plain, "area"), "LOCATION")
    assert twice.summary().as_text() == sg.robust_se(plain, "LOCATION").summary().as_text()


def test_a_negative_two_way_variance_is_set_to_zero():
    a, b = np.indices((4, 4)).reshape(2, -1)
    fit = sg.robust_se(sg.fit("y ~ 1", {"y": (a + b) % 2}), [a, b])
    assert fit.bse.iloc[0] == 0 and "negative eigenvalues" in fit.summary()


@pytest.mark.parametrize("correct", [sg.robust_se, sg.adjust_se])
def test_separation_leaves_the_other_errors_alone(ticks, correct):
    ticks["heavy"] = ticks["TICKS"] > 30
    with pytest.warns(SeparationWarning):
        fit = sg.fit("y ~ x + heavy", ticks, "binomial")
    without = sg.fit("y ~ x", ticks[~ticks["heavy"]], "binomial")
    found = correct(fit, "area").bse
    np.testing.assert_allclose(found[["Intercept", "x"]], correct(without, "area").bse, rtol=1e-4)
    assert found.isna().sum() == 1


def test_refusals(ticks):
    plain, mixed = (sg.fit(f"y ~ x{term}", ticks, "binomial") for term in ("", " + (1 | area)"))
    with pytest.raises(ModelError, match="'area' are shared between groups of 'LOCATION'"):
        sg.robust_se(mixed, "LOCATION")
    for fit, groups in ((mixed, "area"), (plain, ["area", "day"])):
        with pytest.raises(ModelError, match="CR2"):
            sg.robust_se(fit, groups, kind="CR2")
    with pytest.raises(DataError, match="only one group"):
        sg.robust_se(plain, np.zeros(403))
    with pytest.raises(DataError, match="missing in a row that the fit used"):
        sg.robust_se(plain, ticks["area"].where(ticks["z"] > 0))
    with pytest.raises(ModelError, match="takes a result of sg.fit"):
        sg.robust_se(ticks, "area")


def test_cox_against_r(ticks):
    ticks = ticks.assign(time=ticks["TICKS"] + 1, died=np.arange(1, 404) % 5 > 0)
    plain = sg.fit("Surv(time, died) ~ x + z + strata(YEAR)", ticks, "cox")
    fit = sg.robust_se(plain, "LOCATION", kind="CR0")
    np.testing.assert_allclose(fit.bse, REFERENCE.loc["cox", "se"], rtol=1e-6)
    pd.testing.assert_series_equal(fit.residuals(), plain.residuals())
    pd.testing.assert_series_equal(fit.baseline_hazard, plain.baseline_hazard)


@pytest.mark.parametrize("scale", [None, "estimate"])
def test_pql_against_the_sandwich_of_its_working_model(ticks, scale):
    plain = sg.fit("TICKS ~ x + (1 | BROOD)", ticks, "poisson", method="pql", scale=scale)
    mu, Z = plain.fittedvalues.to_numpy(), pd.get_dummies(ticks["BROOD"]).to_numpy(float)
    X = np.column_stack([np.ones(403), ticks["x"]])
    V = np.diag(plain.dispersion / mu) + plain.cov_re["BROOD"].iloc[0, 0] * Z @ Z.T
    residuals = np.log(mu) + (ticks["TICKS"].to_numpy() - mu) / mu - X @ plain.params.to_numpy()
    weighted = np.linalg.solve(V, X)
    totals = pd.DataFrame(weighted * residuals[:, None]).groupby(ticks["area"]).sum().to_numpy()
    half = totals @ np.linalg.inv(X.T @ weighted)
    fit = sg.robust_se(plain, "area", kind="CR0")
    np.testing.assert_allclose(fit.cov_params(), half.T @ half, rtol=1e-4)
    pd.testing.assert_frame_equal(fit.variance_components, plain.variance_components)


@pytest.mark.parametrize(("terms", "is_singular"), [("x", False), ("x + C(area)", True)])
def test_terms_that_pick_out_clusters_are_flagged(ticks, terms, is_singular):
    robust = sg.robust_se(sg.fit(f"TICKS ~ {terms}", ticks), "area")
    survey = sg.fit(f"TICKS ~ {terms}", ticks, survey=sg.Survey(psu="area"))
    for fit in (robust, survey):
        assert ("picks out single clusters" in " ".join(fit.summary().notes)) == is_singular
