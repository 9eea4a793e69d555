"""Plots of predicted means."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparseglmm.errors import ModelError
from sparseglmm.plots._axes import get_axes, legend_beside, plain, require_fit
from sparseglmm.results.fit import FitResult
from sparseglmm.results.outputs.grid import Covariates, show_value

_CURVE_POINTS = 41


def predicted(
    result: FitResult,
    variable: str,
    by: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    over: str = "grid",
    scale: str = "response",
    effects: str = "average",
    alpha: float = 0.05,
    progress: bool | None = None,
    ax: Any = None,
) -> Any:
    """Marginal means along a predictor, with confidence limits.

    Parameters
    ----------
    result : FitResult
    variable : str
        A data column. A number gets a curve over its range, and a factor gets points.
    by : str, optional
        A column with one curve for each level, or for each quartile of a number.
    at, over, scale, effects, progress : optional
        As in `FitResult.marginal_means`.
    alpha : float
        0.05 gives 95% limits.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    data = Covariates(require_fit(result, "predicted")._fitted, "The plot of predictions")
    split = [*data.check("by", [] if by is None else [by]), *data.check("variable", [variable])]
    if by == variable:
        raise ModelError("by= must name another column than the one on the axis.")
    is_curve, settings = data.levels(variable) is None, {}
    if is_curve:
        column = data.frame[variable]
        settings[variable] = np.linspace(column.min(), column.max(), _CURVE_POINTS)
    if by is not None and data.levels(by) is None:
        settings[by] = np.quantile(data.frame[by], [0.25, 0.5, 0.75], method="nearest")
    at = {**settings, **at} if isinstance(at, Mapping) else settings if at is None else at
    means = result.marginal_means(
        split, at=at, over=over, scale=scale, effects=effects, progress=progress
    )
    table, cells = (
        means.tidy(alpha)[["estimate", "conf_low", "conf_high"]].to_numpy().T,
        means._cells,
    )

    ax, handles, labels = get_axes(ax), [], []
    others = [name for name in cells.columns if name != variable]
    keys = list(cells[others].itertuples(index=False, name=None))
    curves = list(dict.fromkeys(keys))
    for number, key in enumerate(curves):
        rows, colour = np.array([row_key == key for row_key in keys]), f"C{number}"
        places, (middle, low, high) = cells[variable][rows], table[:, rows]
        if is_curve:
            ax.fill_between(places, low, high, color=colour, alpha=0.2, linewidth=0)
            handles += ax.plot(places, middle, color=colour)
        else:
            shifted = np.arange(len(places)) + (number - (len(curves) - 1) / 2) * 0.5 / len(curves)
            ax.vlines(shifted, low, high, color=colour)
            handles += ax.plot(shifted, middle, "o", color=colour)
            ax.set_xticks(range(len(places)), [plain(show_value(place)) for place in places])
            ax.set_xlim(-0.5, len(places) - 0.5)
        held = [f"{name} = {show_value(value)}" for name, value in zip(others[1:], key[1:])]
        labels.append(plain(", ".join(filter(None, [key[0].removesuffix(":"), *held]))))
    if len(curves) > 1:
        legend_beside(ax, handles, labels)
    what = "Probability" if result.family.support.is_probability else "Mean"
    what = what if scale == "response" else "Linear predictor"
    ax.set(xlabel=plain(variable), ylabel=f"{what} of {plain(result._labels.response.name)}")
    return ax
