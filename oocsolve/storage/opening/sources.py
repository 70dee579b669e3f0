"""The entry points that open any source as a Matrix."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.formats import NothingAtUrl, open_root
from oocsolve.storage.formats.conventions import open_node
from oocsolve.storage.formats.conventions.coordinates import axes_of
from oocsolve.storage.formats.tree import Node, Tree, reading_metadata
from oocsolve.storage.matrices.labels import Labels, add_warnings, labelled, labels_of, transpose_with_labels
from oocsolve.storage.opening.folders import FolderPart, partition_keys, partition_warnings
from oocsolve.storage.opening.objects import open_object
from oocsolve.storage.opening.patterns import expand, is_several
from oocsolve.storage.opening.search import find
from oocsolve.storage.opening.slicing import sliced, split_slice, whole_region
from oocsolve.storage.opening.table_files import expand_folders, file_at, with_partition_keys
from oocsolve.storage.stores.address import Address, looks_like_slice, parse_address, split_brackets
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.table import EmptyTableError, TableSource, unpack
from oocsolve.storage.tables.unpacked import open_part, open_unpacked, source_of_files

__all__ = ["EmptyTableError", "expand", "open_matrix", "open_source", "source_of_table"]


def open_matrix(
    source: Any,
    *,
    transpose: bool = False,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    reads_in_flight: int | None = None,
) -> Matrix:
    """Open a matrix, as its writer saw it, without reading its values.

    `source` is an address `PATH::KEY`, a path or URL, an h5py or zarr array or group, a NumPy, dask, xarray
    or SciPy sparse array, a pandas, polars, Arrow, DuckDB or dask frame, a list or glob of these to stack by
    rows, or a folder of Parquet files.
    A vector opens as one column, and an array of shape (n, p, q) as n rows of p·q columns. An address may end in
    a NumPy slice, as in `survey.h5::G[:5000, 1:]`.

    `transpose` is for a file whose writer stored columns as rows without recording that. `strict` refuses missing
    chunks, which otherwise read as the fill value and are counted in `warnings()`. `storage_options` go to
    fsspec. `reads_in_flight` is how many reads a solve makes at once: by default 1, or 16 for a URL.
    """
    if reads_in_flight is not None and (type(reads_in_flight) is not int or reads_in_flight < 1):
        raise InputError(f"reads_in_flight is {reads_in_flight!r}. Give a whole number of at least 1.")
    if storage_options is not None and not isinstance(storage_options, Mapping):
        raise InputError("storage_options must be a dict of the options that fsspec takes.")
    options = None if storage_options is None else dict(storage_options)
    return open_source(source, OpenOptions(strict, options, reads_in_flight), transpose=transpose)


def open_source(source: Any, open_options: OpenOptions, *, transpose: bool = False) -> Matrix:
    """Like `open_matrix`, but the options also set the scratch folder, the memory and the I/O counter.

    A source that is already a Matrix is not opened again.
    """
    matrix = _open(source, open_options)
    if not matrix.shape[0] and labels_of(matrix).table is not None:
        matrix.close()
        raise EmptyTableError(f"{matrix.name} has no rows.")
    return transpose_with_labels(matrix) if transpose else matrix


def _open(source: Any, open_options: OpenOptions) -> Matrix:
    if isinstance(source, Matrix):
        return source
    if is_several(source):
        return _open_several(source, open_options)
    if not isinstance(source, str | os.PathLike):
        return _open_single(source, open_options)
    if (partitioned := _open_partitioned([source], open_options)) is not None:
        return partitioned
    try:
        return _open_single(parse_address(source), open_options)
    except NothingAtUrl:
        if (parts := expand_folders(source, open_options)) == [source]:
            raise
    return _open_several(parts, open_options)


def source_of_table(files: Sequence[TableFile], options: TableOptions, open_options: OpenOptions) -> TableSource:
    """The table of numbers in these files, which warns of the partition keys that it leaves out."""
    source = source_of_files(files, options, partial(open_part, options=options, open_options=open_options))
    varying = partition_keys([Address(file.place) for file in files])
    return replace(source, absent_columns=partial(partition_warnings, varying))


def _open_several(source: Any, open_options: OpenOptions) -> Matrix:
    sources = expand(source, open_options)
    try:
        return _open_together(sources, open_options)
    except NothingAtUrl:
        # A pattern in a bucket may match folders and empty parts, which only further requests can tell.
        if (parts := expand_folders(source, open_options)) == sources:
            raise
    return _open_together(parts, open_options)


def _open_together(sources: list[Any], open_options: OpenOptions) -> Matrix:
    if len(sources) == 1:
        return _open(sources[0], open_options)
    partitioned = _open_partitioned(sources, open_options)
    return _open_stack(sources, open_options) if partitioned is None else partitioned


def _open_partitioned(sources: list[Any], open_options: OpenOptions) -> Matrix | None:
    """Open the files of a folder as one table if that gives the matrix a partition key. Otherwise return None."""
    if not all(isinstance(source, FolderPart) for source in sources):
        return None
    addresses, keys = list(map(parse_address, sources)), sources[0].keys
    column, text = split_brackets(addresses[0].key or "")
    if len({address.key for address in addresses}) > 1 or (text and not looks_like_slice(text)):
        return None
    if not any(fold(key.name) == fold(column) if column else key.is_number for key in keys):
        return None
    files = with_partition_keys([file_at(address, open_options) for address in addresses], sources)
    options = TableOptions(columns=(column,) if column else None)
    whole = unpack(source_of_table(files, options, open_options), options, open_options, as_matrix=True).A
    return sliced(whole, text, addresses[0]) if text else whole


def _open_single(source: Any, open_options: OpenOptions) -> Matrix:
    found = source if isinstance(source, Address) else open_object(source, open_options, open_source)
    if isinstance(found, Matrix):
        return found
    if isinstance(found, Address):
        address, text = split_slice(found, open_options)
        whole = _open_tree(Tree(address, open_options), None)
        return whole if text is None else sliced(whole, text, found)
    return _open_tree(found.tree, found)


def _open_stack(sources: list[Any], open_options: OpenOptions) -> Matrix:
    from oocsolve.storage.stack import open_stack

    labels: list[Labels] = []
    is_first_opening = True

    def open_part(source: Any, open_options: OpenOptions) -> Matrix:
        if isinstance(source, str):
            part = _open_single(parse_address(source), open_options)
        else:
            part = _open(source, open_options)
        if is_first_opening:
            # The rest of a part's labels, such as its axes, would keep its metadata in memory.
            labels.append(Labels.stacked([labels_of(part)]))
        return part

    stack = labelled(open_stack(sources, open_options, open_part, open_source), Labels.stacked(labels))
    is_first_opening = False
    labels.clear()
    if stack.column_names is not None:
        add_warnings(stack, partition_warnings(partition_keys(sources), stack.column_names))
    return stack


def _open_tree(tree: Tree, root: Node | None) -> Matrix:
    """Open the matrix at the tree's address. `root` is given if the caller's own object is the top of the tree."""
    address, tree.reopen = tree.address, open_source
    try:
        with reading_metadata(str(address)):
            root = root or open_root(tree)
            if root is not None:
                node = find(root, address.key)
                matrix = open_node(node)
                for step in tree.before_use:
                    step()
                labels = Labels.from_attributes(node.attribute, matrix.column_names)
                labels = replace(labels, region=whole_region(matrix))
                return labelled(
                    matrix, replace(labels, axes=partial(axes_of, node)) if matrix.trailing_shape else labels
                )
    except BaseException:
        tree.resources.close()
        raise
    tree.resources.close()
    return open_unpacked(file_at(address, tree.open_options), address.key, tree.open_options)
