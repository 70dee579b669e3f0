"""Columns that are stored in blocks of one type each, or as the fields of records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import BOOKKEEPING, Grid, covering, overlap
from oocsolve.storage.stores.blob import PIECE

# Indexing by a list of columns takes index arrays, and NumPy's buffers for a change of type.
_BYTES_A_COLUMN = 40
_BUFFERED_CELLS = 8192
_BYTES_A_BUFFERED_CELL = 32


@dataclass(frozen=True)
class Block:
    grid: Grid
    columns: Mapping[str | None, Array]
    """Where the columns of each field belong. A grid of plain numbers has the one field None."""

    @property
    def line(self) -> int:
        return max(1, self.grid.shape[1] * self.grid.dtype.itemsize)

    @property
    def step(self) -> int:
        """The rows to read at once: whole chunks, so that each is decoded once."""
        chunk = self.grid.chunks[0] if self.grid.chunks else 1
        return max(1, PIECE // self.line // chunk) * chunk


class ColumnsGrid(Grid):
    def __init__(self, blocks: Sequence[Block], name: str) -> None:
        fields = [(block.grid, field, at) for block in blocks for field, at in block.columns.items()]
        columns = sorted(int(column) for _, _, at in fields for column in at)
        if (
            not columns
            or columns != list(range(len(columns)))
            or len({block.grid.shape[0] for block in blocks}) != 1
            or any(field is None and grid.shape[1] != len(at) for grid, field, at in fields)
        ):
            raise InputError(f"The blocks of {name} do not make up a frame. Save it again.")
        self.shape = (blocks[0].grid.shape[0], len(columns))
        self.dtype = np.result_type(*{(g.dtype if f is None else g.dtype[f].base) for g, f, _ in fields})
        self.chunks = (max(block.grid.chunks[0] if block.grid.chunks else 1 for block in blocks), len(columns))
        self.remote, self.details = blocks[0].grid.remote, blocks[0].grid.details
        self._blocks = blocks

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for block in self._blocks:
            for number in covering(row, len(out), block.step):
                rows, _ = overlap(row, len(out), number * block.step, (number + 1) * block.step)
                self._read_part(block, out[rows], row + rows.start, column, counter)

    def workspace(self, height: int, width: int) -> int:
        buffers = _BYTES_A_BUFFERED_CELL * min(height * width, _BUFFERED_CELLS)
        reading = max(
            2 * rows * block.line + block.grid.workspace(rows, block.grid.shape[1])
            for block in self._blocks
            for rows in [min(height, block.step)]
        )
        return BOOKKEEPING + _BYTES_A_COLUMN * self.shape[1] + buffers + reading

    def prefetch(self, rows: range, columns: range) -> None:
        for block in self._blocks:
            block.grid.prefetch(rows, range(block.grid.shape[1]))

    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for block in self._blocks for warning in block.grid.warnings())

    def _read_part(self, block: Block, out: Array, row: int, column: int, counter: IOCounter) -> None:
        stored = np.empty((len(out), block.grid.shape[1]), block.grid.dtype)
        block.grid.read(stored, row, 0, counter)
        for field, at in block.columns.items():
            values = stored if field is None else stored[field].reshape(len(out), -1)
            wanted = np.flatnonzero((at >= column) & (at < column + out.shape[1]))
            out[:, at[wanted] - column] = values[:, wanted]
