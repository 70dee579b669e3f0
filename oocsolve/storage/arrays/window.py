"""A rectangle of a stored array."""

from __future__ import annotations

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import Pair, StoredArray


class Window(StoredArray):
    """Some consecutive rows and columns of a stored array. Its first chunks may be cut short, as `band` shows."""

    def __init__(self, whole: StoredArray, rows: range, columns: range) -> None:
        self._whole, self._corner = whole, (rows.start, columns.start)
        self.shape, self.dtype, self.packed = (len(rows), len(columns)), whole.dtype, whole.packed
        self.by_column, self.remote, self.details = whole.by_column, whole.remote, whole.details
        self.compressed = whole.compressed
        if whole.chunks:
            self.chunks = (max(1, min(whole.chunks[0], len(rows))), max(1, min(whole.chunks[1], len(columns))))
        along_lines = 0 if whole.by_column else 1
        self._has_gaps = self.shape[along_lines] < whole.shape[along_lines]

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        read = self._whole.read_over_gaps if self._has_gaps else self._whole.read
        read(out, self._corner[0] + row, self._corner[1] + column, counter)

    def workspace(self, height: int, width: int) -> int:
        if self._has_gaps and not self.chunks:  # Whole lines may be read.
            height, width = (self._whole.shape[0], width) if self.by_column else (height, self._whole.shape[1])
        return self._whole.workspace(height, width)

    def band(self, axis: int, index: int) -> Pair:
        first = self._corner[axis]
        start, stop = self._whole.band(axis, first + index)
        return max(start - first, 0), min(stop - first, self.shape[axis])

    def position(self, row: int) -> int:
        return 0 if self._has_gaps or self.by_column else self._whole.position(self._corner[0] + row)

    def prefetch(self, rows: range, columns: range) -> None:
        top, left = self._corner
        self._whole.prefetch(range(top + rows.start, top + rows.stop), range(left + columns.start, left + columns.stop))

    def warnings(self) -> tuple[str, ...]:
        return self._whole.warnings()
