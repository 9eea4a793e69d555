"""Ordinal counts, scale effects, equidistant thresholds and columns that nominal= spans."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sparseglmm as sg
from family_samples import sample
from sparseglmm.errors import DataWarning, ModelError

DATA = sample().assign(arm=lambda d: d.z * (1 + d.g % 2))
HOUSING = sg.datasets.load("housing")
TABLE = (
    HOUSING.pivot(index=["neighbourhood", "community"], columns="personal", values="families")
    .add_prefix("n")
    .reset_index()
)
COUNTS = "cbind(n1, n2, n3) ~ "


def test_chowdhury_table_8_7():
    counts, approximate = TABLE[["n1", "n2", "n3"]].to_numpy(), []
    # The printed mixed deviances leave the effects out, and have variances rounded to two digits.
    for terms, fixed, mixed in (("C(community)", 97.82, 98.36), ("1", 109.60, 110.18)):
        assert sg.fit(COUNTS + terms, TABLE, "ordinal").deviance == pytest.approx(fixed, abs=0.005)
        model = sg.fit(f"{COUNTS}{terms} + (1 | neighbourhood)", TABLE, "ordinal", method="pql")
        expected = counts.sum(axis=1)[:, None] * model.predict(effects="zero").to_numpy()
        assert 2 * special.rel_entr(counts, expected).sum() == pytest.approx(mixed, abs=0.04)
        approximate.append(model._estimate.logdet_random - 2 * model._estimate.penalised_loglik)
    # The table prints 8.15, from a program that leaves out the penalty of the effects.
    assert approximate[1] - approximate[0] == pytest.approx(9.53, abs=0.005)


@pytest.mark.parametrize("method", ["laplace", "agq", "pql", "mql"])
@pytest.mark.parametrize("options", [{}, {"link": "probit", "dispersion": "~ I(community - 2)"}])
def test_counts_equal_their_single_responses(method, options):
    terms, options = "C(community) + (1 | neighbourhood)", {"method": method, **options}
    grouped = sg.fit(COUNTS + terms, TABLE, "ordinal", **options)
    single = sg.fit("personal ~ " + terms, HOUSING, "ordinal", freq_weights="families", **options)
    for name in ("params", "bse", "thresholds"):
        assert_allclose(getattr(grouped, name), getattr(single, name), rtol=1e-4)
    assert_allclose(grouped.icc(), single.icc(), rtol=1e-3, atol=1e-6)


def test_counts_have_the_multinomial_likelihood_and_draws():
    model, counts = sg.fit(COUNTS + "C(community)", TABLE, "ordinal"), TABLE[["n1", "n2", "n3"]]
    totals = counts.sum(axis=1)
    rows = zip(counts.to_numpy(), totals, model.fittedvalues.to_numpy())
    assert model.llf == pytest.approx(sum(stats.multinomial.logpmf(*row) for row in rows if row[1]))
    assert (model.simulate(seed=1).sum(axis=1) == totals).all()
    assert sg.overdispersion_test(model, "deviance").df == 2 * (totals > 0).sum() - 4
    with pytest.raises(ModelError, match="one independent, ordered response"):
        model.residuals("quantile")


def test_predictions_follow_the_reported_parameters():
    options = {"dispersion": "~ z + offset(w / 9)", "thresholds": "equidistant", "link": "cauchit"}
    model = sg.fit("grade ~ I(x + 5)", DATA, "ordinal", **options)
    first, spacing = model.submodels["thresholds"].params
    assert_allclose(model.thresholds, first + spacing * np.arange(4))
    scale = np.exp(model.submodels["dispersion"].params["z"] * DATA.z + DATA.w / 9).to_numpy()
    cuts = model.thresholds.to_numpy()[:, None] - model.params.iloc[0] * (DATA.x.to_numpy() + 5)
    cumulative = model.predict(DATA.drop(columns="grade")).cumsum(axis=1).iloc[:, :-1]
    assert_allclose(cumulative, stats.cauchy.cdf(cuts / scale).T)
    assert_allclose(model.dispersion, scale)


def test_which_threshold_models_are_nested():
    free, spaced, scaled = (
        sg.fit("grade ~ x", DATA, "ordinal", **options)
        for options in ({}, {"thresholds": "equidistant"}, {"dispersion": "~ z"})
    )
    assert sg.anova(spaced, free, scaled).tidy()["df"].tolist()[1:] == [2, 1]
    other = sg.fit("grade ~ x + z + w + g", DATA, "ordinal", thresholds="equidistant")
    assert "restrict the thresholds" in " ".join(str(sg.anova(free, other)).split())


def test_columns_that_nominal_spans_are_dropped():
    with pytest.warns(DataWarning, match=r"collinear with nominal=: C\(arm\)\[T.2\]\.$"):
        model = sg.fit("grade ~ C(arm) + x + (1 | g)", DATA, "ordinal", nominal="~ z")
    same = sg.fit("grade ~ I(1 * (arm == 1)) + x + (1 | g)", DATA, "ordinal", nominal="~ z")
    assert_allclose([model.params, model.bse], [same.params, same.bse], rtol=1e-6)
    assert_allclose(model.predict(DATA), same.predict(DATA), atol=1e-8)
    new = pd.DataFrame({"arm": [2, 2], "z": [1, 0], "x": 0.0, "g": 0})
    with pytest.warns(DataWarning, match="1 rows have no prediction"):
        assert model.predict(new).iloc[:, 0].isna().tolist() == [False, True]
    assert_allclose(model.marginal_effects("x").params, same.marginal_effects("x").params, 1e-5)
    with pytest.warns(DataWarning):
        assert model.marginal_means("arm").params.isna().all()


@pytest.mark.parametrize("method", ["laplace", "pql", "mql"])
def test_the_scale_effect_does_not_depend_on_its_reference_level(method):
    first, second = (
        sg.fit("grade ~ x + (1 | g)", DATA, "ordinal", method=method, reml=False, dispersion=scale)
        .submodels["dispersion"]
        .params.iloc[0]
        for scale in ("~ z", "~ I(1 - z)")
    )
    assert first == pytest.approx(-second, abs=1e-4)


def test_scale_effects_from_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    local, spread = (
        sg.fit("grade ~ x + (1 | g)", data, "ordinal", dispersion="~ z", thresholds="equidistant")
        for data in (DATA, frame)
    )
    for name, submodel in local.submodels.items():
        assert_allclose(spread.submodels[name].params, submodel.params, rtol=1e-6)


def test_margins_with_scale_effects_follow_the_reported_parameters():
    options = {"dispersion": "~ z", "thresholds": "equidistant"}
    shifted, plain = (
        sg.fit(f"grade ~ {x} + z", DATA, "ordinal", **options).marginal_effects("z")
        for x in ("I(x + 9)", "x")
    )
    assert_allclose([shifted.params, shifted.bse], [plain.params, plain.bse], rtol=1e-5)


def test_a_scale_needs_a_variable_but_no_origin():
    with pytest.raises(ModelError, match="needs a variable"):
        sg.fit("grade ~ x", DATA, "ordinal", dispersion="~ 1")
    far, near = (
        sg.fit("grade ~ x", DATA, "ordinal", dispersion=f"~ {z}") for z in ("I(z + 10)", "z")
    )
    assert_allclose(far.predict(), near.predict(), atol=1e-5)
    assert_allclose(*(fit.submodels["dispersion"].tidy() for fit in (far, near)), rtol=1e-3)
