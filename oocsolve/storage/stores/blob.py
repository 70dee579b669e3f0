"""A blob is a run of bytes that threads can read at offsets of their own."""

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

# A temporary this large stays in a core's cache, and still makes the cost of a call negligible.
PIECE = 256 * 1024


@dataclass(frozen=True)
class Transport:
    """The way in which bytes arrive, described by what a request costs in time and memory."""

    remote: bool = False
    """Requests are slow, so neighbours are fetched together."""
    piece: int = PIECE
    """The bytes to ask for at once when they go to a temporary."""
    copies: int = 0
    """How many copies of a request's bytes a client library holds on the way."""
    fixed: int = 0
    """What a client library allocates for any request."""

    def overhead(self, nbytes: int) -> int:
        """What fetching this many bytes allocates beside their destination."""
        return self.fixed + self.copies * min(nbytes, self.piece)


LOCAL = Transport()


class Blob(ABC):
    """A sequence of bytes of known size that can be read at any offset."""

    name: str
    size: int
    transport: Transport = LOCAL

    @abstractmethod
    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        """Fill a C-contiguous array. A blob that ends too soon is a StorageError."""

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
        """Text that changes when the bytes do."""
        return f"{self.name} {self.size}"

    def prefetch(self, offset: int, length: int) -> None:  # noqa: B027
        """Hint that these bytes are read next."""

    def close(self) -> None:  # noqa: B027
        pass


class LocalFile(Blob):
    """A file on a local file system.

    Opening one raises OSError, since only the caller knows whether a missing file is a fault.
    """

    def __init__(self, path: str | Path) -> None:
        file = open(path, "rb", buffering=0)  # noqa: SIM115
        self.name = str(path)
        self.status = os.fstat(file.fileno())
        self.size = self.status.st_size
        self._path = os.path.abspath(path)
        self._file = PositionalFile(file, self.name)
        # A matrix made from the user's own h5py object is never closed by anyone.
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
    """Bytes that were counted when they were fetched."""

    def __init__(self, data: Array, name: str) -> None:
        self.name, self.size, self._data = name, data.size, data

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        bytes_of(out)[:] = self.read(offset, out.nbytes, counter)

    def read(self, offset: int, length: int, counter: IOCounter) -> Array:
        self.check_range(offset, length)
        return self._data[offset : offset + length]


class BlobSlice(Blob):
    """A part of another blob, which it does not own."""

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
    """The real path is part of it, since files written together can share both size and time."""
    try:
        status = os.stat(path)
    except OSError as error:
        raise StorageError(f"Cannot examine {path}: {error.strerror}.") from error
    return f"{os.path.realpath(path)} {status.st_size} {status.st_mtime_ns}"
