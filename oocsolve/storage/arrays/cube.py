"""Cubes: stored arrays of three or more dimensions, which are read in boxes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.storage.arrays.base import BOOKKEEPING, StoredArray, assign, covering
from oocsolve.storage.arrays.contiguous import longest_gap
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.stores.blob import PIECE

Box: TypeAlias = tuple[range, ...]
"""A range of indices along each axis."""


class Cube(ABC):
    """An array of three or more dimensions as it lies in storage. Its attributes are those of a `StoredArray`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None
    tile: tuple[int, ...]
    """The shape of the cells of a regular grid, each made of whole chunks, whose edges no read may cross."""
    by_column: bool = False
    remote: bool = False
    details: tuple[str, ...] = ()
    compressed: bool = False

    @abstractmethod
    def read(self, out: Array, box: Box, counter: IOCounter) -> None:
        """Fill `out`, which may have any strides, with a box that lies within one tile."""

    @abstractmethod
    def workspace(self) -> int:
        """The most bytes that one read allocates."""

    def warnings(self) -> tuple[str, ...]:
        return ()


class TiledCube(Cube):
    """A cube that is read through its tiled form."""

    def __init__(self, tiled: StoredArray, tiling: Tiling) -> None:
        self.tiled, self.tiling = tiled, tiling
        self.shape, self.dtype, self.tile = tiling.shape, tiled.dtype, tiling.chunk
        self.by_column, self.remote, self.details = tiling.fortran, tiled.remote, tiled.details
        self.compressed = tiled.compressed
        self._down, across = tiled.chunks or (1, 1)
        self._whole_width = across > 1
        self._piece = max(1, (PIECE if not self.remote else 16 * PIECE) // self.dtype.itemsize)
        if tiled.chunks:
            self.chunks = (self._down, *(length if across > 1 else 1 for length in tiling.chunk[1:]))
        if self._whole_width:
            self.tile = (self._down * max(1, self._piece // (self._down * across)), *tiling.chunk[1:])

    def read(self, out: Array, box: Box, counter: IOCounter) -> None:
        strides = self.tiling.strides
        width = 1 + sum((len(span) - 1) * stride for span, stride in zip(box[1:], strides, strict=True))
        if cut := self._cut(out.shape, width):
            axis, step = cut
            for start in range(0, len(box[axis]), step):
                part = slice(start, start + step)
                self.read(
                    out[(slice(None),) * axis + (part,)], (*box[:axis], box[axis][part], *box[axis + 1 :]), counter
                )
            return
        buffer = np.empty((len(out), width), self.dtype, order="F" if self.tiled.by_column else "C")
        self.tiled.read_over_gaps(buffer, box[0].start, self.tiling.column([span.start for span in box[1:]]), counter)
        down, across = buffer.strides
        assign(out, as_strided(buffer, out.shape, (down, *(across * stride for stride in strides))))

    def workspace(self) -> int:
        unit = math.prod(self.tile) if self._whole_width else max(self._piece, self._down)
        height, width = min(self.tile[0], self.shape[0]), self.tiling.tiled_chunk[1]
        buffer = min(unit, height * width) * self.dtype.itemsize
        return 2 * BOOKKEEPING + buffer + self.tiled.workspace(height, width)

    def warnings(self) -> tuple[str, ...]:
        return self.tiled.warnings()

    def _cut(self, shape: tuple[int, ...], width: int) -> tuple[int, int] | None:
        """The axis along which to cut a read that spans `width` columns, and the length of the parts.

        A read is cut if its buffer would be large, or if the gaps between its cells cost more than further requests.
        """
        if self._whole_width:
            return None
        height, by_column = shape[0], self.tiled.by_column
        spread = [(stride, axis) for axis, stride in enumerate(self.tiling.strides, 1) if shape[axis] > 1]
        stride, axis = max(spread, default=(1, 0))
        # The axis with the longest stride has the longest gaps.
        if axis and (gap := shape[axis] * stride - width):
            cells = gap * self.tiling.chunk[0] if by_column else gap
            if cells * self.dtype.itemsize > longest_gap(self.remote) or (by_column and height < self.tiling.chunk[0]):
                return axis, 1
        if height * width <= self._piece:
            return None
        if axis and (by_column or width > self._piece):
            return axis, max(1, self._piece // (stride * (height if by_column else 1)))
        return (0, self._piece // width) if self._down == 1 else None


def library_tile(shape: Sequence[int], chunks: Sequence[int] | None, cells: int) -> tuple[int, ...]:
    """The tile for a cube that a library reads: one chunk, or else a run of at most `cells` cells in C order."""
    if chunks:
        return tuple(chunks)
    return tuple(
        max(1, min(length, cells // max(1, math.prod(shape[axis + 1 :])))) for axis, length in enumerate(shape)
    )


def tiles_of(box: Box, tile: Sequence[int]) -> Iterator[Box]:
    """Yield the tiles that a box touches, in C order."""
    touched = [covering(span.start, len(span), length) for span, length in zip(box, tile, strict=True)]
    # `product` would hold every index of the first axis, which may be long.
    for first in touched[0]:
        for rest in product(*touched[1:]):
            yield tuple(range(at * step, (at + 1) * step) for at, step in zip((first, *rest), tile, strict=True))


def intersection(first: Box, second: Box) -> Box:
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """The index that picks a box from the whole array, or from the values of the box `within`."""
    origin = [span.start for span in within] if within else [0] * len(box)
    return tuple(slice(span.start - at, span.stop - at) for span, at in zip(box, origin, strict=True))
