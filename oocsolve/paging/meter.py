"""The I/O counters of one solve."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from oocsolve.result import IO
from oocsolve.storage.base import Tally


class Meter(Tally):
    """A tally that also knows of groups, passes and waiting."""

    def __init__(self) -> None:
        super().__init__()
        self.passes = 0.0
        self.group_loads = 0
        self.seconds_waited = 0.0
        self.work = 0.0
        """Passes over the data, resident or not. Unlike `passes`, no read-ahead or restart changes it."""

    def loaded(self, share: float, groups: int = 1) -> None:
        with self._lock:
            self.passes += share
            self.group_loads += groups

    @contextmanager
    def waiting(self, workers: int = 1) -> Iterator[None]:
        """Time for which one of so many workers stands still."""
        started = time.perf_counter()
        yield
        with self._lock:
            self.seconds_waited += (time.perf_counter() - started) / workers

    def add(self, io: IO) -> None:
        """Count what a worker, or an earlier run, fetched."""
        self.read(io.bytes_read, io.requests)
        self.wrote(io.scratch_bytes)
        self.loaded(io.passes, io.group_loads)
        self.seconds_waited += io.seconds_waited

    def reading(self) -> IO:
        # Shares of a pass add up to 1 only within rounding, and in an order that threads decide.
        passes = round(self.passes, 9)
        return IO(passes, self.bytes_read, self.group_loads, self.requests, self.seconds_waited, self.scratch_bytes)
