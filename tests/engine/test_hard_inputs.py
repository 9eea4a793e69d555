"""Inputs that mislead or stop other mixed-model packages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import simulated
import sparseglmm as sg
from benchmarks import stress
from sparseglmm import _memory
from sparseglmm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    SeparationWarning,
    TooLargeError,
)
from sparseglmm.linalg.dense import positive_inverse

DATA = simulated.clustered()
RESPONSES = {
    "gaussian": "real",
    "binomial": "binary",
    "poisson": "count",
    "gamma": "positive",
    "ordinal": "grade",
    "multinomial": "choice",
}
every_family = pytest.mark.parametrize("family", RESPONSES)


def assert_same_fit(a, b, rtol=1e-5, llf_shift=0.0):
    np.testing.assert_allclose(a.llf + llf_shift, b.llf, atol=rtol)
    np.testing.assert_allclose(a.fittedvalues, b.fittedvalues, rtol=rtol, atol=rtol)


def test_a_factor_with_double_bars_has_independent_effects():
    matrix = sg.fit("real ~ x + (0 + f || g)", DATA).cov_re["g"].to_numpy()
    assert (
        matrix.shape == (3, 3)
        and np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)) == 3
    )


def test_reused_class_ids_are_fitted_as_written_and_called_crossed():
    data = DATA.assign(school=DATA["top"], room=DATA["g"] % 4)
    assert (
        "room (4 levels, crossed with school)"
        in sg.fit("real ~ (1 | school) + (1 | room)", data).summary()
    )
    assert "(20 levels, nested in school)" in sg.fit("real ~ (1 | school/room)", data).summary()


def test_the_event_is_named():
    data = DATA.assign(answer=np.where(DATA["binary"], "yes", "no"))
    fit = sg.fit("answer ~ x + (1 | g)", data, "binomial")
    assert "answer = yes" in fit.summary()
    assert_same_fit(fit, sg.fit("binary ~ x + (1 | g)", data, "binomial"))


def test_variances_stay_with_their_labels():
    first = sg.fit("real ~ x + (1 | item) + (0 + x | g) + (1 | top) + (1 | g)", DATA)
    second = sg.fit("real ~ x + (x || g) + (1 | top) + (1 | item)", DATA)
    for group, expected in second.cov_re.items():
        pd.testing.assert_frame_equal(first.cov_re[group], expected, check_like=True, atol=1e-6)
        effects = first.random_effects[group], second.random_effects[group]
        pd.testing.assert_frame_equal(*effects, check_like=True, atol=1e-6)


@every_family
def test_missing_values_share_one_mask(family):
    data = DATA.set_axis([f"r{k % 200}" for k in range(len(DATA))]).astype(
        {"g": float, "copies": float}
    )
    for position, column in enumerate([RESPONSES[family], "x", "g", "copies"]):
        data[column] = data[column].where(np.arange(len(data)) != position)
    data["x"] = data["x"].where(data["g"] != 7)
    untouched, formula = data.copy(), f"{RESPONSES[family]} ~ x + (1 | g)"
    fit = sg.fit(formula, data, family, freq_weights="copies")
    complete = data.dropna()
    assert_same_fit(fit, sg.fit(formula, complete, family, freq_weights="copies"))
    assert fit.fittedvalues.index.equals(complete.index) and 7 not in fit.random_effects["g"].index
    assert f"{len(data) - len(complete)} rows dropped" in fit.summary()
    assert np.isnan(fit.predict(data).to_numpy()[1]).all()
    pd.testing.assert_frame_equal(data, untouched)


def test_predictions_for_old_and_new_rows():
    fit = sg.fit("count ~ bs(x, df=4) + f + offset(0.1 * z) + (x | g)", DATA, "poisson")
    np.testing.assert_allclose(np.log(fit.fittedvalues), fit._estimate.eta)
    some = DATA[DATA["f"] == "c"].iloc[:7]
    pd.testing.assert_series_equal(fit.predict(some), fit.fittedvalues[some.index])
    at_zero = fit.predict(some.drop(columns="g"), effects="zero")
    pd.testing.assert_series_equal(fit.predict(some.assign(g=99)), at_zero)
    with pytest.raises(DataError, match="'d'"):
        fit.predict(some.assign(f="d"))


@every_family
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e9), (1e-9, 0), (1e9, 0)])
def test_covariates_on_any_scale(family, scale, shift):
    formula, moved = f"{RESPONSES[family]} ~ z + (1 | g)", DATA.assign(z=DATA["z"] * scale + shift)
    fit, expected = sg.fit(formula, moved, family), sg.fit(formula, DATA, family)
    # The REML criterion has log det X' inv(V) X in it, and so the units of X.
    assert_same_fit(fit, expected, llf_shift=np.log(scale) * fit.reml)
    np.testing.assert_allclose(fit.bse.iloc[-1] * scale, expected.bse.iloc[-1], rtol=1e-5)


def test_a_calendar_year_with_its_square_and_slope():
    data = DATA.assign(year=2010 + np.round(3 * DATA["x"]), since=np.round(3 * DATA["x"]))
    fit, expected = (
        sg.fit(f"binary ~ {t} + I({t}**2) + ({t} | g)", data, "binomial") for t in ("year", "since")
    )
    assert_same_fit(fit, expected)
    np.testing.assert_allclose(fit.bse.iloc[-1], expected.bse.iloc[-1], rtol=1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e9), (1e-9, 0), (1e9, 0)])
def test_a_gaussian_response_on_any_scale(scale, shift):
    expected = sg.fit("real ~ x + (x | g)", DATA)
    fit = sg.fit("real ~ x + (x | g)", DATA.assign(real=DATA["real"] * scale + shift))
    np.testing.assert_allclose(fit.bse / scale, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(
        fit.cov_re["g"] / scale**2, expected.cov_re["g"], rtol=1e-3, atol=1e-5
    )


@every_family
def test_collinear_columns_are_dropped_and_named(family):
    data, response = DATA.assign(both=0.1 * DATA["x"] - DATA["z"], same=0.3), RESPONSES[family]
    with pytest.warns(DataWarning, match="both, same"):
        fit = sg.fit(f"{response} ~ x + z + both + same + (1 | g)", data, family)
    assert fit.dropped_columns == ["both", "same"] and "both, same" in fit.summary()
    assert_same_fit(fit, sg.fit(f"{response} ~ x + z + (1 | g)", data, family))


@pytest.mark.parametrize("bars", ["", " + (1 | g)"])
@pytest.mark.parametrize(
    ("family", "value", "arguments"),
    [
        ("binomial", 0, {}),
        ("binomial", 1, {"link": "probit"}),
        ("binomial", 1, {"link": "cloglog"}),
        ("binomial", 1, {"method": "pql"}),
        ("binomial", 0, {"method": "agq", "nodes": 5}),
        ("poisson", 0, {}),
        ("ordinal", 3, {}),
    ],
)
def test_separation_is_named_and_leaves_the_rest_right(family, value, arguments, bars):
    response = RESPONSES[family]
    arguments = arguments if bars else {"link": arguments.get("link")}
    data = DATA.assign(**{response: DATA[response].where(DATA["f"] != "c", value)})
    with pytest.warns(SeparationWarning, match=r"for f\[T.c\],"):
        fit = sg.fit(f"{response} ~ x + f{bars}", data, family, **arguments)
    assert fit.converged and fit.params["f[T.c]"] == (np.inf if value else -np.inf)
    assert np.isnan(fit.bse["f[T.c]"]) and "Separation" in fit.summary()
    rest = sg.fit(f"{response} ~ x + f{bars}", data[data["f"] != "c"], family, **arguments)
    np.testing.assert_allclose(fit.params.drop("f[T.c]"), rest.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse.drop("f[T.c]"), rest.bse, rtol=1e-4)


@pytest.mark.parametrize("response", ["I(x > 0)", "I(x > 99)"])
def test_complete_separation(response):
    with pytest.warns(SeparationWarning):
        fit = sg.fit(f"{response} ~ x + (1 | g)", DATA, "binomial")
    assert np.isinf(fit.params).any() and fit.llf > -1e-6


@every_family
def test_a_zero_variance_is_the_plain_fit(family):
    data = pd.concat([DATA.iloc[:60].assign(g=k) for k in range(6)])
    arguments = {"reml": False} if family == "gaussian" else {}
    fit = sg.fit(f"{RESPONSES[family]} ~ x + (x | g)", data, family, **arguments)
    plain = sg.fit(f"{RESPONSES[family]} ~ x", data, family)
    assert fit.converged and fit.singular and "Boundary" in fit.summary()
    assert not fit.cov_re["g"].to_numpy().any()
    assert_same_fit(fit, plain)
    if plain.dispersion == 1:  # otherwise the plain fit uses Pearson's dispersion
        np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-5)


def test_a_correlation_of_one():
    x = np.tile(np.linspace(-1, 1, 9), 12)
    g, noise = np.repeat(np.arange(12), 9), np.tile(np.cos(np.linspace(-9, 9, 9)), 12)
    y = np.linspace(-2, 2, 12)[g] * (1 + 0.5 * x) + noise
    fit = sg.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g})
    assert fit.converged and fit.singular
    np.testing.assert_allclose(fit.variance_components["correlation"].iloc[-1], 1)
    rank_one = sg.fit("y ~ x + (0 + I(1 + 0.5 * x) | g)", {"y": y, "x": x, "g": g})
    np.testing.assert_allclose(fit.bse, rank_one.bse, rtol=1e-5)


@pytest.mark.parametrize("case", ["tiny clusters", "millions", "seven slopes"])
def test_hard_models_converge_from_the_default_start(case):
    rng = np.random.default_rng(5)
    g = np.repeat(np.arange(300), rng.integers(1, 5, 300) if case == "tiny clusters" else 12)
    data = pd.DataFrame(rng.normal(size=(len(g), 7)), columns=list("abcdefh")).assign(g=g)
    u = rng.normal(size=(300, 8))[g]
    if case == "tiny clusters":
        data["y"] = rng.binomial(1, special.expit(data["a"] + 4 * u[:, 0]))
        fit = sg.fit("y ~ a + (1 | g)", data, "binomial")
        assert 'method="agq"' in fit.summary()
    elif case == "millions":
        data["y"] = rng.poisson(np.exp(15 + data["a"] + 2 * u[:, 0] + 0.5 * u[:, 1] * data["a"]))
        fit = sg.fit("y ~ a + (a | g)", data, "poisson")
        np.testing.assert_allclose(fit.variance_components["sd"][:2], [2, 0.5], rtol=0.1)
    else:
        eta = data["a"] + u[:, 0] + 0.3 * (u[:, 1:] * data[list("abcdefh")]).sum(axis=1)
        data["y"] = rng.poisson(np.exp(eta))
        fit = sg.fit("y ~ a + (a + b + c + d + e + f + h | g)", data, "poisson")
    assert fit.converged and abs(fit.params["a"] - 1) < 3 * fit.bse["a"]


def test_the_higher_of_two_maxima_is_found_in_a_tiny_gaussian_model():
    """The glmm package 0.6.2 reaches -8.146189; there is another maximum at zero variance."""
    data, arguments = stress.make(1140)
    assert sg.fit(data=data, reml=False, **arguments).llf == pytest.approx(-8.146189, abs=1e-5)


@pytest.mark.filterwarnings("ignore::sparseglmm.errors.IdentificationWarning")
@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize(
    ("seed", "text"), [(1891, "local maximum"), (8592, "local maximum"), (8826, "exactly")]
)
def test_an_unbounded_gaussian_likelihood_warns_in_any_row_order(seed, text, order):
    data, arguments = stress.make(seed)
    with pytest.warns(ConvergenceWarning, match=text):
        sg.fit(data=data.sample(frac=1, random_state=order), reml=False, **arguments)


@pytest.mark.parametrize("reml", [False, True])
def test_a_response_that_is_constant_within_groups_is_told_from_a_precise_one(reml):
    rng, g = np.random.default_rng(0), np.arange(200) // 4
    data = {"g": g, "y": rng.normal(size=50)[g]}
    with pytest.warns(ConvergenceWarning, match="varies within groups"):
        sg.fit("y ~ (1 | g)", data, reml=reml)
    noise = 1e-4 * rng.normal(size=200)
    within = noise.reshape(50, 4).var(axis=1, ddof=1).mean()
    precise = sg.fit("y ~ (1 | g)", {**data, "y": data["y"] + noise}, reml=reml)
    assert precise.dispersion == pytest.approx(within, rel=1e-5)


def test_pql_warns_when_the_random_effects_fit_every_row():
    data, arguments = stress.make(20594)
    with pytest.warns(ConvergenceWarning):
        assert not sg.fit(data=data, method="pql", **arguments).converged


def test_a_wildly_indefinite_matrix_has_a_positive_inverse():
    matrix = np.eye(3)
    matrix[0, 1:] = matrix[1:, 0] = 1e40
    assert (np.diag(positive_inverse(matrix)) > 0).all()


@pytest.mark.parametrize("seed", [82, 131, 140, 167, 244, 407, 492, 1881])
def test_searches_beside_a_zero_variance_or_a_lost_mode_converge(seed):
    data, arguments = stress.make(seed)
    assert sg.fit(data=data, **arguments).converged


def test_six_nested_factors_have_no_fill():
    rows = np.arange(6000)
    data = pd.DataFrame({f"f{k}": rows // size for k, size in enumerate([2, 4, 8, 24, 48, 96])})
    rng = np.random.default_rng(0)
    data["y"] = rng.normal(size=6000) + sum(rng.normal(size=3000)[data[f"f{k}"]] for k in range(6))
    fit = sg.fit("y ~ " + " + ".join(f"(1 | f{k})" for k in (3, 0, 5, 1, 4, 2)), data)
    assert fit.solver == "block"
    table = fit.variance_components
    assert (np.abs(table["estimate"] - 1) < 3.5 * table["std_error"]).all()


@pytest.mark.parametrize(
    ("formula", "arguments", "error", "text"),
    [
        ("real ~ x + (1 | row)", {}, DataError, "one row per level"),
        ("real ~ x + (1 | one)", {}, DataError, "only one level"),
        ("one ~ x + (1 | g)", {}, DataError, "fit the response exactly"),
        ("real ~ x + (0 + I(0 * x) | g)", {}, DataError, "multiplies zero"),
        ("real ~ x", {"family": "binomal"}, ModelError, "Did you mean 'binomial'"),
        ("real ~ x", {"link": "logit"}, ModelError, "no link 'logit'"),
        ("real ~ x", {"weights": "z"}, ModelError, "freq_weights="),
        ("real ~ x", {"trials": "trials"}, ModelError, "trials"),
        ("real ~ x", {"freq_weights": "positive"}, DataError, "counts of identical rows"),
        ("real ~ x", {"nodes": 5}, ModelError, "agq"),
        ("real ~ x", {"solver": "superlu"}, ModelError, "only to a model with random terms"),
        ("real ~ x", {"threads": 0}, ModelError, "threads"),
        ("real ~ x", {"progress": "no"}, ModelError, "progress"),
        ("real ~ x", {"fix_variance": {"g": 1}}, ModelError, "grouping factors are: none"),
        ("real ~ (1 | g)", {"fix_variance": {"g": -1}}, ModelError, "not negative"),
        ("real ~ (x | g)", {"fix_variance": {"g": 1}}, ModelError, "2 x 2"),
        (
            "real ~ (x || g)",
            {"fix_variance": {"g": [[1, 0.5], [0.5, 1]]}},
            ModelError,
            "independent",
        ),
        ("real ~ (1 | g) + (1 | item)", {"solver": "block"}, ModelError, "nested"),
        ("count ~ (1 | g)", {"family": "poisson", "reml": True}, ModelError, "pql"),
        ("count ~ x", {"family": "poisson", "dispersion": "~ z"}, ModelError, "does not apply"),
        ("count ~ 0", {"family": "poisson"}, ModelError, "no parameter"),
        ("count ~ 0 + x", {"family": "poisson", "link": "identity"}, DataError, "starting values"),
    ],
)
def test_refusals(formula, arguments, error, text):
    with pytest.raises(error, match=text):
        sg.fit(formula, DATA.assign(row=DATA.index, one=1.0), **arguments)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"X": np.ones((3, 1))}, "one row per response"),
        ({"X": np.full((4, 1), np.nan)}, "row 0"),
        ({"X": [["a"]] * 4}, "numbers"),
        ({"Z": [sparse.eye(3)]}, "4 rows"),
        ({"Z": [sparse.eye(4) * np.inf]}, "finite"),
        ({"offset": [1, 2]}, "offset"),
    ],
)
def test_bad_arrays(arguments, text):
    with pytest.raises(DataError, match=text):
        sg.fit_arrays([1, 0, 3, 2], **{"X": np.ones((4, 1)), "family": "poisson", **arguments})


def test_no_fixed_effects_and_nothing_to_estimate():
    free = sg.fit("binary ~ 0 + (1 | g)", DATA, "binomial")
    held = sg.fit("binary ~ 0 + (1 | g)", DATA, "binomial", fix_variance=free.cov_re)
    assert free.params.empty and "Variance components" in held.summary()
    assert_same_fit(free, held)


def test_a_design_too_wide_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "total_memory", lambda: 1e7)
    with pytest.raises(TooLargeError, match="200 random effects in one row"):
        sg.fit_arrays(DATA["real"], np.ones(len(DATA)), np.ones((len(DATA), 200)))


def test_a_fit_that_stops_early_says_why():
    with pytest.warns(ConvergenceWarning, match="max_iterations=1.*standard errors from"):
        fit = sg.fit("binary ~ x + (x | g)", DATA, "binomial", max_iterations=1)
    assert not fit.converged and "NO: it reached" in fit.summary()


@pytest.mark.filterwarnings("ignore::sparseglmm.errors.IdentificationWarning")
@pytest.mark.parametrize("seed", [4911, 6835])
def test_a_search_in_stages_names_the_limit_that_was_given(seed):
    """The residual variance vanishes, and the search goes on with it held."""
    data, arguments = stress.make(seed)
    with pytest.warns(ConvergenceWarning, match="reached max_iterations=20,"):
        fit = sg.fit(data=data, reml=False, max_iterations=20, **arguments)
    assert fit._estimate.n_iterations == 20


@pytest.mark.parametrize("method", ["ep", "agq"])
@pytest.mark.parametrize("limit", [1, 2])
def test_rough_and_precise_stages_share_the_limit(method, limit):
    data = DATA.assign(top=pd.factorize(DATA["g"], sort=True)[0] // 4)
    formula = "binary ~ x + (x | g) + (1 | top)"
    with pytest.warns(ConvergenceWarning, match=f"reached max_iterations={limit}, about"):
        fit = sg.fit(formula, data, "binomial", method=method, max_iterations=limit)
    assert fit._estimate.n_iterations == limit


def test_labels_are_shown_as_text():
    html = sg.fit(
        "real ~ f + (1 | g)", DATA.replace({"f": {"a": "0", "b": "<b>", "c": "x$y$"}})
    )._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and "$y$" not in html


@every_family
def test_results_are_immutable_and_can_be_pickled(family):
    fit = sg.fit(f"{RESPONSES[family]} ~ center(x) + f + (1 | g)", DATA, family)
    before = str(fit)
    for table in (
        fit.params,
        fit.cov_params(),
        fit.cov_re["g"],
        fit.random_effects["g"],
        fit.fittedvalues,
    ):
        table.iloc[0] = 99.0
    with pytest.raises(AttributeError):
        fit.params = None
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit) == before
    np.testing.assert_allclose(copy.predict(DATA.iloc[:9]), fit.fittedvalues.iloc[:9])


def test_a_fit_does_not_follow_later_changes_to_the_data():
    data = DATA.copy()
    fit = sg.fit("count ~ x + offset(z) + (x | g)", data, "poisson", freq_weights="trials")
    before = fit.residuals(), fit.deviance
    for column in ("count", "x", "z", "g", "trials"):
        data.loc[:, column] = 1
    pd.testing.assert_series_equal(fit.residuals(), before[0])
    assert fit.deviance == before[1]
