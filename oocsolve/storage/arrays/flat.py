"""Presenting a cube, or a slice of any stored array, with two axes.

The first axis that remains gives the rows, and the others give the columns, in C order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, ConvertedArray, Pair, StoredArray, assign, two_axes
from oocsolve.storage.arrays.cube import Box, Cube, TiledCube, intersection, slices, tiles_of
from oocsolve.storage.arrays.selection import Selection
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.arrays.window import Window

# The bytes of a Python integer and its place in a tuple.
_BYTES_AN_INDEX = 40


def untiled(tiled: StoredArray, tiling: Tiling) -> StoredArray:
    """The array whose tiled form is given."""
    if len(tiling.shape) <= 2:
        return tiled
    if 0 in tiling.shape:
        return Window(tiled, *map(range, two_axes(tiling.shape)))
    return flattened(TiledCube(tiled, tiling))


def flattened(cube: Cube, selection: Selection | None = None) -> StoredArray:
    """A part of a cube, by default all of it, with two axes."""
    selection = selection or Selection.everything(cube.shape)
    if isinstance(cube, TiledCube) and selection.kept[0] == 0 and cube.tiling.is_run(selection.box[1:]):
        return _Run(cube, selection)
    return Gathered(cube, selection)


def selected(whole: StoredArray, selection: Selection) -> StoredArray:
    """A part of a vector, of a matrix, or of a cube that was flattened whole."""
    if isinstance(whole, ConvertedArray):
        return whole.applied_to(selected(whole.inner, selection))
    if isinstance(whole, _Run | Gathered):
        return flattened(whole.cube, selection)
    rows, columns = (*selection.box, range(1))[:2]
    window = Window(whole, rows, columns)
    return window if selection.kept[0] == 0 else window.transposed()


class _Run(Window):
    """A part of a cube that is a rectangle of its tiled form, and so needs no reordering."""

    def __init__(self, cube: TiledCube, selection: Selection) -> None:
        left = cube.tiling.column([span.start for span in selection.box[1:]])
        super().__init__(cube.tiled, selection.box[0], range(left, left + two_axes(selection.shape)[1]))
        self.cube = cube


class Gathered(StoredArray):
    """A part of a cube whose rectangles are gathered from boxes, with each chunk fetched once in a read."""

    def __init__(self, cube: Cube, selection: Selection) -> None:
        self.cube, self.selection = cube, selection
        self.shape, self.dtype = two_axes(selection.shape), cube.dtype
        self.by_column, self.remote, self.details = cube.by_column, cube.remote, cube.details
        self.compressed = cube.compressed
        self._unit = cube.chunks or (1,) * len(cube.shape)
        # Columns share chunks from the first trailing axis along which a chunk holds several of the chosen cells.
        row_axis, *column_axes = selection.kept
        shared = [axis for axis in column_axes if min(self._unit[axis], len(selection.box[axis])) > 1]
        self._band_axes = (row_axis, shared[0] if shared else None)
        if cube.chunks:
            height, width = (
                1 if axis is None else max(1, min(self._unit[axis], len(selection.box[axis])))
                for axis in self._band_axes
            )
            self.chunks = (height, width * self._step(1))

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        parts = list(self._parts(out, row, column))
        for number, (box, values) in enumerate(parts):
            for tile in tiles_of(box, self.cube.tile):
                if self._band_axes[1] is None:
                    common = intersection(box, tile)
                    self.cube.read(values[slices(common, box)], common, counter)
                elif not any(all(intersection(earlier, tile)) for earlier, _ in parts[:number]):
                    self._read_tile(tile, parts[number:], counter)

    def workspace(self, height: int, width: int) -> int:
        cube, box = self.cube, self.selection.box
        cells = math.prod(min(length, len(span)) for length, span in zip(cube.tile, box, strict=True))
        buffer = 0 if self._band_axes[1] is None else cells * self.dtype.itemsize
        indices = sum(len(span) // length + 2 for span, length in zip(box[1:], cube.tile[1:], strict=True))
        return len(box) * BOOKKEEPING + _BYTES_AN_INDEX * indices + buffer + cube.workspace()

    def band(self, axis: int, index: int) -> Pair:
        if (along := self._band_axes[axis]) is None:
            return index, index + 1
        span, unit, step = self.selection.box[along], self._unit[along], self._step(axis)
        before, at = divmod(index // step, len(span))
        start = at - (span.start + at) % unit
        return (before * len(span) + max(start, 0)) * step, (before * len(span) + min(start + unit, len(span))) * step

    def warnings(self) -> tuple[str, ...]:
        return self.cube.warnings()

    def _step(self, axis: int) -> int:
        """The rows (axis 0) or columns (axis 1) that one index spans, on the axis of the cube that has their bands."""
        along = self._band_axes[axis]
        return 1 if axis == 0 or along is None else math.prod(map(len, self.selection.box[along + 1 :]))

    def _parts(self, out: Array, row: int, column: int) -> Iterator[tuple[Box, Array]]:
        """Yield the boxes of the cube that make up a rectangle, each with the view of `out` that it fills."""
        selection, left = self.selection, 0
        for trailing in _boxes(selection.shape[1:], column, column + out.shape[1]):
            box = list(selection.box)
            for axis, span in zip(selection.kept, (range(row, row + len(out)), *trailing), strict=True):
                box[axis] = box[axis][span.start : span.stop]
            right = left + math.prod(map(len, trailing))
            # This only splits the second axis and adds axes of length 1, so the result is always a view.
            yield tuple(box), out[:, left:right].reshape([len(span) for span in box])
            left = right

    def _read_tile(self, tile: Box, parts: list[tuple[Box, Array]], counter: IOCounter) -> None:
        """Fill what the parts need from one tile, with a single read of it."""
        wanted = [
            (common, values[slices(common, box)]) for box, values in parts if all(common := intersection(box, tile))
        ]
        if len(wanted) == 1:
            self.cube.read(wanted[0][1], wanted[0][0], counter)
            return
        hull = tuple(
            range(min(span.start for span in spans), max(span.stop for span in spans))
            for spans in zip(*(box for box, _ in wanted), strict=True)
        )
        buffer = np.empty([len(span) for span in hull], self.dtype)
        self.cube.read(buffer, hull, counter)
        for box, values in wanted:
            assign(values, buffer[slices(box, hull)])


def _boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """Yield, in order, the boxes that make up cells `start` to `stop` - 1 of an array in C order."""
    if not shape:
        yield ()
        return
    step = math.prod(shape[1:])
    while start < stop:
        at, offset = divmod(start, step)
        if offset or stop - start < step:
            end = min(stop, (at + 1) * step)
            yield from ((range(at, at + 1), *box) for box in _boxes(shape[1:], offset, end - at * step))
        else:
            end = stop - stop % step
            yield (range(at, end // step), *map(range, shape[1:]))
        start = end
