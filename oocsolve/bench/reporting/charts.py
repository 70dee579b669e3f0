"""The plots of a study. Labels are built from option values only, so text from a user's file is never drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from oocsolve.bench.records.run import Run
from oocsolve.bench.records.sweep import BASELINE, Trial
from oocsolve.bench.reporting import figures
from oocsolve.core.sizes import format_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES = ("-", "--", ":", "-.")
# matplotlib's usual cycle has this many colours.
_COLOURS = 10
# The height in inches of one line of a legend, and the least height of a figure.
_LEGEND_LINE = 0.2
_HEIGHT = 4.2
# The x axis starts at this share of the shortest run. Little happens earlier, and the axis still spans two decades.
_EARLIEST = 0.01
# The x axis ends at this multiple of the longest run, to leave room for the last marker.
_ROOM = 1.4


def draw_residuals(runs: Sequence[Run]) -> Figure:
    """Plot the residual of each run against bytes read and time, with a colour per setting and a style per budget."""
    figure, panels = figures.residual_panels(max(_HEIGHT, _LEGEND_LINE * (len(runs) + 2)))
    labels = list(dict.fromkeys(run.trial.label for run in runs))
    budgets = list(dict.fromkeys(run.trial.memory for run in runs))
    for axes, field in panels:
        # The baseline can take a hundred times as long as the rest, which a linear axis would squeeze flat.
        axes.set_xscale("log")
        for run in runs:
            trial, (lap, colour) = run.trial, divmod(labels.index(run.trial.label), _COLOURS)
            across, down = figures.points([entry for entry in run.history if getattr(entry, field) > 0], field)
            axes.plot(
                across,
                down,
                _STYLES[(budgets.index(trial.memory) + lap) % len(_STYLES)],
                color="black" if trial.method == BASELINE else f"C{colour}",
                label=trial.label + f" in {format_size(trial.memory)}" * (len(budgets) > 1),
                markevery=[len(across) - 1] if across else [],
                **_marker(run),
            )
        ends = [getattr(run.history[-1], field) for run in runs if run.history]
        if any(ends):
            axes.set_xlim(min(filter(None, ends)) * _EARLIEST, max(ends) * _ROOM)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    figures.label_bytes(panels[0][0])
    panels[1][0].xaxis.set_major_formatter("{x:g}")
    figures.add_legend(figure, "outside right upper")
    return figure


def draw_fractions(runs: Sequence[Run]) -> Figure | None:
    """Plot passes against `fraction`. Return None unless some runs differ only in their fraction."""
    families: dict[Trial, list[Run]] = {}
    for run in runs:
        if run.trial.fraction is not None:
            families.setdefault(replace(run.trial, fraction=None), []).append(run)
    families = {trial: family for trial, family in families.items() if len(family) > 1}
    if not families:
        return None
    figure = figures.new_figure(7.5, 3.4)
    axes = figure.subplots()
    for index, (trial, family) in enumerate(families.items()):
        family.sort(key=lambda run: run.trial.fraction or 0)
        fractions, passes = [run.trial.fraction or 0 for run in family], [run.io.passes for run in family]
        axes.plot(fractions, passes, color=f"C{index}", label=f"{trial.label} in {format_size(trial.memory)}")
        for fraction, run in zip(fractions, family, strict=True):
            axes.plot(fraction, run.io.passes, color=f"C{index}", clip_on=False, **_marker(run))
    most = max(run.io.passes for family in families.values() for run in family)
    axes.set(xlabel="fraction", ylabel="passes", xlim=(0, 1), ylim=(0, 1.1 * most or 1))
    figures.tidy(axes)
    figures.add_legend(figure, "outside right upper")
    return figure


def draw_budgets(runs: Sequence[Run]) -> Figure | None:
    """Plot passes against the budget, with a line for each method. Return None unless there are several budgets.

    The first run of a method at a budget stands for it; the later ones are its variations.
    """
    families: dict[str, dict[int, Run]] = {}
    for run in runs:
        families.setdefault(run.trial.method, {}).setdefault(run.trial.memory, run)
    budgets = sorted({run.trial.memory for run in runs})
    if len(budgets) < 2:
        return None
    figure = figures.new_figure(7.5, 3.8)
    axes = figure.subplots()
    for index, (method, by_budget) in enumerate(families.items()):
        colour, own = "black" if method == BASELINE else f"C{index}", sorted(by_budget)
        # auto lies on the line of the method that it chose, so it is drawn as a broad band beneath that line.
        style: dict[str, Any] = {"linewidth": 6, "alpha": 0.35} if method == "auto" else {}
        axes.plot(own, [by_budget[memory].io.passes for memory in own], color=colour, label=method, **style)
        for memory, run in by_budget.items():
            axes.plot(memory, run.io.passes, color=colour, **_marker(run))
    axes.set(xlabel="memory budget", ylabel="passes", xscale="log", yscale="log")
    axes.set_xticks(budgets, [format_size(memory) for memory in budgets])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    figures.tidy(axes)
    figures.add_legend(figure, "outside right upper")
    return figure


def _marker(run: Run) -> dict[str, Any]:
    return {"marker": "o" if run.converged else "x", "markersize": 6}
