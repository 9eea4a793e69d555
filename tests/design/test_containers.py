"""A value is the same value in any container, in every public function."""

import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning

TEXT = ["answer", "arm", "site", "region"]


def plain_rows():
    rng, n = np.random.default_rng(3), 240
    site, visit = np.arange(n) // 4, np.arange(n) % 4
    x, u = rng.normal(size=n).round(2), rng.normal(size=60)[site]
    answer = np.where(rng.random(n) < 1 / (1 + np.exp(-x - u)), "yes", "no")
    answer[0] = "yes"  # so that the order of appearance is not the sorted one
    columns = {
        "answer": answer,
        "arm": np.array(["placebo", "dosé", "high"])[np.arange(n) % 3],
        "site": [f"s{59 - k:02}" for k in site],
        "region": [f"r{k % 5}" for k in site],
        "day": pd.to_datetime("2020-01-01") + pd.to_timedelta(np.array([3, 0, 1, 5])[visit], "D"),
        "x": x,
        "y": x + u + rng.normal(size=n),
        "w": rng.integers(1, 5, n),
    }
    return pd.DataFrame(columns)


PLAIN = plain_rows()


def with_text(convert):
    return lambda d: d.assign(**{name: convert(d[name].tolist()) for name in TEXT})


def arrow(make):
    return with_text(lambda values: pd.arrays.ArrowExtensionArray(make(values)))


def encoded(values, encoding="utf-8"):
    return [value.encode(encoding) for value in values]


CONTAINERS = {
    "bytes": with_text(encoded),
    "latin-1 bytes": with_text(lambda values: encoded(values, "latin-1")),
    "categories of bytes": with_text(lambda values: pd.Categorical(encoded(values))),
    "fixed bytes": lambda d: {n: np.array(encoded(d[n])) if n in TEXT else d[n] for n in d},
    "dictionary": arrow(lambda values: pa.array(values).dictionary_encode()),
    "string view": arrow(lambda values: pa.array(values, pa.string_view())),
    "large string": arrow(lambda values: pa.array(values, pa.large_string())),
    "binary": arrow(lambda values: pa.array(encoded(values))),
    "table": lambda d: pa.table(
        {n: pa.array(d[n]).dictionary_encode() if n in TEXT else pa.array(d[n]) for n in d}
    ),
    "polars": lambda d: pl.from_pandas(d).cast({"day": pl.Date, "arm": pl.Categorical}),
    "dates": lambda d: d.assign(day=d.day.dt.date),
    "arrow dates": lambda d: d.assign(day=d.day.dt.date.astype("date32[pyarrow]")),
    "periods": lambda d: d.assign(day=d.day.dt.to_period("D")),
    "decimals": lambda d: d.assign(
        x=[decimal.Decimal(str(v)) for v in d.x], w=[decimal.Decimal(int(v)) for v in d.w]
    ),
    "narrow": lambda d: d.astype({"x": "float32", "w": "uint8"}),
}
FIXED = "answer ~ x + arm"
MIXED = FIXED + " + (1 | site)"


def numbers(result):
    return pd.concat([result.params, result.bse])


def logistic(data, **arguments):
    return sg.fit(FIXED, data, "binomial", **arguments)


def design():
    return sg.Survey(weights="w", strata="region", psu="site")


def table_test(data, **arguments):
    return pd.Series(sg.contingency_test(data, "arm", "answer", **arguments).statistic)


USES = {
    "fit": lambda d: numbers(sg.fit(MIXED, d, "binomial", freq_weights="w")),
    "effects": lambda d: sg.fit(MIXED, d, "binomial").random_effects["site"].iloc[:, 0],
    "multinomial": lambda d: numbers(sg.fit("arm ~ x + I(answer == 'yes')", d, "multinomial")),
    "predict plain": lambda d: sg.fit(MIXED, d, "binomial").predict(PLAIN),
    "predict other": lambda d: sg.fit(MIXED, PLAIN, "binomial").predict(d),
    "margins": lambda d: numbers(logistic(d).marginal_means("arm")),
    "ar1": lambda d: numbers(sg.fit("y ~ x + (1 | site:day)", d, covariance={"site:day": "ar1"})),
    "gee": lambda d: numbers(sg.gee(FIXED, d, "site", "binomial", correlation="ar1", time="day")),
    "quasi": lambda d: numbers(sg.quasi("w ~ x + arm", d, "poisson")),
    "adjust_se": lambda d: numbers(sg.adjust_se(logistic(d), "site")),
    "robust_se": lambda d: numbers(sg.robust_se(logistic(d), "site")),
    "robust_se values": lambda d: numbers(sg.robust_se(logistic(PLAIN), d["site"])),
    "reference": lambda d: numbers(sg.fit("arm ~ x", d, "multinomial", reference=b"placebo")),
    "survey": lambda d: numbers(logistic(d, survey=design())),
    "table": lambda d: table_test(d, cluster="site"),
    "survey table": lambda d: table_test(d, survey=design()),
}


@pytest.mark.parametrize("use", USES)
def test_container_does_not_change_the_result(use):
    expected = USES[use](PLAIN)
    for name, convert in CONTAINERS.items():
        found = USES[use](convert(PLAIN))
        assert list(found.index) == list(expected.index), name
        np.testing.assert_allclose(found, expected, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["bytes", "dictionary", "binary", "arrow dates", "narrow"])
def test_dask(name):
    import dask

    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(CONTAINERS[name](PLAIN), 3)
        for use in ("fit", "robust_se", "survey", "table"):
            found, expected = USES[use](frame), USES[use](PLAIN)
            assert list(found.index) == list(expected.index), use
            np.testing.assert_allclose(found, expected, rtol=1e-4, err_msg=use)


@pytest.mark.parametrize("name", ["bytes", "dictionary", "string view", "binary"])
@pytest.mark.parametrize(
    ("values", "message"), [(["a", "a ", "b"], "outer spaces"), (["1,5", "2", "3"], "as text")]
)
def test_container_gets_the_checks_of_text(name, values, message):
    with pytest.raises(DataError, match=message):
        sg.fit("y ~ arm", CONTAINERS[name](PLAIN.assign(arm=values * 80)))


@pytest.mark.parametrize("name", ["dates", "arrow dates", "periods", "polars"])
def test_dates_are_no_silent_factor(name):
    with pytest.raises(DataError, match="'day'.*Convert it to numbers"):
        sg.fit("y ~ day", CONTAINERS[name](PLAIN))


@pytest.mark.parametrize("table", [pa.table, pl.from_pandas])
def test_other_tables_as_arguments(table):
    model, groups, X = logistic(PLAIN.set_axis(PLAIN.index + 7)), ["site", "arm"], ["x", "w"]
    found = sg.robust_se(model, table(PLAIN[groups]))
    pd.testing.assert_series_equal(found.bse, sg.robust_se(model, groups).bse)
    found = sg.fit_arrays(PLAIN.y, table(PLAIN[X]))
    pd.testing.assert_series_equal(found.params, sg.fit_arrays(PLAIN.y, PLAIN[X]).params)
    related = sg.Relationship(covariance=np.eye(3), labels=table(PLAIN[:3])["arm"])
    assert list(related.labels) == list(PLAIN.arm[:3])


def test_partly_labelled_numbers_are_no_silent_factor(tmp_path):
    ages = PLAIN[["y"]].assign(age=np.where(PLAIN.w == 4, 99, 20 + np.arange(240) % 50))
    ages.to_stata(tmp_path / "a.dta", value_labels={"age": {99: "Refused"}})
    with pytest.raises(DataError, match="'age' holds numbers, and the text 'Refused'"):
        sg.fit("y ~ age", pd.read_stata(tmp_path / "a.dta"))


def test_few_numbers_beside_a_label_warn():
    with pytest.warns(DataWarning, match="'children' holds numbers beside the text 'Refused'"):
        sg.fit("y ~ children", PLAIN.assign(children=pd.Categorical([0, 1, 2, "Refused"] * 60)))


def test_no_as_the_second_category_warns():
    data = PLAIN.assign(answer=pd.Categorical(PLAIN.answer, ["yes", "no"], ordered=True))
    with pytest.warns(DataWarning, match=r"event 'no'.*I\(answer == 'yes'\)"):
        np.testing.assert_allclose(logistic(data).params, -logistic(PLAIN).params)


def test_zeros_of_a_sas_transport_file():
    exact = PLAIN.assign(b=1.0 * (PLAIN.answer == "yes"), w=PLAIN.w - 1.0)
    read = exact.assign(**{n: exact[n].replace(0, 5.397605346934028e-79) for n in "bw"})
    fits = [sg.fit("b ~ x + I(w == 0) + C(w > 1)", data, "binomial") for data in (read, exact)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert read.b.min() > 0


@pytest.mark.parametrize(
    "store",
    [
        lambda values: [value and value.encode() for value in values],
        lambda values: pd.arrays.ArrowExtensionArray(pa.array(values).dictionary_encode()),
        lambda values: pd.arrays.ArrowExtensionArray(pa.array(values, pa.string_view())),
    ],
)
def test_pedigree(store):
    sites = sorted(set(PLAIN.site))
    columns = {
        "id": sites,
        "sire": [None] * 9 + sites[:3] * 17,
        "dam": [None] * 9 + sites[3:6] * 17,
    }

    def fit(columns):
        related = sg.pedigree(pd.DataFrame(columns), animal="id", sire="sire", dam="dam")
        return sg.fit("y ~ x + (1 | site)", PLAIN, covariance={"site": related}).llf

    assert fit({name: store(values) for name, values in columns.items()}) == fit(columns)


IDS = np.arange(240) // 4 + 1
DAYS = pd.to_datetime("2020-01-01") + pd.to_timedelta(IDS, "D")
LABELS = {
    "integers": IDS,
    "floats": IDS.astype(float),
    "nullable": pd.array(IDS, "Int16"),
    "objects": IDS.astype(object),
    "categories": pd.Categorical(IDS),
    "text": IDS.astype(str),
    "bytes": IDS.astype("S"),
    "text categories": pd.Categorical(IDS.astype(str)),
    "timestamps": DAYS,
    "dates": np.array([datetime.date(*day.timetuple()[:3]) for day in DAYS]),
    "zoned": DAYS.tz_localize("UTC"),
    "periods": DAYS.to_period("D"),
    "written dates": DAYS.strftime("%Y-%m-%d"),
}
ALIKE = [
    {"integers", "floats", "nullable", "objects", "categories"},
    {"text", "bytes", "text categories"},
    {"timestamps", "dates"},
]


@pytest.mark.parametrize("group", ["g", "region:g"])
@pytest.mark.parametrize("fitted", LABELS)
def test_group_labels_match_or_raise(fitted, group):
    model = sg.fit(f"y ~ x + (1 | {group})", PLAIN.assign(g=LABELS[fitted]))
    texts = {"text", "bytes", "text categories", "written dates"}
    for name, labels in LABELS.items():
        new = PLAIN.assign(g=labels)
        is_parsed = name == "written dates" and fitted in (
            "timestamps",
            "dates",
            "zoned",
            "periods",
        )
        if name == fitted or is_parsed or any({name, fitted} <= kind for kind in ALIKE):
            np.testing.assert_allclose(model.predict(new), model.fittedvalues, atol=1e-9)
        elif not {name, fitted} <= texts:  # other text is a new group
            with pytest.raises(DataError, match="same type"):
                model.predict(new)


@pytest.mark.parametrize("store", [list, pd.Categorical, encoded])
def test_text_visits_never_order_a_correlation(store):
    data = PLAIN.assign(visit=store(["V1", "V2", "V10", "V11"] * 60))
    for call in (
        lambda: sg.fit("y ~ (1 | site:visit)", data, covariance={"site:visit": "ar1"}),
        lambda: sg.fit("y ~ (0 + visit | site)", data, covariance={"site": "ar1"}),
        lambda: sg.fit("y ~ (0 + C(visit) | site)", data, covariance={"site": "ar1"}),
        lambda: sg.gee("y ~ x", data, "site", correlation="ar1", time="visit"),
    ):
        with pytest.raises(sg.errors.SparseGLMMError, match="order"):
            call()
