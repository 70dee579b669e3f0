"""A cube with its columns in the order of its chunks.

In C order, the columns of a chunk of (time, lat, lon) lie scattered among those of all chunks at the same latitudes, so
the narrowest range of columns that holds whole chunks may be far larger than a budget. In chunk order it is one chunk.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import ConvertedArray, Pair, StoredArray
from oocsolve.storage.arrays.cube import Box, slices
from oocsolve.storage.arrays.flat import Gathered

ColumnOrder: TypeAlias = Callable[[int, int], Array]
"""Given the start and the stop of a range of reordered columns, returns their places in C order."""


def in_chunk_order(array: StoredArray) -> tuple[StoredArray, ColumnOrder] | None:
    """The array in chunk order, with that order. None unless it is a cube whose chunk order differs from C order."""
    if isinstance(array, ConvertedArray) and (inner := in_chunk_order(array.inner)):
        return array.applied_to(inner[0]), inner[1]
    if isinstance(array, Gathered) and (reordered := _ChunkOrder(array)).differs:
        return reordered, reordered.numbers
    return None


class _ChunkOrder(StoredArray):
    """The columns of a flattened cube, one block after another. A block is a tile of the trailing axes."""

    def __init__(self, flat: Gathered) -> None:
        self._flat, (_, *self._axes) = flat, flat.selection.kept
        self.shape, self.dtype = flat.shape, flat.dtype
        self.by_column, self.remote, self.details = flat.by_column, flat.remote, flat.details
        box, tile = flat.selection.box, flat.cube.tile
        if flat.chunks and flat.chunks[1] > 1:
            self.chunks = flat.chunks[0], math.prod(min(tile[axis], len(box[axis])) for axis in self._axes)
        elif flat.chunks:
            self.chunks = flat.chunks

    @property
    def differs(self) -> bool:
        """Whether this is another order than C's, as it is if tiles cut an axis after one along which they extend."""
        box, tile, extends = self._flat.selection.box, self._flat.cube.tile, False
        for axis in self._axes:
            if extends and box[axis].start // tile[axis] != box[axis][-1] // tile[axis]:
                return True
            extends |= min(tile[axis], len(box[axis])) > 1
        return False

    def numbers(self, start: int, stop: int) -> Array:
        """The places in C order of columns `start` to `stop` - 1."""
        whole, pieces = self._flat.selection.box, []
        lengths = [len(whole[axis]) for axis in self._axes]
        for box, first, last in self._blocks(start, stop):
            spans = [slices(box, whole)[axis] for axis in self._axes]
            within = np.arange(max(start, first), min(stop, last)) - first
            index = np.unravel_index(within, [span.stop - span.start for span in spans])
            pieces.append(np.ravel_multi_index([at + s.start for at, s in zip(index, spans, strict=True)], lengths))
        return np.concatenate(pieces)

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for box, first, last in self._blocks(column, column + out.shape[1]):
            block, left = Gathered(self._flat.cube, replace(self._flat.selection, box=box)), max(first, column)
            block.read(out[:, left - column : last - column], row, left - first, counter)

    def workspace(self, height: int, width: int) -> int:
        return self._flat.workspace(height, width)

    def band(self, axis: int, index: int) -> Pair:
        if axis == 0 or self.chunks is None or self.chunks[1] == 1:
            return self._flat.band(axis, index)
        _, first, last = next(self._blocks(index, index + 1))
        return first, last

    def warnings(self) -> tuple[str, ...]:
        return self._flat.warnings()

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[Box, int, int]]:
        """Yield each block that holds some of these columns: its box in the cube, its first column and its end."""
        while start < stop:
            box, first, size = list(self._flat.selection.box), 0, self.shape[1]
            for axis in self._axes:
                span, length = box[axis], self._flat.cube.tile[axis]
                step = size // len(span)
                edge = span[(start - first) // step] // length * length
                box[axis] = range(max(edge, span.start), min(edge + length, span.stop))
                first, size = first + (box[axis].start - span.start) * step, len(box[axis]) * step
            start = first + size
            yield tuple(box), first, start
