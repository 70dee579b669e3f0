"""A progress bar on stderr, shown only on a terminal."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from oocsolve.result import Callback, Progress


@contextmanager
def progress_bar() -> Iterator[Callback]:
    """Yield an observer that draws the pass, the residual, the speed and the time left."""
    if not sys.stderr.isatty():
        yield lambda entry: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn
    from rich.progress import Progress as Bar

    columns = (TextColumn("{task.description}"), BarColumn(bar_width=16), TextColumn("{task.fields[figures]}"))
    with Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None, figures="")
        forecast: tuple[float | None, float] = (None, 0.0)

        def draw(entry: Progress) -> None:
            nonlocal forecast
            if entry.passes_left != forecast[0]:  # It counts from the pass at which it was made.
                forecast = entry.passes_left, entry.passes
            total, left = None, "?"
            if forecast[0] is not None and math.isfinite(forecast[0]) and entry.passes:
                total = max(forecast[0] + forecast[1], entry.passes)
                left = str(timedelta(seconds=round(min(entry.seconds * (total / entry.passes - 1), 1e9))))
            speed = entry.bytes_read / 1e6 / max(entry.seconds, 1e-3)
            figures = f"pass {entry.passes:.2f}  residual {entry.relative_residual:.1e}  {speed:,.0f} MB/s  {left} left"
            bar.update(task, description=entry.method, completed=entry.passes, total=total, figures=figures)

        yield draw
