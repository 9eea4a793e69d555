"""Plots of predicted random effects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_alpha, check_choice
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.plots._axes import GUIDE, get_axes, plain, require_fit
from sparseglmm.results.effects import groups
from sparseglmm.results.fit import FitResult
from sparseglmm.results.support import require_normal_effects

#: Up to this many groups each gets a label, and up to the second number each gets a bar.
_MOST_LABELS, _MOST_BARS = 50, 300
_MOST_POINTS = 2000


def _effect(
    result: FitResult, group: str | None, effect: str | None, errors: str = "conditional"
) -> tuple[str, str, pd.Series, Array]:
    """The names of one effect, and its modes with their conditional standard deviations."""
    modes = result.random_effects
    if not modes:
        raise ModelError("The model has no random effects to plot.")
    if group is None and len(modes) > 1:
        raise ModelError(f"Choose a grouping factor: group= one of {', '.join(modes)}.")
    group = next(iter(modes)) if group is None else check_choice("group", group, modes)
    names = list(modes[group].columns)
    effect = names[0] if effect is None else check_choice("effect", effect, names)
    is_conditional = check_choice("errors", errors, ("conditional", "prediction")) == "conditional"
    spreads = result.random_effects_se if is_conditional else result.random_effects_rmse
    return group, effect, modes[group][effect], spreads[group][effect].to_numpy()


def caterpillar(
    result: FitResult,
    group: str | None = None,
    effect: str | None = None,
    *,
    alpha: float = 0.05,
    errors: str = "conditional",
    ax: Any = None,
) -> Any:
    """The conditional modes in order of size, with their intervals.

    Beyond 300 groups, bands show the median and the widest limits of neighbouring groups.

    Parameters
    ----------
    result : FitResult
    group, effect : str, optional
        The grouping factor, if there are several, and its effect; by default the first.
    alpha : float
        0.05 gives 95% intervals.
    errors : {"conditional", "prediction"}
        Take them from `random_effects_se`, or from `random_effects_rmse`, which also allows for
        the estimated coefficients.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    group, effect, modes, spreads = _effect(
        require_fit(result, "caterpillar"), group, effect, errors
    )
    order, count = np.argsort(modes.to_numpy(), kind="stable"), len(modes)
    values, ranks = modes.to_numpy()[order], np.arange(1, count + 1)
    margins = -special.ndtri(check_alpha(alpha) / 2) * spreads[order]
    ax = get_axes(ax, height=max(2.5, 1.2 + 0.17 * count) if count <= _MOST_LABELS else None)
    ax.axvline(0.0, **GUIDE)
    if count <= _MOST_BARS:
        is_sparse = count <= _MOST_LABELS
        width, size = (1.2, 4) if is_sparse else (0.6, 1.5)
        ax.hlines(ranks, values - margins, values + margins, color="C0", alpha=0.6, linewidth=width)
        ax.plot(values, ranks, "o", color="C0", markersize=size)
    else:
        _bands(ax, values, margins)
    if count <= _MOST_LABELS:
        labels = [
            ":".join(map(str, level)) if isinstance(level, tuple) else level
            for level in modes.index[order]
        ]
        room = 72 * ax.bbox.height / ax.figure.dpi / count  # points per label
        ax.set_yticks(ranks, map(plain, labels), fontsize=min(10.0, 0.95 * room))
        ax.set_ylabel(plain(group))
    else:
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.set_ylabel(f"Rank of {plain(group)}")
    ax.set_xlabel(f"{plain(effect)}: conditional mode, with {100 - 100 * alpha:g}% interval")
    n_clear = int((np.abs(values) > margins).sum())
    ax.set_title(f"{n_clear:,} of {count:,} intervals exclude zero", fontsize="medium")
    return ax


def _bands(ax: Any, values: Array, margins: Array) -> None:
    starts = np.unique(_thinned(len(values), _MOST_BARS // 2))
    edges = np.append(starts, len(values)) + 0.5
    lows, highs = (np.split(ends, starts[1:]) for ends in (values - margins, values + margins))
    bands = (("widest limits", np.min, np.max, 0.15), ("median limits", np.median, np.median, 0.3))
    for label, low, high, shade in bands:
        limits = np.repeat([list(map(low, lows)), list(map(high, highs))], 2, axis=1)
        heights = np.repeat(edges, 2)[1:-1]
        ax.fill_betweenx(heights, *limits, color="C0", alpha=shade, linewidth=0, label=label)
    shown = _thinned(len(values), _MOST_POINTS)
    ax.plot(values[shown], shown + 1, color="C0", label="modes")
    ax.legend(loc="lower right", frameon=False)


def _thinned(count: int, most: int) -> Array:
    """About `most` ranks, dense in the tails, where the groups of interest are."""
    if count <= most:
        return np.arange(count)
    reach = special.ndtri(0.5 / count)
    tails = special.ndtr(np.linspace(reach, -reach, most // 2)) * count
    return np.unique(np.concatenate([tails, np.linspace(0, count - 1, most // 2)]).astype(int))


def effects_qq(
    result: FitResult, group: str | None = None, effect: str | None = None, *, ax: Any = None
) -> Any:
    """A normal quantile plot of the conditional modes, each over its own standard deviation.

    That undoes the greater shrinkage of small groups. The modes of small groups with a discrete
    response take few values, and look far from normal even if the effects are normal.

    Parameters
    ----------
    result : FitResult
    group, effect : str, optional
        The grouping factor, if there are several, and its effect; by default the first.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    group, effect, modes, errors = _effect(require_fit(result, "effects_qq"), group, effect)
    require_normal_effects(result._fitted, "A quantile plot of random effects", "Use caterpillar.")
    variance = result.cov_re[group].loc[effect, effect]
    fit, position = result._fitted, groups(result._fitted)[group][0]
    if (precision := fit.model.terms[position].precision) is not None:
        relative = precision.variances_at(fit.x[fit.model.layout.rho[position]])
        variance = variance * (1.0 if relative is None else relative)
    spreads = variance - errors**2  # the variance of a mode over repeated samples
    is_informed = spreads > 1e-6 * variance
    if not is_informed.any():
        raise ModelError(
            f"The variance of {effect} in {group} is zero, so there is nothing to plot."
        )
    values = np.sort(modes.to_numpy()[is_informed] / np.sqrt(spreads[is_informed]))
    shown, count = _thinned(len(values), _MOST_POINTS), len(values)
    expected = special.ndtri((shown + 0.625) / (count + 0.25))
    band = [special.ndtri(special.betaincinv(shown + 1, count - shown, p)) for p in (0.025, 0.975)]
    ax = get_axes(ax)
    ax.fill_between(expected, *band, color="0.9", label="95% pointwise band")
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(expected, values[shown], "o", markersize=4 if count <= _MOST_BARS else 2)
    ax.set(xlabel="Normal quantile", ylabel=f"Standardised {plain(effect)} of {plain(group)}")
    ax.legend(loc="upper left", frameon=False)
    return ax
