"""Where the chunks of a Zarr array lie in its store: each under its own key, or packed into shards."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import product

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import Pair, StoredArray, covering
from oocsolve.storage.arrays.bfloat16 import Bfloat16Array, widen
from oocsolve.storage.arrays.chunked import (
    Chunk,
    ChunkedArray,
    ChunkSource,
    Gaps,
    count_chunks,
    fetch_neighbours,
    fetch_workspace,
)
from oocsolve.storage.arrays.codecs import decode, largest_encoding
from oocsolve.storage.arrays.flat import untiled
from oocsolve.storage.formats.tree import Tree
from oocsolve.storage.formats.zarr.changes import Sightings
from oocsolve.storage.formats.zarr.metadata import ArrayMetadata, Sharding
from oocsolve.storage.stores.blob import Blob, bytes_of
from oocsolve.storage.stores.store import FolderStore, Store

# The record of missing chunks takes one bit for each chunk of the array, so their number is limited.
_MOST_CHUNKS = 2**28
_MOST_IN_A_SHARD = 2**22
# An array with no stored chunk may be a vector of zeros, but above this many bytes it is taken to be unwritten.
_LARGEST_WITHOUT_CHUNKS = 10**9
_NOT_STORED = 2**64 - 1
_CHUNKS_IN_A_STAMP = 16
# Examining this many files takes about a second, which a solve that reads only a slice of them can still afford.
_MOST_FILES_WATCHED = 100_000


def open_chunks(spec: ArrayMetadata, store: Store, prefix: str, tree: Tree, name: str) -> StoredArray:
    counts = count_chunks(spec.shape, spec.chunk, spec.dtype, _MOST_CHUNKS, name)
    size = math.prod(spec.shape) * spec.dtype.itemsize
    names = store.children(prefix) if size > _LARGEST_WITHOUT_CHUNKS and not store.transport.remote else None
    if names is not None and set(names) <= {spec.metadata_name, ".zattrs"}:
        raise StorageError(
            f"{name} declares {format_size(size)} but was never written: it has no chunk at all. "
            "Check that its writer finished."
        )
    if spec.sharding and math.prod(spec.sharding.counts) > _MOST_IN_A_SHARD:
        raise InputError(f"{name} declares over {_MOST_IN_A_SHARD} chunks in a shard. Write it with fewer.")
    start = f"{prefix}/" if prefix else ""
    tree.stamps.append(partial(store.stamp, prefix, [start + key for key in _sample_keys(spec, counts)]))
    source = _Shards(spec, store, start, spec.sharding) if spec.sharding else _Keys(spec, store, start)
    oriented = source.oriented
    down, across = spec.sharding.counts if spec.sharding else (1, 1)
    keys = (-(-counts[0] // down), -(-counts[1] // across))
    if store.transport.remote:
        source.sightings = Sightings(name, oriented(keys))
    elif isinstance(store, FolderStore) and math.prod(keys) <= _MOST_FILES_WATCHED:
        tree.folder_stamps.append(partial(_stamp_chunks, spec, store, start, keys))
    if spec.inner:
        counts = count_chunks(spec.shape, spec.inner.shape, spec.dtype, _MOST_CHUNKS, name)
    shown = widen(spec.fill) if spec.is_bfloat16 else None
    gaps = Gaps(name, oriented(counts), spec.fill, tree.open_options.strict, shown=shown)
    if not spec.inner:
        gaps.total = math.prod(-(-n // chunk) for n, chunk in zip(spec.tiling.shape, spec.tiling.chunk, strict=True))
    stored_array: StoredArray = ChunkedArray(source, oriented(spec.shape), oriented(spec.chunk), spec.dtype, gaps)
    if spec.sharding:
        stored_array.details = ("sharded", *stored_array.details)
    stored_array = untiled(stored_array.transposed() if source.by_column else stored_array, spec.tiling)
    return Bfloat16Array(stored_array) if spec.is_bfloat16 else stored_array


def _sample_keys(spec: ArrayMetadata, counts: Pair) -> list[str]:
    """The keys that a remote store's stamp examines: the metadata, and evenly spaced chunks or shards."""
    down, across = spec.sharding.counts if spec.sharding else (1, 1)
    last = math.prod(counts) - 1
    numbers = (last * step // (_CHUNKS_IN_A_STAMP - 1) for step in range(_CHUNKS_IN_A_STAMP) if last >= 0)
    keys = (spec.key(number // counts[1] // down, number % counts[1] // across) for number in numbers)
    return [spec.metadata_name, *dict.fromkeys(keys)]


def _stamp_chunks(spec: ArrayMetadata, store: FolderStore, start: str, keys: Pair) -> str:
    """A stamp of the array's own chunks or shards. New attributes, appended chunks and stray files do not change it."""
    return store.stamp_keys(start + spec.key(i, j) for i in range(keys[0]) for j in range(keys[1]))


class _ZarrChunks(ChunkSource):
    """Base class of the chunk sources of a Zarr array.

    An array with column-major chunks is read as its transpose, whose chunks are row-major. Chunk indices here are
    then those of the transpose.
    """

    sightings: Sightings | None = None

    def __init__(self, spec: ArrayMetadata, store: Store, start: str) -> None:
        self.transport, self.codecs, self.inner = store.transport, spec.codecs, spec.inner
        self.by_column = spec.by_column and len(spec.tiling.shape) > 1
        size = math.prod(spec.chunk) * spec.dtype.itemsize
        self.partial = not spec.codecs and store.ranged and not (self.transport.remote and size <= self.transport.piece)
        self._spec, self._store, self._start = spec, store, start
        self._largest = largest_encoding(size) if spec.codecs else size
        # The limit on a stored chunk is generous, because widening filters and nested shards can exceed `_largest`.
        self._limit = 16 * self._largest if spec.codecs else size

    def oriented(self, pair: Pair) -> Pair:
        """Swap a shape or an index if the array is read as its transpose."""
        return pair[::-1] if self.by_column else pair

    def warnings(self) -> tuple[str, ...]:
        return self.sightings.warnings() if self.sightings else ()

    def _open(self, i: int, j: int, counter: IOCounter, limit: int, *, whole: bool) -> Blob | None:
        blob = self._store.open(self._key(i, j), counter, limit, whole=whole)
        if self.sightings:
            self.sightings.note(i, j, blob)
        return blob

    def _key(self, i: int, j: int) -> str:
        return self._start + self._spec.key(*self.oriented((i, j)))


class _Keys(_ZarrChunks):
    """The chunks of a Zarr array that stores each chunk under a key of its own."""

    def find(self, rows: range, columns: range, counter: IOCounter) -> Generator[Chunk, None, None]:
        for i in rows:
            for j in columns:
                yield from self._one(i, j, counter)

    def workspace(self, chunks: int) -> int:
        return 0 if self.partial else self._largest + self._store.overhead(self._largest)

    def prefetch(self, rows: range, columns: range) -> None:
        if not self.transport.remote:
            for i, j in product(rows, columns):
                self._store.prefetch(self._key(i, j))

    def _one(self, i: int, j: int, counter: IOCounter) -> Iterator[Chunk]:
        blob = self._open(i, j, counter, self._limit, whole=not self.partial)
        if blob is None:
            yield Chunk(i, j)
        else:
            with closing(blob):
                yield Chunk(i, j, blob, 0, blob.size, self.codecs)


class _Shards(_ZarrChunks):
    """The chunks of a Zarr array that stores several chunks, and their index, under one key."""

    def __init__(self, spec: ArrayMetadata, store: Store, start: str, sharding: Sharding) -> None:
        super().__init__(spec, store, start)
        self._sharding, self._counts = sharding, self.oriented(sharding.counts)
        self._index_bytes = 16 * math.prod(self._counts) + 4 * len(sharding.index_codecs)
        self._shard_bytes = self._largest * math.prod(self._counts) + self._index_bytes
        if not store.ranged:
            self.together = self._counts

    def find(self, rows: range, columns: range, counter: IOCounter) -> Generator[Chunk, None, None]:
        down, across = self._counts
        for i in covering(rows.start, len(rows), down):
            for j in covering(columns.start, len(columns), across):
                inner_rows = range(max(rows.start, i * down), min(rows.stop, (i + 1) * down))
                inner_columns = range(max(columns.start, j * across), min(columns.stop, (j + 1) * across))
                yield from self._in_shard((i, j), inner_rows, inner_columns, counter)

    def workspace(self, chunks: int) -> int:
        index = 3 * self._index_bytes + self.transport.overhead(self._index_bytes)
        if not self._store.ranged:
            return index + self._shard_bytes + self._store.overhead(self._shard_bytes)
        return index + (0 if self.partial else fetch_workspace(self.transport, self._largest, chunks))

    def _in_shard(self, shard: Pair, rows: range, columns: range, counter: IOCounter) -> Iterator[Chunk]:
        # A shard may keep the space of chunks that were replaced, so its size has no limit of its own.
        blob = self._open(*shard, counter, 2**63 if self._store.ranged else 2 * self._shard_bytes, whole=False)
        if blob is None:
            yield from (Chunk(i, j) for i in rows for j in columns)
            return
        with closing(blob):
            index = self._index(blob, counter)
            chunks = (self._chunk(blob, index, i, j) for i in rows for j in columns)
            yield from fetch_neighbours(chunks, counter) if blob.transport.remote and not self.partial else chunks

    def _index(self, blob: Blob, counter: IOCounter) -> Array:
        sharding = self._sharding
        blob.check_range(0, self._index_bytes)
        stored = blob.read(blob.size - self._index_bytes if sharding.index_at_end else 0, self._index_bytes, counter)
        counts = sharding.counts[::-1] if sharding.index_by_column else sharding.counts
        index = np.empty((*counts, 2), sharding.index_type)
        try:
            decode(sharding.index_codecs, stored, bytes_of(index))
        except (ValueError, RuntimeError) as error:
            raise StorageError(
                f"the shard {blob.name} is truncated or corrupt: its index fails its checksum."
            ) from error
        return index.swapaxes(0, 1) if self.by_column != sharding.index_by_column else index

    def _chunk(self, blob: Blob, index: Array, i: int, j: int) -> Chunk:
        offset, size = index[i % self._counts[0], j % self._counts[1]].tolist()
        if offset == size == _NOT_STORED:
            return Chunk(i, j)
        if size > self._limit or offset + size > blob.size:
            raise StorageError(f"the shard {blob.name} is truncated or corrupt: its index points outside it.")
        return Chunk(i, j, blob, offset, size, self.codecs)
