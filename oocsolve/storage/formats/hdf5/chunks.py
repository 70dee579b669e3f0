"""Where the chunks of an HDF5 dataset lie in its file."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import Any

import h5py
import numpy as np

from oocsolve.errors import StorageError
from oocsolve.storage.base import Tally
from oocsolve.storage.grids.base import Pair
from oocsolve.storage.grids.chunked import Chunk, ChunkSource, fetch_neighbours, fetch_workspace
from oocsolve.storage.grids.codecs import Codec, largest_encoding
from oocsolve.storage.media.blob import Blob

# The index takes 13 bytes a chunk, so at this limit it takes about 200 MB.
MOST_CHUNKS = 2**24


class ChunkIndex:
    """Read once, so that reads need neither h5py nor its lock. A chunk that is not stored has size 0."""

    def __init__(self, dataset: Any, chunk: Pair, counts: Pair) -> None:
        self.chunk = chunk
        self.chunk_bytes = math.prod(chunk) * dataset.dtype.itemsize
        small = largest_encoding(self.chunk_bytes) < 2**31
        self.offsets = np.zeros(counts, np.int64)
        self.sizes = np.zeros(counts, np.uint32 if small else np.int64)
        # A set bit means that a filter was skipped for this chunk.
        self.masks = np.zeros(counts, np.uint8)

        def note(info: Any) -> None:
            corner = info.chunk_offset
            place = (corner[0] // chunk[0], corner[1] // chunk[1] if len(corner) == 2 else 0)
            if place[0] < counts[0] and place[1] < counts[1]:
                self.offsets[place], self.sizes[place] = info.byte_offset, info.size
                self.masks[place] = info.filter_mask & 0xFF

        if hasattr(dataset.id, "chunk_iter"):
            dataset.id.chunk_iter(note)
        else:
            for number in range(dataset.id.get_num_chunks()):
                note(dataset.id.get_chunk_info(number))
        self.stored = int(np.count_nonzero(self.sizes))
        self.largest = int(self.sizes.max())

    def first_missing(self) -> str:
        i, j = divmod(int(self.sizes.argmin()), self.sizes.shape[1])
        return f"row {i * self.chunk[0]}, column {j * self.chunk[1]}"


def offsets_are_absolute(dataset: Any) -> bool:
    """Whether offsets count from the start of the file. Before 2.0, some left out the user block."""
    return h5py.version.hdf5_version_tuple >= (2, 0) or not dataset.file.userblock_size


class IndexedChunks(ChunkSource):
    def __init__(self, blob: Blob, index: ChunkIndex, codecs: tuple[Codec, ...]) -> None:
        self.medium, self.codecs = blob.medium, codecs
        self.partial = not codecs and not (blob.medium.remote and index.chunk_bytes <= blob.medium.piece)
        self._blob, self._index = blob, index
        if index.largest > 2 * largest_encoding(index.chunk_bytes):
            raise StorageError(f"{blob.name} is corrupt: its index has a chunk of {index.largest} bytes.")

    def find(self, rows: range, columns: range, tally: Tally) -> Generator[Chunk, None, None]:
        chunks = self._chunks(rows, columns)
        yield from fetch_neighbours(chunks, tally) if self.medium.remote and not self.partial else chunks

    def workspace(self, chunks: int) -> int:
        return 0 if self.partial else fetch_workspace(self.medium, self._index.largest, chunks)

    def expect(self, rows: range, columns: range) -> None:
        place = np.s_[rows.start : rows.stop, columns.start : columns.stop]
        offsets, sizes = self._index.offsets[place], self._index.sizes[place]
        if total := int(sizes.sum()):
            start = int(offsets.min(where=sizes > 0, initial=self._blob.size))
            span = int(offsets.max()) + self._index.largest - start
            # Chunks that were written in order lie together, with a little of the index among them.
            if span <= total + total // 8 + self._index.largest:
                self._blob.expect(start, span)
            else:
                for offset, size in zip(offsets.flat, sizes.flat, strict=True):
                    self._blob.expect(int(offset), int(size))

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
