"""Columns that are stored in blocks of one type each, or as the fields of records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import BOOKKEEPING, StoredArray, covering, overlap
from oocsolve.storage.stores.blob import PIECE

# Indexing by a list of columns allocates index arrays, and NumPy allocates buffers to convert the type.
_BYTES_A_COLUMN = 40
_BUFFERED_CELLS = 8192
_BYTES_A_BUFFERED_CELL = 32


@dataclass(frozen=True)
class ColumnBlock:
    """One stored array that holds some of the columns of a frame."""

    stored_array: StoredArray
    columns: Mapping[str | None, Array]
    """For each record field, the indices of its columns in the frame. Plain numbers have the single field None."""

    @property
    def row_bytes(self) -> int:
        return max(1, self.stored_array.shape[1] * self.stored_array.dtype.itemsize)

    @property
    def step(self) -> int:
        """The number of rows to read at once. It is a multiple of the chunk height, so each chunk is decoded once."""
        chunk = self.stored_array.chunks[0] if self.stored_array.chunks else 1
        return max(1, PIECE // self.row_bytes // chunk) * chunk


class ColumnsArray(StoredArray):
    """The columns of a frame, gathered from its column blocks into one array."""

    def __init__(self, blocks: Sequence[ColumnBlock], name: str) -> None:
        fields = [(block.stored_array, field, at) for block in blocks for field, at in block.columns.items()]
        columns = sorted(int(column) for _, _, at in fields for column in at)
        if (
            not columns
            or columns != list(range(len(columns)))
            or len({block.stored_array.shape[0] for block in blocks}) != 1
            or any(field is None and stored_array.shape[1] != len(at) for stored_array, field, at in fields)
        ):
            raise InputError(f"The blocks of {name} do not make up a frame. Save it again.")
        self.shape = (blocks[0].stored_array.shape[0], len(columns))
        self.dtype = np.result_type(
            *{array.dtype if field is None else array.dtype[field].base for array, field, _ in fields}
        )
        self.chunks = (
            max(block.stored_array.chunks[0] if block.stored_array.chunks else 1 for block in blocks),
            len(columns),
        )
        self.remote, self.details = blocks[0].stored_array.remote, blocks[0].stored_array.details
        self.compressed = blocks[0].stored_array.compressed
        self._blocks = blocks

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for block in self._blocks:
            for number in covering(row, len(out), block.step):
                rows, _ = overlap(row, len(out), number * block.step, (number + 1) * block.step)
                self._read_part(block, out[rows], row + rows.start, column, counter)

    def workspace(self, height: int, width: int) -> int:
        buffers = _BYTES_A_BUFFERED_CELL * min(height * width, _BUFFERED_CELLS)
        reading = max(
            2 * rows * block.row_bytes + block.stored_array.workspace(rows, block.stored_array.shape[1])
            for block in self._blocks
            for rows in [min(height, block.step)]
        )
        return BOOKKEEPING + _BYTES_A_COLUMN * self.shape[1] + buffers + reading

    def prefetch(self, rows: range, columns: range) -> None:
        for block in self._blocks:
            block.stored_array.prefetch(rows, range(block.stored_array.shape[1]))

    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for block in self._blocks for warning in block.stored_array.warnings())

    def _read_part(self, block: ColumnBlock, out: Array, row: int, column: int, counter: IOCounter) -> None:
        stored = np.empty((len(out), block.stored_array.shape[1]), block.stored_array.dtype)
        block.stored_array.read(stored, row, 0, counter)
        for field, at in block.columns.items():
            values = stored if field is None else stored[field].reshape(len(out), -1)
            wanted = np.flatnonzero((at >= column) & (at < column + out.shape[1]))
            out[:, at[wanted] - column] = values[:, wanted]
