"""Zip archives: NumPy's and SciPy's .npz, and zipped Zarr."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.formats.npy import NpyNode
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.formats.zarr import METADATA_NAMES, open_store
from oocsolve.storage.stores.archive import ZipStore
from oocsolve.storage.stores.blob import Blob
from oocsolve.storage.stores.checksum import CheckedBlob, RunningCrc
from oocsolve.storage.stores.scratch import PositionalFile, scratch_file

_HEAD = 4096
# A compressed member of at most this many bytes, such as a shape, is inflated into memory instead of scratch.
_KEPT_IN_MEMORY = 4096
# A stack closes and reopens its parts while it is read. The running CRCs are kept here so that they survive that, for
# as long as the I/O counter of the stack's OpenOptions exists.
_running_crcs: WeakKeyDictionary[IOCounter, dict[tuple[str, str, int], RunningCrc]] = WeakKeyDictionary()


def open_root(tree: Tree, blob: Blob, head: bytes) -> Node:
    store = ZipStore(blob)
    if any(key.rpartition("/")[2] in METADATA_NAMES for key in store.members):
        # Zipping a store's folder, rather than its contents, puts everything one level down.
        folders = [name for name in store.children("") if name != "__MACOSX"]
        inside = len(folders) == 1 and any(f"{folders[0]}/{name}" in store.members for name in METADATA_NAMES)
        return open_store(tree, store, prefix=folders[0] if inside else "")
    if any(key.endswith(".npy") for key in store.members):
        return _Npz(tree, store)
    raise InputError(
        f"{blob.name} is a zip archive of neither NumPy arrays nor Zarr. Unzip it; if it is a spreadsheet, "
        "save it as CSV."
    )


class _Npz(Node):
    """A .npz archive, seen as a group of arrays."""

    key, format = "", ".npz"

    def __init__(self, tree: Tree, store: ZipStore) -> None:
        self.tree, self._store = tree, store
        self._arrays: dict[str, NpyNode] = {}

    def stored_array(self) -> StoredArray:
        raise InputError(f"{self.name} is an archive, not an array.")

    def raw_attribute(self, name: str) -> Any:
        """The only attribute is a SciPy sparse matrix's format, which is stored as an array with no dimensions."""
        array = self.child(name) if name == "format" and "data.npy" in self._store.members else None
        if array is None or array.dtype.kind not in "SU" or math.prod(array.shape) != 1:
            return None
        return array.blob.read(array.offset, min(array.dtype.itemsize, _HEAD), IOCounter()).view(array.dtype)

    def child(self, name: str) -> NpyNode | None:
        key = f"{name}.npy"
        if key in self._store.members and name not in self._arrays:
            blob, head = self._open_member(key)
            self._arrays[name] = _Member(self.tree, name, blob, head, self.format)
        return self._arrays.get(name)

    def children(self) -> list[str]:
        return [key.removesuffix(".npy") for key in self._store.members if key.endswith(".npy")]

    def _open_member(self, key: str) -> tuple[Blob, bytes]:
        """The blob of a member, and its first bytes, which hold the .npy header."""
        size, counter = self._store.members[key].file_size, IOCounter()
        compressed = self._store.is_compressed(key)
        if compressed and size > _KEPT_IN_MEMORY:
            head, runs = b"", self._store.runs(key, counter)
            while len(head) < _HEAD:
                head += next(runs)
            return _Unpacked(self.tree, self._store, key), head
        blob = self._store.open(key, counter, size, whole=False) if compressed else self._checked(key, counter)
        assert blob is not None
        return blob, blob.read(0, min(_HEAD, blob.size), counter).tobytes()

    def _checked(self, key: str, counter: IOCounter) -> CheckedBlob:
        """An uncompressed member, whose CRC check continues from any earlier opening of the same archive."""
        member, stored = self._store.members[key], self._store.stored_bytes(key, counter)
        crcs = _running_crcs.setdefault(self.tree.open_options.counter, {})
        version = "" if stored.transport.remote else self._store.stamp("", ())
        crc = crcs.setdefault((stored.name, version, member.CRC), RunningCrc(member.file_size, member.CRC))
        return CheckedBlob(stored, crc, insist=True)


class _Member(NpyNode):
    """One array in a .npz archive."""

    def stored_array(self) -> StoredArray:
        if isinstance(blob := self.blob, _Unpacked):
            self.tree.before_use.append(lambda: blob.file)
        elif isinstance(blob, CheckedBlob):
            verify = partial(blob.verify, self.tree.open_options.counter, self.tree.open_options.memory)
            # Where the header does not account for every byte, reading the array would never complete the CRC.
            exact = self.offset + math.prod(self.shape) * self.dtype.itemsize == blob.size
            now = self.tree.open_options.strict or not exact
            (self.tree.before_use if now else self.tree.before_sharing).append(verify)
        return super().stored_array()

    def stored_bytes(self) -> int | None:
        return self.blob.stored_size if isinstance(self.blob, _Unpacked) else super().stored_bytes()


class _Unpacked(Blob):
    """A compressed member of an archive, inflated once into scratch because it has no random access."""

    def __init__(self, tree: Tree, store: ZipStore, key: str) -> None:
        self.name, self.size = f"{key} in {tree.address.place}", store.members[key].file_size
        self.stored_size = store.members[key].compress_size
        self._tree, self._store, self._key = tree, store, key

    @cached_property
    def file(self) -> PositionalFile:
        open_options = self._tree.open_options
        file = scratch_file(open_options.scratch, self.size)
        self._tree.resources.callback(file.close)
        offset = 0
        for run in self._store.runs(self._key, open_options.counter):
            file.write(np.frombuffer(run, np.uint8), offset, open_options.counter)
            offset += len(run)
        return file

    def read_into(self, out: Array, offset: int, counter: IOCounter) -> None:
        self.file.read_into(out, offset, counter)

    def prefetch(self, offset: int, length: int) -> None:
        self.file.prefetch(offset, length)
