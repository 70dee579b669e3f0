"""The groups and arrays of a Zarr store.

Consolidated metadata can be stale, so it only supplies names, and only where a store cannot be listed.
"""

from __future__ import annotations

import json
import posixpath
from contextlib import closing
from functools import cached_property
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.formats.zarr.chunks import open_chunks
from oocsolve.storage.formats.zarr.extensions import check_group
from oocsolve.storage.formats.zarr.metadata import parse_array
from oocsolve.storage.formats.zarr.values import data_type, parse_fill, parse_marker, type_name
from oocsolve.storage.stores.remote import Denied
from oocsolve.storage.stores.store import Store

METADATA_NAMES = ("zarr.json", ".zarray", ".zgroup")
# This many bytes hold the consolidated metadata of tens of thousands of arrays.
_LARGEST_METADATA = 32 << 20
# A group may be bare (have no metadata), so any folder looks like one. A search goes through at most this many levels
# of bare folders, so that it does not cover a whole disk.
_MOST_BARE_LEVELS = 2


def find_root(tree: Tree, store: Store, *, prefix: str = "", key: str = "") -> Node | None:
    """The node whose path in the store is `prefix`, and whose key in addresses is `key`. None if it is not Zarr."""
    root = ZarrNode(tree, store, prefix, key)
    if not root.is_bare or root.holds_zarr(_MOST_BARE_LEVELS):
        return root
    if tree.address.key and not ZarrNode(tree, store, root.path(tree.address.key), "").is_bare:
        return root
    return None


def open_store(tree: Tree, store: Store, *, prefix: str = "", key: str = "") -> Node:
    """Like `find_root`, but a store that is not Zarr is an InputError."""
    root = find_root(tree, store, prefix=prefix, key=key)
    if root is None:
        raise InputError(
            f"{tree.address.place} is a folder, but not a Zarr store. To stack the files in it by rows, "
            f"give a pattern such as '{tree.address.place.rstrip('/')}/*.npy'."
        )
    return root


class ZarrNode(Node):
    """A Zarr array or group."""

    def __init__(self, tree: Tree, store: Store, prefix: str, key: str) -> None:
        self.tree, self.key, self._store, self._prefix = tree, key, store, prefix
        self._version, self._document, self.is_bare = 3, {}, True
        denied: list[Denied] = []
        for name in METADATA_NAMES:
            try:
                document = self._load(name)
            except Denied as error:  # Some servers deny access to an absent key, and only one of these names exists.
                denied.append(error)
                continue
            if document is not None:
                self._version, self._document, self.is_bare = 3 if name == "zarr.json" else 2, document, False
                self.is_array = name == ".zarray" or document.get("node_type") == "array"
                break
        if denied and self.is_bare:
            raise denied[0]
        self.format = f"Zarr v{self._version}"
        if self.is_array:
            self.shape, self.dtype = tuple(self._document["shape"]), data_type(self._document)
            self.foreign_type = type_name(self._document) if self.dtype.kind == "O" else None
            grid_options = self._document.get("chunk_grid", {}).get("configuration", {})
            self.chunks = tuple(self._document.get("chunks") or grid_options.get("chunk_shape") or ()) or None

    def path(self, name: str) -> str:
        return f"{self._prefix}/{name}" if self._prefix else name

    def holds_zarr(self, levels: int) -> bool:
        """Whether there is Zarr metadata at most this many levels below the node."""
        below = (ZarrNode(self.tree, self._store, self.path(name), "") for name in self._names())
        return any(not node.is_bare or (levels > 1 and node.holds_zarr(levels - 1)) for node in below)

    def stored_array(self) -> StoredArray:
        document = self._document
        if self._version == 2 and not document.get("dimension_separator") and self._is_nested():
            document = {**document, "dimension_separator": "/"}
        spec = parse_array(document, self._version, self.name)
        self.chunks = spec.tiling.chunk
        return open_chunks(spec, self._store, self._prefix, self.tree, self.name)

    def raw_attribute(self, name: str) -> Any:
        value = self._attributes.get(name)
        if name != "_FillValue" or not self.is_array:
            return value
        fill = self._document.get("fill_value")
        # In Zarr v2, xarray stores its marker of missing values as the array's fill value.
        if value is None and self._version == 2 and fill is not None and self.dimensions() is not None:
            return parse_fill(fill, self.dtype).real
        return parse_marker(value, self.dtype)

    def child(self, name: str) -> Node | None:
        if self.is_array:
            return None
        check_group(self._document, self.name)
        node = ZarrNode(self.tree, self._store, self.path(name), self.below(name))
        # If the store cannot be listed, only the address's key can show that a bare folder has something below it.
        on_the_way = f"{self.tree.address.key}".startswith(f"{node.key}/")
        return node if not node.is_bare or on_the_way or node.holds_zarr(_MOST_BARE_LEVELS) else None

    def children(self) -> list[str]:
        return [] if self.is_array else self._names()

    def dimensions(self) -> tuple[str, ...] | None:
        names = self._attributes.get("_ARRAY_DIMENSIONS") or self._document.get("dimension_names")
        return None if names is None else tuple(names)

    def dimension(self, axis: int) -> tuple[str | None, Node | None]:
        name = names[axis] if (names := self.dimensions()) else None
        if not isinstance(name, str):
            return None, None
        if not self._prefix or not name.isidentifier():
            return name, None
        prefix, key = (posixpath.join(posixpath.dirname(path), name) for path in (self._prefix, self.key))
        return name, ZarrNode(self.tree, self._store, prefix, key)

    @cached_property
    def _attributes(self) -> dict[str, Any]:
        return (self._load(".zattrs") if self._version == 2 else self._document.get("attributes")) or {}

    def _names(self) -> list[str]:
        names = self._store.children(self._prefix)
        if names is None:
            names = self._consolidated_names()
        return [name for name in names if name not in (*METADATA_NAMES, ".zattrs", ".zmetadata")]

    def _consolidated_names(self) -> list[str]:
        top = ZarrNode(self.tree, self._store, "", "") if self._prefix else self
        consolidated = top._document.get("consolidated_metadata") or top._load(".zmetadata") or {}
        start = self.path("")
        keys = (key for key in consolidated.get("metadata", ()) if key.startswith(start))
        return sorted({key[len(start) :].partition("/")[0] for key in keys})

    def _is_nested(self) -> bool:
        """Whether chunk keys look like 0/0 instead of 0.0.

        Older writers use that form without declaring it, and every chunk would then seem to be missing.
        """
        if len(self.shape) < 2:
            return False
        names = self._store.children(self._prefix)
        if names is not None:
            return any(name.isdigit() for name in names)
        flat, nested = (self.path(separator.join("0" * len(self.shape))) for separator in "./")
        return not self._store.holds(flat) and self._store.holds(nested)

    def _load(self, name: str) -> dict[str, Any] | None:
        blob = self._store.open(self.path(name), IOCounter(), _LARGEST_METADATA, whole=True)
        if blob is None:
            return None
        with closing(blob):
            text = blob.read(0, blob.size, IOCounter()).tobytes()
        try:
            document = json.loads(text)
        except ValueError:
            document = None
        if not isinstance(document, dict):
            raise StorageError(f"{blob.name} is corrupt: it is not Zarr's JSON metadata. Copy or write it again.")
        return document
