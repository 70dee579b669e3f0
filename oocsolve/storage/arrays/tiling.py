"""Laying the chunks of an array of any dimension side by side, so that the readers of two axes can fetch them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from oocsolve.storage.arrays.base import Pair, two_axes


@dataclass(frozen=True)
class Tiling:
    """The place of each cell of an array in its *tiled form*, which has two axes.

    The first axis is kept. The trailing axes of each chunk are flattened in their stored order, and the chunks then
    follow each other in C order, one shard after another. A chunk of the array is thus a chunk of the tiled form, with
    the same bytes. An array without chunks is a single chunk, and a matrix is its own tiled form.
    """

    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None = None
    """The number of chunks in a shard, along each axis."""
    fortran: bool = False
    """Whether the cells of a chunk are stored in Fortran order."""

    @property
    def tiled_shape(self) -> Pair:
        if len(self.shape) <= 2:
            return two_axes(self.shape)
        return self.shape[0], math.prod((*self._shards, *self._in_shard, *self.chunk[1:]))

    @property
    def tiled_chunk(self) -> Pair:
        return two_axes(self.chunk)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """For each trailing axis, the columns of the tiled form between neighbouring cells of one chunk."""
        lengths = self.chunk[1:]
        return tuple(math.prod(lengths[:axis] if self.fortran else lengths[axis + 1 :]) for axis in range(len(lengths)))

    def column(self, index: Sequence[int]) -> int:
        """The column of the tiled form that holds the cells with this index along the trailing axes."""
        first = self.chunk_column([at // length for at, length in zip(index, self.chunk[1:], strict=True)])
        within = (at % length * stride for at, length, stride in zip(index, self.chunk[1:], self.strides, strict=True))
        return first * self.tiled_chunk[1] + sum(within)

    def chunk_column(self, index: Sequence[int]) -> int:
        """The position across the tiled form of the chunks with this index along the trailing axes."""
        shard = within = 0
        for at, shards, chunks in zip(index, self._shards, self._in_shard, strict=True):
            shard, within = shard * shards + at // chunks, within * chunks + at % chunks
        return shard * math.prod(self._in_shard) + within

    def key_index(self, i: int, j: int) -> tuple[int, ...]:
        """The index along every axis of shard (i, j) of the tiled form, or of chunk (i, j) if there are no shards."""
        index = []
        for shards in reversed(self._shards[1:]):
            j, at = divmod(j, shards)
            index.append(at)
        return (i, j, *reversed(index))[: len(self.shape)]

    def is_run(self, box: Sequence[range]) -> bool:
        """Whether the cells of a box over the trailing axes, in C order, are consecutive columns of the tiled form."""
        corner = [span.start for span in box]

        def column(axis: int, at: int) -> int:
            return self.column([*corner[:axis], at, *corner[axis + 1 :]])

        for axis, (span, chunk, chunks) in enumerate(zip(box, self.chunk[1:], self._in_shard, strict=True)):
            later = math.prod(map(len, box[axis + 1 :]))
            chunk_edge, shard_edge = ((span.start // step + 1) * step for step in (chunk, chunk * chunks))
            # A step stays in its chunk, enters the next chunk, or enters the next shard. These include each kind.
            steps = (span.start + 1, span.start + 2, chunk_edge, chunk_edge + chunk, shard_edge)
            if any(column(axis, at) - column(axis, at - 1) != later for at in steps if at in span):
                return False
        return True

    @cached_property
    def _in_shard(self) -> tuple[int, ...]:
        return (self.shard or (1,) * len(self.shape))[1:]

    @cached_property
    def _shards(self) -> tuple[int, ...]:
        """The number of shards along each trailing axis."""
        sizes = zip(self.shape[1:], self.chunk[1:], self._in_shard, strict=True)
        return tuple(-(-length // (chunk * chunks)) for length, chunk, chunks in sizes)
