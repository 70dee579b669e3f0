"""A CSR matrix in scratch, and how it is built from entries that come in row order."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Layout, Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import BOOKKEEPING
from oocsolve.storage.matrices.csr import CsrMatrix
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.matrices.scan import SCAN_BYTES_AN_ENTRY, SCAN_ENTRIES, SparseTranspose
from oocsolve.storage.rechunk.cells import Cells
from oocsolve.storage.rechunk.panels import PanelArray

_OFFSET = np.dtype(np.int64)


def index_type(length: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if length < 2**31 else np.int64)


@dataclass(frozen=True)
class SparseScratch:
    """The shape, types and folder from which the scratch files of one sparse matrix are made."""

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
    """A builder of a CSR matrix in scratch, from entries that come in row order.

    Its files are closed with `files`, unless the caller takes them back with `pop_all` after `finish`.
    """

    def __init__(self, storage: SparseScratch, entries: int, files: ExitStack) -> None:
        self._storage = storage
        self._data = storage.values(entries)
        files.callback(self._data.close)
        self._indices = storage.integers(index_type(storage.shape[1]), entries)
        files.callback(self._indices.close)
        self._indptr = storage.integers(_OFFSET, storage.shape[0] + 1)
        files.callback(self._indptr.close)
        self._started = self._entries = 0

    def append(self, rows: Array, columns: Array, values: Array) -> None:
        """Add entries sorted by row. The first may belong to the row that the last call ended in."""
        self._start_rows(int(rows[-1]) + 1, rows)
        self._indices.append(columns)
        self._data.append(values)
        self._entries += len(values)

    def finish(self, provenance: Provenance) -> SparseMatrix:
        self._start_rows(self._storage.shape[0] + 1, np.empty(0, np.int64))
        return ScratchCsr(provenance, self._storage, self._entries, self._data, self._indices, self._indptr)

    def _start_rows(self, stop: int, rows: Array) -> None:
        # The indptr is written in pieces, because any number of empty rows may lie between two entries.
        while self._started < stop:
            numbers = np.arange(self._started, min(self._started + self._storage.piece, stop), dtype=rows.dtype)
            self._indptr.append(np.searchsorted(rows, numbers) + self._entries)
            self._started += len(numbers)


class ScratchCsr(CsrMatrix):
    """A CSR matrix whose three arrays are scratch files."""

    def __init__(
        self, provenance: Provenance, storage: SparseScratch, entries: int, data: Cells, indices: Cells, indptr: Cells
    ) -> None:
        self._files = (data, indices, indptr)
        lengths, one_column = (entries, entries, storage.shape[0] + 1), np.array([0, 1])
        super().__init__(
            provenance, *(PanelArray(*vector, one_column) for vector in zip(self._files, lengths, strict=True))
        )
        self.shape, self.dtype, self._piece = storage.shape, storage.wide, data.piece
        self.layout = Layout("scratch, CSR", data.dtype, nonzeros=entries)

    def workspace(self, rows: int) -> int:
        """The bytes for the indptr, the mask that checks it, and one piece of values in their stored type."""
        converting = min(self._count, self._piece) if self._data.dtype != self.dtype else 0
        return BOOKKEEPING + (rows + 1) * (_OFFSET.itemsize + 1) + converting * self._data.dtype.itemsize

    def scan_workspace(self) -> int:
        return self.workspace(SCAN_ENTRIES) + SCAN_ENTRIES * SCAN_BYTES_AN_ENTRY

    def transposed(self) -> Matrix:
        return SparseTranspose(self, "scratch, CSC")

    def close(self) -> None:
        for cells in self._files:
            cells.close()

    def _damaged(self, why: str, start: int, stop: int) -> StorageError:
        return StorageError(
            f"The scratch copy of {self.name} is damaged in rows {start} to {stop}. "
            "Name a folder on another disk as scratch (--scratch)."
        )
