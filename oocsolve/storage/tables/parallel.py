"""Running the jobs that parse a table on several threads, in order and within a budget."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

# A batch is in memory this many times: as it was read, cast to the table's types, and thrice in its user's hands.
_COPIES = 5
# Any budget has room for this many batches: two at work, one that waits, and one that is being read.
_FEWEST_BATCHES = 4
# Larger batches are no faster, because they fall out of the cache.
_LARGEST_BATCH = 16_000_000


@dataclass(frozen=True)
class Limits:
    """The memory and threads for reading a table. Half of the memory is for batches, and half for a format's reader."""

    memory: int
    workers: int

    @classmethod
    def on_every_core(cls, memory: int) -> Limits:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return cls(memory, cores or 1)

    @property
    def reader_bytes(self) -> int:
        return self.memory // 2

    @property
    def batch_bytes(self) -> int:
        """The size of a batch. It does not depend on the workers, so neither do the edges of the batches."""
        return max(1, min(self.memory // (2 * _COPIES * _FEWEST_BATCHES), _LARGEST_BATCH))

    @property
    def jobs_in_flight(self) -> int:
        return max(1, min(2 * self.workers, self.memory // (2 * _COPIES * self.batch_bytes) - 1))

    def batch_rows(self, row_bytes: float) -> int:
        return max(1, int(self.batch_bytes / max(row_bytes, 1)))


def in_order(jobs: Iterable[Callable[[], T]], limits: Limits) -> Generator[T]:
    """Yield the results of the jobs in their order. A job is taken up only after every earlier job has been.

    The calling thread is one of the workers: it makes the jobs, and runs one whenever it would otherwise wait. A
    further thread would only compete with the others for the cores and for Python's lock.
    """
    if (helpers := min(limits.workers, limits.jobs_in_flight) - 1) == 0:
        yield from (job() for job in jobs)
        return
    pool = ThreadPoolExecutor(helpers, "oocsolve-table")
    waiting: deque[tuple[Callable[[], T], Future[T]]] = deque()
    pending: deque[Future[T]] = deque()

    def run_next() -> bool:
        try:
            job, outcome = waiting.popleft()
        except IndexError:
            return False
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)
            if not isinstance(error, Exception):  # A signal does not wait for its turn.
                raise
        return True

    def first_result() -> T:
        while not pending[0].done() and run_next():
            pass
        return pending.popleft().result()

    try:
        for job in jobs:
            pending.append(Future())
            waiting.append((job, pending[-1]))
            pool.submit(run_next)
            if len(pending) >= limits.jobs_in_flight:
                yield first_result()
        while pending:
            yield first_result()
    finally:
        waiting.clear()
        pool.shutdown(cancel_futures=True)
