"""Decide which run to recommend, and which runs must be timed again before that can be decided.

Counts of passes repeat from one study to the next, and timings do not. So a timing decides only where the gap is
wide, and everything closer is settled by the counts and by nearness to the defaults.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from oocsolve.bench.records.projection import Storage
from oocsolve.bench.records.run import TIME_LIMIT, Run

# Two times differ beyond the noise if the longer exceeds this multiple of the shorter by this many seconds.
_MARGIN, _LEAST_SECONDS = 1.2, 0.25
# A run that reads more needs this margin instead, since the page cache may have hidden the cost of its reads.
_MARGIN_IF_READING_MORE = 2.0
# Unused read-ahead moves a count of passes by a few percent, so a run reads more only beyond this factor.
_SAME_PASSES = 1.05
# Reading less is a gain in itself from this factor on.
_FEWER_PASSES = 1.25
# A single timing on a busy machine may be this many times too long.
_BAD_LUCK = 2.0
# So many rivals of the default are timed again, beside the fastest. That bounds the time that repeats add.
_MOST_RIVALS = 3


@dataclass(frozen=True)
class Decision:
    """The run to recommend, and the run that it had to improve on. They are the same if no run did."""

    best: Run
    default: Run

    @property
    def is_faster(self) -> bool:
        """Whether the best run is faster than the default beyond the noise."""
        return _is_faster(self.best, self.default)


def decide(runs: Sequence[Run]) -> Decision | None:
    """Choose among measured runs, which are in the order of the sweep. Returns None if none converged.

    A run that was timed less often than the default has not been confirmed, so it cannot displace the default.
    """
    if not (ranked := [run for run in _nearest_defaults_first(runs) if run.converged]):
        return None
    default, *others = ranked
    better = [run for run in others if len(run.timings) >= len(default.timings) and _improves(run, default)]
    unbeaten = [run for run in better if not any(_is_faster(other, run) for other in better)]
    return Decision(_preferred(unbeaten) if unbeaten else default, default)


def decide_on(storage: Storage, runs: Sequence[Run]) -> Run | None:
    """The run that `decide` would choose by the times projected onto this storage.

    Counts make most of a projection, so every run takes part with one timing, however often it was timed.
    """
    projected = [replace(run, seconds=run.project(storage).seconds, other_seconds=()) for run in runs]
    if (decision := decide(projected)) is None:
        return None
    return next(run for run in runs if run.trial == decision.best.trial)


def finalists(runs: Sequence[Run]) -> list[Run]:
    """The runs to time again: the default, and those that may improve on it if their one timing was unlucky.

    The list is empty if the default has no such rival.
    """
    ranked = _nearest_defaults_first(runs)
    if not (converged := [run for run in ranked if run.converged]):
        return []
    default, *others = converged
    rivals = [run for run in others if _improves(_with_luck(run), default)]
    chosen = sorted(rivals, key=lambda run: run.seconds)[:1]
    close = [run for run in rivals if not _is_faster(chosen[0], _with_luck(run))]
    for _ in range(min(len(close), _MOST_RIVALS)):
        chosen.append(_preferred(close))
        close = [run for run in close if run is not chosen[-1]]
    # The true default may have met the time limit by bad luck alone.
    if ranked[0].status == TIME_LIMIT and not any(_is_faster(run, _with_luck(ranked[0])) for run in converged):
        chosen.append(ranked[0])
    return [run for run in ranked if chosen and any(run is other for other in [default, *chosen])]


def _nearest_defaults_first(runs: Sequence[Run]) -> list[Run]:
    """Sort by the number of departures from the method auto, the first budget and the default options."""

    def departures(run: Run) -> int:
        return (run.trial.method != "auto") + (run.trial.memory != runs[0].trial.memory) + len(run.trial.changes)

    return sorted(runs, key=departures)


def _is_faster(run: Run, other: Run) -> bool:
    """Whether the run's median time is well below even the other's shortest. One stray timing cannot decide that."""
    margin = _MARGIN_IF_READING_MORE if run.io.passes > _SAME_PASSES * other.io.passes else _MARGIN
    return margin * run.seconds + _LEAST_SECONDS < min(other.timings)


def _improves(run: Run, default: Run) -> bool:
    """Whether the run is faster beyond the noise, or reads much less and is not slower beyond the noise."""
    reads_less = _FEWER_PASSES * run.io.passes < default.io.passes
    is_slower = min(run.timings) > _MARGIN * default.seconds + _LEAST_SECONDS
    return _is_faster(run, default) or (reads_less and not is_slower)


def _preferred(runs: Sequence[Run]) -> Run:
    """The first of the runs that read not much more than any other."""
    fewest = min(run.io.passes for run in runs)
    return next(run for run in runs if run.io.passes <= _FEWER_PASSES * fewest)


def _with_luck(run: Run) -> Run:
    return replace(run, seconds=run.seconds / _BAD_LUCK)
