"""Fits from a Dask frame on the local scheduler, against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from sparseglmm.distributed import problem
from sparseglmm.errors import DataError, DataWarning, FormulaError, ModelError

pytestmark = pytest.mark.usefixtures("local")

MODELS = {
    "reml": ("score ~ x + region + (1 + z | psu)", "gaussian", {}),
    "glm": ("score ~ center(x) * region + bs(z, df=4)", "gaussian", {"freq_weights": "times"}),
    "proportions": ("share ~ poly(x, 2) + (1 | psu/house)", "binomial", {"trials": "trials"}),
    "agq": ("y ~ x + (1 | hh) + (1 | psu)", "binomial", {"method": "agq", "nodes": 3}),
    "dispersion": (
        "count ~ x + offset(np.log(w)) + (1 | psu)",
        "negative_binomial",
        {"dispersion": "~ z"},
    ),
    "ordinal": ("grade ~ x + C(trials) + (1 | psu)", "ordinal", {}),
    "nominal": ("grade ~ x", "ordinal", {"nominal": "~ w"}),
    "multinomial": ("choice ~ x + (1 || psu)", "multinomial", {"reference": "b"}),
    "matched": ("y ~ scale(x) + strata(hh) + (0 + z | psu)", "conditional_logit", {}),
    "held": ("y ~ x + (1 | psu)", "binomial", {"fix_variance": {"psu": 0.3}, "offset": 0.2}),
}
SURVEYS = {
    "rows": ("y ~ x", {"weights": "w", "strata": "stratum"}),
    "domain": (
        "y ~ x + region",
        {
            "weights": "w",
            "strata": "stratum",
            "psu": "psu",
            "subpopulation": "adult",
            "fpc": "size",
        },
    ),
    "larger psus": ("y ~ x + (1 | psu)", {"weights": "w", "strata": "stratum", "psu": "unit"}),
    "levels": (
        "y ~ x + (1 | psu/house)",
        {"weights": "w", "group_weights": {"psu": "w_psu", "house": "w_hh"}},
    ),
}


def report(fit):
    """The summary's facts and notes, but for the path that the search took."""
    summary = fit.summary().as_text().splitlines()
    return [
        line[:24] if "Converged" in line or "log-lik" in line.lower() else line for line in summary
    ]


@pytest.mark.parametrize("name", MODELS)
def test_models(name, people, scattered, assert_same):
    formula, family, options = MODELS[name]
    ours, theirs = (sg.fit(formula, d, family, **options) for d in (scattered(people), people))
    assert_same(ours, theirs)
    assert len(report(ours)) == len(report(theirs))
    fitted, expected = ours.fittedvalues.compute(), theirs.fittedvalues
    fitted = fitted.sort_index() if name == "matched" else fitted
    assert fitted.index.equals(expected.index)
    np.testing.assert_allclose(fitted, expected, atol=2e-5)
    if name == "dispersion":
        pd.testing.assert_series_equal(ours.dispersion.compute(), theirs.dispersion, atol=1e-5)


@pytest.mark.parametrize("name", SURVEYS)
def test_surveys(name, people, scattered, assert_same):
    formula, design = SURVEYS[name]
    options = {"survey": sg.Survey(**design), **({"nodes": 3} if name == "levels" else {})}
    ours, theirs = (sg.fit(formula, d, "binomial", **options) for d in (scattered(people), people))
    assert_same(ours, theirs)
    assert ours._facts == theirs._facts
    new = people[["x", "region", "psu", "house"]].iloc[:200]
    pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new), atol=1e-5)


@pytest.fixture(scope="module")
def pair(people, scattered):
    formula = "y ~ x + region + (1 | psu/house)"
    return [sg.fit(formula, data, "binomial") for data in (scattered(people), people)]


def test_the_summary_and_the_tests_are_those_in_memory(pair):
    ours, theirs = pair
    assert report(ours) == report(theirs)
    pd.testing.assert_frame_equal(sg.anova(ours).tidy(), sg.anova(theirs).tidy(), rtol=1e-4)
    assert ours.wald_test("x = 0.5").pvalue == pytest.approx(
        theirs.wald_test("x = 0.5").pvalue, 1e-4
    )
    limits = [fit.conf_int(parameters="variances") for fit in pair]
    pd.testing.assert_frame_equal(*limits, atol=1e-5)


def test_random_effects_are_dask_frames(pair):
    ours, theirs = pair
    for name in ("random_effects", "random_effects_se"):
        found = getattr(ours, name)["psu:house"].compute().set_index(["psu", "house"]).sort_index()
        expected = getattr(theirs, name)["psu:house"]
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("effects", ["conditional", "zero", "average"])
def test_new_rows_keep_their_order(pair, people, scattered, effects):
    new = people.iloc[::-7].copy()
    new.iloc[:30, new.columns.get_loc("psu")] = ["unseen", None, "p3"] * 10
    ours, expected = pair[0], pair[1].predict(new, effects=effects)
    for found in (
        ours.predict(new, effects=effects),
        ours.predict(scattered(new), effects=effects),
    ):
        found = found if isinstance(found, pd.Series) else found.compute().rename(None)
        pd.testing.assert_series_equal(found, expected, atol=1e-5)


def test_intervals_without_the_random_effects(pair, people, scattered):
    found = pair[0].predict_interval(scattered(people[:40]), effects="zero").compute()
    expected = pair[1].predict_interval(people[:40], effects="zero")
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_a_pickled_fit_keeps_its_estimates(pair, people):
    copy = pickle.loads(pickle.dumps(pair[0]))
    assert report(copy) == report(pair[0])
    expected = pair[1].predict(people, effects="zero")
    pd.testing.assert_series_equal(copy.predict(people, effects="zero"), expected, atol=1e-5)
    with pytest.raises(ModelError, match="not its data"):
        copy.predict(people)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.simulate(),
        lambda fit: fit.profile("x"),
        lambda fit: fit.bootstrap(draws=20),
        lambda fit: fit.marginal_effects(),
        lambda fit: fit.marginal_means("region"),
        lambda fit: fit.r_squared(),
        lambda fit: fit.predict_interval(),
        lambda fit: sg.anova(fit, test="lr"),
        lambda fit: sg.anova(fit, fit),
    ],
)
def test_outputs_that_need_all_rows_are_refused(pair, ask):
    with pytest.raises(ModelError, match="needs all rows in memory"):
        ask(pair[0])


@pytest.mark.parametrize("solver", ["auto", pytest.param("cholmod", marks=pytest.mark.cholmod)])
def test_stale_copies_of_the_parts_do_no_harm(people, scattered, assert_same, monkeypatch, solver):
    """As when Dask moves a shard to another worker for one task, and then uses the old one."""
    plain = problem.Shard.run

    def run(shard, call, function, arguments):
        moved = pickle.loads(pickle.dumps(shard)) if call % 4 == 0 else shard
        return plain(moved, call, function, arguments)

    monkeypatch.setattr(problem.Shard, "run", run)
    formula = "score ~ x + (1 | psu)"
    assert_same(*(sg.fit(formula, data, solver=solver) for data in (scattered(people), people)))


def test_partitions_may_differ_in_types_and_categories(people, assert_same):
    import dask
    import dask.dataframe as dd

    frame = people.assign(answer=np.where(people["y"], "yes", "no")).sort_values("answer")
    frame = frame[["answer", "x", "region", "hh"]]
    pieces = [frame[:500], frame[500:2000], frame[2000:].astype({"hh": float})]
    pieces[2].iloc[0, 3] = np.nan
    pieces = [piece.astype({"region": "category"}) for piece in pieces]
    meta = dd.utils.clear_known_categories(pieces[0][:0])
    data = dd.from_delayed(list(map(dask.delayed, pieces)), meta=meta, verify_meta=False)
    formula = "answer ~ x + region + (1 | hh)"
    ours, theirs = (sg.fit(formula, source, "binomial") for source in (data, data.compute()))
    assert_same(ours, theirs)
    np.testing.assert_allclose(ours.fittedvalues.compute(), theirs.fittedvalues, atol=1e-5)


def test_collinear_columns_are_found_across_partitions(people, scattered):
    data = scattered(people.assign(twice=2 * people["x"] + 1e6, constant=0.1))
    with pytest.warns(DataWarning, match="twice, constant"):
        assert sg.fit("y ~ x + twice + constant", data, "binomial").params.size == 2


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x + (1 | psu) + (1 | house)", {}, ModelError, "write house/psu"),
        ("y ~ I(x - x.mean())", {}, FormulaError, "depends on other rows"),
        ("y ~ np.roll(z, 1)", {}, FormulaError, "depends on other rows"),
        ("y ~ xx", {}, FormulaError, "not a column"),
        ("y ~ x", {"offset": np.zeros(3000)}, ModelError, "name of a column"),
        ("y ~ x + (1 | psu)", {"method": "pql"}, ModelError, "does not apply to a Dask"),
        ("y ~ x", {"threads": 1}, ModelError, "does not apply to a Dask"),
        ("y ~ x + strata(hh)", {}, ModelError, "strata"),
        ("grade ~ x", {}, DataError, "must be 0 or 1"),
        ("y ~ x + (1 | hh)", {"survey": sg.Survey(psu="day")}, ModelError, "more than one PSU"),
        ("y ~ x", {"survey": sg.Survey(psu="psu", strata="psu")}, DataError, "only one PSU"),
    ],
)
def test_errors(people, scattered, formula, options, error, message):
    with pytest.raises(error, match=message):
        sg.fit(formula, scattered(people), "binomial", **options)


def test_errors_that_only_the_whole_data_show(people, scattered):
    data = scattered(people.assign(row=np.arange(3000), nothing=np.nan))
    with pytest.raises(DataError, match="one row per level"):
        sg.fit("score ~ x + (1 | row)", data)
    with pytest.raises(DataError, match="'nothing' in 3,000"):
        sg.fit("score ~ nothing", data)
