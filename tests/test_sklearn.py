"""The scikit-learn estimators give the fits of `sg.fit`, inside that library's machinery."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from results.conftest import mixed_data  # noqa: F401
from sparseglmm.errors import DataError, ModelError

pytest.importorskip("sklearn")
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sparseglmm.sklearn import MixedClassifier, MixedRegressor


@pytest.fixture
def data(mixed_data):  # noqa: F811
    return mixed_data


def test_a_pipeline_under_group_folds_predicts_the_population_mean(data):
    scaler = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline, folds = make_pipeline(scaler, MixedClassifier(". + (1 | g)")), GroupKFold(3)
    X = data[["x", "arm", "g"]]
    found = cross_val_predict(
        pipeline, X, data["binary"], groups=data["g"], cv=folds, method="predict_proba"
    )
    for train, test in folds.split(X, groups=data["g"]):
        fit = sg.fit("binary ~ x + arm + (1 | g)", data.iloc[train], "binomial")
        assert_allclose(found[test, 1], fit.predict(data.iloc[test], effects="average"), atol=1e-5)


def test_known_groups_keep_their_effects(data):
    model = MixedRegressor("~ x + (1 | g)", family="poisson").fit(data, data["count"])
    fit, new = sg.fit("count ~ x + (1 | g)", data, "poisson"), data[:2].assign(g=[0, 99])
    expected = [fit.predict(new).iloc[0], fit.predict(new, effects="average").iloc[1]]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(new), expected)


@pytest.mark.parametrize("response", ["binary", "kind"])
def test_without_random_terms_it_is_logistic_regression(data, response):
    X, y = data[["x", "real"]].to_numpy(), data[response].astype(str).to_numpy()
    ours = MixedClassifier().fit(X, y, sample_weight=data["w"])
    theirs = LogisticRegression(C=1e12, tol=1e-10).fit(X, y, sample_weight=data["w"])
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert list(ours.predict(X)) == list(theirs.predict(X))


def test_probabilities_follow_the_sorted_classes(data):
    model = MixedClassifier("x + (1 | g)", family="ordinal").fit(data, data["grade"])
    expected = sg.fit("grade ~ x + (1 | g)", data, "ordinal").predict(data)
    assert list(model.classes_) == ["high", "low", "mid"]
    assert_allclose(model.predict_proba(data), expected[list(model.classes_)])
    backwards = pd.Categorical(np.where(data["binary"], "a", "z"), ["z", "a"])
    binary = MixedClassifier("x").fit(data, backwards)
    assert_allclose(
        binary.predict_proba(data)[:, 0], sg.fit("binary ~ x", data, "binomial").predict(data)
    )


def test_a_search_over_formulas(data):
    grid = {"formula": ["1 + (1 | g)", ". + (1 | g)"]}
    search = GridSearchCV(MixedRegressor(), grid, cv=GroupKFold(3), error_score="raise")
    X = data[["x", "g"]].rename(columns={"x": "y"}).assign(**{"a b": data["w"]})
    before = X.copy()
    search.fit(X, data["real"], groups=data["g"])
    assert search.best_estimator_.result_.formula == "y_ ~ y + `a b` + (1 | g)"
    pd.testing.assert_frame_equal(X, before)
    assert is_classifier(clone(MixedClassifier()))


def test_errors(data):
    with pytest.raises(NotFittedError):
        MixedRegressor().predict(data)
    with pytest.raises(ModelError, match="only a right side"):
        MixedRegressor("real ~ x").fit(data, data["real"])
    with pytest.raises(ModelError, match="MixedClassifier"):
        MixedRegressor("x", family="ordinal").fit(data, data["w"])
    with pytest.raises(DataError, match="300 rows, and y has 5"):
        MixedRegressor("x").fit(data, data["real"][:5])
    with pytest.raises(DataError, match="missing value"):
        MixedClassifier("x").fit(data, data["binary"]).predict(data.assign(x=[np.nan, 1] * 150))
