"""The I/O scheduler: loads groups ahead of their use, into reused buffers, and keeps some resident."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from itertools import islice, repeat
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.rounded_rows import ROUNDED_SHARE
from oocsolve.core.types import Array
from oocsolve.paging.budget import Paging
from oocsolve.paging.plain_copy import PlainCopy
from oocsolve.paging.reader import Group, GroupReader, apply_scale
from oocsolve.paging.rounded_copy import RoundedCopy
from oocsolve.paging.scale import Magnitudes
from oocsolve.storage.matrices.buffers import Buffer
from oocsolve.storage.stores.direct import bypassing_cache


class Pager:
    """Streams the row groups of one matrix, checked and scaled. `close` ends all of its threads."""

    def __init__(
        self,
        reader: GroupReader,
        paging: Paging,
        magnitudes: Magnitudes,
        counter: IOCounter,
        *,
        bypass_cache: bool = False,
        plain: PlainCopy | None = None,
        rounded: RoundedCopy | None = None,
    ) -> None:
        self.reader, self.paging, self.groups, self.counter = reader, paging, paging.groups, counter
        self.bypass_cache = bypass_cache
        """The data would gain little from the operating system's page cache, so reads may go round it."""
        self._magnitudes, self._plain, self.rounded = magnitudes, plain, rounded
        self._rounded_rhs: Array | None = None
        self._measured = np.zeros(len(self.groups), bool)
        self._shares = np.zeros(len(self.groups))
        """The share of a pass that each group takes, once known. Finding it for sparse rows takes two reads."""
        self._resident: dict[int, Future[Group]] = {}
        self._idle: deque[Buffer] = deque()
        self._capacity = self.groups.most_entries
        self._viewing = reader.matrix.is_ready and not magnitudes.scale.matrix
        self._loaders = ThreadPoolExecutor(min(paging.readers, paging.buffers), "oocsolve-loader")
        self._readers = ThreadPoolExecutor(paging.readers, "oocsolve-reader")

    def stream(self, order: Iterable[int], *, lanes: int = 1) -> Generator[Group, None, None]:
        """Yield groups in this order, as one of `lanes` streams that share the buffers.

        `order` is advanced by one each time a group is taken, however fast the reads are, so an order that
        depends on earlier results is still reproducible.
        """
        with closing(self.waves(order, repeat(1), lanes=lanes)) as waves:
            for (group,), _ in waves:
                yield group

    def waves(
        self, order: Iterable[int], widths: Iterable[int], *, lanes: int = 1
    ) -> Generator[tuple[list[Group], Callable[[], None]], None, None]:
        """Like `stream`, but yield as many groups at a time as `widths` says, which is at most the buffers.

        With each wave comes a function that gives its groups up early, so that their buffers are refilled meanwhile.
        """
        # A read from the page cache is itself work for a core, best done by the worker that will use it.
        layout = self.reader.matrix.layout
        workers_read = lanes > 1 and not self.bypass_cache and not layout.remote and layout.reads_in_flight == 1
        ahead = 0 if workers_read else self.paging.buffers // lanes - 1
        pending: deque[tuple[Future[Group], Buffer | None]] = deque()
        order = iter(order)
        # With more reader threads than groups in flight, each group is split among the threads.
        split = self.paging.readers > lanes * max(ahead, 1) and not self.reader.held
        wave: list[Group] = []

        def move_on() -> None:
            while wave:
                wave.pop()
                self._release(pending.popleft()[1])
            for index in islice(order, ahead + 1 - len(pending)):
                if lanes > 1 and not ahead:
                    self._hint(index + lanes)
                pending.append(self._request(index, background=ahead > 0, split=split))

        try:
            for width in widths:
                with self.counter.waiting(lanes):
                    move_on()
                    if not pending:
                        return
                    wave += [future.result() for future, _ in islice(pending, width)]
                yield wave, move_on
        finally:
            # Loads that were asked for finish, used or not, so that the counts do not depend on timing.
            wait([future for future, _ in pending])
            for _, buffer in pending:
                self._release(buffer)

    def swept(self, share: float) -> None:
        """Count work on this share of the groups."""
        self.counter.swept(share if self._rounded_rhs is None else ROUNDED_SHARE * share)

    @contextmanager
    def serving_rounded(self, rhs: Array) -> Iterator[None]:
        """Within this block, groups hold `RoundedRows`, with their rows of this array in place of b's."""
        assert not self.paging.resident
        self._rounded_rhs = rhs
        try:
            yield
        finally:
            self._rounded_rhs = None

    def read_pieces(self, read: Callable[[Any], None], pieces: Iterable[Any]) -> None:
        """Call `read` on each piece of one large read, on the reader threads, honouring `bypass_cache`."""

        def read_piece(piece: Any) -> None:
            with bypassing_cache(self.bypass_cache):
                read(piece)

        reads = [self._readers.submit(read_piece, piece) for piece in pieces]
        wait(reads)  # Wait for all, so that none writes to a buffer after an error has released it.
        for done in reads:
            done.result()

    def close(self) -> None:
        self._loaders.shutdown(cancel_futures=True)
        self._readers.shutdown(cancel_futures=True)
        self._resident.clear()
        self._idle.clear()

    def _hint(self, index: int) -> None:
        """Ask the operating system to prefetch a group, for a worker that has no spare buffer to read ahead into."""
        if index < len(self.groups) and index not in self._resident:
            self.reader.matrix.prefetch(*self.groups.span(index))

    def _request(self, index: int, *, background: bool, split: bool) -> tuple[Future[Group], Buffer | None]:
        """Start loading a group. Also returns the borrowed buffer, if any, to release once the group is used."""
        if index in self._resident:
            return self._resident[index], None
        stays, buffer = index < self.paging.resident, None
        if not self._viewing:
            buffer = Buffer.for_matrix(self.reader.matrix, self.groups.entries(index)) if stays else self._borrow()
        future: Future[Group] = Future()
        if background and not self._viewing:
            future = self._loaders.submit(self._load, index, buffer, split)
        else:
            future.set_result(self._load(index, buffer, False))
        if stays:
            self._resident[index] = future
        return future, None if stays else buffer

    def _load(self, index: int, buffer: Buffer | None, split: bool) -> Group:
        if self._rounded_rhs is None:
            return self._load_exact(index, buffer, split)
        assert self.rounded is not None
        assert buffer is not None
        start, stop = self.groups.span(index)
        rows: Any = self.rounded.load(start, stop, buffer)
        if rows is None:
            rows = self.rounded.round_in_place(self._load_exact(index, buffer, split).rows, start, buffer)
        return Group(index, start, stop, rows, self._rounded_rhs[start:stop])

    def _load_exact(self, index: int, buffer: Buffer | None, split: bool) -> Group:
        span = self.groups.span(index)
        if self._plain and buffer and (group := self._plain.load(self.reader, index, span, buffer)):
            self.counter.loaded(self.groups.entries(index) / max(int(self.groups.offsets[-1]), 1))
        else:
            with bypassing_cache(self.bypass_cache):
                group = self.reader.load(index, span, buffer, self.counter, self.read_pieces if split else None)
            if not self.reader.held:
                if not self._shares[index]:
                    self._shares[index] = self.reader.matrix.share(*span)
                self.counter.loaded(float(self._shares[index]))
            if self._plain:
                self._plain.keep(group, int(self.groups.offsets[index]))
        if not self._measured[index]:
            sizes = np.zeros_like(self._magnitudes.largest)
            sizes[: 1 + group.rhs.shape[1]] = self.reader.measure(group)
            self._magnitudes.observe(sizes)
            self._measured[index] = True
        apply_scale(group, self._magnitudes.scale)
        return group

    def _borrow(self) -> Buffer:
        try:
            return self._idle.pop()
        except IndexError:
            return Buffer.for_matrix(self.reader.matrix, self._capacity)

    def _release(self, buffer: Buffer | None) -> None:
        if buffer is not None:
            self._idle.append(buffer)
