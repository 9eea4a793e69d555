"""Survey fits with no random term, against R's survey package."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.errors import ConvergenceWarning, DataError, DataWarning, ModelError

FULL = {"weights": "w", "strata": "stratum", "psu": "psu"}
LONELY = {"weights": "w", "strata": "alone", "psu": "location"}


def logit(data, formula="y ~ x + z", **design):
    return sg.fit(formula, data, "binomial", survey=sg.Survey(**design))


def signs(data):
    return np.where((data[["location"]].to_numpy() + 3) * np.arange(2, 18) % 17 % 2, -1, 1)


@pytest.mark.parametrize(
    ("case", "design"),
    [
        ("stratified", FULL),
        ("rows", {"weights": "w"}),
        ("fpc", {**FULL, "fpc": "size"}),
        *((rule, {**LONELY, "lonely": rule}) for rule in ("adjust", "average", "certainty")),
    ],
)
def test_designs(ticks, assert_matches_r, case, design):
    assert_matches_r(logit(ticks, **design), case)


@pytest.mark.parametrize(
    ("case", "response", "family", "link"),
    [
        ("gaussian", "np.log1p(TICKS)", "gaussian", None),
        ("poisson", "TICKS", "poisson", None),
        ("probit", "y", "binomial", "probit"),
        ("ordinal", "grade", "ordinal", None),
    ],
)
def test_families(ticks, assert_matches_r, case, response, family, link):
    fit = sg.fit(f"{response} ~ x + z", ticks, family, link=link, survey=sg.Survey(**FULL))
    assert_matches_r(fit, case)


def test_multinomial_against_a_direct_sandwich(ticks):
    survey = sg.Survey(weights="w", psu="location")
    fit = sg.fit("grade ~ x", ticks, "multinomial", survey=survey)
    X, w = np.column_stack([np.ones(len(ticks)), ticks["x"]]), ticks["w"].to_numpy()
    logits = X @ np.column_stack([[0, 0], *fit.params.to_numpy().reshape(2, 2)])
    p = special.softmax(logits, axis=1)[:, 1:]
    scores = np.einsum("n,na,nb->nab", w, np.eye(3)[ticks["grade"], 1:] - p, X).reshape(-1, 4)
    B = p[:, :, None] * (np.eye(2) - p[:, None])
    bread = np.linalg.inv(np.einsum("n,nac,nb,nd->abcd", w, B, X, X).reshape(4, 4))
    totals = pd.DataFrame(scores).groupby(ticks["location"]).sum().to_numpy()
    np.testing.assert_allclose(totals.sum(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(fit.cov_params(), 63 * bread @ np.cov(totals.T) @ bread, rtol=1e-5)


def test_matched_sets_are_the_default_psus():
    data = sg.datasets.load("endometrial")
    data["w"] = 1 + data["set"] % 2
    formula = "case ~ estrogen + strata(set)"
    fit = sg.fit(formula, data, "conditional_logit", survey=sg.Survey(weights="w"))
    copies = data[data["w"] == 2].assign(copy=1)
    doubled = pd.concat([data.assign(copy=0), copies]).eval(
        "pair = 2 * set + copy", engine="python"
    )
    plain = sg.fit("case ~ estrogen + strata(pair)", doubled, "conditional_logit")
    pd.testing.assert_frame_equal(fit.tidy(), sg.robust_se(plain, "set").tidy(), rtol=1e-5)
    with pytest.raises(DataError, match="constant within each matched set"):
        sg.fit(formula, data, "conditional_logit", survey=sg.Survey(weights=1 + data["case"]))


def test_sampling_fractions_equal_population_counts(ticks, assert_matches_r):
    sampled = ticks.groupby("stratum")["psu"].transform("nunique")
    assert_matches_r(logit(ticks, **FULL, fpc=sampled / ticks["size"]), "fpc")


@pytest.mark.parametrize("how", ["subpopulation", "missing", "zero weight", "missing weight"])
def test_an_emptied_psu_stays_in_the_variance(ticks, assert_matches_r, how):
    inside, design = ticks["YEAR"].astype(int) == 96, dict(FULL)
    if how == "subpopulation":
        design["subpopulation"] = inside
        ticks.loc[~inside, "y"] = -1  # a code for "not asked" must do no harm
    elif how == "missing":
        ticks["x"] = ticks["x"].where(inside)
    else:
        ticks["w"] = ticks["w"].where(inside, 0 if how == "zero weight" else np.nan)
    fit = logit(ticks, **design)
    assert_matches_r(fit, "subpopulation")
    assert fit.fittedvalues.index.equals(ticks.index[inside])
    assert "63 PSUs (29 with no rows used) in 8 strata" in fit.summary()


@pytest.mark.parametrize(
    ("kind", "spread", "options"),
    [
        ("brr", 1, {}),
        ("fay", 0.7, {"fay": 0.3}),
        ("bootstrap", 1, {"replicate_center": "mean"}),
        ("sdr", 0.5, {}),
    ],
)
def test_replicate_types(ticks, assert_matches_r, kind, spread, options):
    replicates = ticks[["w"]].to_numpy() * (1 + spread * signs(ticks))
    fit = logit(ticks, weights="w", replicate_weights=replicates, replicate_type=kind, **options)
    assert_matches_r(fit, kind)


def test_jackknives(ticks, assert_matches_r):
    deleted = pd.get_dummies(ticks["location"], prefix="r")
    data = ticks.join((~deleted).mul(ticks["w"] * 63 / 62, axis=0))
    design = {"weights": "w", "replicate_type": "jackknife"}
    assert_matches_r(logit(data, **design, replicate_weights=deleted.columns), "jackknife")

    strata = np.arange(1, 64) % 8
    sizes = np.bincount(strata)[strata]
    factors = np.where(ticks[["stratum"]].to_numpy() == strata, sizes / (sizes - 1), 1) * ~deleted
    replicates = factors.mul(ticks["w"], axis=0)
    fit = logit(ticks, **design, replicate_weights=replicates, replicate_scale=1 - 1 / sizes)
    assert_matches_r(fit, "stratified jackknife")


def test_troubled_replicates_are_reported(ticks):
    design = {"weights": "w", "replicate_type": "brr"}
    with pytest.warns(DataWarning, match="must be complete weights"):
        logit(ticks, **design, replicate_weights=1 + signs(ticks))
    replicates = ticks[["w"]].to_numpy() * (1 + signs(ticks))
    mixed = ticks.groupby("location")["y"].transform("std") > 0.4
    ticks["rare"] = ticks["location"] == ticks.loc[mixed, "location"].iloc[0]
    with pytest.warns(ConvergenceWarning, match="of the 16 replicates"):
        logit(ticks, "y ~ x + rare", **design, replicate_weights=replicates)


def test_the_scale_of_the_weights_and_the_order_of_rows_do_not_matter(ticks):
    before = ticks.copy()
    fit = logit(ticks, **FULL)
    pd.testing.assert_frame_equal(ticks, before)
    other = ticks.assign(w=1000 * ticks["w"]).sample(frac=1, random_state=0)
    other = logit(other.set_axis([0] * len(ticks)), **FULL)
    pd.testing.assert_frame_equal(other.tidy(), fit.tidy(), rtol=1e-8)
    pd.testing.assert_series_equal(other.design_effects, fit.design_effects, rtol=1e-8)


def test_outputs(ticks):
    fit = pickle.loads(pickle.dumps(logit(ticks, psu="location")))
    plain = sg.fit("y ~ x + z", ticks, "binomial")
    np.testing.assert_allclose(fit.design_effects, (fit.bse / plain.bse) ** 2)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 62))
    assert fit.nobs == 403 and "Deff" in fit.summary() and "AIC" not in fit.summary()
    assert logit(ticks, psu="location", df=9).design_df == 9
    for refused in (lambda: fit.aic, lambda: fit.bic, lambda: sg.robust_se(fit, "location")):
        with pytest.raises(ModelError, match="survey fit"):
            refused()


def test_a_lonely_psu_is_an_error_unless_it_was_certain(ticks, assert_matches_r):
    with pytest.raises(DataError, match=r'stratum 99 has only one PSU.*"adjust".*"certainty"'):
        logit(ticks, **LONELY)
    assert_matches_r(logit(ticks, **LONELY, fpc=(ticks["alone"] == 99) * 1.0), "certainty")


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weights": "x"}, "cannot be negative"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": np.zeros(403)}, "Every row has zero weight"),
        ({"subpopulation": "z"}, "must be True or False: 2"),
        ({**FULL, "fpc": "w"}, "constant within a stratum"),
        ({**FULL, "fpc": 3}, "at least the number of PSUs"),
        ({"psu": np.ones(403)}, "one PSU"),
        ({"strata": "location", "psu": "location"}, "Every stratum"),
    ],
)
def test_bad_data(ticks, design, message):
    with pytest.raises(DataError, match=message):
        logit(ticks, **design)


REPLICATES = {"weights": "w", "replicate_weights": ["a", "b"]}


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"scale": "sizes"}, "Did you mean 'size'"),
        ({"group_weights": "w2"}, "must map"),
        ({"conditional": False}, "only with group_weights"),
        ({"df": 0}, "positive"),
        ({"fay": 0.5}, "only with replicate_weights"),
        (REPLICATES, "replicate_type must be"),
        ({**REPLICATES, "replicate_type": "fay"}, "Fay's coefficient"),
        ({**REPLICATES, "replicate_type": "brr", "fay": 0.5}, "applies only"),
        ({**REPLICATES, "replicate_type": "brr", "psu": "g"}, "already hold the design"),
        ({**REPLICATES, "replicate_type": "brr", "replicate_scale": [1, 2, 3]}, "each of the 2"),
        ({"weights": "w", "replicate_weights": "a", "replicate_type": "brr"}, "two or more"),
    ],
)
def test_bad_designs(design, message):
    with pytest.raises(ModelError, match=message):
        sg.Survey(**design)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"survey": "w"}, "must be a Survey"),
        ({"method": "pql"}, "agq or laplace"),
        ({"reml": True}, "pseudo-likelihood"),
        ({"freq_weights": "w"}, "freq_weights= does not apply"),
    ],
)
def test_arguments_that_do_not_apply(ticks, arguments, message):
    with pytest.raises(ModelError, match=message):
        sg.fit("x ~ z", ticks, **{"survey": sg.Survey(weights="w"), **arguments})
