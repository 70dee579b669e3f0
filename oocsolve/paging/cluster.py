"""Map-reduce passes and waves of visits, on dask.distributed.

A pass is a few waves of tasks, one task for each worker thread, and each wave is reduced in a tree of fixed
shape. Tasks open the data by address. Every result can be computed again from the graph, so Dask replaces
what a dead worker held, and the answer does not change.
"""

from __future__ import annotations

import copy
import functools
import pickle
import sys
import time
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array, Steps
from oocsolve.errors import InputError, StorageError
from oocsolve.paging.audit import Audit
from oocsolve.paging.budget import Paging
from oocsolve.paging.executor import PartialPass, Reduction, T, Visitor, Wave
from oocsolve.paging.futures import result_of, waiting
from oocsolve.paging.groups import Groups
from oocsolve.paging.pager import Pager
from oocsolve.paging.reader import Group, GroupReader, Rhs
from oocsolve.paging.scale import Magnitudes, NotedMagnitudes
from oocsolve.paging.threads import blas_threads
from oocsolve.paging.window import portable, reopen
from oocsolve.result import IO
from oocsolve.storage.matrices.read_log import ReadLog, absorb, log_of

# A task reads about this many bytes: enough to hide Dask's overhead, and few enough to repeat or to wait for.
_TASK_BYTES = 512_000_000
# Work of up to this size travels inside each task, which spares a round trip.
_INLINE_BYTES = 1_000_000
_SECONDS_FOR_A_WORKER = 30
# A worker that the cluster has asked for may have to wait in a batch queue, or for a machine to start.
_SECONDS_FOR_A_REQUESTED_WORKER = 900


def worker_threads(client: Any) -> dict[str, int]:
    """The number of threads of each worker, by its address. This waits until the cluster has a worker."""
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.asynchronous:
        raise InputError("The Dask client is asynchronous. Give one that was made without asynchronous=True.")
    if client.status in ("closing", "closed"):
        raise InputError("The Dask client has been closed. Connect a new one.")
    began, demand = time.monotonic(), None
    try:
        while not (threads := client.nthreads()):
            requested = getattr(client.cluster, "plan", None)
            if time.monotonic() - began > (_SECONDS_FOR_A_REQUESTED_WORKER if requested else _SECONDS_FOR_A_WORKER):
                raise TimeoutError
            # An adaptive cluster starts a worker only for a task that waits.
            if demand is None or demand.done():
                demand = client.submit(int, pure=False)
            with suppress(TimeoutError, CancelledError):
                demand.exception(timeout=1)
    except OSError as error:
        raise StorageError("The Dask cluster has no workers. Start some, and try again.") from error
    return dict(sorted(threads.items()))


@dataclass(eq=False)
class _Seen:
    """The findings from reading some groups: their largest magnitudes, their read logs, and who read them."""

    sizes: Array
    logs: list[ReadLog] = field(default_factory=lambda: [ReadLog(), ReadLog()])
    """The read log of A, and that of b."""
    readers: frozenset[str] = frozenset()
    """The workers that did the reading."""

    def add(self, other: _Seen) -> None:
        self.sizes = np.maximum(self.sizes, other.sizes)
        self.logs = [ours | theirs for ours, theirs in zip(self.logs, other.logs, strict=True)]
        self.readers |= other.readers


@dataclass(frozen=True, eq=False)
class _Assignment:
    """The groups of one task, with all that a worker needs to read them except the data's address."""

    paging: Paging
    largest: Array
    shape: tuple[int, int]
    rhs: tuple[tuple[int, int], np.dtype[Any], bool] | None

    def stream(self, matrix: Any, rhs: Any, seen: _Seen, counter: IOCounter) -> Iterator[Group]:
        first = int(self.paging.groups.bounds[0])
        with ExitStack() as stack:
            opened = stack.enter_context(reopen(matrix, first, self.shape))
            beside = self.rhs and Rhs(stack.enter_context(reopen(rhs, first, self.rhs[0])), *self.rhs[1:])
            inputs = [opened, beside.matrix] if beside else [opened]
            known = [log_of(each) for each in inputs]  # The client has these notes already.
            # Only the client, which hears from every worker, can tell whether the scale is right.
            magnitudes = NotedMagnitudes(self.largest.copy())
            pager = stack.enter_context(
                closing(
                    Pager(GroupReader(opened, beside, is_transpose=beside is None), self.paging, magnitudes, counter)
                )
            )
            yield from stack.enter_context(closing(pager.stream(range(len(self.paging.groups)))))
            seen.add(_Seen(magnitudes.largest))
            for position, each in enumerate(inputs):
                seen.logs[position] |= log_of(each) - ReadLog(notes=known[position].notes)


@dataclass(eq=False)
class _Answer:
    """The result of a task, which is a total or the groups that a worker holds, with its findings and its I/O."""

    value: Any
    seen: _Seen
    io: IO
    nbytes: int = 0

    def __sizeof__(self) -> int:
        return self.nbytes


def _nothing_seen(part: _Assignment) -> _Seen:
    from distributed import get_worker

    return _Seen(part.largest, readers=frozenset([get_worker().address]))


def _hold(part: _Assignment, matrix: Any, rhs: Any) -> _Answer:
    seen, counter = _nothing_seen(part), IOCounter()
    groups = list(part.stream(matrix, rhs, seen, counter))
    entries = int(np.ptp(part.paging.groups.offsets))
    return _Answer(groups, seen, counter.reading(), entries * groups[0].rows.dtype.itemsize)


def _seen_with(held: _Answer | None, part: _Assignment) -> tuple[_Seen, IOCounter]:
    """A task's findings and counter. The reading of held groups is counted by the first task that uses them."""
    seen, counter = _nothing_seen(part), IOCounter()
    if held is not None:
        counter.add(held.io)
        held.io = IO()
        seen.add(held.seen)
    return seen, counter


def _reduce(pickled: bytes, held: _Answer | None, part: _Assignment, matrix: Any, rhs: Any) -> _Answer:
    reduction: Reduction[Any] = pickle.loads(pickled)
    (seen, counter), total = _seen_with(held, part), reduction.start()
    streamed = part.stream(matrix, rhs, seen, counter) if len(part.paging.groups) else ()
    with blas_threads(1), np.errstate(all="ignore"):
        for group in chain(held.value if held else (), streamed):
            reduction.add(total, group)
    return _Answer(total, seen, counter.reading())


def _visit(
    pickled: bytes, index: int, place: int, held: _Answer | None, part: _Assignment, matrix: Any, rhs: Any
) -> _Answer:
    """Visit the group at which `part` begins. It is among the `held` groups if `part` is empty."""
    visitor: Visitor = pickle.loads(pickled)
    (seen, counter), start = _seen_with(held, part), part.paging.groups.bounds[0]
    groups = (
        [group for group in held.value if group.start == start] if held else part.stream(matrix, rhs, seen, counter)
    )
    with blas_threads(1), np.errstate(all="ignore"):
        (result,) = (visitor(replace(group, index=index), place) for group in groups)
    return _Answer(pickle.dumps(result), seen, counter.reading())


def _merge(pickled: bytes, first: _Answer, second: _Answer) -> _Answer:
    total, counter = copy.deepcopy(first.value), IOCounter()  # A task must not change its inputs.
    with blas_threads(1), np.errstate(all="ignore"):
        pickle.loads(pickled).merge(total, second.value)
    counter.add(first.io)
    counter.add(second.io)
    seen = copy.copy(first.seen)
    seen.add(second.seen)
    return _Answer(total, seen, counter.reading())


class ClusterExecutor:
    """An executor that runs reductions on the workers of a Dask cluster.

    `paging` describes one worker: `lanes` is the number of tasks that it runs at a time, and `resident` the number of
    groups that it may hold.

    `partial.totals` holds the total of the finished waves and then, as plain data, their read logs, so that a resumed
    pass still gives their warnings.
    """

    def __init__(
        self, client: Any, source: GroupReader, paging: Paging, magnitudes: Magnitudes, counter: IOCounter
    ) -> None:
        self.partial: PartialPass | None = None
        self._client, self._source, self._paging = client, source, paging
        self._magnitudes, self._counter = magnitudes, counter
        workers = worker_threads(client)
        self._slots = [worker for lane in range(paging.lanes) for worker, threads in workers.items() if lane < threads]
        self.lanes = len(self._slots)
        self._matrix = portable(source.matrix, client, counter)
        self._rhs = portable(source.rhs.matrix, client, counter) if source.rhs else None
        self._inputs = [self._matrix, self._rhs] if self._rhs else [self._matrix]
        self._logs = [ReadLog(), ReadLog()]
        group_bytes = max(1, paging.groups.most_entries * source.matrix.dtype.itemsize)
        room = paging.resident // paging.lanes
        length = _TASK_BYTES // group_bytes
        if not self._matrix.by_address:  # A task's rows arrive all at once, and use the room for resident groups.
            length = min(length, max(room // 3, 1))
            room = room if paging.resident * len(workers) >= 3 * len(paging.groups) or paging.all_resident else 0
        length = max(1, min(length, -(-len(paging.groups) // self.lanes)))
        self._tasks = [
            (first, min(first + length, len(paging.groups))) for first in range(0, len(paging.groups), length)
        ]
        self._room = sys.maxsize if paging.all_resident else room
        self._length = length
        self._held: dict[int, Any] = {}
        self._audit = Audit(client, self._inputs, paging.groups, counter)

    def reduce(self, reduction: Reduction[T]) -> Steps[T]:
        partial = self.partial = self.partial or PartialPass([], [0])
        for saved in partial.totals[1:]:
            self._absorb([ReadLog(*fields) for fields in saved])
        # Each task unpickles its own copy. Arrays that Dask moves between workers can arrive unaligned, and
        # NumPy then rounds their products differently, so a lost worker would change x.
        shared = self._client.submit(bytes, pickle.dumps(reduction), pure=False)
        while partial.counts[0] < len(self._tasks):
            wave = range(partial.counts[0], min(partial.counts[0] + self.lanes, len(self._tasks)))
            yield from self._audit.check(self._slots[: len(wave)])
            level = [self._submit(shared, task) for task in wave]
            while len(level) > 1:
                pairs = zip(level[::2], level[1::2], strict=False)
                merged = [self._client.submit(_merge, shared, *pair, pure=False) for pair in pairs]
                level = merged + level[2 * len(merged) :]
            yield from waiting(level[0])
            answer: _Answer = result_of(level[0])
            yield from self._take_in([answer], len(wave), ends_pass=wave.stop == len(self._tasks))
            if partial.totals:
                reduction.merge(partial.totals[0], answer.value)
            else:
                partial.totals.append(copy.deepcopy(answer.value))  # What arrives may be read-only.
            partial.totals[1:] = [[(log.missing, log.notes) for log in self._logs]]
            partial.counts[0] = wave.stop
            if wave.stop < len(self._tasks):
                yield
        self.partial = None
        self._counter.work += 1
        total: T = partial.totals[0]
        return total

    @property
    def widest_wave(self) -> int:
        return sum(min(lanes, self._paging.at_once) for lanes in Counter(self._slots).values())

    def interleaved(self) -> Array:
        task, within = np.divmod(np.arange(len(self._paging.groups)), self._length)
        return np.lexsort((task, within, task // self.lanes))

    def waves(self, order: Iterable[int], widths: Iterable[int]) -> Generator[Wave, None, None]:
        order = iter(order)
        for width in widths:
            yield functools.partial(self._visit, list(islice(order, width)))

    def close(self) -> None:
        self._held.clear()

    def _visit(self, indexes: list[int], visitor: Visitor) -> Steps[list[Any]]:
        """Each group goes to the worker that has it in a pass. A worker with more than it has room for takes turns."""
        pickled = pickle.dumps(visitor)
        results: dict[int, Any] = {}
        shared = pickled if len(pickled) <= _INLINE_BYTES else self._client.submit(bytes, pickled, pure=False)
        while len(results) < len(indexes):
            turn, busy = {}, Counter[str]()
            for place, index in enumerate(indexes):
                worker = self._slots[index // self._length % self.lanes]
                if place not in results and busy[worker] < self._paging.at_once:
                    turn[place], busy[worker] = index, busy[worker] + 1
            yield from self._audit.check(busy)
            futures = [self._submit_visit(shared, index, place) for place, index in turn.items()]
            for future in futures:
                yield from waiting(future)
            answers: list[_Answer] = [result_of(future) for future in futures]
            yield from self._take_in(answers, len(answers), ends_pass=False)
            results |= {place: pickle.loads(answer.value) for place, answer in zip(turn, answers, strict=True)}
        self._counter.swept(len(indexes) / len(self._paging.groups))
        return [results[place] for place in range(len(indexes))]

    def _take_in(self, answers: list[_Answer], tasks: int, *, ends_pass: bool) -> Iterator[None]:
        """Count what so many tasks have read side by side, and check and note what they have found."""
        for answer in answers:
            self._counter.add(replace(answer.io, seconds_waited=answer.io.seconds_waited / tasks))
        if ends_pass:
            self._audit.refresh()
        for answer in answers:
            yield from self._audit.check(answer.seen.readers)
            self._absorb(answer.seen.logs)
            self._magnitudes.observe(answer.seen.sizes)

    def _absorb(self, logs: list[ReadLog]) -> None:
        """Add the workers' read logs to the warnings of the client's A and b."""
        for position, source in enumerate(self._inputs):
            absorb(source.matrix, logs[position] - self._logs[position])
            self._logs[position] |= logs[position]

    def _submit(self, reduction: Any, task: int) -> Any:
        arguments = self._arguments(self._hold(task), self._tasks[task][1])
        return self._client.submit(_reduce, reduction, self._held.get(task), *arguments, **self._place(task))

    def _submit_visit(self, visitor: Any, index: int, place: int) -> Any:
        task = index // self._length
        held = self._held[task] if index < self._hold(task) else None
        arguments = self._arguments(index, index + (held is None))
        return self._client.submit(_visit, visitor, index, place, held, *arguments, **self._place(task))

    def _hold(self, task: int) -> int:
        """Have the task's worker hold as many of its first groups as there is room for. Returns the next group."""
        first, last = self._tasks[task]
        middle = min(last, first + max(0, self._room - task // self.lanes * self._length))
        if middle > first and task not in self._held:
            arguments = self._arguments(first, middle, held=True)
            self._held[task] = self._client.submit(_hold, *arguments, **self._place(task))
        return middle

    def _place(self, task: int) -> dict[str, Any]:
        return {"workers": [self._slots[task % self.lanes]], "allow_other_workers": True, "pure": False}

    def _arguments(self, first: int, last: int, *, held: bool = False) -> tuple[_Assignment, Any, Any]:
        paging, rhs = self._paging, self._source.rhs
        groups = Groups(paging.groups.bounds[first : last + 1], paging.groups.offsets[first : last + 1])
        buffers, readers = (max(1, count // paging.lanes) for count in (paging.buffers, paging.readers))
        own = replace(paging, groups=groups, lanes=1, buffers=buffers, readers=readers, resident=len(groups) * held)
        beside = (rhs.matrix.shape, rhs.dtype, rhs.split) if rhs else None
        part = _Assignment(own, self._magnitudes.largest.copy(), self._source.matrix.shape, beside)
        if first == last:
            return part, None, None
        rows = int(groups.bounds[0]), int(groups.bounds[-1])
        return part, self._matrix.rows(*rows), self._rhs and self._rhs.rows(*rows)
