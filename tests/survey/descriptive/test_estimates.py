"""Descriptive estimates against R's survey package, and against each other."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, FormulaError, ModelError
from sparseglmm.survey import sums
from sparseglmm.survey.descriptive import sampling

DESIGNS = """one three rows post linear raking logit bounded trimmed three_raking jackknife
jackknife_raking""".split()
STANDARD = {"age": {"mid": 5, "old": 2, "young": 3}}


def both(result):
    return [result.params, result.bse]


@pytest.mark.parametrize("name", DESIGNS)
def test_every_statistic_matches_r(households, designs, from_r, name):
    d, survey = households, designs[name](households)
    found = {
        "mean": survey.mean(["gappy", "x"], d),
        "total": survey.total("y", d),
        "ratio": survey.ratio("y", "x", d),
        "by": survey.mean("y", d, by="age"),
        "proportion": survey.proportion("sick", d),
        "quantile": replace(survey, df=12).quantile("y", d, [0.25, 0.5]),
        "logistic": sg.fit("sick ~ x + sex", d, "binomial", survey=survey),
    }
    for statistic, result in found.items():
        assert_allclose(both(result), from_r[name][statistic], rtol=2e-6, err_msg=statistic)


@pytest.mark.parametrize("name", ["rows", "three_raking", "jackknife"])
def test_the_paths_for_large_problems_agree(households, designs, name, monkeypatch):
    survey = designs[name](households)
    expected = survey.mean(["x", "y"], households, by="age")
    monkeypatch.setattr(sums, "_DENSE_TOTALS", 0)
    monkeypatch.setattr(sampling, "_SPARE_TOTALS", 0)
    found = survey.mean(["x", "y"], households, by="age")
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-8)
    assert_allclose(found.design_effects, expected.design_effects, rtol=1e-8)


def test_effects_covariances_and_standardisation(households, one_stage, from_r):
    d, expected = households, from_r["other"]
    by_age = one_stage.mean("y", d, by="age")
    results = one_stage.mean("y", d), one_stage.total("y", d), by_age
    assert_allclose(pd.concat([r.design_effects for r in results]), expected["effects"])
    assert_allclose(by_age.cov_params().to_numpy().ravel(), expected["covariance"])
    standardised = one_stage.mean("y", d, by="sex", standardize=STANDARD)
    assert_allclose(both(standardised), expected["standardised"])


def test_limits(households, one_stage, from_r):
    d, expected = households, from_r["other"]
    old = one_stage.subset((d.age == "old") & (d.psu % 4 != 1))
    shares = old.proportion("sick", d)
    assert_allclose(shares.conf_int().loc["sick[1]"], expected["logit"])
    assert_allclose(shares.conf_int(method="beta").loc["sick[1]"], expected["beta"])
    assert_allclose(shares.conf_int(method="wald"), old.mean(["1 - sick", "sick"], d).conf_int())
    assert_allclose(old.quantile("y", d).conf_int(0.1).iloc[0], expected["woodruff"])


def test_a_share_of_zero_has_the_exact_binomial_limit(households, one_stage):
    d = households.assign(sick=households.sick * (households.sex == "F"))
    limits = one_stage.proportion("sick", d, by="sex").conf_int()
    bound = 0.025 ** (1 / (d.sex == "M").sum())
    assert_allclose(limits.loc[["M:sick[0]", "M:sick[1]"]], [[bound, 1], [0, 1 - bound]])


def test_the_limits_of_a_risk_or_a_rate_stay_in_range(households, one_stage):
    d = households.assign(rare=households.person == 0)
    lower = one_stage.mean(["rare", "2 * rare"], d).conf_int()["lower"]
    assert lower.iloc[0] == 0 > lower.iloc[1]
    lower = one_stage.ratio(["rare", "x - 5"], "y", d).conf_int(0.001)["lower"]
    assert lower.iloc[0] == 0 > lower.iloc[1]


def test_a_domain_is_a_subpopulation_and_a_mean_is_a_regression(households, one_stage):
    d = households.assign(part=households.psu < 7)
    domain = one_stage.mean("y", d, by="part").tidy().loc["part[True]"]
    part = one_stage.subset("part")
    assert_allclose(domain, part.mean("y", d).tidy().iloc[0])
    assert_allclose(domain, sg.fit("y ~ 1", d, survey=part).tidy().iloc[0], rtol=1e-6)


@pytest.mark.parametrize("lonely", ["certainty", "adjust", "average"])
def test_lonely_psus_are_treated_alike_everywhere(households, lonely):
    d = households.assign(stratum=households.stratum.where(households.psu != 3, 9))
    survey = sg.Survey(weights="w", strata="stratum", psu="psu", lonely=lonely)
    expected = sg.fit("y ~ 1", d, survey=survey).bse
    assert_allclose(survey.mean("y", d).bse, expected, rtol=1e-6)
    assert_allclose(survey.replicates(d).total("y", d).bse, survey.total("y", d).bse)
    with pytest.raises(DataError, match="stratum 9 has only one PSU"):
        replace(survey, lonely="error").mean("y", d)


def test_transform_goes_replicate_by_replicate(households, one_stage, from_r):
    by_sex = one_stage.replicates(households).mean("y", households, by="sex")
    ratio = by_sex.transform(lambda p: p["F"] / p["M"])
    assert_allclose(both(ratio), from_r["other"]["transformed"])
    assert_allclose(ratio.transform(np.log).bse, by_sex.transform(lambda p: np.log(p.F / p.M)).bse)
    assert_allclose(by_sex.wald_test("F = M").pvalue, by_sex.transform(np.diff).pvalues)


def test_a_large_mean_costs_no_digits(households, one_stage):
    d = households.assign(stamp=households.y + 1.7e9)
    assert_allclose(one_stage.mean("stamp", d).bse, one_stage.mean("y", d).bse, rtol=1e-6)


def test_names_and_tables(households, one_stage):
    d = households.rename(columns={"x": "my x"})
    d["age"] = pd.Categorical(d.age, ["young", "mid", "old"])
    shares = one_stage.proportion("sex", d, by="age")
    expected = 100 * pd.crosstab(d.age, d.sex, d.w, aggfunc="sum", normalize="index")
    assert_allclose(shares.table(percent=True)["estimate"], expected)
    assert list(shares.params.index[:3]) == ["young:F", "young:M", "mid:F"]
    assert shares.to_frame().loc[("old", "sex", "M"), "n"] == (d.age == "old").sum()
    totals = one_stage.total(["1", "sex", "my x", "y > cut"], d, context={"cut": 30})
    assert list(totals.params.index) == ["total[1]", "sex[F]", "sex[M]", "my x", "y > cut"]
    assert_allclose(totals.params.iloc[[0, 4]], [d.w.sum(), d.w[d.y > 30].sum()])
    assert "16 PSUs in 4 strata" in pickle.loads(pickle.dumps(shares)).summary()


def test_polars_and_pooling(households, one_stage):
    pl = pytest.importorskip("polars")
    expected = one_stage.mean("gappy", households, by=["sex", "age"])
    found = one_stage.mean("gappy", pl.from_pandas(households), by="sex:age")
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    assert_allclose(both(sg.pool([found, expected])), both(expected))
    medians = [one_stage.quantile("y", households.assign(y=households.y + k)) for k in (0, 1)]
    assert_allclose(sg.pool(medians).bse ** 2, medians[0].bse ** 2 + 0.75)


@pytest.mark.parametrize("name", ["one", "raking", "jackknife"])
def test_a_domain_in_one_psu_has_no_error(households, designs, name):
    d = households.assign(part=households.psu.clip(upper=1))
    with pytest.warns(DataWarning, match=r"'part\[0\]' lie in one PSU"):
        found = designs[name](d).mean("y", d, by="part")
    assert list(found.bse.isna()) == [True, False]
    assert_allclose(found.wald_test("part[1] = 0").statistic, found.tvalues["part[1]"] ** 2)


def test_an_empty_standard_class_gives_no_estimate(households, one_stage):
    part = one_stage.subset((households.sex == "F") | (households.age != "old"))
    with pytest.warns(DataWarning, match="no estimate for 'M'"):
        found = part.mean("y", households, by="sex", standardize=STANDARD)
    assert list(found.params.isna()) == [False, True]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s, d: s.mean("sex", d), DataError, "use proportion"),
        (lambda s, d: s.proportion("y", d), DataError, "continuous"),
        (lambda s, d: s.mean("sicks", d), FormulaError, "Did you mean 'sick'"),
        (lambda s, d: s.mean(d.y, d), ModelError, "column name or an expression"),
        (lambda s, d: s.mean("gappy.isna()", d), ModelError, "looks at missing values"),
        (lambda s, d: s.mean(["y", "y"], d), ModelError, "twice"),
        (lambda s, d: s.mean("y", d.assign(y=np.nan)), DataError, "No row is left"),
        (lambda s, d: s.mean("y", d.assign(y=np.inf)), DataError, "not finite"),
        (lambda s, d: s.mean("y", d.iloc[:0]), DataError, "no row"),
        (lambda s, d: s.ratio("y", "0 * x", d), DataError, "denominator's total is zero"),
        (lambda s, d: s.ratio("y", ["x", "w"], d), ModelError, "one denominator"),
        (lambda s, d: s.quantile("y", d, q=50), ModelError, "between 0 and 1"),
        (lambda s, d: s.mean("y", d, standardize={"sex": {"F": 1}}), DataError, "no total for 'M'"),
    ],
)
def test_bad_input(households, one_stage, call, error, message):
    with pytest.raises(error, match=message):
        call(one_stage, households)
