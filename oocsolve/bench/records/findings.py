"""The measurements of a study: the read speed of the storage, the runs, and which run was best."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oocsolve.bench.records.decision import Decision, decide, decide_on
from oocsolve.bench.records.projection import Storage
from oocsolve.bench.records.run import Run
from oocsolve.bench.records.sweep import BASELINE
from oocsolve.core.sizes import format_size

# If less than this share of the bytes read came from the device, the times mostly measure the page cache.
_MOSTLY_COLD = 0.8


@dataclass(frozen=True)
class ReadSpeed:
    """The speed of the storage that holds A, measured with one request in flight at a time."""

    bandwidth: float
    """Bytes per second in sequential reads."""
    latency: float | None
    """The median seconds to read one page at a random offset. None for a remote source."""
    nbytes: int
    """The bytes that were read to measure the bandwidth."""
    not_cold: str
    """Why the cache could not be emptied first, or "" if it was."""


@dataclass(frozen=True)
class Findings:
    """The runs of a study, the conditions under which they were made, and the run to recommend."""

    name: str
    shape: tuple[int, int]
    format: str
    nbytes: int
    """The size of A in memory."""
    tol: float
    max_passes: float
    time_limit: float
    seed: int
    read_speed: ReadSpeed | None
    """None if A is not on any storage."""
    storage: tuple[Storage, ...]
    """The kinds of storage for which the cost of each run is projected."""
    runs: tuple[Run, ...]
    paths: tuple[Path, ...] = ()
    """The files of A and b, which no output may replace."""
    ridge: float = 0.0
    most_memory: int | None = None
    """The largest budget that the caller named. A run in more memory is shown, but is not recommended."""
    remarks: tuple[str, ...] = ()
    """What a reader should know about the inputs."""
    seconds: float = 0.0
    """The time that the whole study took."""

    @property
    def decision(self) -> Decision | None:
        """The best run and the default that it was judged against, or None if no run converged."""
        return decide(eligible(self.runs, self.most_memory))

    @property
    def best(self) -> Run | None:
        """The converged run nearest to the defaults, unless another improves on it beyond the noise."""
        return self.decision.best if self.decision else None

    @property
    def recommended(self) -> str | None:
        """The flags of `best` for `oocsolve solve`, or None if no run converged."""
        return self.flags_of(self.best) if self.best else None

    def best_on(self, storage: Storage) -> Run | None:
        """The run that the rule of `best` chooses by the projected times."""
        return decide_on(storage, eligible(self.runs, self.most_memory))

    def flags_of(self, run: Run) -> str:
        """The flags that make `oocsolve solve` repeat the run."""
        return run.trial.flags + f" --ridge {self.ridge!r}" * bool(self.ridge)

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats about the inputs and the measurements, and the warnings of the best run."""
        runs = [run for run in self.runs if run.measured]
        notes = [f"The cache could not be emptied: {run.not_cold}." for run in runs if run.not_cold]
        notes += self.remarks
        counted = [run for run in runs if not run.not_cold and run.device_bytes is not None]
        read = sum(run.io.bytes_read for run in counted)
        fetched = sum(min(run.device_bytes or 0, run.io.bytes_read) for run in counted)
        if fetched < _MOSTLY_COLD * read:
            notes.append(
                f"Each run began cold, but {1 - fetched / read:.0%} of the bytes read came from the page "
                "cache, which a matrix larger than RAM would not fit. The projections assume no cache."
            )
        notes += self._beyond_budgets()
        notes += self.best.warnings if self.best else ()
        return tuple(dict.fromkeys(notes))

    def to_dict(self) -> dict[str, Any]:
        """The findings as strict JSON values."""
        return {
            "name": self.name,
            "shape": list(self.shape),
            "format": self.format,
            "nbytes": self.nbytes,
            "tol": self.tol,
            "max_passes": self.max_passes,
            "time_limit": self.time_limit,
            "seed": self.seed,
            "ridge": self.ridge,
            "seconds": self.seconds,
            "read_speed": dataclasses.asdict(self.read_speed) if self.read_speed else None,
            "storage": [
                dataclasses.asdict(storage) | {"recommended": self.flags_of(run) if run else None}
                for storage, run in zip(self.storage, map(self.best_on, self.storage), strict=True)
            ],
            "runs": [run.to_dict() | {"projected": self._projected(run)} for run in self.runs],
            "notes": list(self.notes),
            "recommended": self.recommended,
        }

    def _beyond_budgets(self) -> list[str]:
        """A note on the run that took the fewest passes, if that needed more memory than the caller named."""
        converged = [run for run in eligible(self.runs, None) if run.converged]
        run = min(converged, key=lambda run: run.io.passes, default=None)
        if run is None or self.most_memory is None or run.trial.memory <= self.most_memory:
            return []
        return [
            f"In {format_size(run.trial.memory)}, {run.finished_by} takes {run.io.passes:.3g} passes, fewer than any "
            "run in the budgets that were named. Add that budget to --budgets if you can spare the memory."
        ]

    def _projected(self, run: Run) -> list[dict[str, Any]]:
        return [dataclasses.asdict(run.project(storage)) for storage in self.storage if run.measured]


def eligible(runs: Iterable[Run], most_memory: int | None) -> list[Run]:
    """The measured runs that may be recommended. The baseline is left out, since `solve` cannot run it."""
    runs = (run for run in runs if run.measured and run.trial.method != BASELINE)
    return [run for run in runs if most_memory is None or run.trial.memory <= most_memory]
