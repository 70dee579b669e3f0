"""Arrays stored as chunks of equal shape, each of which may be compressed. Both HDF5 and Zarr are read this way."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.arrays.base import BOOKKEEPING, Pair, StoredArray, assign, covering, overlap
from oocsolve.storage.arrays.codecs import Codec, Transform, decode, decode_workspace
from oocsolve.storage.arrays.contiguous import ContiguousArray, longest_whole_line
from oocsolve.storage.stores.blob import Blob, Fetched, Transport, bytes_of

# HDF5 long refused chunks above 4 GiB, and no writer's default comes near it.
LARGEST_CHUNK = 2**32
# The most chunks that are fetched in one remote request. The limit bounds the memory for the list of them.
_MOST_IN_ONE_REQUEST = 256
_BYTES_TO_LIST_A_CHUNK = 400


@dataclass(frozen=True, slots=True)
class Chunk:
    """Where the encoded bytes of chunk (i, j) lie, and their codecs. A chunk that was never stored has no blob."""

    i: int
    j: int
    blob: Blob | None = None
    offset: int = 0
    size: int = 0
    codecs: tuple[Codec, ...] = ()


@dataclass(frozen=True)
class InnerChunks:
    """The smaller chunks inside a chunk that is decoded whole. The writer may have left out any of them."""

    shape: Pair
    absent: Callable[[Array, Array, slice, slice], list[Pair]]
    """Returns the indices of the inner chunks that were left out.

    Its arguments are the outer chunk's stored bytes, its decoded values, and the rows and columns of it to examine.
    """


class ChunkSource(ABC):
    """The part of a chunked format that finds and fetches the encoded chunks of one array."""

    transport: Transport
    codecs: tuple[Codec, ...]
    partial: bool
    """Whether only the needed part of a chunk is read. That is possible only for chunks without codecs."""
    together: Pair = (1, 1)
    """How many chunks, along each axis, can only be fetched together."""
    inner: InnerChunks | None = None
    """If this is set, missing chunks are counted as inner chunks instead of whole ones."""

    @abstractmethod
    def find(self, rows: range, columns: range, counter: IOCounter) -> Generator[Chunk, None, None]:
        """Yield the chunks with these indices, in any order. A chunk's blob is valid until the next is asked for."""

    @abstractmethod
    def workspace(self, chunks: int) -> int:
        """The bytes allocated to find this many chunks and to hold the stored bytes of one."""

    def prefetch(self, rows: range, columns: range) -> None:  # noqa: B027
        """Hint that these chunks are read next."""

    def warnings(self) -> tuple[str, ...]:
        return ()


class Gaps:
    """A record of the chunks that are not stored. Writers may leave out chunks that equal the fill value."""

    def __init__(
        self, name: str, counts: Pair, fill: Array, strict: bool, known: int | None = None, shown: Array | None = None
    ) -> None:
        """`counts` is the number of chunks along each axis, and `strict` makes a missing chunk an error.

        `known` is the number of missing chunks, if the format tells it. Otherwise they are counted as reads meet
        them. `shown` is the fill value to show in messages, if `fill` is only its bit pattern.
        """
        self.fill, self._shown = fill, fill if shown is None else shown
        self._name, self._counts, self._strict, self._known = name, counts, strict, known
        self.total = math.prod(counts)
        """The number of chunks to show in warnings, which leaves out any that only pad `counts`."""
        self._lock = threading.Lock()
        self._met = 0
        self._seen: Array | None = None
        if known and strict:
            raise StorageError(self._refusal(f"{name} lacks {known} of its {math.prod(counts)} chunks"))

    def meet(self, i: int, j: int) -> None:
        """Record that a read found chunk (i, j) missing. Each chunk is counted once."""
        if self._strict:
            raise StorageError(self._refusal("a chunk is missing"))
        if self._known is None:
            byte, bit = divmod(i * self._counts[1] + j, 8)
            with self._lock:
                if self._seen is None:
                    self._seen = np.zeros(math.prod(self._counts) // 8 + 1, np.uint8)
                self._met += not self._seen[byte] >> bit & 1
                self._seen[byte] |= 1 << bit

    def workspace(self) -> int:
        return math.prod(self._counts) // 8 if self._known is None else 0

    def warnings(self) -> tuple[str, ...]:
        if not (count := self._known or self._met):
            return ()
        return (
            f"{self._name}: {count} of {self.total} chunks are missing, and read as the fill "
            f"value {self._shown}. That is right if the writer left out such chunks, and wrong if a write or "
            "copy was cut short; strict (--strict) refuses them.",
        )

    def _refusal(self, what: str) -> str:
        return f"{what}, which strict (--strict) refuses. Without it, missing chunks read as {self._shown}."


def count_chunks(shape: Pair, chunk: Pair, dtype: np.dtype[Any], most: int, name: str) -> Pair:
    """Check that the chunk shape is plausible and gives at most `most` chunks, and return the count along each axis."""
    if min(chunk) < 1 or math.prod(chunk) * dtype.itemsize > LARGEST_CHUNK:
        raise InputError(
            f"{name} declares chunks of shape {chunk}; a chunk must hold between one cell and "
            f"{format_size(LARGEST_CHUNK)}. Write it again with chunks of a few megabytes."
        )
    counts = (-(-shape[0] // chunk[0]), -(-shape[1] // chunk[1]))
    if math.prod(counts) > most:
        raise InputError(
            f"{name} declares {math.prod(counts)} chunks (shape {shape} in chunks of {chunk}), and the limit "
            f"is {most}. If that shape is right, write it again with larger chunks."
        )
    return counts


def fetch_neighbours(chunks: Iterable[Chunk], counter: IOCounter) -> Iterator[Chunk]:
    """Yield the chunks of one blob with their bytes in memory, fetching adjacent chunks in a single request."""
    run: list[Chunk] = []

    def flush() -> Iterator[Chunk]:
        first, last = run[0], run[-1]
        assert first.blob is not None
        length = last.offset + last.size - first.offset
        blob = Fetched(first.blob.read(first.offset, length, counter), first.blob.name)
        yield from (replace(chunk, blob=blob, offset=chunk.offset - first.offset) for chunk in run)
        run.clear()

    for chunk in chunks:
        if chunk.blob is None:
            yield chunk
            continue
        if run and (
            chunk.offset != run[-1].offset + run[-1].size
            or chunk.offset + chunk.size - run[0].offset > chunk.blob.transport.piece
            or len(run) == _MOST_IN_ONE_REQUEST
        ):
            yield from flush()
        run.append(chunk)
    if run:
        yield from flush()


def fetch_workspace(transport: Transport, largest: int, chunks: int) -> int:
    """The bytes needed to fetch `chunks` stored chunks of at most `largest` bytes each.

    Local chunks are held one at a time, and remote chunks one request at a time.
    """
    if not transport.remote:
        return largest
    request = max(largest, min(chunks * largest, transport.piece))
    return request + transport.overhead(request) + _BYTES_TO_LIST_A_CHUNK * min(chunks, _MOST_IN_ONE_REQUEST)


class ChunkedArray(StoredArray):
    """An array that is stored as encoded chunks, each in row-major order and at full size even at the edges."""

    def __init__(self, source: ChunkSource, shape: Pair, chunk: Pair, dtype: np.dtype[Any], gaps: Gaps) -> None:
        self.shape, self.dtype, self.remote = shape, dtype, source.transport.remote
        self.details = tuple(codec.name for codec in source.codecs)
        self.compressed = any(isinstance(codec, Transform) and codec.compresses for codec in source.codecs)
        self._source, self._chunk, self._gaps = source, chunk, gaps
        self._bytes = math.prod(chunk) * dtype.itemsize
        # Missing data is counted in chunks of this shape.
        self._gap_shape = source.inner.shape if source.inner else chunk
        if not source.partial:
            self.chunks = (chunk[0] * source.together[0], chunk[1] * source.together[1])
        elif 1 < chunk[1] <= longest_whole_line(self.remote, whole_lines=True) // dtype.itemsize:
            self.chunks = (1, chunk[1])

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        (height, width), (down, across) = out.shape, self._chunk
        found = self._source.find(covering(row, height, down), covering(column, width, across), counter)
        with closing(found):
            for chunk in found:
                rows, chunk_rows = overlap(row, height, chunk.i * down, (chunk.i + 1) * down)
                columns, chunk_columns = overlap(column, width, chunk.j * across, (chunk.j + 1) * across)
                self._read_chunk(chunk, out[rows, columns], chunk_rows, chunk_columns, counter)
                del chunk  # Free this chunk's bytes before the next chunk is fetched.

    def workspace(self, height: int, width: int) -> int:
        (down, across), source = self._chunk, self._source
        touched = (-(-height // down) + 1) * (-(-width // across) + 1)
        common = 2 * BOOKKEEPING + source.workspace(touched) + self._gaps.workspace()
        if source.partial:
            request = min(height, down) * (across if self.chunks else min(width, across)) * self.dtype.itemsize
            return common + min(request, source.transport.piece) + source.transport.overhead(request)
        if source.inner:
            common += _BYTES_TO_LIST_A_CHUNK * math.prod(self._chunk) // math.prod(source.inner.shape)
        return common + self._bytes + decode_workspace(source.codecs, self._bytes)

    def prefetch(self, rows: range, columns: range) -> None:
        down, across = self._chunk
        # If only a small part of each chunk is read, prefetching whole chunks could fetch many times too much.
        if not self._source.partial or (len(rows) >= down and len(columns) >= min(across, self.shape[1])):
            self._source.prefetch(covering(rows.start, len(rows), down), covering(columns.start, len(columns), across))

    def warnings(self) -> tuple[str, ...]:
        return self._gaps.warnings() + self._source.warnings()

    def _read_chunk(self, chunk: Chunk, out: Array, rows: slice, columns: slice, counter: IOCounter) -> None:
        if chunk.blob is None:
            down, across = self._gap_shape
            wanted = covering(rows.start, len(out), down), covering(columns.start, out.shape[1], across)
            self._meet_gaps(chunk, product(*wanted))
            assign(out, self._gaps.fill)
        elif self._source.partial:
            if chunk.size != self._bytes:
                raise _damaged(chunk.blob, f"it holds {chunk.size} bytes instead of {self._bytes}")
            cells = ContiguousArray(chunk.blob, chunk.offset, self._chunk, self.dtype, whole_lines=True)
            cells.read(out, rows.start, columns.start, counter)
        else:
            data = chunk.blob.read(chunk.offset, chunk.size, counter)
            direct = out.shape == self._chunk and out.dtype == self.dtype and out.flags.c_contiguous
            values = out if direct else np.empty(self._chunk, self.dtype)
            try:
                decode(chunk.codecs, data, bytes_of(values))
                absent = self._source.inner.absent(data, values, rows, columns) if self._source.inner else []
            except (OocsolveError, MemoryError):
                raise
            except Exception as error:  # Each codec has exceptions of its own.
                raise _damaged(chunk.blob, str(error)) from error
            self._meet_gaps(chunk, absent)
            if not direct:
                assign(out, values[rows, columns])

    def _meet_gaps(self, chunk: Chunk, places: Iterable[Pair]) -> None:
        """Record missing inner chunks by their indices within `chunk`. Without inner chunks, the index is (0, 0)."""
        down, across = self._gap_shape
        for i, j in places:
            self._gaps.meet(chunk.i * self._chunk[0] // down + i, chunk.j * self._chunk[1] // across + j)


def _damaged(blob: Blob, why: str) -> StorageError:
    return StorageError(f"a chunk in {blob.name} is corrupt ({why}). Copy or write the data again.")
