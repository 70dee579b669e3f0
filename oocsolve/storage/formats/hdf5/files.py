"""Opening HDF5 files, and finding the bytes behind one that h5py has open."""

from __future__ import annotations

import errno
import os
from pathlib import Path
from typing import Any

import h5py

from oocsolve.errors import StorageError
from oocsolve.storage.formats.tree import Tree
from oocsolve.storage.stores.blob import Blob, LocalFile

_PLAIN_DRIVERS = ("sec2", "windows")


def open_file(path: str) -> Any:
    """Open a file to read, with no chunk cache, which would lie outside the budget and hide what is fetched."""
    failure: OSError | None = None
    # A file that this process already has open can only be opened again with the same locking.
    for locking in (None, False, True, "best-effort"):
        try:
            return h5py.File(path, "r", rdcc_nbytes=0, locking=locking)
        except OSError as error:
            failure = error
            if "locking" not in str(error) and error.errno not in (errno.ENOLCK, errno.ENOSYS):
                break
    assert failure is not None
    raise describe_failure(path, failure) from failure


def describe_failure(name: str, error: OSError) -> StorageError:
    if isinstance(error, BlockingIOError) or "already open for write" in str(error):
        return StorageError(
            f"{name} is locked by a program that is writing to it. Wait for that to close the file. "
            "If it crashed, `h5clear -s` clears the mark."
        )
    if "truncated file" in str(error):
        return StorageError(f"{name} is truncated: it is shorter than its header says. Copy or write it again.")
    return StorageError(f"{name} cannot be opened as HDF5, and may be corrupt: {error}.")


def path_of(file: Any) -> str | None:
    """The absolute path of an open h5py file, if it is an ordinary file on disk and that path still leads to it."""
    try:
        if file.driver in _PLAIN_DRIVERS:
            path: str = os.path.abspath(file.filename)
            if os.path.samestat(os.stat(path), os.fstat(file.id.get_vfd_handle())):
                return path
    except (OSError, NotImplementedError):
        pass
    return None


def is_stream(file: Any) -> bool:
    """Whether h5py reads the file through a Python file object.

    HDF5 then reads that same object in place of any other file that this one refers to.
    """
    return bool(file.driver == "fileobj")


class Files:
    """The files that hold the nodes of one tree. There are several if the tree has external links."""

    def __init__(self, tree: Tree, remote: Blob | None = None) -> None:
        self.tree, self.remote = tree, remote
        self._blobs: dict[str, Blob] = {}

    def blob(self, dataset: Any) -> Blob | None:
        """The blob of the dataset's file, or None if only h5py can read it correctly.

        A local file is also recorded among those that the tree depends on.
        """
        if self.remote is not None:
            return self.remote
        file = dataset.file
        path = path_of(file)
        if path is not None:
            self.tree.paths.append(Path(path))
        # If the file is being written, data that has not been flushed is in HDF5's buffers and not on disk.
        if path is None or file.mode != "r" or file.swmr_mode:
            self.tree.hash_content = True
            return None
        if path not in self._blobs:
            self._blobs[path] = blob = LocalFile(path)
            self.tree.resources.callback(blob.close)
            self.tree.stamps.append(blob.stamp)
        return self._blobs[path]
