"""Fits from statsmodels, and bare arrays, as inputs of `adjust_se` and `robust_se`."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.arrays import fixed_matrix, row_vector
from sparseglmm.design.frames import row_error
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.linalg.whitening import whiten
from sparseglmm.standard_errors.groups import FittedRows, foreign_rows
from sparseglmm.standard_errors.rows import ArrayRows

_STATSMODELS = ("GLM", "Logit", "Probit", "Poisson")
#: Rows that each stand for more people than this are more likely a sample than a table.
_LARGE_COUNT = 20.0
_FOREIGN = "a fitted statsmodels GLM, Logit, Probit or Poisson"
_TAKES = {
    "adjust_se": f"a result of sg.fit with no random term, {_FOREIGN}, or a matrix X with "
    "working_weights=",
    "robust_se": f"a result of sg.fit, or {_FOREIGN}",
}
_FOR_SAMPLES = (
    "For sampling weights, use sg.robust_se on this result, or sg.fit with "
    "survey=sg.Survey(weights=..., psu=...)."
)


class ForeignFit(NamedTuple):
    """Coefficients that were estimated elsewhere, with their working model."""

    names: list[str]
    values: Array
    df: float
    source: ArrayRows
    rows: FittedRows


def from_arrays(X: Any, working_weights: Any, params: Any) -> ForeignFit:
    """A model matrix and the weights of the last step of iterative least squares."""
    matrix = fixed_matrix(X)
    n_rows, n_columns = matrix.values.shape
    index = X.index if isinstance(X, pd.DataFrame) else None
    rows = foreign_rows(n_rows, index)
    if isinstance(working_weights, pd.Series):
        working_weights = rows.column(working_weights, "working_weights")
    weights = row_vector(working_weights, "working_weights", n_rows)
    assert weights is not None
    if (bad := weights < 0).any():
        labels = pd.RangeIndex(n_rows) if index is None else index
        raise row_error("working_weights cannot be negative", bad, weights, labels)
    if isinstance(params, pd.Series) and set(params.index) == set(matrix.names):
        params = params[list(matrix.names)]
    if params is not None and np.shape(params) != (n_columns,):
        raise DataError(f"params must have one value for each of the {n_columns} columns of X.")
    values = row_vector(params, "params", n_columns)
    names, zeros = list(matrix.names), np.broadcast_to(0.0, n_rows)
    source = _source(matrix.values, names, weights, zeros, zeros)
    values = np.full(n_columns, np.nan) if values is None else values
    return ForeignFit(names, values, math.inf, source, rows)


def from_statsmodels(result: Any, function: str) -> ForeignFit:
    """A result of statsmodels, read through its attributes so that it need not be imported."""
    model = getattr(result, "model", None)
    kind = type(result if model is None else model).__name__
    if kind not in _STATSMODELS or not hasattr(model, "hessian_factor"):
        raise ModelError(f"{function} takes {_TAKES[function]}, not {kind}.")
    assert model is not None
    if model.exog is None:
        raise DataError("The statsmodels result has had its data removed.")
    values, X = np.array(result.params, dtype=float), np.array(model.exog, dtype=float, order="F")
    if kind == "GLM":
        scale = float(getattr(result, "scale", 1.0))
        weights = model.hessian_factor(values, scale=1.0, observed=False) / scale
        score = model.score_factor(values, scale=1.0) / scale
        shares = _glm_shares(model, scale)
    else:
        weights, score = np.abs(model.hessian_factor(values)), model.score_factor(values)
        shares = float(kind != "Poisson")
    names = list(map(str, model.exog_names))
    source = _source(X, names, np.array(weights), np.array(score), np.broadcast_to(shares, len(X)))
    if kind == "GLM" and scale != 1:
        source.n_dispersion_rows = float(np.sum(model.freq_weights))
    _check_maximum(source)
    data = model.data
    dropped = np.array(getattr(data, "missing_row_idx", None) or [], dtype=np.intp)
    rows = foreign_rows(len(X), data.row_labels, getattr(data, "frame", None), dropped)
    df = float(result.df_resid) if getattr(result, "use_t", False) else math.inf
    return ForeignFit(names, values, df, source, rows)


def check_not_sampling_weights(result: Any) -> None:
    """`adjust_se` takes a GLM's weights for information, which sampling weights are not."""
    model = result.model
    if not hasattr(model, "freq_weights"):
        return

    def are_whole(values: Array) -> bool:
        return bool(np.abs(values - np.rint(values)).max() <= 1e-6 * max(np.abs(values).max(), 1))

    counts, precisions, y = model.freq_weights, model.var_weights, model.endog
    if not are_whole(counts):
        raise DataError(
            "The freq_weights of this fit are not whole numbers, so they count nothing. "
            + _FOR_SAMPLES
        )
    if (precisions != 1).any():
        # They are trials or exposures if they turn a share or a rate back into a count.
        is_discrete = type(model.family).__name__ in ("Binomial", "Poisson", "NegativeBinomial")
        if is_discrete and are_whole(y) and not are_whole(precisions * y):
            raise DataError(
                "The var_weights of this fit are neither numbers of trials nor exposures. Taken "
                f"for those, they would give wrong standard errors. {_FOR_SAMPLES}"
            )
        if are_whole(y) or not is_discrete:
            warn(
                "adjust_se takes the var_weights of this fit for precisions, as if each row were "
                f"the mean of that many. {_FOR_SAMPLES}",
                DataWarning,
            )
    elif counts.mean() > _LARGE_COUNT:
        warn(
            f"adjust_se takes the freq_weights of this fit for counts of {counts.sum():,.0f} "
            f"people who were all observed. {_FOR_SAMPLES}",
            DataWarning,
        )


def _glm_shares(model: Any, scale: float) -> Any:
    if scale != 1:
        return 1 / np.maximum(model.freq_weights, 1)
    if type(model.family).__name__ == "Binomial":
        return 1 / np.maximum(model.iweights * model.n_trials, 1)
    return 0.0


def _source(X: Array, names: list[str], weights: Array, score: Array, shares: Array) -> ArrayRows:
    if not (np.isfinite(weights).all() and weights.any()):
        raise DataError("The working weights must be finite, and not all zero.")
    whitening = whiten(X, used=weights > 0)
    if not whitening.kept.all():
        collinear = ", ".join(name for name, kept in zip(names, whitening.kept) if not kept)
        raise DataError(
            f"These columns are collinear with earlier ones, and must be left out: {collinear}."
        )
    return ArrayRows(X, whitening, weights, score, shares)


def _check_maximum(source: ArrayRows) -> None:
    X = source.whitening.apply(source.X)
    gradient = X @ source.score
    step = np.linalg.lstsq((X * source.weights) @ X.T, gradient, rcond=None)[0]
    if not gradient @ step < 0.01:
        raise ModelError(
            "The statsmodels estimates are not at the maximum of the likelihood. A penalised, "
            "constrained or unconverged fit cannot be adjusted."
        )
