"""Files that are read and written at given offsets, and scratch files that delete themselves."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
import psutil

from oocsolve.core.counter import IOCounter
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.stores.direct import may_bypass_cache, read_direct

# In one call, Linux transfers at most 2 GiB minus one page, and macOS refuses more than 2 GiB.
_LARGEST_CALL = 1 << 30
IN_MEMORY = ("tmpfs", "ramfs")
"""The file systems that keep their files in memory."""
# By convention this folder is for larger temporary files, and is on a disk even where /tmp is not.
_ON_DISK = Path("/var/tmp")


def file_system(path: Path) -> str:
    """The type of the file system that holds a path, or "" if it is unknown."""
    kinds = {mount.mountpoint: mount.fstype for mount in psutil.disk_partitions(all=True)}
    place = os.path.realpath(path)
    while place not in kinds and place != (parent := os.path.dirname(place)):
        place = parent
    return str(kinds.get(place, ""))


def is_in_memory(folder: Path) -> bool:
    return file_system(folder) in IN_MEMORY


def memory_warning(folder: Path) -> str:
    """The warning that scratch files in this folder take memory, or "" if they do not."""
    if not is_in_memory(folder):
        return ""
    return (
        f"The folder {folder} is on {file_system(folder)}, so scratch files there take memory beyond the budget. "
        "Name a folder on a disk instead."
    )


def default_folder() -> Path:
    """The temporary folder, unless that is really memory, the user has not chosen it, and a disk is at hand."""
    folder = Path(tempfile.gettempdir())
    may_move = "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK)
    return _ON_DISK if may_move and is_in_memory(folder) and not is_in_memory(_ON_DISK) else folder


def room(folder: Path) -> int:
    """The bytes that a plan may count on in a folder, which need not exist yet.

    A folder in memory offers at most half of the available memory, whatever size it declares.
    """
    existing = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    free = shutil.disk_usage(existing).free
    return min(free, psutil.virtual_memory().available // 2) if is_in_memory(existing) else free


def check_space(folder: Path | None, needed: int) -> Path:
    """Check that the scratch folder has `needed` bytes free, and return it. None means the default."""
    folder = default_folder() if folder is None else folder
    if not folder.is_dir():
        raise InputError(f"The scratch folder {folder} does not exist. Create it, or name another.")
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise StorageError(
            f"{format_size(needed)} of scratch space is needed, but {folder} has {format_size(free)} free. "
            "Name a folder with more room as scratch (--scratch)."
        )
    return folder


class PositionalFile:
    """An open file that threads can read and write at once, each at its own offset, directly to and from arrays."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name = name
        self._file = file
        self._seeking = threading.Lock()

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        """Fill a C-contiguous array. If the file is too short, raise StorageError instead of padding with zeros."""
        view = _bytes_of(out)
        if may_bypass_cache():
            count = read_direct(self._file.fileno(), np.frombuffer(view, np.uint8), offset, counter)
            view, offset = view[count:], offset + count
        while view:
            try:
                count = self._read(view[:_LARGEST_CALL], offset)
            except OSError as error:
                raise StorageError(f"Cannot read {self.name}: {error.strerror or error}.") from error
            if not count:
                raise StorageError(f"{self.name} is truncated: it has no byte {offset}.")
            counter.read(count)
            view, offset = view[count:], offset + count

    def write(self, values: Array, offset: int, counter: IOCounter) -> None:
        """Write a C-contiguous array."""
        view = _bytes_of(values)
        while view:
            try:
                count = self._write(view[:_LARGEST_CALL], offset)
            except OSError as error:
                raise StorageError(f"Cannot write {self.name}: {error.strerror or error}.") from error
            counter.wrote(count)
            view, offset = view[count:], offset + count

    def prefetch(self, offset: int, length: int) -> None:
        """Ask the operating system to start reading these bytes, if it supports such hints."""
        if length and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._file.fileno(), offset, length, os.POSIX_FADV_WILLNEED)

    def sync(self) -> None:
        """Wait until what was written is on the disk."""
        try:
            os.fsync(self._file.fileno())
        except OSError as error:
            raise StorageError(f"Cannot write {self.name}: {error.strerror or error}.") from error

    def discard(self) -> None:
        """Give the file's space back, if the system allows it."""
        with suppress(OSError):
            self._file.truncate(0)

    def close(self) -> None:
        self._file.close()

    def _read(self, view: memoryview, offset: int) -> int:
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [view], offset)
        with self._seeking:
            self._file.seek(offset)
            return int(self._file.readinto(view))  # type: ignore[attr-defined]

    def _write(self, view: memoryview, offset: int) -> int:
        if hasattr(os, "pwrite"):
            return os.pwrite(self._file.fileno(), view, offset)
        with self._seeking:
            self._file.seek(offset)
            return self._file.write(view)


def scratch_file(folder: Path | None, needed: int) -> PositionalFile:
    """A file with room for `needed` bytes. It has no name, so it is deleted even if the process is killed."""
    folder = check_space(folder, needed)
    try:
        file = tempfile.TemporaryFile(dir=folder, prefix="oocsolve-", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise StorageError(
            f"Cannot make a scratch file in {folder}: {error.strerror}. Name another folder (--scratch)."
        ) from error
    return PositionalFile(file, f"the scratch file in {folder}")


def _bytes_of(array: Array) -> memoryview:
    if not array.flags.c_contiguous:
        raise ValueError("positional I/O needs a C-contiguous array")
    return memoryview(array.reshape(-1).view("u1").data)
