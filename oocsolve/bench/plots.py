"""Plot the residual history of a single solve, or the curve of a ridge path, for `oocsolve solve --plot`."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from oocsolve.bench.reporting import figures, page
from oocsolve.bench.reporting.text import figure as three_digits
from oocsolve.bench.reporting.text import printable
from oocsolve.core.sizes import format_size
from oocsolve.errors import InputError
from oocsolve.result import Progress, Result, RidgePath
from oocsolve.storage.output import check_output, replace_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf", ".html")
# The number of characters of the title that fit across the figure.
_LINE = 110


def check_plot(path: str | os.PathLike[str], *, overwrite: bool = False, inputs: Iterable[Path] = ()) -> Path:
    """Raise an error before the solve if the plot could not be written. Return the path to give `plot_run`."""
    _format(path)
    figures.require_matplotlib()
    target = check_output(path, overwrite=overwrite, inputs=inputs)
    # A symbolic link may point to a name with another suffix, but the suffix that was given decides the format.
    return target if target.suffix == Path(path).suffix else Path(path).expanduser()


def plot_run(result: Result, path: str | os.PathLike[str], title: str) -> None:
    """Write the figure of `draw_path` or of `draw_run`, replacing any file of that name."""
    suffix = _format(path)
    if isinstance(result, RidgePath) and not math.isnan(result.best_ridge):
        figure, description = draw_path(result), "The GCV score and the degrees of freedom against the ridge"
    else:
        figure, description = draw_run(result), figures.RESIDUAL_PANELS_ALT_TEXT
    cost = f"{three_digits(result.io.passes)} passes, {format_size(result.io.bytes_read)} read"
    summary = f"{result.message} {cost}, {three_digits(result.seconds)} s."
    with replace_atomically(path) as temporary:
        if suffix == ".html":
            changes = [page.paragraph(entry.note, "quiet") for entry in result.history if entry.note]
            drawing = page.image(figure, description)
            temporary.write_text(page.page(title, [page.paragraph(summary), drawing, *changes]), "utf-8")
        else:
            lines = [line for text in (title, summary) for line in _lines(text)]
            figure.suptitle("\n".join(lines), fontsize=11, parse_math=False, usetex=False)
            figure.savefig(temporary, format=suffix[1:], dpi=150)


def draw_run(result: Result) -> Figure:
    """Draw the residual with a colour per method, a dot per verification, and a dotted line per change of method."""
    figure, panels = figures.residual_panels(4.4)
    history, verified = result.history, [entry for entry in result.history if entry.verified]
    for axes, field in panels:
        last = [Progress(result.method, 0, 0, 0, 1.0)]
        for method, group in groupby(history, lambda entry: entry.method):
            entries = list(group)
            axes.plot(*figures.points([*last, *entries], field), label=method)
            last = entries[-1:]
        if verified:
            axes.plot(*figures.points(verified, field), "o", color="black", markersize=5, label="verified")
        for i, entry in enumerate(entry for entry in history if entry.note):
            label = None if i else "change of method"
            axes.axvline(getattr(entry, field), color="grey", linestyle=":", label=label)
        axes.set_xlim(left=0)
    figures.add_legend(figure, "outside lower center", columns=6)
    return figure


def draw_path(path: RidgePath) -> Figure:
    """Draw the GCV score and the degrees of freedom against the ridge, with a dotted line at the best ridge."""
    figure, order = figures.new_figure(11, 4.4), path.ridges.argsort()
    curves = {"GCV score": path.gcv, "degrees of freedom": path.degrees_of_freedom}
    for axes, (name, values) in zip(figure.subplots(1, 2, sharex=True), curves.items(), strict=True):
        axes.plot(path.ridges[order], values[order], "o-", markersize=3)
        axes.axvline(path.best_ridge, color="grey", linestyle=":", label=f"best ridge, {path.best_ridge:.3g}")
        is_logarithmic = values is path.gcv and any(0 < score < math.inf for score in values)
        axes.set(xlabel="ridge", ylabel=name, xscale="log", yscale="log" if is_logarithmic else "linear")
        figures.tidy(axes)
    figures.add_legend(figure, "outside lower center")
    return figure


def _format(path: str | os.PathLike[str]) -> str:
    """Return the suffix of the path, which must name a supported format."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"Cannot tell how to draw {path}. Give a name that ends in {', '.join(_FORMATS)}.")
    return suffix


def _lines(text: str) -> list[str]:
    """Wrap text for the title. A character that the font lacks is escaped, since it would draw as an empty box."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(findfont(FontProperties()))
    drawable = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(text))
    return textwrap.wrap(drawable, _LINE, max_lines=2, placeholder=" ...")
