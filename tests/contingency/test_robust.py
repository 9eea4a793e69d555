"""The cluster-robust score test, and the warning that the association varies."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.errors import DataError, DataWarning, ModelError

MODELS = ("loglinear", "multinomial", "ordinal", "row_effects", "linear_by_linear")


def cells(counts):
    k, a, b = np.indices(counts.shape).reshape(3, -1)
    return pd.DataFrame({"k": k, "a": a, "b": b, "n": counts.ravel()})


def run(counts, method, **options):
    options = {"cluster": "k", "counts": "n", "method": method, **options}
    return sg.contingency_test(cells(counts), "a", "b", **options)


@pytest.fixture
def varying():
    rng = np.random.default_rng(3)
    return rng.multinomial(30, rng.dirichlet(np.ones(9), 40)).reshape(40, 3, 3)


def test_it_is_hotellings_test_of_the_clusters_efficient_scores(varying):
    counts = np.stack([varying[:, :, 0], varying[:, :, 1:].sum(axis=2)], axis=2)
    result = run(counts, "multinomial", test="robust", estimator="pql")
    null = sg.fit(
        "y ~ (1 | k)",
        {"k": np.arange(120) // 3, "y": counts[..., 1].ravel(), "n": counts.sum(2).ravel()},
        "binomial",
        trials="n",
        method="pql",
    )
    p, n = null.predict().to_numpy().reshape(40, 3), counts.sum(axis=2)
    X, variance = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1.0]]), null.cov_re["k"].iloc[0, 0]
    information = sum(X.T @ np.linalg.inv(np.diag(1 / w) + variance) @ X for w in n * p * (1 - p))
    scores = (counts[..., 1] - n * p) @ X
    efficient = scores[:, 1:] - scores[:, :1] * information[0, 1:] / information[0, 0]
    mean = efficient.mean(axis=0)
    expected = 40 * mean @ np.linalg.solve(np.cov(efficient.T), mean) * 38 / (2 * 39)
    assert (result.test, result.df, result.df_denominator) == ("robust", 2, 38)
    assert result.statistic == pytest.approx(expected, rel=1e-4)
    assert result.pvalue == pytest.approx(stats.f.sf(expected, 2, 38), rel=1e-4)


@pytest.mark.parametrize("method", MODELS)
def test_a_varying_association_is_reported_with_the_robust_test(varying, method):
    with pytest.warns(DataWarning, match="association varies"):
        result = run(varying, method)
    robust = run(varying, method, test="robust")
    assert result.test == "lr" and "association varies" in result.summary()
    assert result.tidy().p_value["Cluster-robust score F"] == pytest.approx(robust.pvalue)
    assert not robust.notes


@pytest.mark.parametrize("method", MODELS)
def test_a_common_association_is_found_without_a_warning(method):
    rng, scores = np.random.default_rng(2), np.arange(3.0)
    eta = rng.normal(0, 0.5, (150, 3, 1)) + 0.25 * np.outer(scores - 1, scores - 1)
    counts = rng.multinomial(20, special.softmax(eta.reshape(150, 9), axis=1)).reshape(-1, 3, 3)
    plain, robust = (run(counts, method, test=test) for test in ("lr", "robust"))
    assert "varies between the" not in plain.summary() and robust.pvalue < 0.01
    assert robust.statistic * robust.df == pytest.approx(plain.statistic, rel=0.35)


def test_the_order_of_categories_and_empty_cells_do_no_harm(varying, housing_test):
    first, second = (run(c, "loglinear", test="robust") for c in (varying, varying[:, ::-1, ::-1]))
    assert first.statistic == pytest.approx(second.statistic, rel=1e-4)
    assert housing_test(method="multinomial", test="robust").df == 4


def test_nested_levels_use_the_outermost(people):
    options = {"cluster": ["stratum", "psu"], "method": "ordinal", "test": "robust"}
    assert sg.contingency_test(people, "a", "b", **options).df_denominator == 6 - 2


def test_it_needs_enough_clusters(varying):
    with pytest.raises(DataError, match="too few"):
        run(varying[:4], "loglinear", test="robust")
    with pytest.raises(ModelError, match="needs cluster="):
        run(varying, "loglinear", test="robust", cluster=None)
