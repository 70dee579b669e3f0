"""Rechunking a dense matrix: it is read in rectangles of whole chunks, and written in panels that are stored by row.

Memory limits how wide a rectangle of tall chunks can be, and each such range of columns becomes a panel in scratch.
Very narrow panels would make every later pass fetch rows in tiny reads. In that case the panels are written for one
band of rows at a time, and a second sweep rewrites each band in place, in row order.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array, Steps
from oocsolve.storage.arrays.base import covering, overlap
from oocsolve.storage.matrices.cuts import cut_at_chunks
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.rechunk.cells import OVERHEAD_BYTES, PIECE_CELL_BYTES, Cells, likely_dtype, piece_for
from oocsolve.storage.rechunk.panels import PanelMatrix

# Reads of this many consecutive cells, 64 KB of float64, come near enough to a disk's sequential speed.
_RUN_CELLS = 2**13
# A rectangle of whole rows gains nothing from growing past 32 MB, and the work pauses only between rectangles.
_TALLEST_CELLS = 2**22
# Half a gigabyte keeps each step to about a second, however large the budget.
_MOST_CELLS = 2**26
# A row group is a fraction of the budget, since several are held at once beside the method's own state.
_GROUPS_IN_BUDGET = 8
# The most times that a chunk of a cube is fetched because its band does not fit in memory.
_MOST_FETCHES = 8


@dataclass(frozen=True)
class _Tiling:
    """The sizes of the rectangles in which a dense matrix is rechunked."""

    height: int
    width: int
    """With `height`, the size of the largest rectangle that is read."""
    band: int | None
    """The number of rows that the second sweep reorders at a time. None if there is no second sweep."""


class DenseRechunker:
    """The rechunking of one dense matrix: its costs, and the steps that make the copy."""

    def __init__(self, matrix: DenseMatrix, fetches: int = 1) -> None:
        """Each chunk is fetched `fetches` times, for a part of its rows each time."""
        self._matrix = matrix
        self._rows, self._columns = matrix.shape
        chunk = matrix.layout.chunks or (1, 1)
        self._down, self._across = (max(min(*sizes), 1) for sizes in zip(chunk, matrix.shape, strict=True))
        self._down, self._fetches = -(-self._down // fetches), fetches

    @classmethod
    def within(cls, matrix: DenseMatrix, memory: int) -> DenseRechunker:
        """The rechunker with the fewest fetches that fits in `memory`, or else the one that needs the least.

        The narrowest rectangle of a cube's chunks spans its last axes, so it may be far larger than one chunk.
        """
        height = min((matrix.layout.chunks or (1, 1))[0], matrix.shape[0])
        for fetches in range(1, max(1, min(_MOST_FETCHES, height) if matrix.trailing_shape else 1) + 1):
            if (rechunker := cls(matrix, fetches)).least_memory() <= memory:
                break
        return rechunker

    def least_memory(self) -> int:
        cells = max(self._down * self._across, _RUN_CELLS)
        # Pieces grow with the budget, and take a sixteenth of it.
        return self._memory(cells, self._down) * 16 // 15 + 1

    def scratch_bytes(self) -> int:
        return self._rows * self._columns * likely_dtype(self._matrix).itemsize

    def passes(self, memory: int) -> float:
        return self._fetches + (1.0 if self._plan(memory).band else 0.0)

    def run(self, memory: int, scratch: Path | None, counter: IOCounter) -> Steps[Matrix]:
        matrix, plan, total = self._matrix, self._plan(memory), self._rows * self._columns
        edges = np.fromiter(cut_at_chunks(matrix.transposed(), plan.width), np.int64)
        with ExitStack() as on_failure:
            cells = Cells(likely_dtype(matrix), matrix.dtype, total, scratch, counter, piece_for(memory))
            on_failure.callback(cells.close)
            buffer = np.empty(max(plan.height * plan.width, (plan.band or 0) * self._columns), matrix.dtype)
            yield from self._copy(plan, edges, buffer, cells, counter)
            if plan.band:
                yield from self._order_bands(plan.band, edges, buffer, cells, counter)
            panels = np.array([0, self._columns]) if plan.band else edges
            copy = PanelMatrix(Provenance.of_copy(matrix), cells, self._rows, panels)
            on_failure.pop_all()
            return copy

    def _memory(self, cells: int, height: int) -> int:
        return cells * self._matrix.dtype.itemsize + self._matrix.workspace(height) + OVERHEAD_BYTES

    def _plan(self, memory: int) -> _Tiling:
        spare, chunk = memory - piece_for(memory) * PIECE_CELL_BYTES, self._down * self._across
        cells = (spare - self._memory(0, self._down)) // self._matrix.dtype.itemsize
        cells = max(min(cells, _MOST_CELLS), chunk)
        height, width = self._rectangle(cells)
        # What a read allocates may grow with its height.
        while cells > chunk and self._memory(cells, height) > spare:
            cells = max(cells * 7 // 8, chunk)
            height, width = self._rectangle(cells)
        group_rows = memory // _GROUPS_IN_BUDGET // self._matrix.dtype.itemsize // max(self._columns, 1)
        narrow = width < self._columns and max(min(group_rows, self._rows), 1) * width < _RUN_CELLS
        band = min(cells // self._columns, self._rows) if narrow else 0
        return _Tiling(height, width, band or None)

    def _rectangle(self, cells: int) -> tuple[int, int]:
        """The (height, width) of a rectangle within `cells`: tall enough for long reads, then as wide as fits."""
        down, across, height, widest = self._down, self._across, self._down, self._columns
        if self._matrix.layout.by_column:
            height = _whole(min(_RUN_CELLS, cells // across), down, self._rows)
            # Transposing a wider rectangle would miss the cache at every cell.
            widest = min(widest, _RUN_CELLS)
        width = _whole(min(cells // height, widest), across, self._columns)
        if width >= self._columns:
            height = max(height, _whole(min(cells, _TALLEST_CELLS) // width, down, self._rows))
        return height, width

    def _copy(self, plan: _Tiling, edges: Array, buffer: Array, cells: Cells, counter: IOCounter) -> Steps[None]:
        band = plan.band or max(self._rows, 1)
        for top, bottom in pairwise(cut_at_chunks(self._matrix, plan.height)):
            for left, right in pairwise(map(int, edges)):
                height, width = bottom - top, right - left
                order: Literal["C", "F"] = "F" if self._matrix.layout.by_column else "C"
                rectangle = buffer[: height * width].reshape((height, width), order=order)
                self._matrix.read_into(rectangle, top, left, counter)
                for number in covering(top, height, band):
                    first, last = number * band, min((number + 1) * band, self._rows)
                    here, there = overlap(top, height, first, last)
                    at = first * self._columns + left * (last - first) + there.start * width
                    cells.write(rectangle[here], at)
                yield

    def _order_bands(self, band: int, edges: Array, buffer: Array, cells: Cells, counter: IOCounter) -> Steps[None]:
        for top in range(0, self._rows, band):
            height, at = min(band, self._rows - top), top * self._columns
            # The buffer is viewed in the stored type, so that the values need no conversion and no second check.
            rows = buffer.view(cells.dtype)[: height * self._columns].reshape(height, self._columns)
            for left, right in pairwise(map(int, edges)):
                cells.read_into(rows[:, left:right], at + left * height, counter)
            cells.write(rows, at)
            yield


def _whole(most: int, chunk: int, length: int) -> int:
    """The longest run of whole chunks within `most` on an axis of this length, but at least one chunk."""
    return max(length if most >= length else most - most % chunk, chunk)
