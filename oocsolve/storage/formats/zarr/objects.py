"""Opening a zarr.Array or zarr.Group that the caller passes in."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr.storage
from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.formats.zarr.nodes import open_store
from oocsolve.storage.stores.address import Address, redact
from oocsolve.storage.stores.blob import Transport, bytes_of
from oocsolve.storage.stores.remote import KeyStatus, RemoteStore, check_length


def address_of(item: Any) -> Address | None:
    """The address of a zarr object, if opening that address gives the same data.

    A zip archive that is open for writing has no address, because its directory is written only when it is closed.
    """
    store = item.store
    if type(store) is zarr.storage.LocalStore:
        return Address(os.path.abspath(store.root), item.path or None)
    if type(store) is zarr.storage.ZipStore and store.read_only and Path(store.path).is_file():
        return Address(os.path.abspath(store.path), item.path or None)
    return None


def adopt(item: Any, open_options: OpenOptions) -> Node:
    """Wrap a zarr array or group that has no address as a node. Its bytes are fetched through its own store."""
    inner = item.store
    while hasattr(inner, "_store"):
        inner = inner._store
    is_local = isinstance(inner, zarr.storage.MemoryStore | zarr.storage.LocalStore | zarr.storage.ZipStore)
    place = redact(path) if isinstance(path := getattr(inner, "path", None), str) else f"a zarr {type(inner).__name__}"
    tree = Tree(Address(place), open_options, item)
    tree.hash_content = is_local
    if isinstance(local_path := getattr(inner, "root", getattr(inner, "path", None)), Path):
        tree.paths.append(local_path.absolute())
    return open_store(tree, _LibraryStore(item.store, place, remote=not is_local), prefix=item.path, key=item.path)


class _LibraryStore(RemoteStore):
    """A store object of the zarr library, adapted to the Store interface."""

    def __init__(self, store: Any, place: str, *, remote: bool) -> None:
        self.transport = (
            Transport(remote, 4 << 20, copies=2, fixed=96 * 1024) if remote else Transport(copies=1, fixed=16 * 1024)
        )
        self._store, self._place = store, place

    def children(self, prefix: str) -> list[str] | None:
        async def names() -> list[str]:
            return sorted([name async for name in self._store.list_dir(prefix)])

        if not self._store.supports_listing or self._place.startswith("http"):
            return None
        return self._retry(prefix, lambda: sync(names()))

    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        """Hash the values of the sample keys, because the library reports no modification times."""
        values = (self._retry(key, partial(self._get, key)) for key in samples)
        hashes = [None if value is None else hashlib.sha256(value.data).hexdigest() for value in values]
        return f"{self._place} {hashes}"

    def _status(self, key: str) -> KeyStatus | None:
        # Asking for a byte tells a missing key from a failure, which `exists` and `getsize` do not.
        if self._get(key, RangeByteRequest(0, 1)) is None:
            return None
        try:
            return KeyStatus(sync(self._store.getsize(key)), "")
        except FileNotFoundError:
            raise ConnectionError from None

    def _fetch(self, key: str, limit: int, counter: IOCounter) -> Array | None:
        value = self._get(key)
        if value is not None:
            counter.read(value.size)
        return value

    def _fetch_range(self, key: str, status: KeyStatus, out: Array, offset: int, counter: IOCounter) -> int:
        value = self._get(key, RangeByteRequest(offset, offset + out.size))
        if value is None:
            raise FileNotFoundError
        counter.read(value.size)
        check_length(value.size, out.size)
        out[:] = value
        return out.size

    def _get(self, key: str, byte_range: Any = None) -> Array | None:
        value = sync(self._store.get(key, default_buffer_prototype(), byte_range))
        return None if value is None else bytes_of(np.ascontiguousarray(value.as_numpy_array()))
