"""The parts that all plots share. pyplot is never used, so the caller's matplotlib settings are untouched."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from oocsolve.core.sizes import format_size
from oocsolve.errors import require
from oocsolve.result import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RESIDUAL_PANELS_ALT_TEXT = "Relative residual against bytes read and against time"

# A logarithmic axis has no zero, so an exact answer is drawn just below the rounding of float64.
_LOWEST_RESIDUAL = 1e-17


def require_matplotlib() -> None:
    require("matplotlib.figure", "plot", "Drawing a plot")


def new_figure(width: float, height: float) -> Figure:
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def residual_panels(height: float) -> tuple[Figure, list[tuple[Axes, str]]]:
    """Make a figure of two empty panels, each paired with the name of the `Progress` field on its x axis."""
    figure = new_figure(11, height)
    by_bytes, by_time = figure.subplots(1, 2, sharey=True)
    by_bytes.set(xlabel="bytes read", ylabel="relative residual", yscale="log")
    by_time.set(xlabel="seconds")
    for axes in (by_bytes, by_time):
        tidy(axes)
    label_bytes(by_bytes)
    return figure, [(by_bytes, "bytes_read"), (by_time, "seconds")]


def label_bytes(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(lambda value, _: format_size(value) if value >= 1 else "0")


def tidy(axes: Axes) -> None:
    axes.grid(color="#e2e6ec")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, place: Any, *, columns: int = 1) -> None:
    """Add one legend to the figure, taken from the first panel, since all panels draw the same series."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, handlelength=3.5, fontsize=9)


def points(history: Sequence[Progress], field: str) -> tuple[list[float], list[float]]:
    """Return the x and y values that plot the finite residuals of a history against the given field."""
    entries = [entry for entry in history if math.isfinite(entry.relative_residual)]
    return (
        [getattr(entry, field) for entry in entries],
        [max(entry.relative_residual, _LOWEST_RESIDUAL) for entry in entries],
    )
