"""MQL and GAR against their estimating equations, written densely on the response scale."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.linalg import block_diag

import sparseglmm as sg
from sparseglmm.errors import ModelError

N, Q = 180, 18
INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}
VARIANCE = {
    "binomial": lambda mu, phi: mu * (1 - mu) / 5,
    "beta_binomial": lambda mu, phi: mu * (1 - mu) / 5 * (1 + 4 * phi),
    "poisson": lambda mu, phi: phi * mu,
    "negative_binomial": lambda mu, phi: mu + phi * mu**2,
    "gaussian": lambda mu, phi: phi + 0 * mu,
    "exponential": lambda mu, phi: mu**2,
    "gamma": lambda mu, phi: phi * mu**2,
    "inverse_gaussian": lambda mu, phi: phi * mu**3,
}


def make_data(family, link, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, N), "g": np.arange(N) % Q, "m": 5})
    effects = rng.normal(size=(Q, 2))[data.g]
    eta = 0.3 + 0.5 * data.x + 0.7 * effects[:, 0] + 0.5 * effects[:, 1] * data.x
    if link == "identity":
        eta = 0.5 + 0.08 * eta if family == "binomial" else 6 + 1.5 * eta
    mu = INVERSE[link](eta.to_numpy())
    draws = {
        "binomial": lambda: rng.binomial(5, mu),
        "beta_binomial": lambda: rng.binomial(5, rng.beta(4 * mu, 4 * (1 - mu))),
        "poisson": lambda: rng.poisson(mu),
        "negative_binomial": lambda: rng.poisson(mu * rng.gamma(2, 0.5, N)),
        "gaussian": lambda: mu + 0.5 * rng.normal(size=N),
        "exponential": lambda: rng.exponential(mu),
        "gamma": lambda: rng.gamma(5, mu / 5),
        "inverse_gaussian": lambda: rng.wald(mu, 20),
        "categories": lambda: np.digitize(eta + rng.logistic(size=N), [-0.7, 0.4, 1.3]),
    }
    return data.assign(y=draws[family]())


def derivative(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def check_equations(model, residual, slopes, covariance, changes):
    """The quasi-score and the variance equations hold; returns both inverse informations."""
    precision = np.linalg.inv(covariance)
    of_mean = np.linalg.inv(slopes.T @ precision @ slopes)
    pulled = precision @ residual
    assert np.abs(of_mean @ slopes.T @ pulled / np.sqrt(np.diag(of_mean))).max() < 1e-5
    if model.reml:
        precision = precision - precision @ slopes @ of_mean @ slopes.T @ precision
    products = [precision @ change for change in changes]
    information = 0.5 * np.array([[np.sum(a * b.T) for a in products] for b in products])
    score = [
        0.5 * (pulled @ derivative @ pulled - np.trace(a))
        for derivative, a in zip(changes, products)
    ]
    assert np.abs(score / np.sqrt(np.diag(information))).max() < 1e-5
    return of_mean, np.linalg.inv(information)


def row_moments(method, family, link, eta, spread, phi):
    """The mean, its slope in eta, and the residual variance."""
    inverse, variance = INVERSE[link], VARIANCE[family]
    if method == "mql":
        return inverse(eta), derivative(inverse, eta), variance(inverse(eta), phi)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    draws, weights = np.outer(nodes, np.sqrt(spread)), weights / weights.sum()

    def mean(eta):
        if link == "logit":  # Trottier's approximation; the others are exact integrals
            return inverse(eta / np.sqrt(1 + 768 / (15 * np.pi) ** 2 * spread))
        return weights @ inverse(eta + draws)

    slope = derivative(mean, eta)
    return mean(eta), slope, weights @ variance(mean(eta) + slope * draws, phi)


def check_rows(method, family, link, *, slope=False, related=None, **options):
    data = make_data(family, link)
    options.update({"trials": "m"} if family in ("binomial", "beta_binomial") else {})
    if related is not None:
        options["covariance"] = {"g": sg.Relationship(covariance=pd.DataFrame(related))}
    formula = "y ~ x + (1 + x | g)" if slope else "y ~ x + (1 | g)"
    model = sg.fit(formula, data, family, link=link, method=method, **options)
    assert model.converged
    assert not model.singular
    X = np.column_stack([np.ones(N), data.x])
    z, G = X[:, : 1 + slope], model.cov_re["g"].to_numpy()
    kinship = (np.eye(Q) if related is None else related)[np.ix_(data.g, data.g)]
    random = z @ G @ z.T * kinship

    def moments(phi):
        return row_moments(method, family, link, X @ model.params.to_numpy(), np.diag(random), phi)

    mean, L, variance = moments(model.dispersion)
    units = [np.diag([1, 0]), np.diag([0, 1]), 1 - np.eye(2)] if slope else [np.eye(1)]
    changes = [np.outer(L, L) * (z @ unit @ z.T) * kinship for unit in units]
    if model.dispersion != 1:
        changes.append(np.diag(derivative(lambda phi: moments(phi)[2], model.dispersion)))
    residual = data.y.to_numpy() / (5 if "trials" in options else 1) - mean
    covariance = np.diag(variance) + np.outer(L, L) * random
    of_mean, of_variances = check_equations(model, residual, L[:, None] * X, covariance, changes)
    np.testing.assert_allclose(model.cov_params(), of_mean, rtol=1e-5)
    if model.family.is_glm:
        errors = np.sqrt(np.diag(of_variances))[: len(units)]
        np.testing.assert_allclose(model.variance_components.std_error, errors, rtol=1e-3)
    if not slope:
        totals = np.bincount(data.g, L * np.linalg.solve(covariance, residual))
        predicted = G.item() * (totals if related is None else related @ totals)
        np.testing.assert_allclose(model.random_effects["g"].iloc[:, 0], predicted, atol=1e-6)


@pytest.mark.parametrize("method", ["mql", "gar"])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "logit"),
        ("binomial", "probit"),
        ("binomial", "identity"),
        ("poisson", "log"),
        ("poisson", "identity"),
        ("exponential", "log"),
        ("gamma", "log"),
        ("gamma", "identity"),
        ("gaussian", "log"),
        ("inverse_gaussian", "log"),
    ],
)
def test_random_intercepts(method, family, link):
    check_rows(method, family, link)


@pytest.mark.parametrize("method", ["mql", "gar"])
@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("gamma", "log")])
def test_rows_of_unequal_variance(method, reml, family, link):
    check_rows(method, family, link, slope=True, reml=reml)


@pytest.mark.parametrize("method", ["mql", "gar"])
def test_related_levels_of_unequal_variance(method):
    lags = np.abs(np.subtract.outer(np.arange(Q), np.arange(Q)))
    related = 0.5**lags + np.diag(np.linspace(0, 0.8, Q))
    check_rows(method, "binomial", "probit", related=related)


@pytest.mark.parametrize("method", ["mql", "gar"])
def test_estimated_scale(method):
    check_rows(method, "poisson", "log", scale="estimate")


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "cloglog"), ("negative_binomial", "log"), ("beta_binomial", "logit")],
)
def test_mql_for_other_variance_functions(family, link):
    check_rows("mql", family, link)


def test_mql_dispersion_can_vanish():
    data = make_data("poisson", "log")
    data["y"] = np.round(data.groupby("g").y.transform("mean") + data.x.abs())
    model = sg.fit("y ~ x + (1 | g)", data, "negative_binomial", method="mql")
    plain = sg.fit("y ~ x + (1 | g)", data, "poisson", method="mql")
    assert model.converged
    assert model.dispersion < 1e-6
    np.testing.assert_allclose(model.params, plain.params, atol=1e-5)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_mql_for_categories(family):
    data = make_data("categories", "logit")
    x, seen = data.x.to_numpy()[:, None], np.eye(4)[data.y][:, 1:]
    if family == "ordinal":
        model = sg.fit("y ~ x + (1 | g)", data, family, link="probit", method="mql")
        estimates, n_effects = np.append(model.params, model.thresholds), 1
    else:
        held = np.array([0.3, 0.5, 0.8])
        model = sg.fit("y ~ x + (1 || g)", data, family, method="mql", fix_variance={"g": held})
        estimates, n_effects = model.params.to_numpy(), 3

    def mean(vector):
        b, u = np.split(vector, [len(estimates)])
        if family == "ordinal":
            return np.diff(stats.norm.cdf(np.append(b[1:], np.inf) - b[0] * x - u)).ravel()
        odds = np.exp(b[::2] + b[1::2] * x + u)
        return (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()

    at = np.append(estimates, np.zeros(n_effects))
    slopes = np.array([derivative(lambda h, e=e: mean(at + h * e), 0) for e in np.eye(len(at))]).T
    D, L = np.split(slopes, [len(estimates)], axis=1)
    together = np.kron(np.equal.outer(*[data.g.to_numpy()] * 2), np.ones((3, 3)))
    covariance = block_diag(*(np.diag(p) - np.outer(p, p) for p in mean(at).reshape(N, 3)))
    covariance += L @ model.cov_re["g"].to_numpy() @ L.T * together
    residual = seen.ravel() - mean(at)
    if family == "ordinal":
        of_mean = check_equations(model, residual, D, covariance, [L @ L.T * together])[0]
    else:
        of_mean = np.linalg.inv(D.T @ np.linalg.solve(covariance, D))
        assert np.abs(of_mean @ D.T @ np.linalg.solve(covariance, residual)).max() < 1e-6
    np.testing.assert_allclose(model.bse, np.sqrt(np.diag(of_mean))[: len(model.bse)], rtol=1e-5)


def test_mql_for_matched_sets():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(60, 4))
    utility = (0.4 + rng.normal(size=10).repeat(6))[:, None] * x + rng.gumbel(size=x.shape)
    y = (utility == utility.max(axis=1, keepdims=True)).astype(int)
    sets = np.arange(240) // 4
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "s": sets, "g": sets // 6})
    model = sg.fit("y ~ x + (0 + x | g) + strata(s)", data, "conditional_logit", method="mql")

    def mean(beta):
        return special.softmax(beta * x, axis=1)[:, 1:]

    p, slope = mean(model.params["x"]), derivative(mean, model.params["x"]).reshape(-1, 1)
    change = slope @ slope.T * np.kron(np.eye(10), np.ones((18, 18)))
    covariance = block_diag(*(np.diag(p_set) - np.outer(p_set, p_set) for p_set in p))
    covariance += model.cov_re["g"].iloc[0, 0] * change
    check_equations(model, (y[:, 1:] - p).ravel(), slope, covariance, [change])


@pytest.mark.parametrize("method", ["mql", "gar"])
def test_a_linear_model_is_fitted_exactly(method):
    data = make_data("gaussian", "identity")
    exact, model = (sg.fit("y ~ x + (1 + x | g)", data, method=m) for m in ("laplace", method))
    np.testing.assert_allclose(model.params, exact.params, rtol=1e-6)
    np.testing.assert_allclose(model.cov_re["g"], exact.cov_re["g"], rtol=1e-4)
    assert model.dispersion == pytest.approx(exact.dispersion, rel=1e-5)


@pytest.mark.parametrize("method", ["pql", "mql", "gar"])
def test_groups_far_from_the_start_converge(method):
    group = np.repeat(np.arange(8), np.arange(2, 18, 2))
    means = np.array([0.614, 138.1, 65.34, 1.652, 13.73, 45.49, 33.32, 30.97])
    data = {"y": means[group], "g": group}
    assert sg.fit("y ~ (1 | g)", data, "exponential", method=method, max_iterations=40).converged


def test_mql_is_already_an_average_over_groups():
    data = make_data("binomial", "logit")
    model = sg.fit("y ~ x + (1 | g)", data, "binomial", trials="m", method="mql")
    np.testing.assert_allclose(model.predict(effects="average"), model.predict(effects="zero"))


@pytest.mark.parametrize("method", ["mql", "gar"])
def test_frequency_weights_are_repeated_rows(method):
    data = make_data("binomial", "logit").assign(count=np.arange(N) % 4 + 1)
    options = {"family": "binomial", "trials": "m", "method": method}
    model = sg.fit("y ~ x + (1 | g)", data, freq_weights="count", **options)
    repeated = sg.fit("y ~ x + (1 | g)", data.loc[data.index.repeat(data["count"])], **options)
    np.testing.assert_allclose(model.params, repeated.params, atol=1e-6)
    np.testing.assert_allclose(model.cov_re["g"], repeated.cov_re["g"], rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "family", "options"),
    [
        ("gar", "binomial", {"link": "cloglog", "trials": "m"}),
        ("gar", "ordinal", {}),
        ("gar", "negative_binomial", {}),
        ("mql", "poisson", {"zero_inflation": "~ 1"}),
        ("mql", "double_poisson", {}),
    ],
)
def test_a_refusal_names_another_method(method, family, options):
    with pytest.raises(ModelError, match='method="laplace"'):
        sg.fit("y ~ x + (1 | g)", make_data("binomial", "logit"), family, method=method, **options)
