"""Ordinal estimating equations against R and a dense version in the category indicators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import sparseglmm as sg
from sparseglmm.errors import ModelError

INVERSES = {"logit": special.expit, "probit": special.ndtr}


def make_data():
    rng = np.random.default_rng(5)
    group, time = np.divmod(np.arange(240), 4)
    data = pd.DataFrame({"g": group, "time": time, "arm": group % 2, "x": rng.normal(3, 1, 240)})
    latent = 0.8 * data["arm"] + 0.5 * data["x"] + 1.5 * rng.normal(size=60)[group]
    data["y"] = np.digitize(latent + rng.logistic(size=240), [0.5, 2.0, 3.5])
    return data.assign(w=1 + group % 3).sample(215, random_state=0)


DATA = make_data()


def fitted(data=DATA, formula="y ~ arm + x", family="ordinal", **options):
    return sg.gee(formula, data, "g", family, **options)


def clusters(fit, link, correlation):
    """Each cluster's D, V and y - mean for its first K - 1 indicators, and standardised scores."""
    point = np.r_[fit.params, fit.thresholds]
    for _, rows in DATA.groupby("g"):

        def probabilities(p, shift=0.0, rows=rows):
            eta = rows[["arm", "x"]].to_numpy() @ p[:2] + shift
            return np.diff(INVERSES[link](p[2:] - eta[:, None]), prepend=0.0).ravel()

        mean, size = probabilities(point), len(rows)
        steps = 1e-6 * np.eye(5)
        D = np.array([probabilities(point + h) - probabilities(point - h) for h in steps]).T / 2e-6
        V = linalg.block_diag(*(np.diag(p) - np.outer(p, p) for p in mean.reshape(size, 3)))
        by_eta = (probabilities(point, 1e-6) - probabilities(point, -1e-6)) / 2e-6
        A = linalg.block_diag(*by_eta.reshape(size, 3)).T
        A /= np.sqrt(np.diag(A.T @ np.linalg.solve(V, A)))
        e = np.eye(4)[rows["y"], :3].ravel() - mean
        R = correlation(rows["time"].to_numpy())
        yield D, V + A @ (R - np.eye(size)) @ A.T, e, A.T @ np.linalg.solve(V, e)


@pytest.mark.parametrize(
    ("structure", "link", "se", "power"),
    [
        ("exchangeable", "logit", "robust", 0.0),
        ("exchangeable", "probit", "mancl_derouen", -1.0),
        ("ar1", "logit", "kauermann_carroll", -0.5),
        ("unstructured", "probit", "model", None),
    ],
)
def test_against_dense_equations(structure, link, se, power):
    time = None if structure == "exchangeable" else "time"
    fit = fitted(correlation=structure, link=link, se=se, time=time)

    def correlation(t):
        if structure == "unstructured":
            return fit.correlation.to_numpy()[np.ix_(t, t)]
        lags = np.abs(t[:, None] - t)
        return fit.correlation ** (lags if structure == "ar1" else lags > 0)

    pieces = list(clusters(fit, link, correlation))
    bread = np.linalg.inv(sum(D.T @ np.linalg.solve(V, D) for D, V, *_ in pieces))
    assert np.abs(bread @ sum(D.T @ np.linalg.solve(V, e) for D, V, e, _ in pieces)).max() < 1e-5
    covariance = bread
    if power is not None:
        scores = []
        for D, V, e, _ in pieces:
            rest = np.eye(len(e)) - D @ bread @ np.linalg.solve(V, D).T
            scores.append(D.T @ np.linalg.solve(V, linalg.fractional_matrix_power(rest, power) @ e))
        covariance = bread @ np.real(np.array(scores).T @ scores) @ bread
    errors = np.r_[fit.bse, fit.submodels["thresholds"].bse]
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-5)
    if structure == "exchangeable":
        z = [piece[3] for piece in pieces]
        products = np.concatenate([np.outer(v, v)[np.triu_indices(len(v), 1)] for v in z])
        assert fit.correlation == pytest.approx(products.mean() / np.mean(np.concatenate(z) ** 2))


def test_independence_against_r():
    # ordinal::clm, and sandwich::vcovCL of MASS::polr, whose bread is the observed information.
    fit = fitted()
    estimates = [1.42639079, 0.33033553, 0.62172518, 1.91251717, 3.15463938]
    errors = [0.33651895, 0.14141996, 0.44116730, 0.45443551, 0.48279075]
    assert_allclose([*fit.params, *fit.thresholds], estimates, atol=1e-6)
    assert_allclose([*fit.bse, *fit.submodels["thresholds"].bse], errors, rtol=0.03)


def test_two_categories_are_the_binomial_model():
    data, options = (
        DATA.assign(y=DATA["y"] // 2),
        {"correlation": "exchangeable", "se": "mancl_derouen"},
    )
    ordinal, binary = fitted(data, **options), fitted(data, family="binomial", **options)
    assert_allclose(ordinal.conf_int(), binary.conf_int().iloc[1:], rtol=1e-5)
    assert_allclose([ordinal.qic, ordinal.qicu], [binary.qic, binary.qicu], rtol=1e-6)
    assert_allclose(
        ordinal.predict_interval(data).xs(1, axis=1, level=1),
        binary.predict_interval(data),
        rtol=1e-4,
    )


def test_outputs_under_independence_are_those_of_the_likelihood():
    family = sg.families.Ordinal("cloglog", thresholds="equidistant")
    fit, plain = (
        fitted(family=family, offset="time"),
        sg.fit("y ~ arm + x", DATA, family, offset="time"),
    )
    assert_allclose(fit.thresholds, plain.thresholds, atol=1e-5)
    assert_allclose(fit.predict(), plain.predict(DATA), atol=1e-5)
    assert_allclose(*(f.marginal_effects("arm").params for f in (fit, plain)), atol=1e-5)
    assert fit.qicu == pytest.approx(plain.aic)
    assert_allclose(sg.anova(fit).pvalue, fit.pvalues)
    assert "Thresholds" in str(fit.summary())
    assert fitted(formula="y ~ 1", correlation="exchangeable").correlation > 0.2


def test_sampling_weights_count_clusters():
    fit = fitted(correlation="exchangeable", survey=sg.Survey(weights="w"))
    copies = pd.concat(
        [DATA[DATA["w"] > k].assign(g=lambda d, k=k: d["g"] + 100 * k) for k in range(3)]
    )
    repeated = fitted(copies, correlation="exchangeable")
    assert_allclose([*fit.params, *fit.thresholds], [*repeated.params, *repeated.thresholds], 1e-5)
    design = sg.Survey(weights="w", psu="g")
    plain, weighted = fitted(survey=design), sg.fit("y ~ arm + x", DATA, "ordinal", survey=design)
    assert_allclose(plain.params, weighted.params, rtol=1e-5)
    # The bread is the expected information here, and the observed one there.
    assert_allclose(plain.submodels["thresholds"].bse, weighted.submodels["thresholds"].bse, 0.1)


def test_counts_are_refused():
    counts = DATA.assign(a=1, b=DATA["time"], c=2)
    with pytest.raises(ModelError, match="one ordinal response"):
        fitted(counts, "cbind(a, b, c) ~ x")
