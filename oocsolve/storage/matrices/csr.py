"""Reading and checking the three arrays of the CSR form, wherever they are stored."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import OocsolveError
from oocsolve.storage.arrays.base import StoredArray, covering, overlap
from oocsolve.storage.matrices.provenance import ArrayBackedMatrix, Provenance
from oocsolve.storage.matrices.scan import SCAN_ENTRIES, Entries, ScannableMatrix, check_room

# A remote scan asks for this many entries at once, since each request costs a round trip.
_REMOTE_SCAN_ENTRIES = 256 * 1024


class CsrMatrix(ArrayBackedMatrix, ScannableMatrix):
    """Base class of the matrices that are read from the stored arrays data, indices and indptr."""

    _base = 0
    """The number from which the stored indices count: 0 or 1."""
    _line, _across = "row", "column"
    """The names of the two axes in messages, which speak of the matrix as it was written."""

    def __init__(self, provenance: Provenance, data: StoredArray, indices: StoredArray, indptr: StoredArray) -> None:
        super().__init__(provenance, data, indices, indptr)
        self._data, self._indices, self._indptr = data, indices, indptr
        self._count = data.shape[0]

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        start, stop = self._clip(start, stop)
        offsets = np.empty(stop - start + 1, np.int64)
        with self._reading(start, max(stop, start + 1)):
            self._indptr.read(offsets[:, None], start, 0, counter)
        return self._checked_offsets(offsets, start)

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        indptr = self.offsets(start, stop, counter)
        first, count = int(indptr[0]), int(indptr[-1] - indptr[0])
        check_room(self, start, stop, count, data, indices)
        indptr -= first
        if count:
            with self._reading(start, stop):
                self._indices.read(indices[:count, None], first, 0, counter)
                self._data.read(data[:count, None], first, 0, counter)
            self._check_indices(indices[:count], indptr, 0, start)
        return indptr

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        return self.scan_rows(range(self.shape[0]), counter, values=values)

    def scan_rows(self, span: range, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        """Like `scan`, for some of the rows."""
        indptr, indices = _Cursor(self._indptr, np.int64, counter), _Cursor(self._indices, np.int64, counter)
        data = _Cursor(self._data, self.dtype, counter)
        for top in range(span.start, span.stop, SCAN_ENTRIES):
            with self._reading(0, self.shape[1]):
                offsets = indptr.take(top, min(top + SCAN_ENTRIES, span.stop) + 1)
            self._checked_offsets(offsets, top)
            for first in range(offsets[0], offsets[-1], SCAN_ENTRIES):
                last = min(first + SCAN_ENTRIES, int(offsets[-1]))
                with self._reading(0, self.shape[1]):
                    columns, found = indices.take(first, last), data.take(first, last) if values else None
                self._check_indices(columns, offsets, first, top)
                rows = np.searchsorted(offsets, np.arange(first, last), side="right") + (top - 1)
                yield Entries(rows, columns, found)

    def fingerprint(self) -> str:
        return self._provenance.fingerprint(self._stored_arrays, self.shape, "sparse")

    @abstractmethod
    def _damaged(self, why: str, start: int, stop: int) -> OocsolveError:
        """The error for an invalid offset or index that was found among these rows."""

    def _reading(self, start: int, stop: int) -> AbstractContextManager[None]:
        """The context of every read of the arrays, in which a subclass can reword a failure."""
        return nullcontext()

    def _checked_offsets(self, offsets: Array, start: int) -> Array:
        stop = start + len(offsets) - 1
        if self._base:
            offsets -= self._base
        if (falls := offsets[1:] < offsets[:-1]).any():
            raise self._damaged(f"its indptr decreases at {self._line} {start + int(falls.argmax())}", start, stop)
        if offsets[0] < 0 or offsets[-1] > self._count:
            place = 0 if offsets[0] < 0 else int(np.searchsorted(offsets, self._count, side="right"))
            raise self._damaged(
                f"its indptr is {offsets[place]} at {self._line} {start + place}, outside its {self._count} entries",
                start,
                stop,
            )
        return offsets

    def _check_indices(self, indices: Array, offsets: Array, first: int, top: int) -> None:
        if self._base:
            indices -= self._base
        # Seen as unsigned, a negative index is too large as well, so one pass finds both faults.
        unsigned = indices.view(f"u{indices.itemsize}")
        if int(unsigned.max()) >= self.shape[1]:
            entry = int(unsigned.argmax())
            line = top + int(np.searchsorted(offsets, first + entry, side="right")) - 1
            raise self._damaged(
                f"{self._line} {line} has the {self._across} index "
                f"{int(indices[entry]) + self._base}, which is out of range for "
                f"{self.shape[1]} {self._across}s",
                top,
                top + len(offsets) - 1,
            )


def block_length(vector: StoredArray) -> int:
    """The entries of a vector that a scan reads at a time: whole chunks, so that each chunk is decoded once."""
    chunk = vector.chunks[0] if vector.chunks else 1
    wanted = _REMOTE_SCAN_ENTRIES if vector.remote else SCAN_ENTRIES
    return max(1, min(-(-wanted // chunk) * chunk, vector.shape[0]))


class _Cursor:
    """A reader that moves through a vector from front to back, and holds one block of it."""

    def __init__(self, vector: StoredArray, dtype: Any, counter: IOCounter) -> None:
        self._stored_array, self._counter = vector, counter
        self._block = np.empty(block_length(vector), dtype)
        self._held = -1

    def take(self, start: int, stop: int) -> Array:
        out = np.empty(stop - start, self._block.dtype)
        length = len(self._block)
        for block in covering(start, stop - start, length):
            top = block * length
            if block != self._held:
                self._stored_array.read(self._block[: self._stored_array.shape[0] - top, None], top, 0, self._counter)
                self._held = block
            here, there = overlap(start, stop - start, top, top + length)
            out[here] = self._block[there]
        return out
