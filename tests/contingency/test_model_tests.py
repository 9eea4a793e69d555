"""Tests by mixed models, against glmmTMB, ordinal's clmm, Chowdhury (1998) and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sparseglmm as sg
from sparseglmm.errors import ConvergenceWarning, DataError, SeparationWarning

# The association in `people` comes from arithmetic, and differs between their clusters.
pytestmark = pytest.mark.filterwarnings("ignore:The association varies")

MODELS = ("loglinear", "multinomial", "ordinal", "row_effects", "linear_by_linear")


def clustered(data, method, **options):
    return sg.contingency_test(data, "a", "b", **{"cluster": "k", "method": method, **options})


@pytest.mark.parametrize(
    ("method", "df", "lr", "wald"),
    [
        ("loglinear", 6, 20.30777164, 18.33919927),
        ("row_effects", 2, 18.91379205, 18.12186655),
        ("linear_by_linear", 1, 18.86434169, 18.07360383),
    ],
)
def test_poisson_models_agree_with_glmmtmb(people, method, df, lr, wald):
    result = clustered(people, method)
    assert (result.df, result.test) == (df, "lr")
    assert result.statistic == pytest.approx(lr, abs=1e-3)
    result = clustered(people, method, test="wald")
    assert result.statistic == pytest.approx(wald, rel=1e-3)
    assert result.null_model is None


@pytest.mark.parametrize(("link", "expected"), [(None, 9.543424824), ("probit", 10.31942338)])
def test_threshold_model_agrees_with_clmm(housing_test, link, expected):
    assert housing_test(method="ordinal", link=link).statistic == pytest.approx(expected, abs=1e-3)


def test_threshold_model_by_pql_reproduces_the_thesis(housing_test):
    result = housing_test(method="ordinal", estimator="pql", test="wald")
    assert result.statistic == pytest.approx(8.23, abs=0.05)
    assert result.naive.statistic == pytest.approx(10.53, abs=0.05)


def test_adjusted_profile_statistic_matches_dense_algebra(people):
    result = clustered(people, "loglinear", estimator="pql")
    cells = pd.crosstab(people.k, [people.a, people.b]).to_numpy().ravel()
    k, a, b = np.indices((30, 3, 4)).reshape(3, -1)
    blocks = {"k": np.eye(30)[k], "k:a": np.eye(90)[3 * k + a], "k:b": np.eye(120)[4 * k + b]}
    Z = np.hstack(
        [block * result.model.cov_re[key].iloc[0, 0] ** 0.5 for key, block in blocks.items()]
    )

    def adjusted_profile(X):
        design, penalty = np.hstack([X, Z]), np.r_[np.zeros(X.shape[1]), np.ones(240)]
        x = np.zeros(len(penalty))
        for _ in range(25):
            mean = np.exp(design @ x)
            V = (design.T * mean) @ design + np.diag(penalty)
            x += np.linalg.solve(V, design.T @ (cells - mean) - penalty * x)
        joint = cells @ np.log(mean) - mean.sum() - penalty @ x**2 / 2
        return joint - np.linalg.slogdet(V[-240:, -240:])[1] / 2

    additive = np.hstack([np.eye(3)[a], np.eye(4)[b, 1:]])
    expected = 2 * (adjusted_profile(np.eye(12)[4 * a + b]) - adjusted_profile(additive))
    assert result.statistic == pytest.approx(expected, abs=1e-5)
    assert "Adjusted-profile" in result.summary()


def test_multinomial_matches_a_dense_laplace_fit(people):
    data = people.assign(b=np.minimum(people.b, 2))
    counts = pd.crosstab(data.k, [data.a, data.b]).to_numpy().reshape(30, 3, 3)
    y, n = counts[:, :, 1:], counts.sum(axis=2)

    def deviance(x):
        L, v = np.array([[x[0], 0], x[1:3]]), np.zeros((30, 2))
        for _ in range(12):
            eta = x[3:].reshape(-1, 2) + (v @ L.T)[:, None]
            total = 1 + np.exp(eta).sum(axis=2)
            p = np.exp(eta) / total[..., None]
            B = np.einsum("ki,kia,kiab->kab", n, p, np.eye(2) - p[:, :, None])
            H = L.T @ B @ L + np.eye(2)
            score = (y - n[..., None] * p).sum(axis=1) @ L - v
            v += np.linalg.solve(H, score[..., None])[..., 0]
        loglik = (y * eta).sum() - (n * np.log(total)).sum()
        return -2 * loglik + (v**2).sum() + np.linalg.slogdet(H)[1].sum()

    null, full = (optimize.minimize(deviance, np.full(3 + size, 0.3)).fun for size in (2, 6))
    assert clustered(data, "multinomial").statistic == pytest.approx(null - full, abs=1e-3)


@pytest.mark.parametrize("method", ["loglinear", "multinomial"])
def test_nominal_methods_ignore_the_order_of_categories(people, method):
    relabelled = people.assign(a=(people.a + 1) % 3, b=(people.b + 2) % 4)
    expected = clustered(people, method).statistic
    assert clustered(relabelled, method).statistic == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("estimator", ["laplace", "pql"])
@pytest.mark.parametrize("method", ["loglinear", "multinomial"])
def test_an_empty_cell_gives_the_likelihood_ratio_in_place_of_wald(housing_test, method, estimator):
    result = housing_test(method=method, estimator=estimator)
    assert result.df == 4 and 10 < result.statistic < result.naive.statistic
    assert result.naive.statistic == pytest.approx(15.3955, abs=1e-4)
    assert not result.tidy().index.str.contains("Wald").any()
    with pytest.warns(SeparationWarning, match="no Wald statistic"):
        instead = housing_test(method=method, estimator=estimator, test="wald")
    assert (instead.test, instead.statistic) == ("lr", result.statistic)


def test_wald_without_clusters_is_woolfs_test():
    data = {"a": ["x", "x", "y", "y"], "b": ["no", "yes"] * 2, "n": [10, 20, 30, 15]}
    expected = np.log(10 * 15 / (20 * 30)) ** 2 / np.sum(1 / np.array(data["n"]))
    for method in MODELS:
        result = sg.contingency_test(data, "a", "b", counts="n", method=method, test="wald")
        assert result.statistic == pytest.approx(expected)


def test_scores_may_be_given_by_position_or_by_label(people):
    def run(data, **scores):
        return sg.contingency_test(data, "a", "b", method="linear_by_linear", **scores).statistic

    uneven = run(people, row_scores=[0, 1, 10])
    assert abs(uneven - run(people)) > 1
    named = people.assign(a=np.array(["low", "mid", "high"])[people.a])
    scores = {"row_scores": {"high": 10, "low": 0, "mid": 1}, "column_scores": [8, 6, 4, 2]}
    assert run(named, **scores) == pytest.approx(uneven)


def test_nested_levels_each_get_effects(people):
    result = clustered(people, "ordinal", cluster=["stratum", "psu"])
    fits = [sg.fit(f"b ~ {x} + (1 | stratum/psu)", people, "ordinal") for x in ("C(a)", "1")]
    assert result.statistic == pytest.approx(2 * (fits[0].llf - fits[1].llf), abs=1e-5)
    assert "psu (30) within stratum (6)" in result.summary()
    by_labels = [["stratum", "psu"], ["k", "stratum"]]
    first, second = (clustered(people, "loglinear", cluster=cluster) for cluster in by_labels)
    assert len(first.model.cov_re) == 5
    assert first.statistic == pytest.approx(second.statistic, abs=1e-5)


@pytest.mark.parametrize("strays", [0, 2])
def test_a_variable_that_belongs_to_the_cluster_is_conditioned_on(people, strays):
    data = people.assign(a=(people.k + (people.index < strays)) % 3, b=people.b // 2)
    # With two columns, the conditional log-linear model is the mixed logit model.
    expected = clustered(data, "multinomial").statistic
    assert clustered(data, "loglinear").statistic == pytest.approx(expected, rel=0.01)
    swapped = data.rename(columns={"a": "b", "b": "a"})
    assert clustered(swapped, "loglinear").statistic == pytest.approx(expected, rel=0.01)
    if not strays:
        with pytest.raises(DataError, match="Swap row and column"):
            clustered(swapped, "ordinal")


def test_an_unfinished_fit_is_reported(people):
    with pytest.warns(ConvergenceWarning):
        assert "did not converge" in clustered(people, "ordinal", max_iterations=1).summary()


def test_the_thesiss_own_random_structures(housing_test, people):
    # A dense fit of equation 6.8 gives 15.40 where the thesis prints 11.43.
    result = housing_test(method="loglinear", estimator="pql", structure="independent")
    assert result.statistic == pytest.approx(15.40, abs=0.01)
    assert len(result.model.variance_components) == 5
    result = clustered(people, "multinomial", structure="independent")
    fits = [sg.fit(f"b ~ {x} + (1 || k)", people, "multinomial") for x in ("C(a)", "1")]
    assert len(result.model.variance_components) == 3
    assert result.statistic == pytest.approx(2 * (fits[0].llf - fits[1].llf), abs=1e-4)
