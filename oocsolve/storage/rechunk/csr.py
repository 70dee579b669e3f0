"""A CSR matrix in scratch, and how it is built from entries that come in row order."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Layout, Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import BOOKKEEPING
from oocsolve.storage.matrices.scan import (
    SCAN_BYTES_AN_ENTRY,
    SCAN_ENTRIES,
    Entries,
    ScannableMatrix,
    TransposedMatrix,
    check_room,
)
from oocsolve.storage.rechunk.cells import Cells
from oocsolve.storage.rechunk.identity import Identity

_OFFSET = np.dtype(np.int64)


def index_type(length: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if length < 2**31 else np.int64)


@dataclass(frozen=True)
class Shelf:
    """Where and how the entries of one sparse matrix are kept."""

    shape: tuple[int, int]
    narrow: np.dtype[Any]
    wide: np.dtype[Any]
    folder: Path | None
    counter: IOCounter
    piece: int

    def values(self, count: int) -> Cells:
        return Cells(self.narrow, self.wide, count, self.folder, self.counter, self.piece)

    def integers(self, dtype: np.dtype[Any], count: int) -> Cells:
        return Cells(dtype, dtype, count, self.folder, self.counter, self.piece)


class CsrBuilder:
    """Its files are closed with `files`, unless the caller takes them back with `pop_all` after `finish`."""

    def __init__(self, shelf: Shelf, entries: int, files: ExitStack) -> None:
        self._shelf = shelf
        self._data = shelf.values(entries)
        files.callback(self._data.close)
        self._indices = shelf.integers(index_type(shelf.shape[1]), entries)
        files.callback(self._indices.close)
        self._indptr = shelf.integers(_OFFSET, shelf.shape[0] + 1)
        files.callback(self._indptr.close)
        self._started = self._entries = 0

    def append(self, rows: Array, columns: Array, values: Array) -> None:
        """Add entries sorted by row. The first may belong to the row that the last call ended in."""
        self._start_rows(int(rows[-1]) + 1, rows)
        self._indices.append(columns)
        self._data.append(values)
        self._entries += len(values)

    def finish(self, identity: Identity) -> SparseMatrix:
        self._start_rows(self._shelf.shape[0] + 1, np.empty(0, np.int64))
        return ScratchCsr(identity, self._shelf, self._entries, self._data, self._indices, self._indptr)

    def _start_rows(self, stop: int, rows: Array) -> None:
        # In pieces, because a few entries may lie on either side of any number of empty rows.
        while self._started < stop:
            numbers = np.arange(self._started, min(self._started + self._shelf.piece, stop), dtype=rows.dtype)
            self._indptr.append(np.searchsorted(rows, numbers) + self._entries)
            self._started += len(numbers)


class ScratchCsr(ScannableMatrix):
    def __init__(
        self, identity: Identity, shelf: Shelf, entries: int, data: Cells, indices: Cells, indptr: Cells
    ) -> None:
        self._identity, self.name, self.paths = identity, identity.name, identity.paths
        self.is_vector, self.column_names = identity.is_vector, identity.column_names
        self._entries, self._data, self._indices, self._indptr = entries, data, indices, indptr
        self.shape, self.dtype = shelf.shape, shelf.wide
        self.layout = Layout("scratch, CSR", data.dtype, nonzeros=entries)

    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        start, stop = self._clip(start, stop)
        offsets = np.empty(stop - start + 1, _OFFSET)
        self._indptr.read_into(offsets, start, counter)
        if offsets[0] < 0 or offsets[-1] > self._entries or (offsets[1:] < offsets[:-1]).any():
            raise self._damaged(start, stop)
        return offsets

    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        indptr = self.offsets(start, stop, counter)
        first, count = int(indptr[0]), int(indptr[-1] - indptr[0])
        check_room(self, start, stop, count, data, indices)
        self._data.read_into(data[:count], first, counter)
        self._indices.read_into(indices[:count], first, counter)
        self._check_indices(indices[:count], start, stop)
        indptr -= first
        return indptr

    def workspace(self, rows: int) -> int:
        """The indptr, the mask that checks it, and a piece of narrow values."""
        converting = min(self._entries, self._data.piece) if self._data.dtype != self.dtype else 0
        return BOOKKEEPING + (rows + 1) * (_OFFSET.itemsize + 1) + converting * self._data.dtype.itemsize

    def scan(self, counter: IOCounter, *, values: bool) -> Iterator[Entries]:
        for top in range(0, self.shape[0], SCAN_ENTRIES):
            offsets = self.offsets(top, top + SCAN_ENTRIES, counter)
            for first in range(offsets[0], offsets[-1], SCAN_ENTRIES):
                places = np.arange(first, min(first + SCAN_ENTRIES, offsets[-1]))
                columns, found = np.empty_like(places), np.empty(len(places), self.dtype) if values else None
                self._indices.read_into(columns, first, counter)
                self._check_indices(columns, top, top + len(offsets) - 1)
                if found is not None:
                    self._data.read_into(found, first, counter)
                yield Entries(np.searchsorted(offsets, places, "right") + (top - 1), columns, found)

    def scan_workspace(self) -> int:
        return self.workspace(SCAN_ENTRIES) + SCAN_ENTRIES * SCAN_BYTES_AN_ENTRY

    def transposed(self) -> Matrix:
        return TransposedMatrix(self, "scratch, CSC")

    def fingerprint(self) -> str:
        return self._identity.fingerprint()

    def warnings(self) -> tuple[str, ...]:
        return self._identity.warnings

    def close(self) -> None:
        for cells in (self._data, self._indices, self._indptr):
            cells.close()

    def __reduce__(self) -> NoReturn:
        raise self._identity.cannot_travel()

    def _check_indices(self, indices: Array, start: int, stop: int) -> None:
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise self._damaged(start, stop)

    def _damaged(self, start: int, stop: int) -> StorageError:
        return StorageError(
            f"The scratch copy of {self.name} is damaged in rows {start} to {stop}. "
            "Name a folder on another disk as scratch (--scratch)."
        )
