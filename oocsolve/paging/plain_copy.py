"""The exact working copy: groups are written to scratch as they are first fetched, and read from there afterwards."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix, SparseMatrix
from oocsolve.paging.reader import Group, GroupReader
from oocsolve.paging.row_cache import RowCache
from oocsolve.storage.matrices.buffers import Buffer, Rows

_POINTER_BYTES = 8


def plain_bytes(matrix: Matrix) -> int:
    """The size of a plain copy: the values, and then for CSR the column indices and the row pointers."""
    if not isinstance(matrix, SparseMatrix):
        return matrix.shape[0] * matrix.shape[1] * matrix.dtype.itemsize
    entries = matrix.layout.nonzeros or 0
    return entries * (matrix.dtype.itemsize + matrix.index_dtype.itemsize) + (matrix.shape[0] + 1) * _POINTER_BYTES


class PlainCopy:
    """A copy of a matrix, unscaled, which serves any grouping of its rows. It is followed by b if `rhs_row_bytes`."""

    def __init__(self, matrix: Matrix, rhs_row_bytes: int, folder: Path | None, counter: IOCounter) -> None:
        self._counter, self._rhs_row_bytes, self._rhs_at = counter, rhs_row_bytes, plain_bytes(matrix)
        self._indices_at = (matrix.layout.nonzeros or 0) * matrix.dtype.itemsize
        self._pointers_at = self._rhs_at - (matrix.shape[0] + 1) * _POINTER_BYTES
        self._cache = RowCache(folder, self._rhs_at + matrix.shape[0] * rhs_row_bytes, counter)

    def load(self, reader: GroupReader, index: int, span: tuple[int, int], buffer: Buffer) -> Group | None:
        """The group that the reader would load, or None if the copy lacks it."""
        start, stop = span
        if not self._cache.has(start, stop) or (rows := self._rows(reader.matrix, start, stop, buffer)) is None:
            return None
        if reader.rhs is not None and not self._rhs_row_bytes:
            return Group(index, start, stop, rows, reader.rhs.read(start, stop, self._counter))
        rhs = np.empty((stop - start, self._rhs_row_bytes // rows.dtype.itemsize), rows.dtype)
        is_read = self._cache.read(rhs, self._rhs_at + start * self._rhs_row_bytes)
        return Group(index, start, stop, rows, rhs) if is_read else None

    def keep(self, group: Group, first_entry: int) -> None:
        """Write a group that has just been read. `first_entry` is the number of entries in the rows above it."""
        rows, write = group.rows, self._cache.write
        write(rows if isinstance(rows, np.ndarray) else rows.data, first_entry * rows.dtype.itemsize)
        if not isinstance(rows, np.ndarray):
            write(rows.indices, self._indices_at + first_entry * rows.indices.itemsize)
            write(rows.indptr + np.int64(first_entry), self._pointers_at + group.start * _POINTER_BYTES)
        if self._rhs_row_bytes:
            write(group.rhs, self._rhs_at + group.start * self._rhs_row_bytes)
        self._cache.add(group.start, group.stop)

    def close(self) -> None:
        self._cache.close()

    def _rows(self, matrix: Matrix, start: int, stop: int, buffer: Buffer) -> Rows | None:
        shape, read = (stop - start, matrix.shape[1]), self._cache.read
        if not isinstance(matrix, SparseMatrix):
            rows = buffer.dense(shape, 0)
            return rows if read(rows, start * rows[0].nbytes) else None
        indptr = np.empty(stop - start + 1, np.int64)
        if not read(indptr, self._pointers_at + start * _POINTER_BYTES):
            return None
        first = int(indptr[0])
        indptr -= first
        csr = buffer.csr(shape, indptr)
        parts = (csr.data, 0), (csr.indices, self._indices_at)
        return csr if all(read(part, at + first * part.itemsize) for part, at in parts) else None
