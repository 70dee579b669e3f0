"""The measurements of a study: the read speed of the storage, the cost of each run, and which run was best."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oocsolve.bench.records.projection import Projection, Storage
from oocsolve.bench.records.sweep import BASELINE, Trial
from oocsolve.result import CONVERGED, IO, Progress, finite_or_none

TIME_LIMIT = "time_limit"
SKIPPED = "skipped"
FAILED = "failed"

# Each trial is timed once, and repeated timings differ by about this factor, so closer times count as a tie.
_TIE = 1.1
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

    @property
    def best(self) -> Run | None:
        """The converged run that read the fewest bytes, among those at most 10% slower than the fastest."""
        runs = self._eligible
        fastest = min((run.seconds for run in runs), default=0.0)
        tied = (run for run in runs if run.seconds <= _TIE * fastest)
        return min(tied, key=lambda run: run.io.bytes_read, default=None)

    @property
    def recommended(self) -> str | None:
        """The flags of `best` for `oocsolve solve`, or None if no run converged."""
        return self.best.trial.flags if self.best else None

    def best_on(self, storage: Storage) -> Run | None:
        """The converged run with the shortest projected time."""
        return min(self._eligible, key=lambda run: run.project(storage).seconds, default=None)

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats about the measurements, and the warnings of the best run."""
        runs = [run for run in self.runs if run.measured]
        notes = [f"The cache could not be emptied: {run.not_cold}." for run in runs if run.not_cold]
        counted = [run for run in runs if not run.not_cold and run.device_bytes is not None]
        read = sum(run.io.bytes_read for run in counted)
        fetched = sum(min(run.device_bytes or 0, run.io.bytes_read) for run in counted)
        if fetched < _MOSTLY_COLD * read:
            notes.append(
                f"Each run began cold, but {1 - fetched / read:.0%} of the bytes read came from the page "
                "cache, which a matrix larger than RAM would not fit. The projections assume no cache."
            )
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
            "read_speed": dataclasses.asdict(self.read_speed) if self.read_speed else None,
            "storage": [
                dataclasses.asdict(storage) | {"recommended": run.trial.flags if run else None}
                for storage, run in zip(self.storage, map(self.best_on, self.storage), strict=True)
            ],
            "runs": [run.to_dict() | {"projected": self._projected(run)} for run in self.runs],
            "notes": list(self.notes),
            "recommended": self.recommended,
        }

    @property
    def _eligible(self) -> list[Run]:
        """The converged runs that can be recommended. The baseline is left out, since `solve` cannot run it."""
        return [run for run in self.runs if run.converged and run.trial.method != BASELINE]

    def _projected(self, run: Run) -> list[dict[str, Any]]:
        return [dataclasses.asdict(run.project(storage)) for storage in self.storage if run.measured]
