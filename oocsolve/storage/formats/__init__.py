"""Recognising a file's format by its content.

To add a format, write a module with an `open_root` function, and add a line to `_FORMATS`.
"""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from pathlib import Path

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.stores.address import STANDARD_INPUT
from oocsolve.storage.stores.blob import Blob, LocalFile
from oocsolve.storage.stores.store import FolderStore

_HEAD = 4096
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def _is_hdf5(blob: Blob, head: bytes) -> bool:
    """Whether the HDF5 signature is at offset 0, or after a user block, whose size is a power of two from 512 up."""
    if any(head.startswith(_HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048)):
        return True
    later = (2**power for power in range(12, (blob.size - 8).bit_length()))
    return any(blob.read(offset, 8, IOCounter()).tobytes() == _HDF5_MAGIC for offset in later)


def _starts(*magics: bytes) -> Callable[[Blob, bytes], bool]:
    return lambda blob, head: head.startswith(magics)


# A module is imported only when its format is met, since some import a large library.
_FORMATS: tuple[tuple[Callable[[Blob, bytes], bool], str], ...] = (
    (_starts(b"\x93NUMPY"), "npy"),
    (_starts(b"PK\x03\x04", b"PK\x05\x06"), "zipped"),
    (_is_hdf5, "hdf5"),
)

# Formats that are recognised only in order to say how to convert them.
_REFUSED = {
    (b"MATLAB 5.0 MAT-file",): "a MATLAB v5 to v7 file, which cannot be read in parts. Save it again with "
    "save(name, '-v7.3'), or load it with scipy.io.loadmat and pass the array",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "a netCDF-3 file. Convert it with `nccopy -k nc4 old.nc new.nc`, "
    "or open it with xarray and pass the variable",
    (b"\x0e\x03\x13\x01",): "an HDF4 file. Convert it with `h4toh5`",
}


class NothingAtUrl(InputError):
    """The error for a URL that is neither a file nor a Zarr store. It may yet be the folder of a table."""


def open_root(tree: Tree) -> Node | None:
    """The root node of the file or store at the tree's address. None for a file that may be a table."""
    if tree.address.location == STANDARD_INPUT:
        return None
    if tree.address.remote:
        return _open_remote(tree)
    location = tree.address.location
    tree.paths.append(Path(os.path.abspath(location)))
    if os.path.isdir(location):
        from oocsolve.storage.formats.zarr import open_store

        return open_store(tree, FolderStore(location))
    if os.path.exists(location) and not os.path.isfile(location):
        return None  # Looking at the start of a pipe would consume it.
    try:
        blob = LocalFile(location)
    except (FileNotFoundError, NotADirectoryError):
        hint = " An address puts two colons before the key: PATH::KEY." if ":" in Path(location).name else ""
        raise InputError(f"{location} does not exist. Check the path.{hint}") from None
    except OSError as error:
        raise StorageError(f"Cannot open {location}: {error.strerror}.") from error
    tree.resources.callback(blob.close)
    return _open_blob(tree, blob)


def _open_blob(tree: Tree, blob: Blob) -> Node | None:
    head = blob.read(0, min(_HEAD, blob.size), IOCounter()).tobytes()
    for matches, module in _FORMATS:
        if matches(blob, head):
            tree.stamps.append(blob.stamp)
            tree.remote_version = blob.version
            root: Node = importlib.import_module(f"{__name__}.{module}").open_root(tree, blob, head)
            return root
    for magics, advice in _REFUSED.items():
        if head.startswith(magics):
            raise InputError(f"{blob.name} is {advice}.")
    return None


def _open_remote(tree: Tree) -> Node | None:
    """Try the URL as a file, and then as a Zarr store.

    A URL does not say whether it is a file or a folder, and servers answer for folders in many ways.
    """
    from oocsolve.storage.formats.zarr import find_root
    from oocsolve.storage.stores.connection import connect
    from oocsolve.storage.stores.remote import Denied

    store, place = connect(tree.address, tree.open_options), tree.address.place
    failure: OocsolveError = NothingAtUrl(f"{place} does not exist. Check the URL.")
    blob = None
    if not place.endswith((".zarr", "/")):
        try:
            blob = store.open("", IOCounter(), 2**63, whole=False)
        except Denied as error:
            failure = error
        if blob is not None and (root := _open_blob(tree, blob)) is not None:
            return root
    root = find_root(tree, store)
    if root is None and (blob is None or not blob.size):
        raise failure
    return root
