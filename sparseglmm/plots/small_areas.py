"""Direct estimates of areas beside those of a model."""

import re
from typing import Any

import numpy as np

from sparseglmm.design.labels import listing
from sparseglmm.errors import ModelError
from sparseglmm.plots._axes import get_axes, plain
from sparseglmm.results.coefficients import Coefficients

_MOST_LABELS = 60


def areas(
    result: Coefficients, direct: Coefficients, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Each area's model estimate and its direct one, with limits, in order of the first.

    Parameters
    ----------
    result : AreaEstimates
        From `FitResult.poststratify`.
    direct : result
        Estimates with the same names, such as ``survey.mean("y", data, by="county")``. An area
        that has none shows only the model's.
    alpha : float
        0.05 gives 95% limits.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not (isinstance(result, Coefficients) and isinstance(direct, Coefficients)):
        raise ModelError(
            "The plot of areas takes the result of poststratify, and direct estimates."
        )
    model, survey = (each.tidy(alpha).rename(index=_bare) for each in (result, direct))
    if not survey.index.isin(model.index).any():
        raise ModelError(
            f"The direct estimates are named {listing(survey.index, 3)}, and the model's "
            f"{listing(model.index, 3)}. Give both the same by=."
        )
    model, count = model.sort_values("estimate", kind="stable"), len(model)
    is_labelled, places = count <= _MOST_LABELS, np.arange(1, count + 1)
    ax = get_axes(ax, height=max(2.5, 1.2 + 0.2 * count) if is_labelled else None)
    width, size = (1.2, 3.5) if is_labelled else (0.4, 1.0)
    for label, table, shift, colour in (
        ("Direct", survey.reindex(model.index), 0.18, "0.6"),
        ("Model", model, -0.18, "C0"),
    ):
        ax.hlines(
            places + shift, table["conf_low"], table["conf_high"], color=colour, linewidth=width
        )
        ax.plot(table["estimate"], places + shift, "o", color=colour, markersize=size, label=label)
    if is_labelled:
        ax.set_yticks(places, map(plain, model.index), fontsize=8)
    else:
        ax.set_ylabel("Rank of the model's estimate")
    ax.set_ylim(0.3, count + 0.7)
    ax.set_xlabel(f"Estimate, with {100 - 100 * alpha:g}% limits")
    ax.legend(loc="lower right", frameon=False)
    return ax


def _bare(name: Any) -> str:
    """A survey names a domain that is a number with its variable, as in county[7]."""
    return re.sub(r"[^:\[\]]+\[([^\]]*)\]", r"\1", str(name))
