"""Known relationship matrices and pedigrees, against dense implementations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import dense_models as dense
import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError

SIZE = 60


def random_pedigree(rng, size=SIZE):
    """Small, so heavily inbred, with selfing and single unknown parents."""
    parents = (rng.random((size, 2)) * np.arange(size)[:, None]).astype(int)
    parents[:6] = -1
    parents[rng.random((size, 2)) < 0.08] = -1
    return parents


def tabular(parents):
    """A by the tabular method; the extra last row stands for an unknown parent."""
    A = np.zeros((len(parents) + 1,) * 2)
    for i, (sire, dam) in enumerate(parents):
        A[i, :i] = A[:i, i] = 0.5 * (A[sire, :i] + A[dam, :i])
        A[i, i] = 1 + 0.5 * A[sire, dam]
    return A[:-1, :-1]


def population():
    rng = np.random.default_rng(3)
    parents = random_pedigree(rng)
    A, animal = tabular(parents), rng.integers(10, SIZE, 300)
    x = rng.normal(size=300)
    eta = 0.5 * x + 1.2 * (np.linalg.cholesky(A) @ rng.normal(size=SIZE))[animal]
    data = pd.DataFrame({"animal": animal, "x": x, "real": eta + rng.normal(size=300)})
    data["binary"] = (rng.logistic(size=300) < eta).astype(int)
    table = {"animal": np.arange(SIZE), "sire": parents[:, 0], "dam": parents[:, 1]}
    return pd.DataFrame(table), A, data


TABLE, A, DATA = population()
X, Z = np.c_[np.ones(300), DATA["x"]], np.eye(SIZE)[DATA["animal"]]
ROOT = Z @ np.linalg.cholesky(A)


def fit(response="real", family="gaussian", related=None, **arguments):
    covariance = {"animal": sg.pedigree(TABLE) if related is None else related}
    formula = f"{response} ~ x + (1 | animal)"
    return sg.fit(formula, DATA, family, covariance=covariance, **arguments)


@pytest.mark.parametrize("seed", range(5))
def test_pedigree_in_any_order_against_the_tabular_method(seed):
    rng = np.random.default_rng(seed)
    parents = random_pedigree(rng, 150)
    table = pd.DataFrame(parents, columns=["sire", "dam"]).assign(animal=np.arange(150))
    related = sg.pedigree(table.sample(frac=1, random_state=seed))
    expected = tabular(parents)[np.ix_(related.labels, related.labels)]
    assert expected.diagonal().max() > 1.2
    assert_allclose(related.inbreeding, expected.diagonal() - 1, atol=1e-13)
    assert_allclose(related.precision @ expected, np.eye(150), atol=1e-10)


@pytest.mark.parametrize(
    ("animal", "sire", "dam"),
    [
        ([3, 4, 5], [1, 1, 0], [2, 3, 4]),
        ([3, 4, 5], [1, 1, np.nan], [2.0, 3.0, 4.0]),
        ([3, 4, 5], pd.array([1, 1, None], "Int64"), pd.Categorical([2, 3, 4])),
        (list("cde"), ["a", "a", "."], list("bcd")),
        (pd.Categorical(list("cde")), ["a", "a", None], list("bcd")),
    ],
)
def test_unknown_parents_and_unlisted_founders(animal, sire, dam):
    related = sg.pedigree({"id": animal, "sire": sire, "dam": dam}, animal="id")
    assert related.inbreeding.sort_index().tolist() == [0, 0, 0, 0.25, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"animal": [1, 2, 3], "sire": [3, 1, 2], "dam": [0, 0, 0]}, "its own ancestor"),
        ({"animal": [0, 1], "sire": [0, 0], "dam": [0, 0]}, "0 is its own ancestor"),
        ({"animal": [1, 1], "sire": [0, 0], "dam": [0, 0]}, "repeats 1"),
        ({"animal": [1, None], "sire": [0, 0], "dam": [0, 0]}, "missing value"),
        ({"animal": [1, 2], "sire": ["0", "1"], "dam": [0, 0]}, "same type"),
        ({"animal": ["a", "b"], "sire": ["", "a "], "dam": ["", ""]}, "outer spaces"),
        ({"animal": [1], "father": [0], "dam": [0]}, "sire"),
    ],
)
def test_bad_pedigrees(table, message):
    with pytest.raises(DataError, match=message):
        sg.pedigree(table)


def test_animals_without_records_get_their_blup():
    model = fit(reml=False)
    G = model.cov_re["animal"].iloc[0, 0] * A
    weights = G @ Z.T @ np.linalg.inv(Z @ G @ Z.T + model.dispersion * np.eye(300))
    blup = weights @ (DATA["real"] - X @ model.params)
    assert_allclose(model.random_effects["animal"]["Intercept"], blup, atol=1e-8)
    errors = np.sqrt(np.diag(G - weights @ Z @ G))
    assert_allclose(model.random_effects_se["animal"]["Intercept"], errors, rtol=1e-7)
    predicted = pickle.loads(pickle.dumps(model)).predict({"animal": [2, 999], "x": [0, 0]})
    assert abs(blup[2]) > 0.01
    assert_allclose(predicted - model.params["Intercept"], [blup[2], 0], atol=1e-8)


def test_binary_laplace_against_dense():
    model, moments = fit("binary", "binomial"), dense.binary_moments(DATA["binary"].to_numpy())
    x = np.append(model.params, model.variance_components["sd"])
    dense.check_maximum(
        lambda x: dense.laplace(moments, X @ x[:2], x[2] * ROOT), x, model.llf, model.bse
    )


@pytest.mark.parametrize("method", ["laplace", "pql", "mql", "gar"])
def test_related_levels_are_independent_effects_on_a_root_of_the_matrix(method):
    model = fit("binary", "binomial", method=method)
    plain = sg.fit_arrays(DATA["binary"], X, [sparse.csr_array(ROOT)], "binomial", method=method)
    assert_allclose(model.tidy().iloc[:, :2], plain.tidy().iloc[:, :2], rtol=1e-4)
    columns = ["estimate", "std_error"]
    assert_allclose(*(m.variance_components[columns] for m in (model, plain)), rtol=1e-3)


def test_fixed_variance():
    model = fit("binary", "binomial", fix_variance={"animal": 0.7})
    moments = dense.binary_moments(DATA["binary"].to_numpy())
    assert model.cov_re["animal"].iloc[0, 0] == pytest.approx(0.7)
    dense.check_maximum(
        lambda beta: dense.laplace(moments, X @ beta, 0.7**0.5 * ROOT),
        model.params.to_numpy(),
        model.llf,
        model.bse,
    )


def test_every_form_of_the_matrix_gives_one_fit():
    expected, labels = fit(), np.arange(SIZE)
    shuffled = pd.DataFrame(A).sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    for related in (
        sg.Relationship(covariance=shuffled),
        sg.Relationship(covariance=sparse.coo_matrix(A), labels=labels.astype(float)),
        sg.Relationship(precision=np.linalg.inv(A), labels=labels),
        sg.Relationship(precision=sg.pedigree(TABLE).precision, labels=labels),
    ):
        model = fit(related=related)
        assert model.llf == pytest.approx(expected.llf, abs=1e-7)
        effects = model.random_effects["animal"].sort_index()
        assert_allclose(effects, expected.random_effects["animal"], atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_outputs_do_not_depend_on_the_scale_of_the_matrix(scale):
    scaled = sg.Relationship(covariance=scale * A, labels=range(SIZE))
    model, expected = fit("binary", "binomial", scaled), fit("binary", "binomial")
    assert_allclose(scale * model.cov_re["animal"], expected.cov_re["animal"], rtol=1e-5)
    assert_allclose(model.icc(), expected.icc(), rtol=1e-3)
    assert_allclose(*(m.predict(effects="average") for m in (model, expected)), rtol=1e-5)


def test_separate_families_are_inverted_separately():
    blocks = linalg.block_diag(A[:20, :20], [[2.0]], A[20:23, 20:23] + 1, A[30:33, 30:33] + 1)
    order = np.random.default_rng(0).permutation(27)
    matrix = blocks[np.ix_(order, order)]
    precision = sg.Relationship(covariance=sparse.csr_array(matrix), labels=order).precision
    assert_allclose(precision @ matrix, np.eye(27), atol=1e-10)
    assert precision.nnz < np.count_nonzero(matrix)


@pytest.mark.parametrize("kind", ["covariance", "precision"])
@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        ([[1, 0], [0.5, 1]], "ab", "not symmetric"),
        ([[1, 2], [2, 1]], "ab", "not positive definite"),
        ([[1, 1], [1, 1 + 1e-14]], "ab", "not positive definite"),
        ([[1, np.nan], [np.nan, 1]], "ab", "missing"),
        ([1, 1], "ab", "square"),
        (np.eye(2), "aa", "twice"),
        (np.eye(2), "abc", "3 labels"),
    ],
)
def test_bad_matrices(kind, matrix, labels, message):
    with pytest.raises(DataError, match=message):
        sg.Relationship(**{kind: matrix}, labels=list(labels))


def test_bad_arguments():
    with pytest.raises(DataError, match="lacks .* levels of 'animal': 58, 59"):
        fit(related=sg.Relationship(covariance=np.eye(58), labels=range(58)))
    with pytest.raises(DataError, match="Its labels are '0'"):
        fit(related=sg.Relationship(covariance=A, labels=map(str, range(SIZE))))
    with pytest.raises(ModelError, match="Wrap a matrix"):
        fit(related=A)
    with pytest.raises(ModelError, match="grouping factors are: 'animal'"):
        sg.fit("real ~ (1 | animal)", DATA, covariance={"id": "ar1"})
    with pytest.raises(ModelError, match="needs labels"):
        sg.Relationship(covariance=A)
    with pytest.raises(ModelError, match="either"):
        sg.Relationship(covariance=A, precision=A)
    with pytest.raises(ModelError, match="laplace"):
        fit("binary", "binomial", method="agq")
