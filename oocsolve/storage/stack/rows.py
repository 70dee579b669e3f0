"""The base class of dense and sparse stacks."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from oocsolve.core.matrix import Layout, Matrix
from oocsolve.storage.arrays.base import BOOKKEEPING, overlap
from oocsolve.storage.matrices.provenance import Provenance, digest
from oocsolve.storage.matrices.read_log import LogKeeper, ReadLog, absorb
from oocsolve.storage.stack.pool import Pool, StackPart


class Stack(Matrix, LogKeeper):
    """Base class of matrices that are stacked by rows. It knows which part holds which rows."""

    def __init__(self, parts: Sequence[StackPart], pool: Pool) -> None:
        first, layouts = parts[0], [part.layout for part in parts]
        self._parts, self._pool = parts, pool
        self._edges = [0, *accumulate(part.shape[0] for part in parts)]
        self.name = f"{first.name} and {len(parts) - 1} more" if len(parts) > 1 else first.name
        self.shape = (self._edges[-1], first.shape[1])
        self.dtype = np.dtype(np.complex128 if any(part.is_complex for part in parts) else np.float64)
        self.is_vector = all(part.is_vector for part in parts)
        alike = all(part.trailing_shape == first.trailing_shape for part in parts)
        self.trailing_shape = first.trailing_shape if alike else None
        self.column_names = first.column_names
        self.paths = tuple(dict.fromkeys(path for part in parts for path in part.paths))
        formats = " and ".join(dict.fromkeys(layout.format for layout in layouts))
        chunks = [layout.chunks for layout in layouts if layout.chunks]
        dense = first.layout.nonzeros is None
        self.layout = Layout(
            f"{len(parts)} parts of {formats}" if len(parts) > 1 else formats,
            np.result_type(*{layout.stored_dtype for layout in layouts}),
            (max(chunk[0] for chunk in chunks), max(chunk[1] for chunk in chunks)) if chunks else None,
            # The transpose of stacked CSC parts is no cheaper to read than they are.
            by_column=dense and all(layout.by_column for layout in layouts),
            nonzeros=None if dense else sum(layout.nonzeros or 0 for layout in layouts),
            reads_in_flight=max(layout.reads_in_flight for layout in layouts),
            remote=any(layout.remote for layout in layouts),
            from_files=bool(self.paths),
            packed=any(layout.packed for layout in layouts),
            compressed=any(layout.compressed for layout in layouts),
        )
        self._weights = [part.shape[0] + (part.layout.nonzeros or 0) for part in parts]
        self._weight = sum(self._weights)
        self._absorbed_notes: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        prints = []
        for part in self._parts:
            with self._pool.borrow(part) as matrix:
                prints.append(matrix.fingerprint())
        return digest(*prints) if len(prints) > 1 else prints[0]

    def workspace(self, rows: int) -> int:
        return BOOKKEEPING + max(part.workspace(rows) for part in self._parts)

    def band(self, row: int) -> tuple[int, int]:
        number = self._number(row)
        part, top = self._parts[number], self._edges[number]
        if part.layout.chunks is None and not part.layout.by_column:
            return row, row + 1
        with self._pool.borrow(part) as matrix:
            start, stop = matrix.band(row - top)
        return top + start, top + stop

    def share(self, start: int, stop: int) -> float:
        fetched = 0.0
        for number, _, rows in self._touched(start, stop):
            if rows.stop - rows.start == self._parts[number].shape[0]:
                fetched += self._weights[number]
                continue
            with self._pool.borrow(self._parts[number]) as matrix:
                fetched += matrix.share(rows.start, rows.stop) * self._weights[number]
        return fetched / self._weight

    def prefetch(self, start: int, stop: int) -> None:
        """Pass the hint to the part that holds `start`, if that part is open. Opening a part would mean waiting."""
        number = self._number(start)
        if self._pool.is_open(self._parts[number]):
            with self._pool.borrow(self._parts[number]) as matrix:
                matrix.prefetch(start - self._edges[number], min(stop, self._edges[number + 1]) - self._edges[number])

    def warnings(self) -> tuple[str, ...]:
        own = tuple(warning for part in self._parts for warning in self._pool.warnings(part))
        return own + tuple(note for note in self._absorbed_notes if note not in own)

    def read_log(self) -> ReadLog:
        logs = [self._pool.read_log(part).under(position) for position, part in enumerate(self._parts)]
        missing = {key: numbers for log in logs for key, numbers in log.missing.items()}
        return ReadLog(missing, tuple(note for log in logs for note in log.notes))

    def absorb(self, log: ReadLog) -> None:
        self._absorbed_notes = tuple(dict.fromkeys(self._absorbed_notes + log.notes))
        for position, part_log in log.by_position().items():
            with self._pool.borrow(self._parts[position]) as matrix:
                absorb(matrix, part_log)

    def is_current(self) -> bool:
        """Whether the address of every open part still leads to the files that were opened, unchanged."""
        return self._pool.is_current()

    def close(self) -> None:
        self._pool.close()

    def __reduce__(self) -> tuple[Any, ...]:
        for part in self._parts:
            self._pool.finish_checks(part)
        sources, pool = [part.source for part in self._parts], self._pool
        return Provenance(self.name, open_options=pool.open_options, source=sources, reopen=pool.reopen_stack).recipe(
            transpose=False
        )

    def _number(self, row: int) -> int:
        return min(bisect_right(self._edges, row), len(self._parts)) - 1

    def _touched(self, start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
        """For each part with some of these rows, yield its number and their slices in the request and in the part."""
        for number in range(self._number(start), self._number(max(start, stop - 1)) + 1):
            here, there = overlap(start, stop - start, self._edges[number], self._edges[number + 1])
            if here.stop > here.start:
                yield number, here, there
