"""Mixed models as scikit-learn estimators. This module needs the ``sklearn`` extra."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._keywords import public
from sparseglmm._types import Array
from sparseglmm.api import fit
from sparseglmm.design.formula import parse_formula
from sparseglmm.design.syntax import scan
from sparseglmm.errors import DataError, ModelError

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError(
        "These estimators need the sklearn extra of sparseglmm: pip install scikit-learn"
    ) from error

__all__ = ["MixedClassifier", "MixedRegressor"]


class _Estimator(BaseEstimator):
    formula: str
    link: str | None
    method: str | None
    options: Mapping[str, Any] | None

    def _fit(self, X: Any, response: Any, family: Any, sample_weight: Any) -> None:
        frame = _frame(X)
        if len(response) != len(frame):
            raise DataError(f"X has {len(frame):,} rows, and y has {len(response):,}.")
        name = "y"
        while name in frame:
            name += "_"
        options = dict(self.options or {})
        if sample_weight is not None:
            options["freq_weights"] = np.asarray(sample_weight)
        self.result_ = fit(
            f"{name} ~ {_right_side(self.formula, list(frame), options)}",
            frame.assign(**{name: response}),
            family,
            link=self.link,
            method=self.method,
            **options,
        )
        self.n_features_in_ = frame.shape[1]
        if hasattr(X, "columns") and all(isinstance(column, str) for column in X.columns):
            self.feature_names_in_ = frame.columns.to_numpy(dtype=object)

    def _mean(self, X: Any) -> Array:
        """Given the effects of the groups that the fit has seen; else the population's mean."""
        check_is_fitted(self)
        frame, result = _frame(X), self.result_
        if not hasattr(X, "columns") and frame.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        mean = result.predict(frame).to_numpy(float, copy=True)
        if result.cov_re:
            with_effects, without = (
                result.predict(frame, scale="link", effects=effects).to_numpy(float)
                for effects in ("conditional", "zero")
            )
            is_new = (with_effects == without).reshape(len(frame), -1).all(axis=1)
            if is_new.any():
                mean[is_new] = result.predict(frame[is_new], effects="average").to_numpy(float)
        return mean


class MixedRegressor(RegressorMixin, _Estimator):
    """A mixed model for an amount or a count, for pipelines and cross-validation.

    A row of a group that the fit has seen is predicted with that group's effects. A row whose
    groups are all new, as under ``GroupKFold``, gets the mean over the population of groups.

    Parameters
    ----------
    formula : str
        The right side of the model, in the columns of X, which include the grouping factors. A
        term ``.`` stands for every column that is not named elsewhere. The columns of an array
        are x0, x1 and so on.
    family, link, method
        As in `sparseglmm.fit`.
    options : dict, optional
        Any other arguments of `sparseglmm.fit`.

    Attributes
    ----------
    result_ : FitResult
        The fit, with its summary and tests.
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        family: Any = "gaussian",
        link: str | None = None,
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.link = formula, family, link
        self.method, self.options = method, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MixedRegressor":
        """Fit the model. A row counts `sample_weight` times, as with ``freq_weights``."""
        self._fit(X, column_or_1d(y, warn=True), self.family, sample_weight)
        if self.result_._labels.response.categories and self.result_.predict().ndim > 1:
            del self.result_
            raise ModelError("This family predicts categories: use MixedClassifier.")
        return self

    def predict(self, X: Any) -> Array:
        """The mean response of each row."""
        return self._mean(X)


class MixedClassifier(ClassifierMixin, _Estimator):
    """A mixed model for categories, which predicts new groups as `MixedRegressor` does.

    Parameters
    ----------
    formula, link, method, options
        As in `MixedRegressor`.
    family : {"auto", "binomial", "multinomial", "ordinal"}
        "auto" is binomial for two classes and multinomial for more. Ordinal classes are in the
        order of a categorical y, or else sorted.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The sorted classes, which are the columns of `predict_proba`.
    result_ : FitResult
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        family: str = "auto",
        link: str | None = None,
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.link = formula, family, link
        self.method, self.options = method, options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "MixedClassifier":
        """Fit the model. A row counts `sample_weight` times, as with ``freq_weights``."""
        check_choice("family", self.family, ("auto", "binomial", "multinomial", "ordinal"))
        labels = column_or_1d(y, warn=True)
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        order = list(self.classes_)
        if isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
            order = [level for level in y.dtype.categories if level in order]
        family = self.family
        if family == "auto":
            family = "binomial" if len(order) <= 2 else "multinomial"
        self._fit(X, pd.Categorical(labels, order, ordered=True), family, sample_weight)
        self._positions = [order.index(level) for level in self.classes_]
        # A class whose rows were all left out has no column among the predictions.
        fitted = self.result_._labels.response.categories or order
        self._fitted_positions = [order.index(level) for level in fitted]
        return self

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class in each row."""
        mean = self._mean(X)
        probabilities = np.zeros((len(mean), len(self.classes_)))
        probabilities[:, self._fitted_positions] = (
            mean if mean.ndim == 2 else np.column_stack([1 - mean, mean])
        )
        return probabilities[:, self._positions]

    def predict(self, X: Any) -> Array:
        """The most probable class of each row."""
        probabilities = self.predict_proba(X)
        if missing := int(np.isnan(probabilities).any(axis=1).sum()):
            raise DataError(f"{missing:,} rows of X have a missing value, and so no class.")
        return self.classes_[probabilities.argmax(axis=1)]


def _frame(X: Any) -> pd.DataFrame:
    """X with names that a formula can use."""
    if hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame) and all(isinstance(column, str) for column in X.columns):
        return X
    if hasattr(X, "tocsr"):
        raise DataError("X is a sparse matrix. Leave factors as columns: the formula codes them.")
    if np.ndim(X) != 2:
        raise DataError("X must have two dimensions. Reshape your data to rows and columns.")
    frame = pd.DataFrame(X).infer_objects()
    return frame.set_axis([f"x{j}" for j in range(frame.shape[1])], axis=1)


def _right_side(formula: str, columns: list[str], options: Mapping[str, Any]) -> str:
    """The formula without a leading tilde, and with the other columns in place of a dot."""
    if not isinstance(formula, str):
        parse_formula(formula)
    *left, right = scan(formula).split("~")
    if any(part.text for part in left):
        raise ModelError('The response is y, so formula has only a right side: "x + (1 | g)".')
    terms = [part.text for part in right.split("+")]
    quoted = re.findall(r"`([^`]*)`", right.text)
    named = {*quoted, *re.findall(r"[\w.]+", re.sub(r"`[^`]*`", " ", right.text))}
    named.update(value for value in options.values() if isinstance(value, str))
    others = [c if c.isidentifier() else f"`{c}`" for c in columns if c not in named]
    return " + ".join((" + ".join(others) or "1") if term == "." else term for term in terms)


for _name in __all__:
    public(__name__, _name, methods=False)
