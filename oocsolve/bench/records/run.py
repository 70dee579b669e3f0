"""What one trial cost."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from oocsolve.bench.records.projection import Projection, Storage
from oocsolve.bench.records.sweep import Trial
from oocsolve.result import CONVERGED, IO, Progress, finite_or_none

TIME_LIMIT = "time_limit"
SKIPPED = "skipped"
FAILED = "failed"


@dataclass(frozen=True)
class Run:
    """The outcome and the measured cost of one trial."""

    trial: Trial
    status: str
    """A status of `solve`, or "time_limit". A trial without measurements is "skipped" or "failed"."""
    message: str
    finished_by: str | None = None
    """The method that was running when the solve ended."""
    io: IO = field(default_factory=IO)
    seconds: float = math.nan
    relative_residual: float = math.nan
    """The relative residual of the final x, measured on all of the data."""
    peak_memory: int | None = None
    """The largest rise, in bytes, in the resident memory of the trial's process."""
    device_bytes: int | None = None
    """The bytes fetched from a device rather than the page cache. None if the operating system does not say."""
    not_cold: str = ""
    """Why the cache could not be emptied first, or "" if it was."""
    warnings: tuple[str, ...] = ()
    history: tuple[Progress, ...] = field(default=(), repr=False)
    other_seconds: tuple[float, ...] = ()
    """If the trial was repeated, the times of its other runs. The fields above are those of the median run."""

    @property
    def timings(self) -> tuple[float, ...]:
        """The times of all runs of the trial, from the shortest."""
        return tuple(sorted((self.seconds, *self.other_seconds)))

    @property
    def measured(self) -> bool:
        """Whether the trial ran, and so has measurements."""
        return self.status not in (SKIPPED, FAILED)

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED

    @property
    def seconds_computing(self) -> float:
        """The time that was not spent waiting for data."""
        return max(self.seconds - self.io.seconds_waited, 0.0)

    def project(self, storage: Storage) -> Projection:
        """Estimate the cost on `storage`: the measured computing time plus the modelled I/O time, with no overlap."""
        seconds = self.seconds_computing + storage.seconds(self.io)
        return Projection(storage.name, seconds, self.io.requests * storage.price)

    def to_dict(self) -> dict[str, Any]:
        """Every field but the history, as strict JSON values. A figure that was not measured is None."""
        figures = dataclasses.asdict(self.io) | {
            "seconds_computing": self.seconds_computing,
            "seconds": self.seconds,
            "peak_memory": self.peak_memory,
            "device_bytes": self.device_bytes,
            "relative_residual": finite_or_none(self.relative_residual),
            "cold": not self.not_cold,
            "timings": list(self.timings),
        }
        return {
            **dataclasses.asdict(self.trial),
            "status": self.status,
            "converged": self.converged,
            "finished_by": self.finished_by,
            **(figures if self.measured else dict.fromkeys(figures)),
            "message": self.message,
            "warnings": list(self.warnings),
        }


def median_of(runs: Sequence[Run]) -> Run:
    """Of several runs of one trial, the one with the median time, which is given the times of the others."""
    others = sorted(runs, key=lambda run: run.seconds)
    middle = others.pop(len(others) // 2)
    return replace(middle, other_seconds=tuple(run.seconds for run in others))
