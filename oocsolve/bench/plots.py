"""Draw the history of a run. Only matplotlib's objects are used, so the caller's settings are untouched."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from oocsolve.bench import page
from oocsolve.bench.text import figure as three_digits
from oocsolve.bench.text import printable
from oocsolve.core.sizes import format_size
from oocsolve.errors import InputError, require
from oocsolve.result import Progress, Result
from oocsolve.storage.output import check_output, replace_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf", ".html")
# A logarithmic axis has no zero, so an exact answer is drawn just below the rounding of float64.
_LOWEST_RESIDUAL = 1e-17
# The characters that fit across the figure.
_LINE = 110


def require_matplotlib() -> None:
    require("matplotlib.figure", "plot", "Drawing a plot")


def check_plot(path: str | os.PathLike[str], *, overwrite: bool = False, inputs: Iterable[Path] = ()) -> Path:
    """Refuse, before the work, a plot that could not be written. Returns the path to give `plot_run`."""
    _format(path)
    require_matplotlib()
    target = check_output(path, overwrite=overwrite, inputs=inputs)
    # A link may lead to a name with another ending, and the format is that of the name that was given.
    return target if target.suffix == Path(path).suffix else Path(path).expanduser()


def plot_run(result: Result, path: str | os.PathLike[str], title: str) -> None:
    """Write the residual of one solve against bytes read and time, replacing any file of that name."""
    suffix = _format(path)
    figure = draw_run(result)
    cost = f"{three_digits(result.io.passes)} passes, {format_size(result.io.bytes_read)} read"
    summary = f"{result.message} {cost}, {three_digits(result.seconds)} s."
    with replace_atomically(path) as temporary:
        if suffix == ".html":
            changes = [page.paragraph(entry.note, "quiet") for entry in result.history if entry.note]
            drawing = page.image(figure, "Relative residual against bytes read and against time")
            temporary.write_text(page.page(title, [page.paragraph(summary), drawing, *changes]), "utf-8")
        else:
            lines = [line for text in (title, summary) for line in _lines(text)]
            figure.suptitle("\n".join(lines), fontsize=11, parse_math=False, usetex=False)
            figure.savefig(temporary, format=suffix[1:], dpi=150)


def draw_run(result: Result) -> Figure:
    """A colour for each method, a dot for each verification, and a dotted line where the method changed."""
    figure, panels = residual_panels(4.4)
    history, verified = result.history, [entry for entry in result.history if entry.verified]
    for axes, field in panels:
        last = [Progress(result.method, 0, 0, 0, 1.0)]
        for method, group in groupby(history, lambda entry: entry.method):
            entries = list(group)
            axes.plot(*points([*last, *entries], field), label=method)
            last = entries[-1:]
        if verified:
            axes.plot(*points(verified, field), "o", color="black", markersize=5, label="verified")
        for i, entry in enumerate(entry for entry in history if entry.note):
            label = None if i else "change of method"
            axes.axvline(getattr(entry, field), color="grey", linestyle=":", label=label)
        axes.set_xlim(left=0)
    add_legend(figure, "outside lower center", columns=6)
    return figure


def new_figure(width: float, height: float) -> Figure:
    require_matplotlib()
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def residual_panels(height: float) -> tuple[Figure, list[tuple[Axes, str]]]:
    """Two empty panels, each with the field of `Progress` that runs across it."""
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
    """One legend for all panels, which draw the same things."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc=place, ncols=columns, frameon=False, handlelength=3.5, fontsize=9)


def points(history: Sequence[Progress], field: str) -> tuple[list[float], list[float]]:
    entries = [entry for entry in history if math.isfinite(entry.relative_residual)]
    return (
        [getattr(entry, field) for entry in entries],
        [max(entry.relative_residual, _LOWEST_RESIDUAL) for entry in entries],
    )


def _format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell how to draw {path}. Give a name that ends in {', '.join(_FORMATS)}.")
    return suffix


def _lines(text: str) -> list[str]:
    """A letter that the font lacks would be an empty box and a warning, so it is spelled as an escape."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    drawable = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(text))
    return textwrap.wrap(drawable, _LINE, max_lines=2, placeholder=" ...")
