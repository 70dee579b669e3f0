"""The chunks of an HDF5 dataset, fetched by their position in its file."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import Any

import h5py
import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.errors import StorageError
from oocsolve.storage.arrays.chunked import Chunk, ChunkSource, fetch_neighbours, fetch_workspace
from oocsolve.storage.arrays.codecs import Codec, largest_encoding
from oocsolve.storage.formats.hdf5.index import ChunkIndex
from oocsolve.storage.stores.blob import Blob


def offsets_are_absolute(dataset: Any) -> bool:
    """Whether chunk offsets count from the start of the file. Some HDF5 versions before 2.0 omit the user block."""
    return h5py.version.hdf5_version_tuple >= (2, 0) or not dataset.file.userblock_size


class IndexedChunks(ChunkSource):
    """The chunks of an HDF5 dataset, fetched from the file at the offsets in its chunk index."""

    def __init__(self, blob: Blob, index: ChunkIndex, codecs: tuple[Codec, ...]) -> None:
        self.transport, self.codecs = blob.transport, codecs
        self.partial = not codecs and not (blob.transport.remote and index.chunk_bytes <= blob.transport.piece)
        self._blob, self._index = blob, index
        if index.largest > 2 * largest_encoding(index.chunk_bytes):
            raise StorageError(f"{blob.name} is corrupt: its index has a chunk of {index.largest} bytes.")

    def find(self, rows: range, columns: range, counter: IOCounter) -> Generator[Chunk, None, None]:
        chunks = self._chunks(rows, columns)
        yield from fetch_neighbours(chunks, counter) if self.transport.remote and not self.partial else chunks

    def workspace(self, chunks: int) -> int:
        return 0 if self.partial else fetch_workspace(self.transport, self._index.largest, chunks)

    def prefetch(self, rows: range, columns: range) -> None:
        place = np.s_[rows.start : rows.stop, columns.start : columns.stop]
        offsets, sizes = self._index.offsets[place], self._index.sizes[place]
        if total := int(sizes.sum()):
            start = int(offsets.min(where=sizes > 0, initial=self._blob.size))
            span = int(offsets.max()) + self._index.largest - start
            # Chunks that were written in order lie together, with a little of the index among them.
            if span <= total + total // 8 + self._index.largest:
                self._blob.prefetch(start, span)
            else:
                for offset, size in zip(offsets.flat, sizes.flat, strict=True):
                    self._blob.prefetch(int(offset), int(size))

    def _chunks(self, rows: range, columns: range) -> Iterator[Chunk]:
        index = self._index
        for i in rows:
            for j in columns:
                if size := index.sizes.item(i, j):
                    codecs = self.codecs
                    if mask := index.masks.item(i, j):
                        codecs = tuple(codec for bit, codec in enumerate(codecs) if not mask >> bit & 1)
                    yield Chunk(i, j, self._blob, index.offsets.item(i, j), size, codecs)
                else:
                    yield Chunk(i, j)
