"""Cheap signatures of the files that a process finds at some paths, which can be compared between machines."""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress

import psutil

from oocsolve.storage.matrices.provenance import digest

# Files that were written together can share both size and time, so some of their bytes are compared too.
_FILES_SAMPLED = 16
_SAMPLES_A_FILE = 16
_BYTES_SAMPLED = 256 * 1024


def signature(paths: Sequence[str]) -> str:
    """A digest of the sizes and times of these files, and of those in these folders, and of a sample of bytes.

    Device numbers, inode numbers and real paths are left out: they differ between the mounts of one file system.
    """
    total = count = 0  # A sum does not depend on the order in which a folder is listed.
    sampled: list[tuple[str, str]] = []
    for position, top in enumerate(paths):
        for path in _files(top):
            with suppress(OSError):
                status, name = os.stat(path), digest(position, os.path.relpath(path, top))
                total += int(digest(name, status.st_size, status.st_mtime_ns), 16)
                count += 1
                sampled = sorted([*sampled, (name, path)])[:_FILES_SAMPLED]
    return digest(total, count, [_sample(path, _BYTES_SAMPLED // len(sampled)) for _, path in sampled])


def descriptors(paths: Sequence[str]) -> list[tuple[int, str]]:
    """Each descriptor that this process has open under one of these paths, with the path."""
    real = {os.path.realpath(path) for path in paths}
    with suppress(OSError, psutil.Error):
        return [(file.fd, file.path) for file in psutil.Process().open_files() if file.path in real]
    return []


def holds_replaced_file(paths: Sequence[str]) -> bool:
    """Whether this process has a file open whose path now leads to another."""
    return any(not _is_open_as(descriptor, path) for descriptor, path in descriptors(paths) if descriptor >= 0)


def flush_writers(paths: Sequence[str]) -> None:
    """Flush the data that this process has written to these files and that HDF5 still buffers."""
    if (h5py := sys.modules.get("h5py")) is None or not paths:
        return
    h5f = h5py.h5f
    for item in h5f.get_obj_ids(types=h5f.OBJ_FILE | h5f.OBJ_GROUP | h5f.OBJ_DATASET):
        # Another thread may close the object meanwhile, and a file in memory has no descriptor.
        with suppress(OSError, ValueError, RuntimeError, NotImplementedError):
            file = h5py.h5i.get_file_id(item)
            if file.get_intent() & h5f.ACC_RDWR and any(_is_open_as(file.get_vfd_handle(), path) for path in paths):
                h5f.flush(file)


def _is_open_as(descriptor: int, path: str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except OSError:
        return False


def _files(top: str) -> Iterator[str]:
    if not os.path.isdir(top):
        yield top
    for folder, _, names in os.walk(top, followlinks=True):
        yield from (os.path.join(folder, name) for name in names)


def _sample(path: str, nbytes: int) -> str:
    """A digest of `nbytes` of a file, taken in evenly spaced runs. A shorter file is covered completely."""
    content, run = hashlib.sha256(), nbytes // _SAMPLES_A_FILE
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        for start in range(0, size, max(run, -(-size // _SAMPLES_A_FILE))):
            file.seek(start)
            content.update(file.read(run))
    return content.hexdigest()
