"""`sg.adjust_se`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design import Factor
from sparseglmm.design.frames import numbers
from sparseglmm.errors import ModelError
from sparseglmm.fitting.terms import covariance_matrix
from sparseglmm.linalg.dense import inverse_root
from sparseglmm.results.fit import FitResult
from sparseglmm.results.residual import refuse_correlated
from sparseglmm.standard_errors import moments as adjust_variance
from sparseglmm.standard_errors.foreign import (
    check_not_sampling_weights,
    from_arrays,
    from_statsmodels,
)
from sparseglmm.standard_errors.groups import (
    FittedRows,
    describe_groups,
    read_groups,
    rows_of_fit,
    scarce,
)
from sparseglmm.standard_errors.result import AdjustedCoefficients, AdjustedFit, Adjustment
from sparseglmm.standard_errors.robust import check_fit
from sparseglmm.standard_errors.rows import CoxRows, ModelRows, WorkingRows
from sparseglmm.standard_errors.totals import ClusterTotals, Term


def adjust_se(
    result: Any,
    groups: Any,
    variance: Any = None,
    *,
    kind: str = "mixed",
    slopes: Mapping[str, Any] | None = None,
    working_weights: Any = None,
    params: Any = None,
) -> AdjustedCoefficients:
    """Correct the standard errors of a fit that ignored clustering, without fitting it again.

    Parameters
    ----------
    result : FitResult, statsmodels result or matrix
        One of our fits with no random term; a statsmodels GLM, Logit, Probit or Poisson result;
        or a model matrix X, with `working_weights`.
    groups : str, array_like, or list or dict of them
        Nested or crossed grouping factors. ``"a/b"`` and ``"a:b"`` mean what they do in a
        formula. An array has a value for each row of the data, or for each row that the fit kept.
    variance : float, or list or dict of them, optional
        The variance of each factor's random effects, on the link scale. For a multinomial fit
        it may be one per logit, or a matrix. By default it is estimated by moments from the
        cluster totals of the residuals.
    kind : {"mixed", "sandwich"}
        "mixed" approximates the standard errors that the mixed model would report. "sandwich"
        gives those of the estimates that you keep, which are larger if clusters are unequal.
        With "mixed", a warning says when the two differ by more than a tenth.
    slopes : dict, optional
        For a factor, the column or array that its random effect multiplies, in place of 1.
        Matched data need this, since conditioning removes a shared intercept.
    working_weights, params : array_like, optional
        With a matrix X: the working weights over the dispersion, such as ``p * (1 - p)`` for a
        logistic model, and the coefficients, which only tests and intervals need.

    Returns
    -------
    AdjustedCoefficients
        The same estimates with new `bse`, and with `variance`, `design_effects` and
        `sensitivity()`. For one of our fits it is a `FitResult` as well.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("orobanche")
    >>> plain = sg.fit("germinated ~ seed * extract", data, "binomial", trials="seeds")
    >>> adjusted = sg.adjust_se(plain, "plate", variance=0.0978)
    >>> plain.bse.iloc[-1].round(2).item(), adjusted.bse.iloc[-1].round(2).item()
    (0.31, 0.43)
    """
    check_choice("kind", kind, ("mixed", "sandwich"))
    is_array = working_weights is not None
    if (is_array or params is not None) and hasattr(result, "cov_params"):
        raise ModelError("working_weights= and params= apply only to a matrix X, not to a fit.")
    if is_array and variance is None:
        raise ModelError("A matrix X has no residuals to estimate a variance from: give variance=.")
    with computing():
        if isinstance(result, FitResult):
            _check_plain(result)
            pinned = result._estimate.unbounded.reshape(-1, result.n_parameters)
            if result._is_distributed:
                remote = import_module("sparseglmm.standard_errors.on_dask.adjust")
                return remote.adjust_se(result, groups, variance, kind, slopes, pinned)
            rows, source = rows_of_fit(result), _model_rows(result)
            return AdjustedFit(
                result, _adjust(source, rows, groups, variance, kind, slopes, pinned)
            )
        if is_array:
            fit = from_arrays(result, working_weights, params)
        else:
            fit = from_statsmodels(result, "adjust_se")
            check_not_sampling_weights(result)
        pinned = np.zeros((0, len(fit.names)))
        how = _adjust(fit.source, fit.rows, groups, variance, kind, slopes, pinned)
        transform = fit.source.whitening.transform
        return AdjustedCoefficients(fit.names, fit.values, fit.df, transform, how)


def _check_plain(fit: FitResult) -> None:
    check_fit(fit, "adjust_se")
    refuse_correlated(fit._fitted, "adjust_se", "See robust_se.")
    if fit._model.terms:
        raise ModelError(
            "adjust_se is for a fit with no random term; this one already allows for its groups. "
            "For clustering above them, use sg.robust_se."
        )


def _model_rows(fit: FitResult) -> ModelRows:
    kind = CoxRows if fit.family.support.has_risk_sets else ModelRows
    return kind(fit._model, fit._x)


def _adjust(
    source: WorkingRows,
    rows: FittedRows,
    groups: Any,
    variance: Any,
    kind: str,
    slopes: Any,
    pinned: Array,
) -> Adjustment:
    factors = read_groups(groups, rows)
    names = [factor.name for factor in factors]
    covariances = given_covariances(variance, names, source.n_predictors)
    totals = ClusterTotals(source, read_terms(factors, check_slopes(slopes, names), rows))
    if source.sets is not None or slopes:
        squares = [float(np.mean(term.squares)) for term in totals.terms]
        check_informative(totals, names, squares, has_sets=source.sets is not None)
    return adjustment(totals, factors, covariances, kind, pinned, partial(_moment_sums, totals))


def _moment_sums(totals: ClusterTotals, root: Array) -> adjust_variance.MomentSums:
    typical = [float(sizes.mean()) for sizes in adjust_variance.level_sizes(totals)]
    return adjust_variance.moment_sums(totals, root, typical)


def adjustment(
    totals: ClusterTotals,
    factors: Sequence[Factor],
    covariances: list[Array] | None,
    kind: str,
    pinned: Array,
    moment_sums: Callable[[Array], adjust_variance.MomentSums],
) -> Adjustment:
    """Without `covariances`, they are estimated from the sums at a root of inv(R)."""
    names = [factor.name for factor in factors]
    size = len(totals.information)
    information = totals.information + (pinned.T @ pinned)[:size, :size]
    return Adjustment(
        totals=totals,
        information=information,
        kind=kind,
        names=names,
        covariances=covariances
        or _estimated_covariances(moment_sums(inverse_root(information)), names, totals.dim),
        is_estimated=covariances is None,
        groups=describe_groups(factors),
        few=scarce(factors),
    )


def _check_keys(what: str, given: Any, names: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in names]:
        known = ", ".join(map(repr, names))
        raise ModelError(f"{what} names {unknown[0]!r}, but the groups are {known}.")


def check_slopes(slopes: Any, names: Sequence[str]) -> Mapping[str, Any]:
    """Return the argument if it maps some of the factors to slopes."""
    slopes = {} if slopes is None else slopes
    if not isinstance(slopes, Mapping):
        raise ModelError('slopes must map groups to columns, as in {"clinic": "treated"}.')
    _check_keys("slopes", slopes, names)
    return slopes


def read_terms(
    factors: Sequence[Factor], slopes: Mapping[str, Any], rows: FittedRows
) -> list[Term]:
    """The random effect of each factor."""
    values = {}
    for name, value in slopes.items():
        column = rows.column(value, "slopes")
        values[name] = numbers(column, f"slopes[{name!r}]", column.index)
    return [Term(factor.codes, len(factor.labels), values.get(factor.name)) for factor in factors]


def check_informative(
    totals: ClusterTotals, names: Sequence[str], mean_squares: Sequence[float], *, has_sets: bool
) -> None:
    """Raise if a random effect leaves no trace, given the mean square of what each multiplies."""
    for name, information, square in zip(names, totals.information_sizes()[0], mean_squares):
        if not information > 1e-12 * square * np.trace(totals.information):
            if not has_sets:
                raise ModelError(f"slopes[{name!r}] is zero in every row.")
            raise ModelError(
                f"The random effect for '{name}' is constant within every matched set, so "
                "conditioning has removed it. For an exposure effect that varies between groups, "
                f'give slopes={{"{name}": "exposure"}}.'
            )


def given_covariances(variance: Any, names: Sequence[str], dim: int) -> list[Array] | None:
    """The (dim, dim) covariance of each factor, if the user gave any."""
    if variance is None:
        return None
    if isinstance(variance, pd.Series) and variance.index.isin(names).any():
        variance = variance.to_dict()
    if isinstance(variance, Mapping):
        _check_keys("variance", variance, names)
        values = [variance[name] for name in names if name in variance]
    elif isinstance(variance, list | tuple | np.ndarray | pd.Series) and np.iterable(variance):
        is_listed = len(names) > 1 or len(list(variance)) == 1
        values = list(variance) if is_listed else [variance]
    else:
        values = [variance]
    if len(values) != len(names):
        raise ModelError(f"variance must have one entry for each of {', '.join(map(repr, names))}.")
    return [
        covariance_matrix(
            f"variance[{name!r}]", [value] * dim if np.isscalar(value) else value, dim
        )
        for name, value in zip(names, values)
    ]


def _estimated_covariances(
    sums: adjust_variance.MomentSums, names: Sequence[str], dim: int
) -> list[Array]:
    if (blind := adjust_variance.unidentified_terms(sums, len(names))).any():
        raise ModelError(
            f"The variance for '{names[int(blind.argmax())]}' cannot be estimated from this fit's "
            "residuals: each group is a single response or matched set, or has a coefficient of "
            "its own. Give variance=, or leave it out of groups."
        )
    return adjust_variance.solve_moments(sums, dim)
