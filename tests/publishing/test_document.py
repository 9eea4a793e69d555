"""Tables for documents hold the fits' numbers, and the user's labels as text."""

import html
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from results.conftest import mixed_data  # noqa: F401
from saved_kinds import KINDS, fit_kind, with_visits
from sparseglmm.errors import ModelError

maketables = pytest.importorskip("maketables")
AWKWARD = r"<b>50% & $5_a#{x}~^\y"


@pytest.fixture(scope="module")
def pair():
    data = sg.datasets.load("clinics")
    return {
        name: sg.fit("cured ~ treated" + rest, data, "binomial", trials="patients")
        for name, rest in (("plain", ""), ("mixed", " + (1 | clinic)"))
    }


def numbers(cell):
    return [float(text) for text in re.findall(r"-?\d+\.?\d*", str(cell))]


def test_maketables_takes_results(pair):
    table = maketables.ETable(list(pair.values()), coef_fmt="b:.4f (se:.4f) ci95l:.4f ci90u:.4f").df
    mixed = pair["mixed"]
    expected = [mixed.params, mixed.bse, mixed.conf_int()["lower"], mixed.conf_int(0.1)["upper"]]
    assert_allclose(
        numbers(table.loc["coef", "treated"].iloc[1]), [s["treated"] for s in expected], atol=1e-4
    )
    below = table.loc["stats"]
    assert list(below.loc["Observations"]) == ["16", "16"]
    assert list(below.loc["Groups: clinic"]) == ["-", "8"]
    assert numbers(below.loc["Log-likelihood"].iloc[1]) == [round(mixed.llf, 1)]
    variance = mixed.variance_components.loc[0, ["estimate", "std_error"]].astype(float)
    assert_allclose(numbers(below.loc["clinic: var(Intercept)"].iloc[1]), variance, atol=1e-3)
    assert table.columns[0][0] == "cured"


def test_odds_ratios_with_limits_and_shares(pair):
    options = {"exponentiate": True, "limits": True, "alpha": 0.1}
    options |= {"icc": True, "median_odds_ratio": True}
    table = sg.table(pair, labels={"clinic": "Centre", "treated": "Drug"}, **options)
    frame, mixed = sg.compare(pair, **options)["mixed"], pair["mixed"]
    columns = ["estimate", "conf_low", "conf_high"]
    variance = [
        mixed.cov_re["clinic"].iloc[0, 0],
        *mixed.conf_int(0.1, parameters="variances").iloc[0],
    ]
    for section, term, label, expected in [
        ("coefficients", "treated", "Drug", mixed.tidy(0.1, exponentiate=True)[columns].iloc[1]),
        ("variances", "clinic: var(Intercept)", "Centre: var(Intercept)", variance),
        ("shares", "clinic: ICC", "Centre: ICC", mixed.icc(0.1)[columns].iloc[0]),
        (
            "shares",
            "clinic: median odds ratio",
            "Centre: median odds ratio",
            mixed.median_odds_ratio(0.1)[columns].iloc[0],
        ),
    ]:
        assert_allclose(frame.loc[(section, term), columns], expected, rtol=1e-6)
        assert_allclose(numbers(table.df.droplevel(0).loc[label].iloc[1]), expected, atol=1e-3)
    assert "90% limits" in table.notes
    assert "mixed" in table.df.columns[1]
    with pytest.raises(ModelError, match="random terms"):
        sg.compare([pair["plain"]], icc=True)


def test_labels_are_text_in_every_format(mixed_data, tmp_path):  # noqa: F811
    data = mixed_data.assign(arm=mixed_data["arm"].replace("b", AWKWARD).astype("category"))
    data["arm"] = data["arm"].cat.reorder_categories(["a", AWKWARD, "c"])
    fit = sg.fit("y_1 ~ arm + (1 | g_2)", data.rename(columns={"real": "y_1", "g": "g_2"}))
    table = sg.table({"R&D": fit}, limits=True, caption="100% sure")
    latex = table.make("tex")
    escaped = (
        r"\textless{}b\textgreater{}50\% \& \$5\_a\#\{x\}\textasciitilde{}\textasciicircum{}"
        r"\textbackslash{}y"
    )
    for text in (escaped, r"y\_1", r"g\_2", r"R\&D", r"100\% sure", r"95\% limits"):
        assert text in latex
    assert not re.search(r"\\\\\s*\[-?\d+\.\d+,", latex)
    page = table.make("gt").as_raw_html()
    assert "<b>" not in page
    assert AWKWARD in html.unescape(page)
    cells = [cell.text for row in table.make("docx").tables[0].rows for cell in row.cells]
    assert f"arm: {AWKWARD}" in cells
    table.save("tex", str(tmp_path / "table.tex"), show=False)
    assert escaped in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize(
    "kind",
    [
        "pooled",
        "reference",
        "survey ordinal",
        "effect draws",
        "robust cox",
        "adjusted statsmodels",
        "quasi",
        "gee unstructured",
        "kenward roger residual",
    ],
)
def test_kinds_of_result(mixed_data, kind):  # noqa: F811
    assert kind in KINDS
    result = fit_kind(kind, with_visits(mixed_data))
    for table in (maketables.ETable([result]), sg.table(result, limits=True)):
        shown = sorted(numbers(cell)[0] for cell in table.df.loc["coef"].iloc[:, 0])
        assert_allclose(shown, np.sort(result.params), atol=1e-3)


def test_a_posterior_shows_its_means(mixed_data):  # noqa: F811
    result = fit_kind("effect draws", with_visits(mixed_data))
    row = sg.compare([result], limits=True).loc[("variances", "g: var(x)"), "(1)"]
    draws = result.draws["g: var(x)"]
    assert_allclose(
        row[["estimate", "conf_low"]], [draws.mean(), np.quantile(draws, 0.025)], rtol=1e-9
    )
