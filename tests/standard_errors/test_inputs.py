"""The forms that the fit, the groups and the variance of `adjust_se` can take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError

# These tests are of the arithmetic, whichever kind suits their data.
pytestmark = pytest.mark.filterwarnings("ignore:These are the standard errors that the mixed")


@pytest.fixture
def gappy(ticks):
    """Shuffled, with missing values."""
    ticks.loc[ticks.index % 11 == 0, "x"] = np.nan
    return ticks.sample(frac=1, random_state=0)


def assert_same(found, expected):
    np.testing.assert_allclose(found.tidy(), expected.tidy(), rtol=2e-4, atol=1e-12)


def test_groups_are_aligned_with_the_rows_that_were_kept(gappy):
    fit, kept = sg.fit("y ~ x", gappy, "binomial"), gappy.dropna()
    expected = sg.adjust_se(sg.fit("y ~ x", kept, "binomial"), "BROOD", 0.5)
    foreign = smf.logit("y ~ x", gappy).fit(disp=0)
    brood = gappy["BROOD"]
    forms = ["BROOD", brood.sort_index(), brood.to_numpy(), brood.astype(str).tolist()]
    forms += [kept["BROOD"], kept["BROOD"].to_numpy(), gappy[["BROOD"]], {"nest": "BROOD"}]
    for groups in [*forms, pl.DataFrame({"b": brood.to_numpy()})]:
        assert_same(sg.adjust_se(fit, groups, 0.5), expected)
        assert_same(sg.adjust_se(foreign, groups, 0.5), expected)


def test_labels_reused_within_the_outer_factor(ticks):
    ticks["nest"] = ticks.groupby("LOCATION")["BROOD"].transform(
        lambda broods: pd.factorize(broods)[0]
    )
    fit = sg.fit("y ~ x", ticks, "binomial")
    nested = sg.adjust_se(fit, "LOCATION/nest", {"LOCATION:nest": 0.7, "LOCATION": 0.2})
    assert_same(nested, sg.adjust_se(fit, ["LOCATION", "BROOD"], [0.2, 0.7]))


@pytest.mark.parametrize("kind", ["mixed", "sandwich"])
def test_statsmodels_results(gappy, kind):
    gappy["left"], gappy["n"] = 2 - gappy["grade"], gappy["z"] + 1
    whole, families = gappy.dropna(), sm.families
    probit, gamma = families.Binomial(families.links.Probit()), families.Gamma(families.links.Log())
    pairs = [
        (smf.logit("y ~ x", gappy).fit(disp=0), sg.fit("y ~ x", gappy, "binomial")),
        (
            smf.poisson("TICKS ~ x", whole, exposure=whole["n"]).fit(disp=0),
            sg.fit("TICKS ~ x + offset(np.log(n))", whole, "poisson"),
        ),
        (
            smf.glm("grade + left ~ x", gappy, family=probit).fit(),
            sg.fit("cbind(grade, left) ~ x", gappy, "binomial", link="probit"),
        ),
        (
            smf.glm("y ~ x", whole, family=families.Binomial(), freq_weights=whole["n"]).fit(),
            sg.fit("y ~ x", whole, "binomial", freq_weights="n"),
        ),
        (
            smf.glm("I(TICKS + 1) ~ x", gappy, family=gamma).fit(use_t=True),
            sg.fit("I(TICKS + 1) ~ x", gappy, "gamma"),
        ),
    ]
    for foreign, ours in pairs:
        found, expected = (
            sg.adjust_se(result, "LOCATION/BROOD", kind=kind) for result in (foreign, ours)
        )
        np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-4)
        np.testing.assert_allclose(found.model_bse, foreign.bse, rtol=1e-4)
        np.testing.assert_allclose(found.pvalues, expected.pvalues, rtol=1e-2)
        assert "estimated" in found.summary()


def test_statsmodels_without_a_formula(gappy):
    X = sm.add_constant(gappy[["x"]])
    expected = sg.adjust_se(sg.fit("y ~ x", gappy, "binomial"), "area", 0.5)
    for y, exog in ((gappy["y"], X), (gappy["y"].to_numpy(), X.to_numpy())):
        foreign = sm.Logit(y, exog, missing="drop").fit(disp=0)
        assert_same(sg.adjust_se(foreign, gappy["area"], 0.5), expected)
        with pytest.raises(ModelError, match="Pass the values"):
            sg.adjust_se(foreign, "area", 0.5)


def test_statsmodels_with_a_duplicate_index(gappy):
    expected = sg.adjust_se(sg.fit("y ~ x", gappy, "binomial"), "area", 0.5)
    foreign = smf.logit("y ~ x", gappy.set_axis(np.arange(403) // 2)).fit(disp=0)
    assert_same(sg.adjust_se(foreign, "area", 0.5), expected)


def test_arrays(ticks):
    fit = sg.fit("y ~ x", ticks, "binomial")
    expected, p = sg.adjust_se(fit, "area", 0.5), fit.fittedvalues.to_numpy()
    X = pd.DataFrame({"Intercept": 1.0, "x": ticks["x"]})
    arguments = {"groups": ticks["area"], "variance": 0.5, "working_weights": p * (1 - p)}
    assert_same(sg.adjust_se(X, **arguments, params=fit.params[::-1]), expected)
    bare = sg.adjust_se(X.to_numpy() * [1, 1e3] + [0, 1e9], **arguments)
    assert 1e3 * bare.bse["x1"] == pytest.approx(expected.bse["x"])
    assert bare.pvalues.isna().all() and "x1" in bare.summary()
    with pytest.raises(DataError, match="collinear.*twice"):
        sg.adjust_se(X.assign(twice=2 * X["x"]), **arguments)
    with pytest.raises(ModelError, match="give variance="):
        sg.adjust_se(X, ticks["area"], working_weights=p)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": "are"}, "Did you mean 'area'"),
        ({"groups": np.arange(7)}, "7 values"),
        ({"groups": []}, "must name a column"),
        ({"groups": ["area", "area"]}, "twice"),
        ({"variance": -1}, "not negative"),
        ({"variance": np.nan}, "finite"),
        ({"variance": "big"}, "must hold numbers"),
        ({"variance": {"day": 1}}, "the groups are 'area'"),
        ({"groups": ["area", "day"], "variance": 1}, "one entry for each"),
        ({"slopes": {"day": "x"}}, "the groups are 'area'"),
        ({"slopes": {"area": np.zeros(403)}}, "zero in every row"),
        ({"kind": "CR1"}, "mixed, sandwich"),
        ({"working_weights": np.ones(403)}, "only to a matrix"),
    ],
)
def test_bad_arguments(ticks, arguments, message):
    with pytest.raises((ModelError, DataError), match=message):
        sg.adjust_se(sg.fit("y ~ x", ticks, "binomial"), **{"groups": "area", **arguments})


def test_fits_that_cannot_be_adjusted(ticks):
    refused = {
        "no random term": sg.fit("y ~ x + (1 | BROOD)", ticks, "binomial"),
        "not OLS": smf.ols("y ~ x", ticks).fit(),
        "not at the maximum": smf.logit("y ~ x", ticks).fit_regularized(alpha=5, disp=0),
        "working_weights=": np.ones((403, 1)),
        "sg.gee": sg.gee("y ~ x", ticks, "area", "binomial"),
    }
    for message, fit in refused.items():
        with pytest.raises(ModelError, match=message):
            sg.adjust_se(fit, "area", 1.0)


@pytest.mark.parametrize("held", [None, 4.0])
def test_quasi_likelihood(ticks, held):
    quasi = sg.quasi("TICKS ~ x", ticks, "poisson", variance="constant", dispersion=held)
    plain, phi = sg.fit("TICKS ~ x", ticks, "poisson"), quasi.dispersion
    expected = phi * sg.adjust_se(plain, "area", 0.5 / phi).cov_params()
    np.testing.assert_allclose(sg.adjust_se(quasi, "area", 0.5).cov_params(), expected, rtol=1e-6)
    robust = sg.robust_se(quasi, "area")
    np.testing.assert_allclose(robust.bse, sg.robust_se(plain, "area").bse, rtol=1e-6)
    assert robust.dispersion == phi and "cluster-robust" in robust.summary()
