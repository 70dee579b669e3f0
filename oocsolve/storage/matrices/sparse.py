"""Three grids presented as a CSR matrix. A CSC matrix is the transpose of one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Layout, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import BOOKKEEPING, MOST_ALONG_AXIS, Grid, Pair, covering, number_type, overlap
from oocsolve.storage.matrices.origin import Origin, reading_rows
from oocsolve.storage.matrices.scan import (
    SCAN_BYTES_AN_ENTRY,
    SCAN_ENTRIES,
    Entries,
    ScannableMatrix,
    TransposedMatrix,
    check_room,
)

# A remote scan asks for this many entries at once, since each request costs a round trip.
_REMOTE_SCAN_ENTRIES = 256 * 1024


@dataclass(frozen=True)
class Compressed:
    """The arrays of the CSR or CSC form, each a grid of one column."""

    data: Grid
    indices: Grid
    indptr: Grid
    shape: Pair
    """As the writer saw it."""
    by_column: bool
    base: int = 0
    """The first index: 1 for Julia."""

    def present(self, origin: Origin, format: str) -> ScannableMatrix:
        rows = CsrMatrix(self, origin, format)
        return rows.transposed() if self.by_column else rows


class CsrMatrix(ScannableMatrix):
    """The arrays as they are stored: for a CSC matrix, this is its transpose."""

    def __init__(self, arrays: Compressed, origin: Origin, format: str) -> None:
        self.name, self.paths = origin.name, origin.paths
        self.shape = arrays.shape[::-1] if arrays.by_column else arrays.shape
        stored = number_type(arrays.data.dtype)
        self.dtype = working_dtype(stored, self.name)
        self._arrays, self._origin = arrays, origin
        self._grids = (arrays.data, arrays.indices, arrays.indptr)
        # Messages speak of the matrix as it was written.
        self._line, self._across = ("column", "row") if arrays.by_column else ("row", "column")
        self._check_arrays()
        self._count = arrays.data.shape[0]
        first, self._count = self._offset(0), self._offset(self.shape[0])
        if first != 0:
            raise self._damaged(f"its indptr starts at {first + arrays.base} instead of {arrays.base}")
        self.layout = Layout(
            ", ".join((format, "CSC" if arrays.by_column else "CSR", *arrays.data.details)),
            stored,
            nonzeros=self._count,
            reads_in_flight=origin.reads_in_flight(arrays.data.remote),
            remote=arrays.data.remote,
        )

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        start, stop = self._clip(start, stop)
        offsets = np.empty(stop - start + 1, np.int64)
        with reading_rows(self.name, start, max(stop, start + 1)):
            self._arrays.indptr.read(offsets[:, None], start, 0, counter)
        return self._checked_offsets(offsets, start)

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        indptr = self.offsets(start, stop, counter)
        first, count = int(indptr[0]), int(indptr[-1] - indptr[0])
        check_room(self, start, stop, count, data, indices)
        indptr -= first
        if count:
            with reading_rows(self.name, start, stop):
                self._arrays.indices.read(indices[:count, None], first, 0, counter)
                self._arrays.data.read(data[:count, None], first, 0, counter)
            self._check_indices(indices[:count], indptr, 0, start)
        return indptr

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        arrays, height = self._arrays, self.shape[0]
        indptr, indices = _Cursor(arrays.indptr, np.int64, counter), _Cursor(arrays.indices, np.int64, counter)
        data = _Cursor(arrays.data, self.dtype, counter)
        for top in range(0, height, SCAN_ENTRIES):
            with reading_rows(self.name, 0, self.shape[1]):
                offsets = indptr.take(top, min(top + SCAN_ENTRIES, height) + 1)
            self._checked_offsets(offsets, top)
            for first in range(offsets[0], offsets[-1], SCAN_ENTRIES):
                last = min(first + SCAN_ENTRIES, int(offsets[-1]))
                with reading_rows(self.name, 0, self.shape[1]):
                    columns, found = indices.take(first, last), data.take(first, last) if values else None
                self._check_indices(columns, offsets, first, top)
                rows = np.searchsorted(offsets, np.arange(first, last), side="right") + (top - 1)
                yield Entries(rows, columns, found)

    def scan_workspace(self) -> int:
        blocks = [(grid, _block_length(grid)) for grid in self._grids]
        held = self.dtype.itemsize * blocks[0][1] + 8 * (blocks[1][1] + blocks[2][1])
        sorting = SCAN_BYTES_AN_ENTRY * min(self._count, SCAN_ENTRIES) + 24 * min(self.shape[0], SCAN_ENTRIES)
        return 2 * BOOKKEEPING + held + sorting + max(grid.workspace(length, 1) for grid, length in blocks)

    def transposed(self) -> ScannableMatrix:
        return TransposedMatrix(self, self.layout.format)

    def fingerprint(self) -> str:
        return self._origin.fingerprint(self._grids, self.shape, "sparse")

    def workspace(self, rows: int) -> int:
        data, indices, indptr = self._grids
        reading = (data.workspace(self._count, 1), indices.workspace(self._count, 1), indptr.workspace(rows + 1, 1))
        return BOOKKEEPING + 9 * (rows + 1) + max(reading)  # The offsets, and the mask that checks them.

    def share(self, start: int, stop: int) -> float:
        start, stop = self._clip(start, stop)
        first, last = self._offset(start), self._offset(stop)
        fetched = total = 0
        for grid, low, high in zip(self._grids, (first, first, start), (last, last, stop + 1), strict=True):
            total += grid.shape[0] * grid.dtype.itemsize
            if high > low:
                fetched += (grid.band(0, high - 1)[1] - grid.band(0, low)[0]) * grid.dtype.itemsize
        return fetched / total

    def prefetch(self, start: int, stop: int) -> None:
        data, indices, indptr = self._grids
        # Finding the entries means reading two offsets, which is only instant from a plain local array.
        if indptr.chunks is None and not indptr.remote and start < min(stop, self.shape[0]):
            entries = range(self._offset(start), self._offset(min(stop, self.shape[0])))
            if entries:
                data.prefetch(entries, range(1))
                indices.prefetch(entries, range(1))

    def warnings(self) -> tuple[str, ...]:
        return self._origin.notes + tuple(warning for grid in self._grids for warning in grid.warnings())

    def close(self) -> None:
        self._origin.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.recipe(transpose=self._arrays.by_column)

    def _offset(self, row: int) -> int:
        return int(self.offsets(row, row, self._origin.access.counter)[0])

    def _check_arrays(self) -> None:
        data, indices, indptr = self._grids
        if min(self.shape) < 0 or max(self.shape) > MOST_ALONG_AXIS:
            raise self._damaged(f"it declares the shape {self._arrays.shape}; the limit is 2^40 along an axis")
        if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise self._damaged(f"its indices and indptr are {indices.dtype} and {indptr.dtype}, not integers")
        if data.shape != indices.shape:
            raise self._damaged(f"it has {data.shape[0]} values but {indices.shape[0]} indices")
        if indptr.shape[0] != self.shape[0] + 1:
            raise self._damaged(
                f"its indptr has {indptr.shape[0]} entries, and {self.shape[0]} {self._line}s need one more"
            )

    def _checked_offsets(self, offsets: Array, start: int) -> Array:
        if self._arrays.base:
            offsets -= self._arrays.base
        if (falls := offsets[1:] < offsets[:-1]).any():
            raise self._damaged(f"its indptr decreases at {self._line} {start + int(falls.argmax())}")
        if offsets[0] < 0 or offsets[-1] > self._count:
            place = 0 if offsets[0] < 0 else int(np.searchsorted(offsets, self._count, side="right"))
            raise self._damaged(
                f"its indptr is {offsets[place]} at {self._line} {start + place}, outside its {self._count} entries"
            )
        return offsets

    def _check_indices(self, indices: Array, offsets: Array, first: int, top: int) -> None:
        if self._arrays.base:
            indices -= self._arrays.base
        # Seen as unsigned, a negative index is too large as well, so one pass finds both faults.
        unsigned = indices.view(f"u{indices.itemsize}")
        if int(unsigned.max()) >= self.shape[1]:
            entry = int(unsigned.argmax())
            line = top + int(np.searchsorted(offsets, first + entry, side="right")) - 1
            raise self._damaged(
                f"{self._line} {line} has the {self._across} index "
                f"{int(indices[entry]) + self._arrays.base}, which is out of range for "
                f"{self.shape[1]} {self._across}s"
            )

    def _damaged(self, why: str) -> InputError:
        return InputError(f"{self.name} is not a valid sparse matrix: {why}. Write it again from its source.")


def _block_length(grid: Grid) -> int:
    """Whole chunks, so that a scan decodes each of them once."""
    chunk = grid.chunks[0] if grid.chunks else 1
    wanted = _REMOTE_SCAN_ENTRIES if grid.remote else SCAN_ENTRIES
    return max(1, min(-(-wanted // chunk) * chunk, grid.shape[0]))


class _Cursor:
    """Reads a vector from front to back, holding one block of it."""

    def __init__(self, grid: Grid, dtype: Any, counter: IOCounter) -> None:
        self._grid, self._counter = grid, counter
        self._block = np.empty(_block_length(grid), dtype)
        self._held = -1

    def take(self, start: int, stop: int) -> Array:
        out = np.empty(stop - start, self._block.dtype)
        length = len(self._block)
        for block in covering(start, stop - start, length):
            top = block * length
            if block != self._held:
                self._grid.read(self._block[: self._grid.shape[0] - top, None], top, 0, self._counter)
                self._held = block
            here, there = overlap(start, stop - start, top, top + length)
            out[here] = self._block[there]
        return out
