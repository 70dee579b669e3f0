"""Listing the arrays in a file, for `oocsolve info`."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

from oocsolve.core.matrix import Matrix, OpenOptions, SparseMatrix
from oocsolve.errors import OocsolveError
from oocsolve.storage.formats import open_root
from oocsolve.storage.formats.conventions import open_node
from oocsolve.storage.formats.conventions.arrays import column_major_writer
from oocsolve.storage.formats.tree import Node, Tree, reading_metadata
from oocsolve.storage.opening.patterns import expand
from oocsolve.storage.opening.search import Unreadable, descend, walk
from oocsolve.storage.opening.slicing import split_slice, written_shape
from oocsolve.storage.opening.sources import open_source
from oocsolve.storage.opening.table_files import file_at
from oocsolve.storage.stores.address import Address, parse_address
from oocsolve.storage.tables import open_unpacked


@dataclass(frozen=True)
class ListedArray:
    """The description of one array. Shape and chunks are as its writer saw them; a vector has one dimension."""

    address: str
    """The address to give to `solve`. A URL is shown without its credentials."""
    shape: tuple[int, ...] = ()
    dtype: str = ""
    chunks: tuple[int, ...] | None = None
    size: int = 0
    """The size in bytes in the stored type, before compression. For a sparse matrix, the size of its CSR form."""
    stored: int | None = None
    """The bytes that the array takes in its file, or None if that is costly to find out."""
    format: str = ""
    nonzeros: int | None = None
    problem: str | None = None
    """The reason why the array cannot be used as a matrix, or None if it can."""
    warnings: tuple[str, ...] = ()


def list_arrays(address: str | os.PathLike[str] | Address, open_options: OpenOptions) -> list[ListedArray]:
    """The arrays at or below an address, or in each file of a glob. Only a table has its values read."""
    singles = (one if isinstance(one, Address) else parse_address(one) for one in expand(address, open_options))
    return [entry for single in singles for entry in _list_file(single, open_options)]


def _list_file(address: Address, open_options: OpenOptions) -> list[ListedArray]:
    if split_slice(address, open_options)[1] is not None:
        with open_source(address, open_options) as part:
            chunks = part.layout.chunks and part.layout.chunks[: 1 if part.is_vector else 2]
            return [_describe(part, part.name, chunks, None)]
    tree = Tree(address, open_options)
    with tree.resources, reading_metadata(str(address)):
        root = open_root(tree)
        if root is not None:
            return [_entry(leaf, tree) for leaf in walk(descend(root, address.key))]
    file = file_at(address, open_options)
    with open_unpacked(file, address.key, open_options) as matrix:
        return [_describe(matrix, str(address), None, file.size)]


def _entry(leaf: Node | Unreadable, tree: Tree) -> ListedArray:
    if isinstance(leaf, Unreadable):
        return ListedArray(f"{tree.address.place}::{leaf.key}", problem=str(leaf.error))
    tree.notes.clear()
    step = 1
    try:
        with reading_metadata(leaf.name):
            step = -1 if column_major_writer(leaf) else 1
            # The matrix is not closed: it shares the tree's files with the entries to come.
            matrix = open_node(leaf)
            return _describe(matrix, leaf.name, leaf.chunks and leaf.chunks[::step], leaf.stored_bytes())
    except OocsolveError as error:
        if not leaf.is_array:
            return ListedArray(leaf.name, format=leaf.format, problem=str(error))
        valid_shape = all(isinstance(length, int) for length in leaf.shape)
        size = math.prod(leaf.shape) * leaf.dtype.itemsize if valid_shape else 0
        chunks = leaf.chunks and leaf.chunks[::step]
        dtype = leaf.foreign_type or leaf.dtype.name
        return ListedArray(leaf.name, leaf.shape[::step], dtype, chunks, size, None, leaf.format, problem=str(error))


def _describe(matrix: Matrix, address: str, chunks: tuple[int, ...] | None, stored: int | None) -> ListedArray:
    layout = matrix.layout
    size = math.prod(matrix.shape) * layout.stored_dtype.itemsize
    if isinstance(matrix, SparseMatrix):
        entry = layout.stored_dtype.itemsize + matrix.index_dtype.itemsize
        size, stored = (layout.nonzeros or 0) * entry + 8 * (matrix.shape[0] + 1), None
    return ListedArray(
        address,
        written_shape(matrix),
        layout.stored_dtype.name,
        chunks,
        size,
        stored,
        layout.format,
        layout.nonzeros,
        warnings=matrix.warnings(),
    )
