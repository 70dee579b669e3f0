"""The entry points that open any source as a Matrix."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.formats import open_root
from oocsolve.storage.formats.conventions import open_node
from oocsolve.storage.formats.conventions.coordinates import axes_of
from oocsolve.storage.formats.tree import Node, Tree, reading_metadata
from oocsolve.storage.matrices.labels import Labels, add_warnings, labelled, labels_of, transpose_with_labels
from oocsolve.storage.opening.folders import partition_keys, partition_warnings
from oocsolve.storage.opening.objects import open_object
from oocsolve.storage.opening.patterns import expand, is_several
from oocsolve.storage.opening.search import find
from oocsolve.storage.opening.slicing import sliced, split_slice, whole_region
from oocsolve.storage.stores.address import Address, parse_address
from oocsolve.storage.tables import open_unpacked
from oocsolve.storage.tables.table import EmptyTableError

__all__ = ["EmptyTableError", "expand", "open_matrix", "open_source"]


def open_matrix(
    source: Any,
    *,
    transpose: bool = False,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    reads_in_flight: int | None = None,
) -> Matrix:
    """Open a matrix, as its writer saw it, without reading its values.

    `source` is an address `PATH::KEY`, a path or URL, an h5py or zarr array or group, a NumPy, dask, xarray,
    pandas or SciPy sparse object, or a list or glob of these to stack by rows, or a folder of Parquet files.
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
        sources = expand(source, open_options)
        return _open(sources[0], open_options) if len(sources) == 1 else _open_stack(sources, open_options)
    if isinstance(source, str | os.PathLike):
        source = parse_address(source)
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

    def open_part(source: Any, open_options: OpenOptions) -> Matrix:
        part = _open(source, open_options)
        if len(labels) < len(sources):  # Later calls open a part again.
            labels.append(labels_of(part))
        return part

    stack = labelled(open_stack(sources, open_options, open_part, open_source), Labels.stacked(labels))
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
    return open_unpacked(Path(address.location), address.key, tree.open_options)
