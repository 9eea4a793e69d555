"""Area means and their errors, against dense formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.linalg import block_diag

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError
from sparseglmm.inference.conditional import Conditional


@pytest.fixture(scope="module")
def sample(mixed_data):
    return mixed_data[(np.arange(300) % 10 <= mixed_data["g"] % 7)].assign(k=lambda d: d.index % 4)


@pytest.fixture(scope="module")
def cells():
    frame = pd.MultiIndex.from_product([range(33), list("abc"), [-1.0, 0.5]]).to_frame(index=False)
    frame = frame.set_axis(["g", "arm", "x"], axis=1)
    return frame.assign(n=np.arange(len(frame)) % 5 + 10, k=np.arange(len(frame)) % 4)


def fixed(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"]])


def indicators(labels, count):
    return np.eye(count)[np.asarray(labels)]


def henderson(sample, cells, Z, new_Z, covariances, theta, of_theta):
    """The predictor and g1 + g2 + 2 g3, where `covariances` gives G and the residual variance."""
    averaging = indicators(cells["g"], 33).T * cells["n"].to_numpy()
    averaging /= averaging.sum(axis=1, keepdims=True)
    X, a, b = fixed(sample), averaging @ fixed(cells), averaging @ new_Z

    def weights(theta):
        G, residual = covariances(theta)
        V = Z @ G @ Z.T + residual * np.eye(len(Z))
        return np.linalg.solve(V, Z @ G @ b.T).T, V, G

    gains, V, G = weights(theta)
    of_beta = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = of_beta @ X.T @ np.linalg.solve(V, sample["real"])
    covariance = b @ G @ b.T - gains @ V @ gains.T + (a - gains @ X) @ of_beta @ (a - gains @ X).T
    steps = 1e-6 * np.eye(len(theta))
    slopes = np.array([(weights(theta + h)[0] - weights(theta - h)[0]) / 2e-6 for h in steps])
    g3 = np.einsum("kl,kan,nm,lam->a", of_theta, slopes, V, slopes, optimize=True)
    return a @ beta + gains @ (sample["real"] - X @ beta), covariance + 2 * np.diag(g3)


@pytest.mark.parametrize("terms", ["(1 | g)", "(x | g)", "(1 | g) + (1 | k)", "ar1"])
def test_a_linear_model_has_prasad_and_rao_s_errors(sample, cells, terms):
    if terms == "ar1":
        sample, cells = (
            sample.assign(real=sample["real"] + np.sin(sample["g"] / 3)),
            cells.assign(g=cells["g"] % 30),
        )
        cells = pd.concat([cells, cells[:18].assign(g=np.arange(18) // 6 + 30)])
        fit = sg.fit("real ~ x + (1 | t)", sample.assign(t=sample["g"]), covariance={"t": "ar1"})
    else:
        sample = sample.assign(
            real=sample["real"] + sample["k"] + sample["x"] * np.cos(sample["g"])
        )
        fit = sg.fit(f"real ~ x + {terms}", sample)
    cells, model = cells.assign(t=cells["g"] % 30), fit._model
    layout, names = model.layout, [term.group for term in fit._labels.terms]
    counts = [{"g": 33, "k": 4, "t": 30}[name] for name in names]

    def design(frame):
        columns = [fixed(frame)[:, : term.structure.dim] for term in model.terms]
        return np.hstack(
            [
                (indicators(frame[name], count)[:, :, None] * z[:, None]).reshape(len(frame), -1)
                for name, count, z in zip(names, counts, columns)
            ]
        )

    def covariances(theta):
        x, blocks = np.append(np.zeros(2), theta), []
        for term, count, where, rho in zip(model.terms, counts, layout.theta, layout.rho):
            between = np.eye(count)
            if term.precision is not None:
                correlation = term.precision.named_parameters(x[rho])["ar1"][0]
                between = correlation ** np.abs(np.subtract.outer(range(count), range(count)))
            blocks.append(np.kron(between, term.structure.covariance(x[where], term.scaling)[0]))
        return block_diag(*blocks), np.exp(theta[0])

    estimate = fit._estimate
    Z, new_Z = design(sample.assign(t=sample["g"])), design(cells)
    values, covariance = henderson(
        sample, cells, Z, new_Z, covariances, estimate.x[2:], estimate.covariance[2:, 2:]
    )
    found = fit.poststratify(cells, "g", "n")
    assert_allclose(found.params, values, atol=1e-6)
    assert_allclose(found.cov_params(), covariance, atol=1e-6)
    gap = found.transform(lambda p: p["0"] - p["32"])
    assert gap.bse.item() ** 2 == pytest.approx(
        covariance[0, 0] + covariance[32, 32] - 2 * covariance[0, 32], rel=1e-4
    )


def test_sampled_areas_average_the_predictions_of_every_family(any_fit, cells):
    known = cells[cells["g"] < 30]
    if not any_fit.family.support.has_response_scale:
        with pytest.raises(ModelError, match="no mean to poststratify"):
            any_fit.poststratify(known)
        return
    predicted = (
        pd.DataFrame(any_fit.predict(known)).mul(known["n"], axis=0).groupby(known["g"]).sum()
    )
    found = any_fit.poststratify(known, "g", "n")
    assert_allclose(
        found.params, predicted.div(known.groupby("g")["n"].sum(), axis=0).T.to_numpy().ravel()
    )
    # One cell is one prediction, whose error differs only in how estimated variances count.
    single = any_fit.predict_interval(known[:1])["std_error"].to_numpy().ravel()
    assert_allclose(any_fit.poststratify(known[:1]).bse, single, rtol=0.08)
    everywhere = any_fit.poststratify(cells, "g", "n").tidy()
    low, high = any_fit.family.support.mean_range
    assert (low < everywhere["conf_low"]).all() and (everywhere["conf_high"] < high).all()


def test_the_modes_move_as_their_slopes_say(any_fit):
    given, x = (
        Conditional(any_fit._model, any_fit._settings, any_fit._estimate),
        any_fit._estimate.x,
    )
    steps = 1e-4 * np.eye(len(x))[any_fit._model.layout.location]
    expected = [(given.modes(x + h)[0] - given.modes(x - h)[0]) / 2e-4 for h in steps]
    assert_allclose(given.mode_slopes()[0], np.stack(expected, axis=-1), atol=1e-6)


def test_an_unsampled_area_has_the_law_of_a_new_group(fits, cells):
    fit, cell = fits["binomial"], cells[-1:]
    link = fit.predict_interval(cell, scale="link").iloc[0]
    found = fit.poststratify(cell).tidy().iloc[0]
    assert found["estimate"] == pytest.approx(fit.predict(cell, effects="average").item())
    variance = fit.variance_components.iloc[0]
    df = 2 * link["std_error"] ** 4 / variance["std_error"] ** 2
    limits = link["estimate"] + link["std_error"] * stats.t.ppf([0.025, 0.975], df)
    assert_allclose(found[["conf_low", "conf_high"]], special.expit(limits), rtol=1e-5)
    outcomes = special.expit(
        link["estimate"] + link["std_error"] * stats.norm.ppf(np.linspace(0, 1, 20_001)[1::2])
    )
    assert found["std_error"] == pytest.approx(outcomes.std(), rel=0.04)


def test_very_many_new_groups_are_the_same_as_none_named(fits, cells):
    fit, many = fits["binomial"], cells.loc[np.zeros(20_000, int)]
    shown = ["estimate", "std_error", "conf_low", "conf_high"]
    named = fit.poststratify(many.assign(g=100 + np.arange(20_000))).tidy()[shown]
    assert_allclose(named, fit.poststratify(cells[:1].drop(columns="g")).tidy()[shown], rtol=2e-3)
    assert named["estimate"].item() == pytest.approx(
        fit.predict(cells[:1], effects="average").item()
    )


def test_a_finite_area_that_was_fully_sampled_is_known(sample, cells):
    fit = sg.fit("real ~ x + (1 | g)", sample)
    population = pd.concat([sample, cells[cells["g"] > 0]])
    found = fit.poststratify(population, "g", finite=True)
    assert found.params["0"] == pytest.approx(sample["real"][sample["g"] == 0].mean())
    assert found.bse["0"] == 0
    unknown = fit.poststratify(population, "g").bse["32"] ** 2 + fit.dispersion / 6
    assert found.bse["32"] ** 2 == pytest.approx(unknown)
    with pytest.raises(DataError, match="larger than the population"):
        fit.poststratify(sample.drop_duplicates("g"), "g", finite=True)


def test_survey_pooled_and_posterior_estimates(sample, cells):
    formula = "real ~ x + (1 | g)"
    plain = sg.fit(formula, sample, reml=False).poststratify(cells, "g", "n")
    weighted = sg.fit(
        formula, sample, survey=sg.Survey(group_weights={"g": np.full(len(sample), 7.0)})
    )
    assert_allclose(weighted.poststratify(cells, "g", "n").params, plain.params, atol=1e-4)
    assert_allclose(weighted.poststratify(cells, "g", "n").bse, plain.bse, rtol=0.05)
    pooled = sg.pool([sg.fit(formula, sample, reml=False)] * 2).poststratify(cells, "g", "n")
    assert_allclose(pooled.bse, plain.bse)
    drawn = sg.fit(formula, sample, method="mcmc", seed=1).poststratify(cells, "g", "n")
    assert (np.abs(drawn.params - plain.params) < 0.2 * plain.bse).all()
    assert_allclose(drawn.bse, plain.bse, rtol=0.2)


def test_errors_of_effects_are_those_of_the_mixed_model_equations(sample):
    fit = sg.fit("real ~ x + (1 | g)", sample)
    both = np.hstack([fixed(sample), indicators(sample["g"], 30)])
    prior = np.diag([0, 0, *np.full(30, 1 / fit.cov_re["g"].iloc[0, 0])])
    expected = np.diag(np.linalg.inv(both.T @ both / fit.dispersion + prior))[2:]
    assert_allclose(fit.random_effects_rmse["g"]["Intercept"] ** 2, expected, rtol=1e-6)


def test_frames_that_cannot_be_coded(fits, cells):
    fit = fits["binomial"]
    for frame, message in [
        (cells.assign(arm="z"), "'z'"),
        (cells.assign(x=cells["x"].where(cells.index > 0)), "missing predictor"),
        (cells.assign(n=-1), "negative"),
        (cells.assign(n=cells["g"]), "Every weight is zero"),
        (cells.assign(g=cells["g"].where(cells.index > 0)), "'g'.*row 0"),
    ]:
        with pytest.raises(DataError, match=message):
            fit.poststratify(frame, "g", "n")


def test_the_plot_pairs_direct_and_model_estimates(sample, cells):
    found = sg.fit("real ~ x + (1 | g)", sample).poststratify(cells, "g", "n")
    direct = sg.Survey().mean("real", sample[sample["g"] % 7 > 0], by="g")
    shown, order = sg.plots.areas(found, direct).lines, found.params.sort_values().index
    assert_allclose(shown[1].get_xdata(), found.params[order])
    assert_allclose(shown[0].get_xdata(), direct.params.reindex("g[" + order + "]"))


def test_to_frame_is_indexed_by_the_frame_s_own_labels(sample, cells):
    fit = sg.fit("real ~ x + (1 | g)", sample)
    areas = fit.poststratify(cells, by="g", weights="n")
    table = areas.to_frame(alpha=0.1)
    assert table.index.name == "g"
    assert table.index.tolist() == list(range(33))
    assert_allclose(table[["conf_low", "conf_high"]], areas.conf_int(0.1))
    both = fit.poststratify(cells, by=["g", "arm"], weights="n")
    assert both.to_frame().loc[(7, "b"), "estimate"] == both.params["7:b"]


def test_to_frame_has_a_level_for_the_category(sample, cells):
    graded = sample.assign(grade=pd.qcut(sample["real"], 3, ["low", "middle", "high"]))
    areas = sg.fit("grade ~ x + (1 | g)", graded, "ordinal").poststratify(cells, by="g")
    shares = areas.to_frame()["estimate"]
    assert shares[7, "middle"] == areas.params["7:middle"]
    assert_allclose(shares.unstack("category").sum(axis=1), 1)


def test_limits_of_a_truncated_count_stay_above_one():
    rng, g = np.random.default_rng(0), np.arange(60) // 6
    data = pd.DataFrame({"g": g, "y": 1 + rng.poisson(0.3 * np.exp(1.5 * rng.normal(size=10))[g])})
    fit = sg.fit("y ~ 1 + (1 | g)", data, "truncated_poisson")
    for means in (fit.poststratify({"g": range(12)}, by="g"), fit.marginal_means()):
        limits = means.conf_int()
        assert ((1 < limits["lower"]) & (limits["lower"] < means.params)).all()
