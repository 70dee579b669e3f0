"""The groups and datasets of an HDF5 file."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.arrays.base import StoredArray
from oocsolve.storage.formats.hdf5.cells import open_dataset
from oocsolve.storage.formats.hdf5.files import Files, describe_failure, is_stream, open_file, path_of
from oocsolve.storage.formats.hdf5.links import external_link_on, key_in_own_file
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.stores.address import Address
from oocsolve.storage.stores.blob import Blob
from oocsolve.storage.stores.stream import BlobStream

# A file that Julia wrote starts with one of these in its user block. MATLAB is recognised by array attributes.
_JULIA_HEADS = (b"HDF5-based Julia Data Format", b"Julia data file (HDF5)")
_NETCDF_MARKS = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_NOT_A_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def open_root(tree: Tree, blob: Blob, head: bytes) -> Node:
    if blob.transport.remote:
        stream = BlobStream(blob)
        tree.before_use.append(stream.finish)
        try:
            file = h5py.File(stream, "r", rdcc_nbytes=0)
        except OSError as error:
            stream.finish()
            raise describe_failure(blob.name, error) from error
    else:
        file = open_file(os.path.abspath(tree.address.location))
    tree.resources.callback(file.close)
    return Hdf5Node(Files(tree, blob if blob.transport.remote else None), "", file, _writer(head))


def adopt(item: Any, open_options: OpenOptions) -> Node:
    """Wrap the caller's own h5py dataset or group as a node. Its file is neither opened again nor closed."""
    if not item.id.valid:
        raise InputError("The h5py object belongs to a file that is closed. Pass its address, PATH::KEY, instead.")
    path, head = path_of(item.file), b""
    if path is not None and item.file.userblock_size:
        with open(path, "rb") as file:
            head = file.read(max(map(len, _JULIA_HEADS)))
    key = None if path is None else key_in_own_file(item)
    tree = Tree(Address(path or "an h5py file"), open_options, item if key is None else None)
    return Hdf5Node(Files(tree), (key or item.name or "").strip("/"), item, _writer(head))


def _writer(head: bytes) -> str | None:
    return "JLD2" if head.startswith(_JULIA_HEADS) else None


class Hdf5Node(Node):
    """An HDF5 dataset or group."""

    def __init__(self, files: Files, key: str, item: Any, writer: str | None) -> None:
        self.tree, self.key, self.writer, self.format = files.tree, key, writer, "HDF5"
        self._files, self._item = files, item
        self.is_array = isinstance(item, h5py.Dataset)
        self._has_attributes = h5py.h5a.get_num_attrs(item.id) > 0
        if self.is_array:
            self.shape, self.chunks = item.shape or (), item.chunks
            # NumPy has no match for some types, such as quadruple precision.
            with suppress(TypeError, ValueError):
                self.dtype = (
                    np.dtype("S") if h5py.check_string_dtype(item.dtype) and item.dtype.hasobject else item.dtype
                )
            if any(map(self._has, _NETCDF_MARKS)) or (
                self._has("DIMENSION_LIST") and ("_NCProperties" in item.file.attrs or "Conventions" in item.file.attrs)
            ):
                self.is_netcdf, self.format = True, "netCDF-4"

    @property
    def identity(self) -> object:
        return hash(self._item.id)

    def stored_array(self) -> StoredArray:
        if self.is_netcdf:
            self._check_unlimited_dimensions()
        return open_dataset(self._item, self._files, self.name)

    def raw_attribute(self, name: str) -> Any:
        # `attrs.get` would report an attribute that cannot be read as absent.
        value = self._item.attrs[name] if self._has(name) else None
        return None if isinstance(value, h5py.Empty) else value

    def child(self, name: str) -> Node | None:
        link = None if self.is_array else self._item.get(name, getlink=True)
        if link is None:
            return None
        place = f"{self.tree.address.place}::{self.below(name)}"
        if not isinstance(link, h5py.HardLink) and is_stream(self._item.file):
            self._refuse_other_files(name, place)
        try:
            item = self._item[name]
        except KeyError as error:
            if isinstance(link, h5py.HardLink):
                raise
            target = f"{link.filename}::{link.path}" if isinstance(link, h5py.ExternalLink) else link.path
            raise StorageError(f"{place} is a link to {target}, which cannot be opened. Restore it.") from error
        if isinstance(item, h5py.Datatype):
            return None
        node = Hdf5Node(self._files, self.below(name), item, self.writer)
        return None if (node.text("NAME") or "").startswith(_NOT_A_VARIABLE) else node

    def children(self) -> list[str]:
        return [] if self.is_array else [name for name in self._item if isinstance(name, str)]

    def fields(self) -> dict[str, int | Node]:
        record = self._item[()]
        return {
            name: Hdf5Node(self._files, self.key, self._item.file[value], self.writer)
            if isinstance(value := record[name], h5py.Reference)
            else int(value)
            for name in record.dtype.names
        }

    def dimensions(self) -> tuple[str, ...] | None:
        """Empty names for the axes of a netCDF variable. The real names are costly to look up, and are not needed."""
        return ("",) * len(self.shape) if self.is_netcdf else None

    def dimension(self, axis: int) -> tuple[str | None, Node | None]:
        dimension = self._item.dims[axis]
        if not len(dimension):
            return dimension.label or None, None
        scale = Hdf5Node(self._files, dimension[0].name.strip("/"), dimension[0], self.writer)
        return scale.key.rpartition("/")[2], None if (scale.text("NAME") or "").startswith(_NOT_A_VARIABLE) else scale

    def is_coordinate(self) -> bool:
        return self.text("CLASS") == "DIMENSION_SCALE"

    def fill_value(self) -> Any:
        return self._item.fillvalue if self._item.id.get_create_plist().fill_value_defined() else None

    def stored_bytes(self) -> int | None:
        return int(self._item.id.get_storage_size()) if self.is_array and not self._item.is_virtual else None

    def _has(self, attribute: str) -> bool:
        """Each opening asks for some twenty attributes, and h5py's `attrs` would build a new object for each."""
        return self._has_attributes and bool(h5py.h5a.exists(self._item.id, attribute.encode()))

    def _refuse_other_files(self, name: str, place: str) -> None:
        if (link := external_link_on(self._item, name)) is not None:
            advice = "Open that file itself" if self._files.remote is None else "Give the URL of that file"
            raise InputError(f"{place} is a link to another file, {link.filename}. {advice}.")

    def _check_unlimited_dimensions(self) -> None:
        """Refuse a variable that is shorter than one of its unlimited dimensions.

        netCDF takes such a dimension to be as long as its longest variable, and pads the others.
        """
        file = self._item.file
        for axis, length in enumerate(self.shape):
            if self._item.maxshape[axis] is not None or "DIMENSION_LIST" not in self._item.attrs:
                continue
            for scale in self._item.dims[axis].values():
                users = scale.attrs.get("REFERENCE_LIST", ())
                longest = max([scale.shape[0], *(file[user].shape[along] for user, along in users)])
                if longest > length:
                    line = ("row", "column")[axis] if len(self.shape) <= 2 else "index"
                    raise StorageError(
                        f"{self.name} was never written beyond {line} {length - 1}, "
                        f"though its dimension {scale.name.strip('/')} has length {longest}. Write the rest."
                    )
