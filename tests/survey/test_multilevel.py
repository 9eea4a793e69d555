"""Multilevel pseudo-likelihood, against integration on a dense grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sparseglmm as sg
from sparseglmm.errors import ConvergenceWarning, DataError, DataWarning, ModelError

GRID = np.linspace(-5.5, 5.5, 41)
LOG_MASS = special.log_softmax(-0.5 * GRID**2)
TWO_LEVELS = {"weights": "w1", "group_weights": {"school": "w3"}}
THREE_LEVELS = {"weights": "w1", "group_weights": {"school": "w3", "room": "w2"}}


@pytest.fixture
def pupils():
    """24 schools of 3 rooms of 5 pupils, in 12 districts and 4 regions."""
    rng, row = np.random.default_rng(4), np.arange(360)
    room, school, x = row // 5, row // 15, rng.normal(size=360)
    latent = x + 1.2 * rng.normal(size=24)[school] + 1.2 * rng.normal(size=72)[room]
    latent += rng.logistic(size=360)
    return pd.DataFrame(
        {
            "y": (latent > 0).astype(int),
            "grade": np.digitize(latent, [-1, 1]),
            "latent": latent,
            "x": x,
            "room": room % 3,
            "school": school,
            "district": school // 2 % 3,
            "region": school // 6,
            "w1": rng.uniform(0.5, 1.5, 360),
            "w2": rng.uniform(0.7, 1.5, 72)[room],
            "w3": rng.uniform(10, 50, 24)[school],
        }
    )


def fit(data, term="(1 | school)", family="binomial", response="y", nodes=15, **design):
    formula, survey = f"{response} ~ x + {term}", sg.Survey(**design)
    return sg.fit(formula, data, family, survey=survey, method="agq", nodes=nodes)


def scaled(weights, scale):
    """Scale along the last axis."""
    total = weights.sum(axis=-1, keepdims=True)
    factors = {
        "size": weights.shape[-1] / total,
        "effective": total / (weights**2).sum(-1, keepdims=True),
    }
    return weights * factors.get(scale, 1)


def integrate(log_values):
    return special.logsumexp(log_values + LOG_MASS, axis=-1)


def assert_is_the_sandwich(by_school, estimates, errors, meat=lambda s: 24 * np.cov(s.T)):
    """The estimates maximise the sum of `by_school`, and have its sandwich errors."""
    steps = 1e-3 * np.eye(len(estimates))

    def scores(at):
        return np.column_stack([by_school(at + h) - by_school(at - h) for h in steps]) / 2e-3

    hessian = [(scores(estimates + h) - scores(estimates - h)).sum(axis=0) / 2e-3 for h in steps]
    bread, unit_scores = np.linalg.inv(hessian), scores(estimates)
    np.testing.assert_allclose(bread @ unit_scores.sum(axis=0) / errors, 0, atol=2e-3)
    np.testing.assert_allclose(
        errors, np.sqrt(np.diag(bread @ meat(unit_scores) @ bread)), rtol=2e-3
    )


def reported(result):
    tables = [result.tidy(), *(submodel.tidy() for submodel in result.submodels.values())]
    table = pd.concat([*tables, result.variance_components])
    return table["estimate"].to_numpy(), table["std_error"].to_numpy()


@pytest.mark.parametrize("scale", ["size", "effective", "none"])
def test_two_levels(pupils, scale):
    y, x, w1, w3 = (pupils[name].to_numpy().reshape(24, 15) for name in ("y", "x", "w1", "w3"))

    def by_school(v):
        eta = (v[0] + v[1] * x)[..., None] + np.sqrt(v[2]) * GRID
        rows = special.log_expit((2 * y - 1)[..., None] * eta)
        return w3[:, 0] * integrate(np.einsum("sp,spu->su", scaled(w1, scale), rows))

    assert_is_the_sandwich(by_school, *reported(fit(pupils, **TWO_LEVELS, scale=scale)))


def test_three_levels_with_strata_and_districts(pupils):
    y, x, w1, w2, w3 = (
        pupils[n].to_numpy().reshape(24, 3, 5) for n in ("y", "x", "w1", "w2", "w3")
    )

    def by_school(v):
        effects = np.sqrt(v[2]) * GRID[:, None] + np.sqrt(v[3]) * GRID
        odds = np.multiply.outer(np.exp(v[0] + v[1] * x), np.exp(effects))
        rows = np.log(np.where(y[..., None, None], odds, 1) / (1 + odds))
        rooms = integrate(np.einsum("srp,srpuv->sruv", scaled(w1, "size"), rows))
        return w3[:, 0, 0] * integrate(np.einsum("sr,sru->su", scaled(w2[..., 0], "size"), rooms))

    def meat(scores):
        return sum(
            0.7 * 3 * np.cov(stratum.T) for stratum in scores.reshape(4, 3, 2, -1).sum(axis=2)
        )

    design = {**THREE_LEVELS, "strata": "region", "psu": "district", "fpc": 10}
    result = fit(pupils, "(1 | school/room)", **design)
    assert_is_the_sandwich(by_school, *reported(result), meat)
    assert result.design_df == 8


def test_ordinal(pupils):
    y, x, w1, w3 = (pupils[name].to_numpy().reshape(24, 15) for name in ("grade", "x", "w1", "w3"))

    def by_school(v):
        eta, cuts = v[0] * x[..., None] + np.sqrt(v[3]) * GRID, np.r_[-np.inf, v[1:3], np.inf]
        upper, lower = (special.expit(cuts[y + k, None] - eta) for k in (1, 0))
        rows = np.log(upper - lower)
        return w3[:, 0] * integrate(np.einsum("sp,spu->su", scaled(w1, "size"), rows))

    result = fit(pupils, family="ordinal", response="grade", **TWO_LEVELS)
    assert_is_the_sandwich(by_school, *reported(result))


def test_gaussian(pupils):
    y, x, w1, w3 = (pupils[name].to_numpy().reshape(24, 15) for name in ("latent", "x", "w1", "w3"))

    def by_school(v):
        residuals, w, phi = y - v[0] - v[1] * x, scaled(w1, "size"), np.exp(v[2])
        squares = (w * residuals**2).sum(1) - (w * residuals).sum(1) ** 2 / (15 + phi / v[3])
        return -0.5 * w3[:, 0] * (15 * v[2] + np.log1p(15 * v[3] / phi) + squares / phi)

    result = sg.fit("latent ~ x + (1 | school)", pupils, survey=sg.Survey(**TWO_LEVELS))
    assert_is_the_sandwich(by_school, *reported(result))
    assert result.method == "agq" and not result.reml


@pytest.mark.parametrize(
    ("term", "family", "response"),
    [
        ("(1 | school)", "multinomial", "grade"),
        ("(1 | school) + (0 + x | school)", "binomial", "y"),
    ],
)
def test_whole_weights_equal_repeated_groups(pupils, term, family, response):
    pupils["w3"] = 1 + pupils["school"] % 2
    copies = pupils[pupils["w3"] == 2]
    both = pd.concat([pupils, copies.assign(school=copies["school"] + 24)])
    plain = sg.fit(f"{response} ~ x + {term}", both, family, method="agq", nodes=5)
    weighted = fit(pupils, term, family, response, nodes=5, group_weights={"school": "w3"})
    expected = sg.robust_se(plain, both["school"].to_numpy() % 24)
    pd.testing.assert_frame_equal(weighted.tidy(), expected.tidy(), rtol=1e-3, atol=1e-4)


def test_overall_weights_and_the_scale_of_the_top_level(pupils):
    options = {"term": "(1 | school/room)", "nodes": 3, "scale": "none", **THREE_LEVELS}
    expected = fit(pupils, **options).tidy()
    overall = pupils.eval("w1 = w1 * w2 * w3\nw2 = w2 * w3")
    pd.testing.assert_frame_equal(fit(overall, **options, conditional=False).tidy(), expected)
    pd.testing.assert_frame_equal(fit(pupils.eval("w3 = 1000 * w3"), **options).tidy(), expected)


def test_without_a_random_term_the_weights_multiply(pupils):
    found, expected = (
        sg.fit("y ~ x", pupils, "binomial", survey=sg.Survey(**design, psu="school")).tidy()
        for design in (THREE_LEVELS, {"weights": pupils.eval("w1 * w2 * w3")})
    )
    pd.testing.assert_frame_equal(found, expected)


def test_trials_are_scaled_as_their_single_responses_would_be(pupils):
    pupils = pupils.assign(x=(pupils["x"] > 0.5) * 1.0).eval("w1 = 1 + 2 * x")
    counts = pupils.groupby(["school", "x", "w1", "w3"], as_index=False)["y"].agg(["sum", "size"])
    grouped = fit(counts, response="cbind(`sum`, `size` - `sum`)", **TWO_LEVELS)
    pd.testing.assert_frame_equal(grouped.tidy(), fit(pupils, **TWO_LEVELS).tidy(), rtol=1e-4)


def test_the_jackknife_equals_fits_that_leave_out_each_psu(pupils):
    left_in = pupils[["region"]].to_numpy() != np.arange(4)
    replicates = left_in * pupils.eval("w1 * w2 * w3").to_numpy()[:, None] * 4 / 3
    options = {"term": "(1 | school/room)", "nodes": 3, **THREE_LEVELS}
    result = fit(pupils, **options, replicate_weights=replicates, replicate_type="jackknife")
    estimates, errors = reported(result)
    refits = np.array([reported(fit(pupils[rows], **options))[0] for rows in left_in.T])
    np.testing.assert_allclose(errors**2, 0.75 * ((refits - estimates) ** 2).sum(axis=0), 2e-3)
    assert result.design_df == 3


def test_schools_outside_the_subpopulation_stay_in_the_variance(pupils):
    inside = pupils["school"] < 12
    domain, alone = (
        fit(pupils, **TWO_LEVELS, subpopulation=inside),
        fit(pupils[inside], **TWO_LEVELS),
    )
    np.testing.assert_allclose((domain.bse / alone.bse) ** 2, (24 / 23) / (12 / 11), rtol=1e-6)


def test_row_weights_alone_say_what_is_assumed(pupils):
    result = sg.fit("y ~ x + (1 | school)", pupils, "binomial", survey=sg.Survey(weights="w1"))
    assert "sampled with equal probability" in " ".join(result.summary().notes)
    expected = fit(pupils, nodes=1, weights="w1", group_weights={"school": 5.0})
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-3)
    with pytest.warns(DataWarning, match="scaling removes them"):
        fit(pupils, weights="w3")


def test_a_zero_variance_leaves_the_single_level_errors(pupils):
    pupils["y"], pupils["x"] = (np.arange(360) % 15 < 6) * 1, pupils["x"] / 9
    result = fit(pupils, group_weights={"school": "w3"})
    single = sg.fit("y ~ x", pupils, "binomial", survey=sg.Survey(weights="w3", psu="school"))
    assert result.singular
    np.testing.assert_allclose(result.bse, single.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "design", "error", "message"),
    [
        ("(1 | school)", {"group_weights": {"school": "w2"}}, DataError, "constant within each"),
        ("(1 | school)", THREE_LEVELS, ModelError, "names 'room'"),
        ("(1 | district)", {"strata": "region"}, ModelError, "write it as region:district"),
        ("(1 | school) + (1 | room)", TWO_LEVELS, ModelError, "more than one PSU"),
    ],
)
def test_designs_that_do_not_suit_the_model(pupils, term, design, error, message):
    with pytest.raises(error, match=message):
        fit(pupils, term, **design)


def test_laplace_cannot_weight_groups(pupils):
    with pytest.raises(ModelError, match="nodes=1"):
        sg.fit("x ~ (1 | school)", pupils, method="laplace", survey=sg.Survey(**TWO_LEVELS))


def test_sampled_groups_are_never_taken_for_independent_rows(pupils):
    survey = sg.Survey(**TWO_LEVELS)
    with pytest.raises(ModelError, match="Name the outermost groups with psu="):
        sg.fit("y ~ x", pupils, "binomial", survey=survey)
    with pytest.raises(ModelError, match="Name the outermost groups with psu="):
        sg.contingency_test(pupils, "region", "y", survey=survey)
    with pytest.raises(ModelError, match="an entry for each of 2 stages"):
        sg.Survey(strata=["school", "room"])


def test_a_replicate_that_separates_a_mixed_model_is_reported(pupils):
    data = pupils.assign(rare=pupils.index % 30 == 0, one=1.0)
    data["y"] = np.where(data["rare"], data["region"] == 0, data["y"])
    replicates = (data[["region"]].to_numpy() != np.arange(4)) * 4 / 3
    survey = sg.Survey(weights="one", replicate_weights=replicates, replicate_type="jackknife")
    with pytest.warns(ConvergenceWarning, match="replicates .* have no finite estimates"):
        sg.fit("y ~ x + rare + (1 | school)", data, "binomial", survey=survey, nodes=3)
