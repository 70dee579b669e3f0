"""The bytes of a local file: counted, decompressed, and with failures turned into errors that name it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.matrices import provenance
from oocsolve.storage.stores.blob import stamp_file

PARQUET_MAGIC = b"PAR1"


class CountedFile(io.FileIO):
    """A file open for reading that counts what is fetched from it."""

    def __init__(self, path: Path, counter: IOCounter) -> None:
        if not path.is_file():
            problem = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Give the path of a saved file.")
        with reading(path):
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


def decompressed(file: CountedFile) -> io.BufferedIOBase:
    """The file's decompressed content. Compression is recognised by the first bytes, since downloads get renamed."""
    buffered = io.BufferedReader(file)
    start = buffered.peek()
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=buffered)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(buffered)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(buffered)
    return buffered


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a failure to read or decompress as a StorageError."""
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise StorageError(f"{path} is truncated or damaged: {error}. Fetch or write it again.") from error
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error


def digest(paths: Iterable[Path], *details: object) -> str:
    """A fingerprint of these files, from their paths, sizes and times, and of how they are read."""
    return provenance.digest(list(map(stamp_file, paths)), details)
