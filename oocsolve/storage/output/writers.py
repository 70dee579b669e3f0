"""Writers that take rows in blocks of any height, and hand each chunk to the format whole and once."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import two_axes
from oocsolve.storage.output.atomic import reporting
from oocsolve.storage.output.attributes import plain_attributes
from oocsolve.storage.output.draft import ArraySpec, Draft, Sink
from oocsolve.storage.stores.scratch import PositionalFile, scratch_file

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Large enough to hide the cost of a request, and small enough to decompress inside a modest budget.
_CHUNK_BYTES = 2**21
# A vector is read a short stretch at a time, beside the rows of a matrix, and a read fetches whole chunks.
_VECTOR_CHUNK_BYTES = 2**18
# The entries of a sparse matrix in one chunk: a megabyte of float64.
_CHUNK_ENTRIES = 2**17
# The most rows that are gathered in memory, in bytes, unless one chunk is larger.
_GATHER_BYTES = 2**23
# HDF5 takes about 7 KB of memory for each chunk that one call touches.
_CHUNKS_A_CALL = 256


def row_chunks(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    """Chunks of whole rows, of even height. Only a row that is too long for one chunk is cut, along its first axis."""
    if len(shape) == 1:
        return (_even(shape[0], _VECTOR_CHUNK_BYTES // dtype.itemsize),)
    cells = _CHUNK_BYTES // dtype.itemsize
    step = max(math.prod(shape[2:]), 1)
    width = _even(shape[1], 2 * cells // step)
    return _even(shape[0], cells // (width * step)), width, *shape[2:]


def _even(length: int, most: int) -> int:
    """A chunk length of at most `most` that divides an axis evenly.

    Edge chunks are stored at full size, so equal parts waste the least.
    """
    length = max(length, 1)
    return math.ceil(length / math.ceil(length / max(most, 1)))


class DenseWriter:
    """A writer that takes the rows of a vector or a matrix, in order. The rows of a cube are given flattened."""

    def __init__(self, draft: Draft, spec: ArraySpec) -> None:
        self._spec = spec
        self._target = draft.target
        self._name = f"{spec.key} in {draft.target}"
        self._rows, self._columns = two_axes(spec.shape)
        row_bytes = max(self._columns * spec.dtype.itemsize, 1)
        self._band, width = two_axes(spec.chunks or (_CHUNK_BYTES // row_bytes or 1, self._columns))
        chunk_bytes = max(self._band * width * spec.dtype.itemsize, 1)
        self._panel = max(width, 1) * min(max(_GATHER_BYTES // chunk_bytes, 1), _CHUNKS_A_CALL)
        # A band of chunks that is too large to gather waits in scratch, one panel of columns after another.
        spills = self._panel < self._columns and self._band * row_bytes > _GATHER_BYTES and self._band > 1
        height = _GATHER_BYTES // row_bytes or 1 if spills else self._band
        self._buffer = np.empty((min(height, self._rows), self._columns), spec.dtype)
        self._passed = self._held = 0
        self._sink = draft.array(spec)
        self._spill: PositionalFile | None = None
        if spills:
            self._spill = scratch_file(draft.target.parent, self._band * row_bytes)

    def write(self, start_row: int, block: Array) -> None:
        """Add the rows that begin at `start_row`, which is where the last block ended."""
        block = self._checked(start_row, np.asarray(block))
        with reporting(self._target):
            while len(block):
                top = self._passed - self._passed % self._band
                bottom = min(top + self._band, self._rows)
                wanted = min(len(self._buffer), bottom - self._passed)
                count = min(wanted - self._held, len(block))
                self._buffer[self._held : self._held + count] = block[:count]
                self._held, block = self._held + count, block[count:]
                if self._held == wanted:
                    self._pass_on(top, bottom)

    def finish(self) -> None:
        """Refuse an array with missing rows, which would read as zeros. The transaction calls this at its commit."""
        if self._passed < self._rows:
            raise _incomplete(self._name, self._passed + self._held, self._rows)

    def close(self) -> None:
        if self._spill:
            self._spill.close()

    def _checked(self, start_row: int, block: Array) -> Array:
        shape, expected = block.shape, self._passed + self._held
        if block.ndim == 1 and self._columns == 1:
            block = block[:, None]
        if block.ndim != 2 or block.shape[1] != self._columns or start_row + len(block) > self._rows:
            raise _misfit(self._name, self._spec.shape, shape, start_row)
        if start_row != expected:
            raise InputError(f"{self._name} is written in order: row {expected} is next, not {start_row}.")
        _check_kind(block.dtype, self._spec.dtype, self._name)
        return block

    def _pass_on(self, top: int, bottom: int) -> None:
        rows, itemsize = self._buffer[: self._held], self._spec.dtype.itemsize
        for left in range(0, self._columns, self._panel):
            panel = np.ascontiguousarray(rows[:, left : left + self._panel])
            if self._spill:
                offset = left * self._band + (self._passed - top) * panel.shape[1]
                self._spill.write(panel, offset * itemsize, IOCounter())
            else:
                self._put(top, left, panel)
        self._passed, self._held = self._passed + self._held, 0
        if self._spill and self._passed == bottom:
            for left in range(0, self._columns, self._panel):
                panel = np.empty((bottom - top, min(self._panel, self._columns - left)), self._spec.dtype)
                self._spill.read_into(panel, left * self._band * itemsize, IOCounter())
                self._put(top, left, panel)

    def _put(self, row: int, column: int, panel: Array) -> None:
        if len(self._spec.shape) == 1:
            self._sink((row,), panel[:, 0])
        elif inner := self._spec.shape[2:]:
            self._sink((row, column // math.prod(inner), *(0 for _ in inner)), panel.reshape(len(panel), -1, *inner))
        else:
            self._sink((row, column), panel)


class SparseWriter:
    """A writer that takes the rows of a sparse matrix in order, and stores them as AnnData stores CSR."""

    def __init__(self, draft: Draft, spec: ArraySpec) -> None:
        self._spec = spec
        self._target = draft.target
        self._name = f"{spec.key} in {draft.target}"
        self._rows = self._entries = 0
        encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
        draft.group(spec.key, spec.attrs | encoding | {"shape": list(spec.shape)})

        def member(name: str, dtype: Any, chunk: int) -> _GrowingVector:
            key, attrs = f"{spec.key}/{name}", plain_attributes(None)
            part = ArraySpec(key, (0,), np.dtype(dtype), (chunk,), spec.compression, attrs, growing=True)
            return _GrowingVector(draft, part)

        self._data = member("data", spec.dtype, _CHUNK_ENTRIES)
        self._indices = member("indices", "<i4" if spec.shape[1] < 2**31 else "<i8", _CHUNK_ENTRIES)
        self._indptr = member("indptr", "<i8", _VECTOR_CHUNK_BYTES // 8)
        self._indptr.extend(np.zeros(1, np.int64))

    def append(self, rows: csr_array) -> None:
        """Add the next rows."""
        rows = rows.tocsr()
        if rows.shape[1:] != self._spec.shape[1:] or self._rows + rows.shape[0] > self._spec.shape[0]:
            raise _misfit(self._name, self._spec.shape, rows.shape, self._rows)
        _check_kind(rows.dtype, self._spec.dtype, self._name)
        with reporting(self._target):
            self._data.extend(rows.data[: rows.nnz])
            self._indices.extend(rows.indices[: rows.nnz])
            self._indptr.extend(rows.indptr[1:].astype(np.int64) + self._entries)
        self._rows += rows.shape[0]
        self._entries += int(rows.nnz)

    def finish(self) -> None:
        """Refuse a matrix with missing rows, and write the last chunks. The transaction calls this at its commit."""
        if self._rows < self._spec.shape[0]:
            raise _incomplete(self._name, self._rows, self._spec.shape[0])
        for vector in (self._data, self._indices, self._indptr):
            vector.finish()


class _GrowingVector:
    """A vector whose length is known only at the end."""

    def __init__(self, draft: Draft, spec: ArraySpec) -> None:
        assert spec.chunks is not None
        self._draft, self._spec = draft, spec
        self._buffer = np.empty(spec.chunks, spec.dtype)
        self._passed = self._held = 0
        self._sink: Sink | None = None

    def extend(self, values: Array) -> None:
        while len(values):
            count = min(len(self._buffer) - self._held, len(values))
            self._buffer[self._held : self._held + count] = values[:count]
            self._held, values = self._held + count, values[count:]
            if self._held == len(self._buffer):
                self.finish()

    def finish(self) -> None:
        if self._sink is None:
            # The array is created only now, so that a vector shorter than a chunk takes no more room than it needs.
            self._sink = self._draft.array(replace(self._spec, chunks=(max(self._held, 1),)))
        if self._held:
            self._sink((self._passed,), self._buffer[: self._held])
        self._passed, self._held = self._passed + self._held, 0


def _check_kind(given: np.dtype[Any], stored: np.dtype[Any], name: str) -> None:
    if not np.can_cast(given, stored, "same_kind"):
        raise InputError(f"{name} holds {stored}, which cannot keep values of type {given}.")


def _misfit(name: str, shape: tuple[int, ...], block_shape: tuple[int, ...], row: int) -> InputError:
    return InputError(f"A block of shape {block_shape} at row {row} does not fit {name}, whose shape is {shape}.")


def _incomplete(name: str, written: int, rows: int) -> InputError:
    return InputError(f"{name} was given {written} of its {rows} rows, so nothing was saved.")
