"""Plots of residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Predictors
from sparseglmm.families.rows import RowFamily
from sparseglmm.inference import residuals as arithmetic
from sparseglmm.plots._axes import get_axes, plain, require_fit
from sparseglmm.results.fit import FitResult
from sparseglmm.results.outputs.intervals import check_draws
from sparseglmm.results.outputs.predictive import observed_and_simulated

_NAMES = {
    "response": "response residual",
    "pearson": "Pearson residual",
    "deviance": "deviance residual",
    "std_pearson": "standardised Pearson residual",
    "std_deviance": "standardised deviance residual",
    "quantile": "quantile residual",
    "martingale": "martingale residual",
}
#: More points than this cannot be told apart, and only make a figure slow.
_MOST_POINTS = 2000


def half_normal(
    result: FitResult,
    *,
    kind: str | None = None,
    draws: int = 99,
    alpha: float = 0.05,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
    ax: Any = None,
) -> Any:
    """Ordered absolute residuals, in an envelope from refits to simulated responses.

    A run of points above the envelope shows overdispersion; a few at the right, outliers.

    Parameters
    ----------
    result : FitResult
    kind : str, optional
        As in `FitResult.residuals`. The default is "deviance", "quantile" for an ordinal fit, and
        "pearson" for multinomial and matched data.
    draws : int
        The number of refits.
    alpha : float
        If the model is right, each point lies outside the envelope with this probability.
        ``draws=19, alpha=0.1`` gives Atkinson's envelope of the least and the greatest draw.
    seed : int or numpy.random.Generator, optional
    threads, progress : optional
        As in `fit`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    kind = _kind(require_fit(result, "half_normal"), kind, "deviance")
    check_draws(draws, alpha)
    if ax is not None:
        get_axes(ax)  # fail before the refits

    def ordered(model: Model, eta: Array, auxiliary: Predictors, rng: np.random.Generator) -> Array:
        """The normal scores and the sizes of the residuals at the ranks that are shown."""
        sizes = np.abs(arithmetic.residuals(model, eta, auxiliary, kind, rng))
        sizes = np.sort(np.nan_to_num(sizes[arithmetic.counted_rows(model.observations)]), None)
        ranks, n = _shown_ranks(len(sizes)), len(sizes)
        return np.array([special.ndtri((ranks + n + 7 / 8) / (2 * n + 0.5)), sizes[ranks]])

    with computing(threads):
        (scores, observed), simulated = observed_and_simulated(
            result._fitted, ordered, draws, seed, progress
        )
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    lower, middle, upper = np.quantile(simulated[:, 1], levels, axis=0, method="weibull")
    outside = (observed < lower - 1e-8) | (observed > upper + 1e-8)

    ax = get_axes(ax)
    band = f"{100 * (1 - alpha):g}% envelope"
    ax.fill_between(scores, lower, upper, color="0.87", linewidth=0, label=band)
    ax.plot(scores, middle, color="0.45", linestyle="--", linewidth=1, label="Simulated median")
    size = 4.5 if len(scores) < 200 else 2.5
    for chosen, style, label in ((~outside, "oC0", "Inside"), (outside, "^C3", "Outside")):
        if chosen.any():
            ax.plot(scores[chosen], observed[chosen], style, markersize=size, label=label)
    ax.set(xlabel="Half-normal score", ylabel=f"Absolute {_NAMES[kind]}")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", frameon=False)
    return ax


def residuals(
    result: FitResult,
    *,
    kind: str | None = None,
    against: Any = "fitted",
    seed: Any = None,
    ax: Any = None,
) -> Any:
    """Residuals against the fitted values or another variable, with their running mean.

    Parameters
    ----------
    result : FitResult
    kind : str, optional
        As in `FitResult.residuals`. The default is "pearson", but "quantile" for an ordinal fit
        and "martingale" for a Cox model.
    against : {"fitted", "link", "trials", "leverage", "row", "normal"} or array_like
        "normal" gives a normal quantile plot. A Series, such as a column of the data, is matched
        by its index; an array has one value for each fitted row.
    seed : int or numpy.random.Generator, optional
        For quantile residuals.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    # Deviance residuals of small counts average below zero.
    kind = _kind(require_fit(result, "residuals"), kind, "pearson")
    values = result.residuals(kind, seed=seed)
    if values.ndim > 1:
        raise ModelError(
            f"This fit has a {_NAMES[kind]} for each category. Plot a column of "
            "result.residuals(), or use half_normal."
        )
    y = np.where(arithmetic.counted_rows(result._model.observations), values, np.nan)
    x, label = _horizontal(result, against, y)
    shown = np.isfinite(y) & x.notna().to_numpy()
    x, y, levels = x[shown], y[shown], None
    if not pd.api.types.is_numeric_dtype(x) or pd.api.types.is_bool_dtype(x):
        x, levels = pd.factorize(x, sort=True)
    x = np.asarray(x, dtype=float)

    ax, is_many = get_axes(ax), len(y) > _MOST_POINTS
    style = {"markersize": 1.5, "alpha": 0.25} if is_many else {"markersize": 4.5, "alpha": 0.7}
    ax.plot(x, y, "oC0", markeredgewidth=0, rasterized=is_many, **style)
    if isinstance(against, str) and against == "normal":
        ax.axline((0, 0), slope=1, color="0.45", linewidth=1)
    else:
        ax.axhline(0, color="0.45", linewidth=1)
        if levels is not None:
            ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
            ax.set_xlim(-0.5, len(levels) - 0.5)
        elif len(y) >= 50:
            ax.plot(*_binned_means(x, y), color="C3", linewidth=1.5)
    ax.set(xlabel=plain(label), ylabel=_NAMES[kind][0].upper() + _NAMES[kind][1:])
    return ax


def _kind(result: FitResult, kind: str | None, usual: str) -> str:
    if result.family.support.has_risk_sets:
        return check_choice("kind", kind or "martingale", ("martingale", "response", "deviance"))
    if kind is not None:
        return check_choice("kind", kind, arithmetic.KINDS)
    if isinstance(result.family, RowFamily):
        return usual
    support = result.family.support
    return "quantile" if support.is_ordered and not support.has_trials else "pearson"


def _shown_ranks(n: int) -> Array:
    """Ranks from 0: all of them, or an even spread with all of the largest."""
    if n <= _MOST_POINTS:
        return np.arange(n)
    half = _MOST_POINTS // 2
    return np.concatenate([np.linspace(0, n - half - 1, half).astype(int), np.arange(n - half, n)])


def _horizontal(result: FitResult, against: Any, y: Array) -> tuple[pd.Series, str]:
    """One value for each fitted row, and the label of the axis."""
    index, trials = result._labels.index, result._model.observations.trials
    if isinstance(against, pd.Series) and not against.index.equals(index):
        if not (against.index.is_unique and index.isin(against.index).all()):
            raise DataError("against= needs one value for each label of the fitted rows' index.")
        against = against.loc[index]
    if not isinstance(against, str):
        if np.shape(against) != y.shape:
            raise DataError(f"against= needs one value for each of the {len(y):,} fitted rows.")
        return pd.Series(against), str(getattr(against, "name", None) or "")
    check_choice("against", against, ("fitted", "link", "trials", "leverage", "row", "normal"))
    if against == "normal":
        ranks = pd.Series(y).rank(method="first")
        return special.ndtri((ranks - 3 / 8) / (ranks.count() + 1 / 4)), "Normal score"
    if against == "trials":
        if trials is None:
            raise ModelError('against="trials" needs a response with trials.')
        return pd.Series(trials), "Trials"
    if against == "leverage":
        return result.leverage, "Leverage"
    if against == "row":
        return pd.Series(np.arange(len(y))), "Row"
    if against == "link" or result.family.support.is_ordered:
        return result.predict(scale="link"), "Linear predictor"
    return result.fittedvalues, "Fitted value"


def _binned_means(x: Array, y: Array) -> tuple[Array, Array]:
    """Means over bins of about equal counts; tied values of x share a bin."""
    n_bins = min(int(np.sqrt(len(x)) / 2), 30)
    bins = np.searchsorted(np.quantile(x, np.arange(1, n_bins) / n_bins), x)
    counts = np.bincount(bins)
    used = counts > 0
    return np.bincount(bins, x)[used] / counts[used], np.bincount(bins, y)[used] / counts[used]
