"""Arrays whose cells lie row after row in a blob.

A "line" is one row as stored, which is a column of the matrix if the array is presented transposed.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, Pair, StoredArray, assign
from oocsolve.storage.stores.blob import Blob

# Transposing this many lines at once writes whole cache lines of the destination.
_LINES_TO_TRANSPOSE = 16
# A remote request's latency is about the time to transfer this many bytes, so shorter lines are fetched whole.
_REMOTE_LINE = 1 << 20
# A prefetch hint costs a system call, which is not worth making for fewer bytes than this.
_WORTH_ADVICE = 64 * 1024
# A local request takes about as long as reading this many more bytes, and the disk fetches whole pages anyway.
_LOCAL_GAP = 4096


class ContiguousArray(StoredArray):
    """An array whose cells lie in one blob in row-major order, without encoding.

    A line of at most `longest_whole_line` bytes is fetched whole, and `whole_lines` enables that for local blobs.
    Otherwise `read` fetches no byte that was not asked for.
    """

    def __init__(
        self, blob: Blob, offset: int, shape: Pair, dtype: np.dtype[Any], *, whole_lines: bool = False
    ) -> None:
        self.shape, self.dtype, self.remote = shape, dtype, blob.transport.remote
        self._blob, self._offset = blob, offset
        self._line = shape[1] * dtype.itemsize
        blob.check_range(offset, shape[0] * self._line)
        if shape[1] > 1 and self._line <= longest_whole_line(blob.transport.remote, whole_lines):
            self.chunks = (1, shape[1])

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        height, width = out.shape
        start = self._offset + row * self._line
        if width == self.shape[1] and out.dtype == self.dtype and out.flags.c_contiguous:
            self._blob.read_into(out, start, counter)
        elif self.chunks or (width == self.shape[1] and self._lines_suit(out)):
            self._read_lines(out, start, column, counter)
        elif out.dtype == self.dtype and out[0].flags.c_contiguous:
            for line in range(height):
                self._blob.read_into(out[line], start + line * self._line + column * out.itemsize, counter)
        else:
            self._read_segments(out, start + column * self.dtype.itemsize, counter)

    def read_over_gaps(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        gap = self._line - out.shape[1] * self.dtype.itemsize
        if len(out) > 1 and 0 < gap <= longest_gap(self.remote) and self._line <= self._blob.transport.piece:
            self._read_lines(out, self.position(row), column, counter)
        else:
            self.read(out, row, column, counter)

    def workspace(self, height: int, width: int) -> int:
        transport = self._blob.transport
        request = height * (self._line if self.chunks else width * self.dtype.itemsize)
        return BOOKKEEPING + min(request, max(transport.piece, self.dtype.itemsize)) + transport.overhead(request)

    def position(self, row: int) -> int:
        return self._offset + row * self._line

    def prefetch(self, rows: range, columns: range) -> None:
        start = self._offset + rows.start * self._line
        segment = len(columns) * self.dtype.itemsize
        if segment == self._line:
            self._blob.prefetch(start, len(rows) * self._line)
        elif segment >= _WORTH_ADVICE:
            for line in range(len(rows)):
                self._blob.prefetch(start + line * self._line + columns.start * self.dtype.itemsize, segment)

    def _lines_suit(self, out: Array) -> bool:
        """Whether enough whole lines fit in one temporary buffer to fill `out` efficiently."""
        lines = min(len(out), _LINES_TO_TRANSPOSE) if _is_transposed(out) else 1
        return lines * self._line <= self._blob.transport.piece

    def _read_lines(self, out: Array, start: int, column: int, counter: IOCounter) -> None:
        """Read whole lines into a temporary buffer, and copy the wanted columns to `out`."""
        height, width = out.shape
        step = min(height, self._blob.transport.piece // self._line)
        buffer = np.empty((step, self.shape[1]), self.dtype)
        for top in range(0, height, step):
            lines = buffer[: height - top]
            self._blob.read_into(lines, start + top * self._line, counter)
            assign(out[top : top + step], lines[:, column : column + width])

    def _read_segments(self, out: Array, start: int, counter: IOCounter) -> None:
        """Read only the wanted part of each line into a temporary buffer, and copy it to `out` a tile at a time."""
        height, width = out.shape
        cells = max(1, self._blob.transport.piece // self.dtype.itemsize)
        together = min(height, _LINES_TO_TRANSPOSE) if _is_transposed(out) else 1
        across = min(width, max(1, cells // together))
        down = min(height, cells // across)
        buffer = np.empty((down, across), self.dtype)
        for top in range(0, height, down):
            for left in range(0, width, across):
                tile = buffer[: height - top, : width - left]
                corner = start + top * self._line + left * self.dtype.itemsize
                for line, segment in enumerate(tile):
                    self._blob.read_into(segment, corner + line * self._line, counter)
                assign(out[top : top + down, left : left + across], tile)


def longest_whole_line(remote: bool, whole_lines: bool) -> int:
    """The size in bytes of the longest line that is fetched whole. It never exceeds `Transport.piece`."""
    if remote:
        return _REMOTE_LINE
    return _WORTH_ADVICE if whole_lines else 0


def longest_gap(remote: bool) -> int:
    """The most unwanted bytes that are worth reading to save a request."""
    return _REMOTE_LINE if remote else _LOCAL_GAP


def _is_transposed(out: Array) -> bool:
    return bool(abs(out.strides[0]) < abs(out.strides[1]))
