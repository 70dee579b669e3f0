"""Cells that only h5py can read. Its lock lets one thread read at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import BOOKKEEPING, Grid, Pair, assign, covering, overlap, tiles
from oocsolve.storage.formats.hdf5.index import ChunkIndex
from oocsolve.storage.stores.blob import Medium

# HDF5 spends about 7 kB on each chunk that a call touches.
_CHUNKS_A_CALL = 16
_BYTES_A_CHUNK_TOUCHED = 7 * 1024
# A filter holds a chunk as stored and as decoded, and grows its output by doubling.
_COPIES_IN_A_FILTER = 3


class LibraryGrid(Grid):
    def __init__(
        self,
        dataset: Any,
        shape: Pair,
        medium: Medium,
        details: tuple[str, ...] = (),
        index: ChunkIndex | None = None,
        warnings: Callable[[], tuple[str, ...]] = tuple,
        chunks: Pair | None = None,
    ) -> None:
        """`chunks` are those of a virtual dataset's sources, which have no index of their own here."""
        self.shape, self.dtype, self.details, self.remote = shape, dataset.dtype, details, medium.remote
        self.chunks = index.chunk if index else chunks
        self._dataset, self._medium, self._index, self._warnings = dataset, medium, index, warnings
        self._is_vector = len(dataset.shape) == 1
        self._unit = self.chunks or (1, 1)
        self._unit_bytes: int = math.prod(self._unit) * self.dtype.itemsize
        self._units_a_call: int = max(1, medium.piece // self._unit_bytes)
        if self.chunks:
            self._units_a_call = min(self._units_a_call, _CHUNKS_A_CALL)

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        (height, width), (down, across) = out.shape, self._unit
        units = covering(row, height, down), covering(column, width, across)
        for tile in tiles((len(units[0]), len(units[1])), self._units_a_call):
            i, j = units[0][tile[0]], units[1][tile[1]]
            rows, _ = overlap(row, height, i.start * down, i.stop * down)
            columns, _ = overlap(column, width, j.start * across, j.stop * across)
            part = out[rows, columns]
            assign(part, self._fetch(row + rows.start, column + columns.start, part.shape))
            if self._index:
                counter.read(int(self._index.sizes[i.start : i.stop, j.start : j.stop].sum()), len(i) * len(j))
            else:
                counter.read(len(i) * len(j) * self._unit_bytes)

    def workspace(self, height: int, width: int) -> int:
        values: int = min(height * width * self.dtype.itemsize, self._units_a_call * self._unit_bytes)
        if not self.chunks:
            return 2 * BOOKKEEPING + values + self._medium.overhead(values)
        touched = min(self._units_a_call, (height // self._unit[0] + 2) * (width // self._unit[1] + 2))
        decoding = _COPIES_IN_A_FILTER * self._unit_bytes + self._medium.overhead(self._unit_bytes)
        return 2 * BOOKKEEPING + values + decoding + touched * _BYTES_A_CHUNK_TOUCHED

    def warnings(self) -> tuple[str, ...]:
        return self._warnings()

    def _fetch(self, row: int, column: int, shape: tuple[int, ...]) -> Array:
        place = (slice(row, row + shape[0]), slice(column, column + shape[1]))
        if not self._dataset.id.valid:
            raise StorageError("its file has been closed. Keep it open while the matrix is in use.")
        try:
            values: Array = self._dataset[place[0]][:, None] if self._is_vector else self._dataset[place]
        except (OSError, RuntimeError, ValueError) as error:
            raise StorageError(f"the data is corrupt or unreadable ({error}). Copy or write it again.") from error
        if values.shape != shape:
            raise StorageError("the dataset has shrunk since it was opened.")
        return values
