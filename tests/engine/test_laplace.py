"""Whole fits against dense implementations and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg, sparse, stats

import simulated
import sparseglmm as sg
from dense_models import binary_moments, check_maximum, cholesky, indicators, laplace
from sparseglmm.engine import problem

DATA = simulated.clustered()
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])


def lower_entries(frame):
    return cholesky(frame)[np.tril_indices(len(frame))]


def test_slopes_and_crossed_terms_against_dense_laplace():
    fit = sg.fit("binary ~ x + (x | g) + (1 | item)", DATA, "binomial")
    by_g, by_item = indicators(DATA["g"], X), indicators(DATA["item"])

    def loglik(x):
        factor = np.kron(np.eye(20), [[x[2], 0], [x[3], x[4]]])
        ZL = np.hstack([by_g @ factor, by_item * x[5]])
        return laplace(binary_moments(DATA["binary"].to_numpy()), X @ x[:2], ZL)

    x = np.concatenate([fit.params, *map(lower_entries, fit.cov_re.values())])
    check_maximum(loglik, x, fit.llf, fit.bse)


def test_variance_standard_errors_against_dense_laplace():
    fit = sg.fit("binary ~ x + (1 | g)", DATA, "binomial")
    Z, moments, table = (
        indicators(DATA["g"]),
        binary_moments(DATA["binary"].to_numpy()),
        fit.variance_components,
    )
    x, errors = [*fit.params, *table["estimate"]], [*fit.bse, *table["std_error"]]
    check_maximum(
        lambda x: laplace(moments, X @ x[:2], Z * np.sqrt(x[2])), np.array(x), fit.llf, errors
    )


@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_against_generalised_least_squares(reml):
    fit = sg.fit("real ~ x + (x | g) + (1 | item)", DATA, reml=reml)
    Z = np.hstack([indicators(DATA["g"], X), indicators(DATA["item"])])
    G = linalg.block_diag(*[fit.cov_re["g"]] * 20, *[fit.cov_re["item"]] * 7)
    V, y = Z @ G @ Z.T + fit.dispersion * np.eye(len(X)), DATA["real"].to_numpy()
    precision = np.linalg.inv(V)
    information = X.T @ precision @ X
    beta = np.linalg.solve(information, X.T @ precision @ y)
    expected = stats.multivariate_normal(X @ beta, V).logpdf(y)
    expected -= reml * 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1]
    np.testing.assert_allclose(fit.llf, expected, atol=1e-8)
    np.testing.assert_allclose(fit.params, beta, rtol=1e-7)
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-7)

    def flat(frames):
        return np.concatenate([frame.to_numpy().ravel() for frame in frames.values()])

    gain = G @ Z.T @ precision
    np.testing.assert_allclose(flat(fit.random_effects), gain @ (y - X @ beta), atol=1e-7)
    np.testing.assert_allclose(
        flat(fit.random_effects_se) ** 2, np.diag(G - gain @ Z @ G), atol=1e-8
    )


LINKS = sm.families.links
GLMS = [
    ("real", "gaussian", "identity", sm.families.Gaussian()),
    ("positive", "gaussian", "log", sm.families.Gaussian(LINKS.Log())),
    ("binary", "binomial", "probit", sm.families.Binomial(LINKS.Probit())),
    ("binary", "binomial", "loglog", sm.families.Binomial(LINKS.LogLog())),
    ("count", "poisson", "log", sm.families.Poisson()),
    ("count", "poisson", "sqrt", sm.families.Poisson(LINKS.Sqrt())),
    ("positive", "gamma", "inverse", sm.families.Gamma()),
    ("positive", "gamma", "identity", sm.families.Gamma(LINKS.Identity())),
    ("positive", "inverse_gaussian", "log", sm.families.InverseGaussian(LINKS.Log())),
]


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize(
    ("response", "family", "link", "theirs"), GLMS, ids=[f"{g[1]}-{g[2]}" for g in GLMS]
)
def test_plain_glm_against_statsmodels(response, family, link, theirs):
    formula = f"{response} ~ f + x"
    fit = sg.fit(formula, DATA, family, link=link)
    expected = smf.glm(formula, DATA, family=theirs).fit(tol=1e-14, use_t=fit.dispersion != 1)
    for name in ("params", "bse", "pvalues", "deviance", "fittedvalues"):
        np.testing.assert_allclose(
            getattr(fit, name), getattr(expected, name), rtol=2e-5, atol=1e-9
        )
    np.testing.assert_allclose(fit.dispersion, expected.scale, rtol=1e-6)
    np.testing.assert_allclose(fit.residuals("deviance"), expected.resid_deviance, atol=1e-6)
    if fit.dispersion == 1 or link == "identity" and family == "gaussian":
        np.testing.assert_allclose(fit.llf, expected.llf)


def test_reml_without_random_terms_is_reml_with_a_zero_variance():
    plain = sg.fit("real ~ x", DATA, reml=True)
    np.testing.assert_allclose(
        plain.llf, sg.fit("real ~ x + (1 | g)", DATA, fix_variance={"g": 0}).llf
    )


@pytest.mark.parametrize(
    ("formula", "family", "arguments"),
    [
        ("binary ~ x + (1 | top/g)", "binomial", {}),
        ("real ~ x + (x | g)", "gaussian", {}),
        ("grade ~ x + (1 | g)", "ordinal", {"method": "pql"}),
        ("choice ~ x + (1 | g)", "multinomial", {}),
        ("count ~ x + f", "poisson", {}),
        ("case ~ x + strata(set) + (0 + x | centre)", "conditional_logit", {}),
        ("case ~ x + strata(set)", "conditional_logit", {}),
    ],
)
def test_results_do_not_depend_on_parts_or_threads(formula, family, arguments, monkeypatch):
    data = simulated.matched() if "strata" in formula else DATA
    whole = sg.fit(formula, data, family, **arguments)
    monkeypatch.setattr(problem, "PART_ROWS", 40)
    serial, threaded = (sg.fit(formula, data, family, threads=k, **arguments) for k in (1, 2))
    for name in ("params", "bse", "fittedvalues"):
        np.testing.assert_array_equal(getattr(serial, name), getattr(threaded, name))
        np.testing.assert_allclose(
            getattr(serial, name), getattr(whole, name), rtol=2e-6, atol=1e-8
        )
    for group, effects in whole.random_effects.items():
        pd.testing.assert_frame_equal(serial.random_effects[group], effects, atol=1e-6)


def test_fixed_variance_at_the_estimate_changes_only_the_errors():
    formula = "count ~ x + (x | g) + (1 | item)"
    free = sg.fit(formula, DATA, "poisson")
    held = sg.fit(formula, DATA, "poisson", fix_variance={"g": free.cov_re["g"]})
    np.testing.assert_allclose(held.params, free.params, rtol=1e-6)
    np.testing.assert_allclose(held.llf, free.llf, atol=1e-8)
    pd.testing.assert_frame_equal(held.cov_re["g"], free.cov_re["g"])
    assert held.n_parameters == free.n_parameters - 3
    assert "held fixed" in held.summary()


def test_arrays_give_the_formula_fit():
    fit = sg.fit("binary ~ x + (1 | g) + (1 | item)", DATA, "binomial")
    Z = {name: sparse.csc_matrix(indicators(DATA[name])) for name in ("g", "item")}
    arrays = sg.fit_arrays(DATA["binary"], X, Z, family="binomial")
    np.testing.assert_allclose(arrays.params, fit.params, rtol=1e-7)
    np.testing.assert_allclose(arrays.bse, fit.bse, rtol=1e-5)
    np.testing.assert_allclose(arrays.cov_re["item"], fit.cov_re["item"], rtol=1e-6)
    np.testing.assert_allclose(
        arrays.predict(X[:5], Z=[m[:5] for m in Z.values()]), fit.fittedvalues[:5]
    )
    assert "item (7 effects)" in arrays.summary()


@pytest.mark.parametrize("part_rows", [40, 50_000])
def test_ragged_sparse_design_against_dense_laplace(part_rows, monkeypatch):
    monkeypatch.setattr(problem, "PART_ROWS", part_rows)
    rng = np.random.default_rng(3)
    Z = rng.normal(size=(len(X), 24)) * (rng.random((len(X), 24)) < 0.4)
    Z *= np.arange(24) // 4 == np.arange(len(X))[:, None] % 5  # blocks, empty rows and columns
    y = rng.binomial(1, stats.logistic.cdf(2 * Z @ rng.normal(size=24)))
    fit = sg.fit_arrays(y, X, [sparse.coo_array(Z)], family="binomial")
    x = np.array([*fit.params, np.sqrt(fit.cov_re["Z0"].iloc[0, 0])])
    check_maximum(lambda x: laplace(binary_moments(y), X @ x[:2], Z * x[2]), x, fit.llf, fit.bse)
    assert (fit.random_effects["Z0"].iloc[20:] == 0).all().all()
    np.testing.assert_allclose(fit.random_effects_se["Z0"].iloc[20:], x[2])
