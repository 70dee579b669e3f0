"""Count what is read and written: a running counter, and the reading of it that a result holds."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from oocsolve.core.saveable import saveable


@saveable("IO")
@dataclass(frozen=True)
class IO:
    """What a solve fetched: verification, scratch and unused read-ahead included."""

    passes: float = 0.0
    """In units of one read of all of A."""
    bytes_read: int = 0
    group_loads: int = 0
    requests: int = 0
    seconds_waited: float = 0.0
    """Time that computing stood still for data, averaged over the workers."""
    scratch_bytes: int = 0
    """Bytes written to scratch."""


class IOCounter:
    """What reads and scratch writes have cost so far. Threads may share one counter."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.bytes_read = self.requests = self.scratch_bytes = self.group_loads = 0
        self.passes = self.seconds_waited = 0.0
        self.work = 0.0
        """Passes over the data, resident or not. Unlike `passes`, no read-ahead or restart changes it."""

    def read(self, nbytes: int, requests: int = 1) -> None:
        """Count bytes as they were fetched: compressed, and whole chunks even if a part was wanted."""
        with self._lock:
            self.bytes_read += int(nbytes)
            self.requests += requests

    def wrote(self, nbytes: int) -> None:
        """Count bytes written to scratch."""
        with self._lock:
            self.scratch_bytes += int(nbytes)

    def loaded(self, share: float, groups: int = 1) -> None:
        with self._lock:
            self.passes += share
            self.group_loads += groups

    def swept(self, share: float) -> None:
        """Count work on this share of A."""
        self.work += share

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
