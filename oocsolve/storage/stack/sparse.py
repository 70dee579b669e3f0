"""A stack of sparse matrices."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import SparseMatrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.scan import Entries, ScannableMatrix, SparseTranspose
from oocsolve.storage.stack.dense import in_type_of
from oocsolve.storage.stack.rows import Stack


class SparseStack(Stack, ScannableMatrix):
    """Sparse matrices, stacked by rows."""

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        start, stop = self._clip(start, stop)
        offsets = np.full(stop - start + 1, self._entries_before[-1], np.int64)
        # Even an empty range has an offset, which is that of the row after it.
        for number, here, there in self._touched(start, min(max(stop, start + 1), self.shape[0])):
            with self._pool.borrow(self._parts[number]) as matrix:
                assert isinstance(matrix, SparseMatrix)
                target = offsets[here.start : here.stop + 1]
                target[:] = matrix.offsets(there.start, there.stop, counter)[: len(target)]
                target += self._entries_before[number]
        return offsets

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        start, stop = self._clip(start, stop)
        indptr = np.zeros(stop - start + 1, np.int64)
        for number, here, there in self._touched(start, stop):
            filled = int(indptr[here.start])
            with self._pool.reading(self._parts[number]) as matrix:
                assert isinstance(matrix, SparseMatrix)
                room = data[filled : filled + (matrix.layout.nonzeros or 0)]
                target = indptr[here.start : here.stop + 1]
                target[:] = matrix.read_entries(
                    there.start, there.stop, in_type_of(matrix, room), indices[filled:], counter
                )
                target += filled
        return indptr

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        for part, top in zip(self._parts, self._edges, strict=False):
            with self._pool.reading(part) as matrix:
                assert isinstance(matrix, ScannableMatrix)
                for entries in matrix.scan(counter, values=values):
                    yield Entries(entries.rows + top, entries.columns, entries.values)

    def scan_workspace(self) -> int:
        return max(part.scan_workspace for part in self._parts)

    def workspace(self, rows: int) -> int:
        return super().workspace(rows) + 8 * (rows + 1)

    def transposed(self) -> ScannableMatrix:
        return SparseTranspose(self, self.layout.format)

    @cached_property
    def _entries_before(self) -> list[int]:
        return [0, *accumulate(part.layout.nonzeros or 0 for part in self._parts)]
