"""Work on the groups, on threads: map-reduce passes, and waves of visits. The order is fixed, so the result is too."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.paging.pager import Pager
from oocsolve.paging.reader import Group
from oocsolve.paging.threads import blas_threads

T = TypeVar("T")
Visitor: TypeAlias = Callable[[Group, int], Any]
"""Work on one group, given with its place in the wave. It pickles, to run on a cluster, and so does its result."""
Wave: TypeAlias = Callable[[Visitor], Steps[list[Any]]]
"""A few groups. A call visits them side by side, and gives the results in the order of the groups."""


class Reduction(Protocol[T]):
    """The arithmetic of one pass. A reduction pickles, to run on a cluster, and its totals fit in a checkpoint."""

    def start(self) -> T:
        """The total of no rows."""

    def add(self, total: T, group: Group) -> None:
        """Add a group's contribution to the total, in place."""

    def merge(self, total: T, other: T) -> None:
        """Add `other` to `total`, in place. `other` is left unchanged."""


@saveable("Partial")
@dataclass
class PartialPass:
    """A pass under way: each lane's running total, and the number of groups that each lane has added."""

    totals: list[Any]
    counts: list[int]
    in_penalty: bool = False
    """All of A is in the only total, and the count is of the groups of the penalty that have followed it."""


class Executor(Protocol):
    """Runs reductions over all the groups, one pass at a time. A lane is one worker's share of a pass."""

    lanes: int
    partial: PartialPass | None
    """The pass under way. A `reduce` that finds one here, from a checkpoint, carries on with it."""

    def reduce(self, reduction: Reduction[T]) -> Generator[None, None, T]:
        """Reduce every group. Yields whenever no lane is working, so that `partial` may be saved."""

    @property
    def widest_wave(self) -> int:
        """The number of groups that can be visited at once."""

    def interleaved(self) -> Array:
        """All groups, in an order in which neighbours belong to different workers."""

    def waves(self, order: Iterable[int], widths: Iterable[int]) -> Generator[Wave, None, None]:
        """The groups in this order, in waves of these widths. A wave lasts until the next is taken."""

    def close(self) -> None: ...


class ThreadExecutor:
    """An executor with a thread for each lane. Lane i reduces groups i, i + lanes, ... with one BLAS thread."""

    def __init__(self, pager: Pager, pause_every: float) -> None:
        self.partial: PartialPass | None = None
        self._pager = pager
        self.lanes = pager.paging.lanes
        self._pause_every = pause_every
        self._threads = ThreadPoolExecutor(self.lanes, "oocsolve-lane")
        self._failed = threading.Event()

    def reduce(self, reduction: Reduction[T]) -> Generator[None, None, T]:
        lanes, count = self.lanes, len(self._pager.groups)
        partial = self.partial = self.partial or PartialPass([reduction.start() for _ in range(lanes)], [0] * lanes)
        with ExitStack() as stack:
            orders = [range(lane + lanes * done, count, lanes) for lane, done in enumerate(partial.counts)]
            streams = [stack.enter_context(closing(self._pager.stream(order, lanes=lanes))) for order in orders]
            self._run_lanes(reduction, partial, streams)
            while sum(partial.counts) < count:
                yield
                self._run_lanes(reduction, partial, streams)
        self.partial = None
        self._pager.swept(1)
        total: T = partial.totals[0]
        while len(partial.totals) > 1:
            reduction.merge(total, partial.totals.pop(1))
        return total

    @property
    def widest_wave(self) -> int:
        return self._pager.paging.at_once

    def interleaved(self) -> Array:
        return np.arange(len(self._pager.groups))

    def waves(self, order: Iterable[int], widths: Iterable[int]) -> Generator[Wave, None, None]:
        with closing(self._pager.waves(order, widths)) as waves:
            for groups, move_on in waves:
                yield functools.partial(self._visit, groups, move_on)

    def close(self) -> None:
        self._threads.shutdown()

    def _visit(self, groups: list[Group], move_on: Callable[[], None], visitor: Visitor) -> Steps[list[Any]]:
        """This thread takes the first group itself."""

        def visit(place: int) -> Any:
            with np.errstate(all="ignore"):
                return visitor(groups[place], place)

        yield from ()  # A wave is short, so it has no pause.
        others = [self._threads.submit(visit, place) for place in range(1, len(groups))]
        try:
            first = visit(0)
        finally:
            wait(others)
        self._pager.swept(len(groups) / len(self._pager.groups))
        if others:  # The cores are about to idle while the results are taken in, so they may as well read.
            move_on()
        return [first, *(future.result() for future in others)]

    def _run_lanes(self, reduction: Reduction[T], partial: PartialPass, streams: list[Any]) -> None:
        """Let every lane work until it is done or a pause is due."""
        deadline = time.monotonic() + self._pause_every

        def run(lane: int, stream: Iterator[Group]) -> None:
            with np.errstate(all="ignore"):
                for group in stream:
                    reduction.add(partial.totals[lane], group)
                    partial.counts[lane] += 1
                    if self._failed.is_set() or time.monotonic() > deadline:
                        return

        if self.lanes == 1:
            run(0, streams[0])
            return
        with blas_threads(1):
            futures = []
            try:
                for lane, stream in enumerate(streams):
                    futures.append(self._threads.submit(run, lane, stream))
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:
                self._failed.set()
                wait(futures)
                self._failed.clear()
        for future in futures:
            future.result()
