"""A scratch file seen as one long vector of numbers, stored as narrowly as their values allow."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import tiles
from oocsolve.storage.stores.scratch import check_space, scratch_file

# Cells converted at a time: enough to hide the cost of a call, and few enough to stay in cache.
LARGEST_PIECE = 2**16
_SMALLEST_PIECE = 2**8
# The most bytes that converting one cell allocates: a complex copy, and the masks that compare a narrow copy.
PIECE_CELL_BYTES = 24
# The bytes allowed for Python's own objects, and for the buffers in which NumPy casts.
OVERHEAD_BYTES = 200_000


def piece_for(memory: int) -> int:
    """The number of cells to convert at a time, so that converting takes at most a sixteenth of the budget."""
    return min(max(memory // (16 * PIECE_CELL_BYTES), _SMALLEST_PIECE), LARGEST_PIECE)


def likely_dtype(matrix: Matrix) -> np.dtype[Any]:
    """The narrowest type that the values of a matrix are expected to fit.

    Packed data is stored in a narrow type, but its values need the wide one. `Cells` would discover that while writing,
    but the estimates of scratch space must know it beforehand.
    """
    stored, wide = matrix.layout.stored_dtype, matrix.dtype
    fits = stored.kind in ("c" if wide.kind == "c" else "biuf") and stored.itemsize < wide.itemsize
    return stored.newbyteorder("=") if fits and not matrix.layout.packed else wide


class Cells:
    """A scratch file seen as a vector of numbers, which one thread writes and then any number of threads read.

    Cells are stored in the type `narrow` at first. If a value does not fit that type, as happens with packed or masked
    data, the file is rewritten in the type `wide`, so no value is ever changed. The disk is checked for room for
    `count` cells.
    """

    def __init__(
        self,
        narrow: np.dtype[Any],
        wide: np.dtype[Any],
        count: int,
        folder: Path | None,
        counter: IOCounter,
        piece: int = LARGEST_PIECE,
    ) -> None:
        self.dtype, self.piece = narrow, piece
        self._wide, self._folder, self._counter = wide, folder, counter
        self._count, self._end = count, 0
        self._file = scratch_file(folder, count * narrow.itemsize)

    def write(self, values: Array, at: int) -> None:
        """Store a vector or matrix of any strides, row after row, from cell `at`."""
        if values.dtype == self.dtype and values.flags.c_contiguous:
            self._store(values, at)
            return
        for offset, part in _pieces(values, self.piece):
            self._store(self._converted(part), at + offset)

    def append(self, values: Array) -> None:
        self.write(values, self._end)

    def read_into(self, out: Array, at: int, counter: IOCounter) -> None:
        """Fill a vector or matrix of any strides, row after row, from cell `at`."""
        if not out.size:
            return
        if out.dtype == self.dtype and out.flags.c_contiguous:
            self._file.read_into(out, at * self.dtype.itemsize, counter)
            return
        buffer = np.empty(min(out.size, self.piece), self.dtype)
        for offset, part in _pieces(out, self.piece):
            self._file.read_into(buffer[: part.size], (at + offset) * self.dtype.itemsize, counter)
            part[...] = buffer[: part.size].reshape(part.shape)

    def prefetch(self, at: int, count: int) -> None:
        self._file.prefetch(at * self.dtype.itemsize, count * self.dtype.itemsize)

    def close(self) -> None:
        self._file.close()

    def _store(self, values: Array, at: int) -> None:
        if not values.size:
            return
        end = at + values.size
        if end > self._count:
            # The file has outgrown the room that was checked. Check for a sixteenth more, so that checks stay few.
            self._count = end + end // 16
            check_space(self._folder, (self._count - self._end) * self.dtype.itemsize)
        self._file.write(values, at * self.dtype.itemsize, self._counter)
        self._end = max(self._end, end)

    def _converted(self, values: Array) -> Array:
        if self.dtype != self._wide:
            with np.errstate(all="ignore"):
                narrow = values.astype(self.dtype, order="C")
            changed = narrow != values
            if not changed.any() or not (changed & ~(np.isnan(narrow) & np.isnan(values))).any():
                return narrow
            del narrow, changed
            self._widen()
        return values.astype(self._wide, order="C")

    def _widen(self) -> None:
        wider = scratch_file(self._folder, self._count * self._wide.itemsize)
        try:
            for at in range(0, self._end, self.piece):
                values = np.empty(min(self.piece, self._end - at), self._wide)
                self.read_into(values, at, self._counter)
                wider.write(values, at * self._wide.itemsize, self._counter)
        except BaseException:
            wider.close()
            raise
        self._file.close()
        self._file, self.dtype = wider, self._wide


def _pieces(array: Array, most: int) -> Iterator[tuple[int, Array]]:
    """Yield (cells before it, view) for views of at most `most` cells that cover the array in row order."""
    rows = array if array.ndim == 2 else array[None]
    for down, across in tiles(rows.shape, most):
        yield down.start * rows.shape[1] + across.start, rows[down, across]
