"""The likelihood and the small-sample corrections, against matrices that are written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sparseglmm as sg
from sparseglmm import _coded
from sparseglmm.engine import problem as problems
from sparseglmm.engine.linear.errors import CorrelatedErrors, Errors
from sparseglmm.engine.problem import Problem
from sparseglmm.methods.repeated import estimate

FIXED = "y ~ arm + visit + x"
KINSHIP = sg.Relationship(
    covariance=0.6 * np.eye(9) + 0.4 ** abs(np.arange(9) - np.arange(9)[:, None]),
    labels=range(1, 10),
)
MODELS = {
    "ar1": ("", {"residual": "ar1(visit | subject)", "dispersion": "~ arm + x"}),
    "cs": (" + (1 | rater)", {"residual": "cs(1 | subject)", "dispersion": "~ visit"}),
    "toeplitz": (" + (1 | centre)", {"residual": "toeplitz(visit | subject)"}),
    "us": (" + (0 + x | centre)", {"residual": "us(visit | subject)"}),
    "exponential": (" + (visit | centre)", {"residual": "exponential(day | subject)"}),
    "known": ("", {"residual": "ar1(visit | subject)", "known_variance": "day"}),
    "related": (
        " + (1 | centre)",
        {"residual": "ar1(visit | subject)", "covariance": {"centre": KINSHIP}},
    ),
    "independent": (" + (1 | subject)", {"dispersion": "~ visit"}),
    "patterned": (" + (0 + C(visit) | subject)", {"covariance": {"subject": "ar1"}}),
    "unequal": ("", {"dispersion": "~ arm", "reml": True}),
}


def fitted(trial, name):
    return sg.fit(FIXED + MODELS[name][0], trial, **MODELS[name][1])


def covariance(model, x):
    """V, n x n."""
    parameters, n = model.layout.unpack(x), len(model.observations)
    log_phi, *psi = model.auxiliary.predictors(parameters.alpha)
    V = np.eye(n)
    if isinstance(model.family, CorrelatedErrors):
        V = model.family.between(model.observations, psi[0], np.arange(n)[None])[0]
    V = V * np.exp(0.5 * (log_phi + log_phi[:, None]))
    for term, factor, rho in zip(model.terms, parameters.factors, parameters.rho):
        levels, root, Z = np.eye(term.n_levels), term.scaling @ factor, term.Z.toarray()
        if (Q := term.precision) is not None:
            levels[Q.rows, Q.columns] = levels[Q.columns, Q.rows] = Q.values(rho)
        V += Z @ np.kron(np.linalg.inv(levels), root @ root.T) @ Z.T
    return V


def differences(function, x, first=0):
    shifts = 1e-5 * np.eye(len(x))[first:]
    return np.array([(function(x + shift) - function(x - shift)) / 2e-5 for shift in shifts])


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", [*list(MODELS)[:7], "series"])
def test_likelihood_and_gradient(trial, name, reml, monkeypatch):
    if name == "series":
        options = {"residual": "cs(1 | subject)", "covariance": {"centre:visit": "ar1"}}
        fit = sg.fit(FIXED + " + (1 | centre:visit)", trial, **options)
    else:
        fit = fitted(trial, name)
    monkeypatch.setattr(problems, "PART_ROWS", 40)
    model, problem = fit._model, Problem(fit._model)
    start = estimate.starting_point(problem, fit._settings)
    objective = estimate.RepeatedObjective(problem, start, reml=reml)
    x = start.x + np.random.default_rng(0).uniform(-0.03, 0.03, len(start.x))

    def dense(x):
        V, X = covariance(model, x), model.X
        value = stats.multivariate_normal(X @ model.coefficient_map @ x, V).logpdf(trial["y"])
        return value - reml * 0.5 * np.linalg.slogdet(X.T @ np.linalg.solve(V, X) / (2 * np.pi))[1]

    found = objective.evaluate(x, 0.0)
    assert found.value == pytest.approx(dense(x), abs=1e-8)
    assert_allclose(found.gradient, differences(dense, x), atol=1e-5)


@pytest.mark.parametrize("name", list(MODELS)[:5])
def test_roots_of_the_errors(trial, name):
    fit = fitted(trial, name)
    errors = Errors(fit.family, fit._model.observations, fit._predictors[1])
    identity = np.eye(len(trial))
    root = errors.correlate(identity)
    assert_allclose(root.T @ root, errors.times(identity), atol=1e-10)
    assert_allclose(errors.decorrelate(root), identity, atol=1e-10)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "exponential"])
def test_kenward_roger_and_satterthwaite(trial, name):
    fit = fitted(trial, name)
    model, x, X = fit._model, fit._x, fit._model.X
    assert fit.singular or name != "us"
    # A variance of zero keeps its direction, as in pbkrtest, though its root has no slope there.
    is_zero = x == 0
    slopes = differences(lambda x: covariance(model, x), x + is_zero, X.shape[1])
    inverse = np.linalg.inv(covariance(model, x))
    solved, phi = inverse @ X, np.linalg.inv(X.T @ inverse @ X)
    projected = (inverse - solved @ phi @ solved.T) @ slopes
    W = np.linalg.pinv(0.5 * np.einsum("iab,jba->ij", projected, projected), 1e-9)
    P, moved = solved.T @ slopes @ solved, slopes @ solved
    excess = np.einsum("ij,ina,jnb->ab", W, moved, inverse @ moved)
    excess -= np.einsum("ij,iab,jbc->ac", W, P, phi @ P)
    changes = np.einsum("iaa->ia", phi @ P @ phi)

    def df(spread):
        return 2 * phi.diagonal() ** 2 / np.einsum("ia,ij,ja->a", changes, spread, changes)

    corrected = fit.kenward_roger()
    assert_allclose(corrected.cov_params(), phi + 2 * phi @ excess @ phi, atol=1e-6)
    assert_allclose(corrected.df, df(W), rtol=1e-4)
    observed = (fit._estimate.covariance * np.outer(~is_zero, ~is_zero))[X.shape[1] :, X.shape[1] :]
    assert_allclose(fit.satterthwaite().df, df(observed), rtol=1e-4)


def test_kenward_roger_is_hotellings_test_for_complete_data():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(9, 3)) @ rng.normal(size=(3, 3)) + 0.5
    data = {"y": y.ravel(), "visit": np.tile(list("abc"), 9), "subject": np.arange(27) // 3}
    fit = sg.fit("y ~ 0 + visit", data, residual="us(visit | subject)")
    assert_allclose(fit.residual_covariance(), np.cov(y.T), rtol=1e-5)
    test = fit.kenward_roger().wald_test(np.eye(3))
    squared = 9 * y.mean(axis=0) @ np.linalg.solve(np.cov(y.T), y.mean(axis=0))
    assert (test.statistic, test.df_denominator) == pytest.approx((squared * 6 / 24, 6), rel=1e-5)


def test_unequal_variances_give_welchs_test(trial):
    fit = sg.fit("y ~ sex", trial, dispersion="~ sex", reml=True)
    welch = stats.ttest_ind(*(y for _, y in trial.groupby("sex")["y"]), equal_var=False)
    for result in (fit.satterthwaite(), fit.kenward_roger()):
        assert result.pvalues.iloc[1] == pytest.approx(welch.pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 + x | small) + (1 | large)", {}),
        ("y ~ x + C(large) + (1 | small)", {}),
        ("y ~ x + (1 | large)", {"dispersion": "~ x"}),
    ],
)
def test_cr2_in_large_clusters(formula, options):
    rng, large = np.random.default_rng(3), np.repeat(np.arange(5), [150, 120, 20, 20, 30])
    small, x = np.arange(340) // 10, rng.normal(size=340)
    y = x * rng.normal(size=34)[small] + rng.normal(size=34)[small] + large + rng.normal(size=340)
    fit = sg.fit(formula, {"y": y, "x": x, "small": small, "large": large}, **options)
    V, X = covariance(fit._model, fit._x), fit._model.X
    bread, weights = fit.cov_params().to_numpy(), np.zeros((5, 340))
    S = V - X @ bread @ X.T
    for k, rows in enumerate(large == np.arange(5)[:, None]):
        block, lower = np.ix_(rows, rows), np.linalg.cholesky(V[np.ix_(rows, rows)])
        values, vectors = np.linalg.eigh(lower.T @ S[block] @ lower)
        A = (
            lower
            @ (vectors / np.sqrt(np.where(values > 1e-6, values, np.inf)))
            @ vectors.T
            @ lower.T
        )
        weights[k, rows] = (
            A @ linalg.solve(V[block], X[rows]) @ bread[list(fit.params.index).index("x")]
        )
    products, reduced = weights @ S @ weights.T, sg.robust_se(fit, "large", kind="CR2")
    assert reduced.bse["x"] == pytest.approx(np.linalg.norm(weights @ (y - X @ fit.params)))
    assert reduced.df["x"] == pytest.approx(np.trace(products) ** 2 / (products**2).sum())


def test_frequency_weights_are_repeated_rows(trial):
    data, formula = trial.assign(n=trial["rater"] % 3), FIXED + " + (1 | subject)"
    long = data.loc[data.index.repeat(data["n"])]

    def outputs(data, **weights):
        fit = sg.fit(formula, data, **weights)
        plain = sg.fit(FIXED, data, dispersion="~ arm", reml=True, **weights)
        results = (
            fit.kenward_roger(),
            sg.robust_se(fit, "centre", kind="CR2"),
            plain.satterthwaite(),
        )
        return [plain.llf, *pd.concat([part for r in results for part in (r.bse, r.df)])]

    assert_allclose(outputs(data, freq_weights="n"), outputs(long), rtol=1e-4)


def test_a_coded_matrix_changes_nothing(trial, monkeypatch):
    def outputs():
        formula = "y ~ C(rater) * sex + x"
        fit = sg.fit(formula + " + (1 | centre)", trial, residual="ar1(visit | subject)")
        plain = sg.fit(formula, trial, dispersion="~ arm", reml=True)
        results = (
            fit.kenward_roger(),
            sg.robust_se(fit, "centre", kind="CR2"),
            plain.satterthwaite(),
        )
        tests = sg.anova(fit, type=3, test="lr").statistic
        return type(fit._model.X), pd.concat([tests, *(p for r in results for p in (r.bse, r.df))])

    written = outputs()
    monkeypatch.setattr(_coded, "FEWEST_COLUMNS", 1)
    monkeypatch.setattr(_coded, "FEWEST_ENTRIES", 1)
    coded = outputs()
    assert (written[0], coded[0]) == (np.ndarray, _coded.CodedMatrix)
    assert_allclose(coded[1], written[1], rtol=1e-5)


def test_the_short_cuts_of_a_large_fit_change_nothing(monkeypatch):
    rng, (subject, visit) = np.random.default_rng(4), np.divmod(np.arange(12_000), 4)
    y = rng.normal(size=(3000, 4)).cumsum(axis=1).ravel() + rng.normal(size=3000)[subject]
    data = pd.DataFrame({"y": y, "subject": subject, "visit": visit}).sample(
        frac=0.9, random_state=1
    )
    quick = sg.fit("y ~ visit", data, residual="us(visit | subject)")
    monkeypatch.setattr(estimate, "AMPLE", np.inf)
    full = sg.fit("y ~ visit", data, residual="us(visit | subject)")
    assert quick.llf == pytest.approx(full.llf, abs=1e-6)
    assert_allclose(quick.correlations["estimate"], full.correlations["estimate"], rtol=1e-6)
    assert_allclose(quick.correlations["std_error"], full.correlations["std_error"], rtol=1e-3)
