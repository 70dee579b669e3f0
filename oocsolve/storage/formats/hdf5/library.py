"""Datasets that only h5py can read. h5py's lock lets only one thread read at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import BOOKKEEPING, Pair, StoredArray, assign, chunk_tiles, two_axes
from oocsolve.storage.arrays.cube import Box, Cube, library_tile, slices
from oocsolve.storage.arrays.flat import flattened
from oocsolve.storage.formats.hdf5.index import ChunkIndex
from oocsolve.storage.stores.blob import Transport

# HDF5 spends about 7 kB on each chunk that a call touches.
_CHUNKS_A_CALL = 16
_BYTES_A_CHUNK_TOUCHED = 7 * 1024
# A filter holds a chunk as stored and as decoded, and grows its output by doubling.
_COPIES_IN_A_FILTER = 3


def through_library(
    dataset: Any,
    transport: Transport,
    details: tuple[str, ...] = (),
    index: ChunkIndex | None = None,
    warnings: Callable[[], tuple[str, ...]] = tuple,
) -> StoredArray:
    """A dataset of any dimension, read through h5py."""
    if dataset.ndim > 2:
        return flattened(_LibraryCube(dataset, transport, details, index, warnings))
    return LibraryArray(dataset, two_axes(dataset.shape), transport, details, index, warnings)


class LibraryArray(StoredArray):
    """An HDF5 dataset that is read through h5py, because it cannot be read directly."""

    def __init__(
        self,
        dataset: Any,
        shape: Pair,
        transport: Transport,
        details: tuple[str, ...] = (),
        index: ChunkIndex | None = None,
        warnings: Callable[[], tuple[str, ...]] = tuple,
        chunks: Pair | None = None,
    ) -> None:
        """`chunks` is for a virtual dataset, which has no `index`. It is the largest chunk shape of its sources."""
        self.shape, self.dtype, self.details, self.remote = shape, dataset.dtype, details, transport.remote
        self.compressed = dataset.id.get_create_plist().get_nfilters() > 0
        self.chunks = index.chunk if index else chunks
        self._dataset, self._transport, self._index, self._warnings = dataset, transport, index, warnings
        self._ndim = len(dataset.shape)
        self._unit = self.chunks or (1, 1)
        self._unit_bytes: int = math.prod(self._unit) * self.dtype.itemsize
        self._units_a_call: int = max(1, transport.piece // self._unit_bytes)
        if self.chunks:
            self._units_a_call = min(self._units_a_call, _CHUNKS_A_CALL)

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for tile in chunk_tiles((row, column), out.shape, self._unit, self._units_a_call):
            part = out[tile.rows, tile.columns]
            box = (range(row, row + len(out))[tile.rows], range(column, column + out.shape[1])[tile.columns])
            assign(part, _fetch(self._dataset, box[: self._ndim]).reshape(part.shape))
            if self._index:
                i, j = tile.chunk_rows, tile.chunk_columns
                counter.read(int(self._index.sizes[i.start : i.stop, j.start : j.stop].sum()), tile.chunk_count)
            else:
                counter.read(tile.chunk_count * self._unit_bytes)

    def workspace(self, height: int, width: int) -> int:
        values: int = min(height * width * self.dtype.itemsize, self._units_a_call * self._unit_bytes)
        if not self.chunks:
            return 2 * BOOKKEEPING + values + self._transport.overhead(values)
        touched = min(self._units_a_call, (height // self._unit[0] + 2) * (width // self._unit[1] + 2))
        decoding = _COPIES_IN_A_FILTER * self._unit_bytes + self._transport.overhead(self._unit_bytes)
        return 2 * BOOKKEEPING + values + decoding + touched * _BYTES_A_CHUNK_TOUCHED

    def warnings(self) -> tuple[str, ...]:
        return self._warnings()


class _LibraryCube(Cube):
    """An HDF5 dataset of three or more dimensions that is read through h5py, one chunk at a time."""

    def __init__(
        self,
        dataset: Any,
        transport: Transport,
        details: tuple[str, ...],
        index: ChunkIndex | None,
        warnings: Callable[[], tuple[str, ...]],
    ) -> None:
        self.shape, self.dtype, self.details, self.remote = dataset.shape, dataset.dtype, details, transport.remote
        self.compressed = dataset.id.get_create_plist().get_nfilters() > 0
        self.chunks = index.tiling.chunk if index else None
        self.tile = library_tile(self.shape, self.chunks, transport.piece // self.dtype.itemsize)
        self._dataset, self._transport, self._index, self._warnings = dataset, transport, index, warnings

    def read(self, out: Array, box: Box, counter: IOCounter) -> None:
        values, index = _fetch(self._dataset, box), self._index
        assign(out, values)
        if size := index.sizes.item(index.place([span.start for span in box])) if index else values.nbytes:
            counter.read(size)

    def workspace(self) -> int:
        size: int = math.prod(self.tile) * self.dtype.itemsize
        decoding = _COPIES_IN_A_FILTER * size + _BYTES_A_CHUNK_TOUCHED if self.chunks else 0
        return 2 * BOOKKEEPING + size + decoding + self._transport.overhead(size)

    def warnings(self) -> tuple[str, ...]:
        return self._warnings()


def _fetch(dataset: Any, box: Box) -> Array:
    if not dataset.id.valid:
        raise StorageError("its file has been closed. Keep it open while the matrix is in use.")
    try:
        values: Array = dataset[slices(box)]
    except (OSError, RuntimeError, ValueError) as error:
        raise StorageError(f"the data is corrupt or unreadable ({error}). Copy or write it again.") from error
    if values.shape != tuple(map(len, box)):
        raise StorageError("the dataset has shrunk since it was opened.")
    return values
