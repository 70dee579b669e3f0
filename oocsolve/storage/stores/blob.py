"""Blobs: sequences of bytes that several threads can read at once, each at its own offset."""

from __future__ import annotations

import os
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import StorageError
from oocsolve.storage.stores.scratch import PositionalFile

# A temporary buffer of this many bytes stays in a core's cache, yet makes the cost of each call negligible.
PIECE = 256 * 1024


@dataclass(frozen=True)
class Transport:
    """The cost in time and memory of a request for bytes from one kind of storage."""

    remote: bool = False
    """Whether requests are slow, so that neighbouring ranges should be fetched together."""
    piece: int = PIECE
    """The most bytes to request at once when they go to a temporary buffer."""
    copies: int = 0
    """How many copies of a request's bytes a client library holds on the way."""
    fixed: int = 0
    """The bytes that a client library allocates for a request of any size."""

    def overhead(self, nbytes: int) -> int:
        """The memory that fetching `nbytes` bytes allocates, not counting their destination."""
        return self.fixed + self.copies * min(nbytes, self.piece)


LOCAL = Transport()


class Blob(ABC):
    """A sequence of bytes of known size that can be read at any offset."""

    name: str
    size: int
    transport: Transport = LOCAL
    version = ""
    """The ETag or the like that a server gave when the blob was opened."""

    @abstractmethod
    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        """Fill a C-contiguous array with the bytes from `offset` on. Raise StorageError if the blob is too short."""

    def read(self, offset: int, length: int, counter: IOCounter) -> Array:
        self.check_range(offset, length)
        out = np.empty(length, np.uint8)
        self.read_into(out, offset, counter)
        return out

    def check_range(self, offset: int, length: int) -> None:
        if offset + length > self.size:
            raise StorageError(
                f"{self.name} is truncated: it has {self.size} bytes, and {offset + length} are needed. "
                "Copy or write it again."
            )

    def stamp(self) -> str:
        """Text that changes when the bytes do. Fingerprints are made from it."""
        return f"{self.name} {self.size}"

    def prefetch(self, offset: int, length: int) -> None:  # noqa: B027
        """Hint that these bytes are read next."""

    def close(self) -> None:  # noqa: B027
        pass


class LocalFile(Blob):
    """A file on a local file system.

    The constructor raises OSError, since only the caller knows whether a missing file is an error.
    """

    def __init__(self, path: str | Path) -> None:
        file = open(path, "rb", buffering=0)  # noqa: SIM115
        self.name = str(path)
        self.size = os.fstat(file.fileno()).st_size
        self._path = os.path.abspath(path)
        self._file = PositionalFile(file, self.name)
        # Nobody closes a matrix that was made from the user's own h5py object, so garbage collection closes the file.
        self._close = weakref.finalize(self, file.close)

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        if not self._close.alive:
            raise StorageError(f"{self.name} has been closed. Open it again.")
        self._file.read_into(out, offset, counter)

    def stamp(self) -> str:
        return stamp_file(self._path)

    def prefetch(self, offset: int, length: int) -> None:
        if self._close.alive:
            self._file.prefetch(offset, length)

    def close(self) -> None:
        self._close()


class Fetched(Blob):
    """A blob in memory. Reading it counts no I/O, because its bytes were counted when they were fetched."""

    def __init__(self, data: Array, name: str) -> None:
        self.name, self.size, self.data = name, data.size, data

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        bytes_of(out)[:] = self.read(offset, out.nbytes, counter)

    def read(self, offset: int, length: int, counter: IOCounter) -> Array:
        self.check_range(offset, length)
        return self.data[offset : offset + length]


class BlobSlice(Blob):
    """A range of the bytes of another blob. Closing the slice leaves that blob open."""

    def __init__(self, whole: Blob, offset: int, size: int, name: str) -> None:
        whole.check_range(offset, size)
        self.name, self.size, self.transport = name, size, whole.transport
        self._whole, self._offset = whole, offset

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        self.check_range(offset, out.nbytes)
        self._whole.read_into(out, self._offset + offset, counter)

    def prefetch(self, offset: int, length: int) -> None:
        self._whole.prefetch(self._offset + offset, length)


def bytes_of(array: Array) -> Array:
    """The memory of a C-contiguous array, as a vector of bytes."""
    return array.reshape(-1).view(np.uint8)


def stamp_file(path: str | Path) -> str:
    """Text that changes when the file does: its real path, size and modification time.

    The path is included because files that were written together can share both size and time.
    """
    try:
        status = os.stat(path)
    except OSError as error:
        raise StorageError(f"Cannot examine {path}: {error.strerror}.") from error
    return f"{os.path.realpath(path)} {status.st_size} {status.st_mtime_ns}"
