"""The bytes of a table's file: counted, decompressed, and with failures turned into errors that name it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError, require
from oocsolve.storage.matrices import provenance
from oocsolve.storage.stores.blob import Blob, stamp_file
from oocsolve.storage.tables.partitions import Key

PARQUET_MAGIC = b"PAR1"
ARROW_MAGIC = b"ARROW1"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"
# Decompressors ask for a few kilobytes at a time, which would each be a request to a server.
_REMOTE_BUFFER = 1 << 20


@dataclass(frozen=True)
class TableFile:
    """One file of a table: a local file, a remote one, or standard input if it is neither."""

    name: str
    path: Path | None = None
    blob: Blob | None = None
    keys: tuple[Key, ...] = ()
    """The partition keys of the table that the file belongs to."""

    @property
    def place(self) -> str:
        """The absolute path or the URL, whose folders may name partition keys."""
        return self.name if self.path is None else os.path.abspath(self.path)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local file, which no output may replace."""
        return () if self.path is None else (self.path.absolute(),)

    @property
    def size(self) -> int | None:
        """The bytes of the file as it is stored. None for standard input."""
        if self.path is not None:
            return self.path.stat().st_size
        return None if self.blob is None else self.blob.size

    @property
    def rereadable(self) -> bool:
        return self.path is not None or self.blob is not None

    def open(self, counter: IOCounter) -> io.RawIOBase:
        if self.path is not None:
            return CountedFile(self.path, counter)
        return _StandardInput(counter) if self.blob is None else _RemoteFile(self.blob, counter)

    def stamp(self) -> str:
        """Text that changes when the file does. Standard input never has the same stamp twice."""
        if self.path is not None:
            return stamp_file(self.path)
        return os.urandom(16).hex() if self.blob is None else self.blob.stamp()


class CountedFile(io.FileIO):
    """A file open for reading that counts what is fetched from it."""

    def __init__(self, path: Path, counter: IOCounter) -> None:
        if not path.is_file():
            problem = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Give the path of a saved file, or - for standard input.")
        with reading(str(path)):
            super().__init__(path)
        self._counter = counter

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self._counter.read(len(data))
        return data

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._counter.read(count)
        return count


class _RemoteFile(io.RawIOBase):
    """A blob as a seekable file that counts what is fetched from it."""

    def __init__(self, blob: Blob, counter: IOCounter) -> None:
        self._blob, self._counter, self._position = blob, counter, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = max(0, offset + (0, self._position, self._blob.size)[whence])
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        out = np.frombuffer(buffer, np.uint8)[: max(0, self._blob.size - self._position)]
        if out.size:
            self._blob.read_into(out, self._position, self._counter)
        self._position += out.size
        return out.size


class _StandardInput(io.RawIOBase):
    """Standard input, counted. Closing this file leaves the process's own stream open."""

    def __init__(self, counter: IOCounter) -> None:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- stands for standard input, but nothing is piped in. Pipe a CSV file, or give its path.")
        self._counter = counter

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        data = sys.stdin.buffer.read(len(buffer))
        buffer[: len(data)] = data
        self._counter.read(len(data))
        return len(data)


def decompressed(file: io.RawIOBase, name: str) -> io.BufferedIOBase:
    """The file's decompressed content. Compression is recognised by the first bytes, since downloads get renamed."""
    buffered = io.BufferedReader(file, _REMOTE_BUFFER if isinstance(file, _RemoteFile) else io.DEFAULT_BUFFER_SIZE)
    start = buffered.peek()
    # pzstd begins with a frame that decoders skip.
    if start.startswith((_ZSTANDARD_MAGIC, b"\x50\x2a\x4d\x18")):
        pyarrow = require("pyarrow", "tables", f"Reading {name}, which is compressed with Zstandard,")
        return io.BufferedReader(pyarrow.CompressedInputStream(buffered, "zstd"))
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=buffered)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(buffered)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(buffered)
    return buffered


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Report a failure to read or decompress as a StorageError."""
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise StorageError(f"{path} is truncated or damaged: {error}. Fetch or write it again.") from error
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error


def digest(files: Iterable[TableFile], *details: object) -> str:
    """A fingerprint of these files, from their paths, sizes and times, and of how they are read."""
    return provenance.digest([file.stamp() for file in files], details)
