"""What every plot needs from matplotlib, which is imported on first use."""

from collections.abc import Iterable, Sequence
from typing import Any

from sparseglmm.errors import ModelError
from sparseglmm.results.fit import FitResult

#: The style of reference lines.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}


def get_axes(ax: Any = None, *, height: float | None = None) -> Any:
    """The user's axes, or those of a new figure, `height` inches tall if that is given."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need the plot extra of sparseglmm: pip install matplotlib"
        ) from error
    figure, ax = pyplot.subplots(layout="constrained")
    if height is not None:
        figure.set_figheight(height)
    return ax


def plain(text: Any) -> str:
    """A label that matplotlib shows as written, and never reads as mathematics."""
    return str(text).replace("$", r"\$")


def legend_beside(ax: Any, handles: Sequence[Any], labels: Iterable[str]) -> None:
    """A legend to the right of the axes, with the user's labels."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    legend = ax.legend(handles, ["label"] * len(handles), **place)
    # Set afterwards, since older releases of matplotlib drop a label that starts with "_".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def require_fit(result: Any, plot: str) -> FitResult:
    """Return the argument if it is a fitted model."""
    if not isinstance(result, FitResult):
        raise ModelError(f"The {plot} plot takes a fitted model, not {type(result).__name__}.")
    return result
