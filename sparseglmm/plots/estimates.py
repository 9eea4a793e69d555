"""Plots of estimates and their uncertainty: forest, profile and sensitivity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_alpha, check_choice
from sparseglmm.errors import ModelError
from sparseglmm.plots._axes import GUIDE, get_axes, legend_beside, plain, require_fit
from sparseglmm.results.coefficients import Coefficients, listed, named_results


def forest(
    results: Any,
    *,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Estimates with their confidence limits, one row per coefficient.

    Parameters
    ----------
    results : result, or list or dict of results
        Anything with `tidy`: fits, marginal effects or contrasts.
    terms : str or list of str, optional
        The coefficients to show, in order; by default all but intercepts.
    labels : dict, optional
        The text to show for each coefficient that it names, in place of the name.
    exponentiate : bool
        Show odds, rate or hazard ratios, on a log axis.
    alpha : float
        0.05 gives 95% limits.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    named = named_results([results] if isinstance(results, Coefficients) else results)
    tables = {name: result.tidy(alpha, exponentiate=exponentiate) for name, result in named.items()}
    known = list(dict.fromkeys(t for tidied in tables.values() for t in tidied.index))
    shown = _chosen(known, terms)
    if not isinstance(labels, Mapping | None):
        raise ModelError("labels= must be a dict from the names of coefficients to their text.")
    texts = {check_choice("labels", name, known): text for name, text in (labels or {}).items()}
    ax = get_axes(ax, height=min(1.3 + 0.2 * len(shown) * (1 + 0.5 * len(tables)), 40))
    ax.axvline(float(exponentiate), **GUIDE)
    handles = []
    for number, table in enumerate(tables.values()):
        rows = table.reindex(shown)
        heights = np.arange(len(shown)) + (number - (len(tables) - 1) / 2) * 0.6 / len(tables)
        limits, colour = (rows["conf_low"], rows["conf_high"]), f"C{number}"
        is_infinite = np.isinf(rows["estimate"]) | (exponentiate & (rows["estimate"] == 0))
        ax.hlines(heights, *limits, color=colour)
        handles += ax.plot(rows["estimate"].mask(is_infinite), heights, "o", color=colour)
        for height, value in zip(heights[is_infinite], rows["estimate"][is_infinite]):
            place, marker = (0.985, ">") if value > 0 else (0.015, "<")
            ax.plot(place, height, marker, color=colour, transform=ax.get_yaxis_transform())
    if exponentiate:
        _ratio_axis(ax)
    ax.set_yticks(range(len(shown)), [plain(texts.get(name, name)) for name in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.set_xlabel(f"{'Ratio' if exponentiate else 'Estimate'}, with {100 - 100 * alpha:g}% limits")
    if len(tables) > 1:
        legend_beside(ax, handles, map(plain, tables))
    return ax


def _chosen(known: list[str], terms: str | Sequence[str] | None) -> list[str]:
    if terms is None:
        chosen = [name for name in known if name.split(":")[-1] != "Intercept"] or known
    else:
        chosen = [check_choice("terms", name, known) for name in listed(terms)]
    if not chosen:
        raise ModelError("There is no coefficient to plot.")
    return chosen


def _ratio_axis(ax: Any) -> None:
    """A log axis with plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 4 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 2000 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def profile(
    result: Any,
    parameter: str,
    *,
    alpha: float = 0.05,
    threads: int | None = None,
    progress: bool | None = None,
    ax: Any = None,
) -> Any:
    """The profile deviance of one parameter, with the line that gives its confidence limits.

    Parameters
    ----------
    result : FitResult, or the data frame from its `profile`
    parameter : str
        A name as in ``result.conf_int(parameters="all")``.
    alpha : float
        0.05 draws the line for 95% limits.
    threads, progress : optional
        As in `fit`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    from scipy.interpolate import PchipInterpolator

    level = special.chdtri(1, check_alpha(alpha))
    table = result
    if not (isinstance(table, pd.DataFrame) and "signed_root" in table):
        fit = require_fit(result, "profile")
        table = fit.profile([parameter], alpha=alpha, threads=threads, progress=progress)
    elif threads is not None or progress is not None:
        raise ModelError("threads= and progress= do not apply to a profile that is already made.")
    check_choice("parameter", parameter, list(table["parameter"].unique()))
    points = table[table["parameter"] == parameter].drop_duplicates("value").sort_values("value")
    if len(points) < 2:
        raise ModelError(f"{parameter!r} has no profile to draw.")
    values = points["value"].to_numpy()
    grid = np.interp(np.linspace(0, len(values) - 1, 400), np.arange(len(values)), values)
    ax = get_axes(ax)
    ax.plot(grid, PchipInterpolator(values, points["signed_root"])(grid) ** 2)
    ax.axhline(level, **GUIDE)
    label, where = f"{100 - 100 * alpha:g}% limits", ax.get_yaxis_transform()
    ax.text(0.5, level, label, transform=where, ha="center", va="bottom", color=GUIDE["color"])
    ax.set(
        xlabel=plain(parameter), ylabel="Twice the fall in log-likelihood", ylim=(0, 1.7 * level)
    )
    return ax


def sensitivity(
    result: Any,
    *,
    terms: str | Sequence[str] | None = None,
    variances: Any = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """How standard errors grow with the variance between clusters.

    A line is solid while its effect is significant, and dotted once it is not.

    Parameters
    ----------
    result : result of `adjust_se`
    terms : str or list of str, optional
        The coefficients to show; by default all but intercepts.
    variances : array_like, optional
        By default from zero to four times the variance in use.
    alpha : float
        The level at which an effect counts as significant.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(result, "sensitivity"):
        raise ModelError("The sensitivity plot takes a result of sg.adjust_se.")
    if variances is None:
        variances = np.linspace(0.0, result.sensitivity().bse.columns.max(), 61)
    found = result.sensitivity(variances, alpha=alpha)
    ratios = found.bse.div(result.model_bse, axis=0).sort_index(axis=1)
    shown, grid = _chosen(list(ratios.index), terms), ratios.columns.to_numpy()
    ax, handles = get_axes(ax), []
    for number, name in enumerate(shown):
        critical, colour = found.critical_variance[name], f"C{number}"
        points = np.union1d(grid, np.clip(critical, grid[0], grid[-1]))
        curve = np.interp(points, grid, ratios.loc[name])
        handles += ax.plot(points[points <= critical], curve[points <= critical], color=colour)
        ax.plot(points[points >= critical], curve[points >= critical], ":", color=colour)
        if grid[0] < critical < grid[-1]:
            ax.plot(critical, np.interp(critical, points, curve), "o", color=colour)
    handles.append(ax.axvline(sum(result._adjustment.variances), **GUIDE))
    handles += ax.plot([], [], ":", color="black")
    labels = [*map(plain, shown), "variance in use", f"p above {alpha:g}"]
    legend_beside(ax, handles, labels)
    ax.set(xlabel="Variance between clusters", ylabel="Standard error over the unadjusted one")
    return ax
