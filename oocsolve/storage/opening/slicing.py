"""Addresses that end in a slice: telling the slice from the key, and applying it to the open matrix."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.arrays.axes import Axis, selected_axes
from oocsolve.storage.arrays.selection import Selection
from oocsolve.storage.formats import open_root
from oocsolve.storage.formats.tree import Tree, reading_metadata
from oocsolve.storage.matrices.csr import CsrMatrix
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.labels import Labels, Region, labelled, labels_of
from oocsolve.storage.matrices.provenance import digest
from oocsolve.storage.matrices.row_range import RowRange
from oocsolve.storage.opening.search import descend
from oocsolve.storage.opening.table_files import file_at
from oocsolve.storage.stores.address import Address, looks_like_slice, split_brackets
from oocsolve.storage.stores.remote import Denied
from oocsolve.storage.tables import has_column


def split_slice(address: Address, open_options: OpenOptions) -> tuple[Address, str | None]:
    """The address of the whole array, and the text of the slice. A key that exists as written has no slice."""
    stem, text = split_brackets(address.key or "")
    if not text or _exists(address, open_options):
        return address, None
    return Address(address.location, stem.strip("/") or None), text


def sliced(whole: Matrix, text: str, address: Address) -> Matrix:
    """The part of an open matrix that `address`, which ends in `text`, stands for. It takes over the matrix's files."""
    try:
        shape = written_shape(whole)
        selection, name = Selection.parse(text, shape, whole.name), whole.name + text
        part: Matrix
        if selection == Selection.everything(shape):
            return whole
        if isinstance(whole, StoredMatrix):
            part = whole.sliced(selection, name, address.absolute())
        elif isinstance(whole, CsrMatrix) and selection.shape[1:] == shape[1:]:
            part = RowRange(whole, selection.box[0], name, address.absolute())
        else:
            raise InputError(
                f"{name} cannot be read: a sparse matrix can be sliced only by a range of rows, and only if it is "
                "stored by row (CSR). `oocsolve convert` writes it that way."
            )
        labels = labels_of(whole)
        region = labels.region and Region(labels.region.array, selection)
        return labelled(part, replace(_sliced_labels(labels, selection, shape), region=region))
    except BaseException:
        whole.close()
        raise


def written_shape(matrix: Matrix) -> tuple[int, ...]:
    """The shape of the array that a matrix presents, with as many dimensions as its writer gave it."""
    return matrix.shape[:1] if matrix.is_vector else (matrix.shape[0], *(matrix.trailing_shape or matrix.shape[1:]))


def whole_region(matrix: Matrix) -> Region | None:
    """The region of a matrix that is all of an array in a file or a store. None if that is in memory."""
    if not matrix.paths and not matrix.layout.remote:
        return None
    place = list(map(os.path.realpath, matrix.paths)), matrix.name.rpartition("::")[2] if "::" in matrix.name else ""
    return Region(digest(place if matrix.paths else matrix.name), Selection.everything(written_shape(matrix)))


def _exists(address: Address, open_options: OpenOptions) -> bool:
    """Whether the key exists as it is written."""
    assert address.key is not None
    tree = Tree(address, open_options)
    with tree.resources, reading_metadata(str(address)):
        try:
            if (root := open_root(tree)) is not None:
                return descend(root, address.key) is not None
        except (InputError, Denied):
            return False
    if address.remote or Path(address.location).is_file():
        return has_column(file_at(address, open_options), address.key, open_options)
    # Looking at the header of a pipe would consume it, so only a bare slice is taken for one.
    return not looks_like_slice(address.key)


def _sliced_labels(labels: Labels, selection: Selection, shape: tuple[int, ...]) -> Labels:
    def axes() -> tuple[Axis, ...]:
        whole = labels.axes()
        return selected_axes(whole, selection) if whole and len(selection.kept) > 2 else ()

    if len(shape) > 2 or selection.kept[0] != 0 or len(selection.box[0]) != shape[0]:
        # Other rows of a table's column are other data, as in an autoregression.
        return Labels(warnings=labels.warnings, axes=axes)
    columns = (*selection.box, range(1))[1]
    used, before = labels.used_columns[columns.start : columns.stop], labels.used_columns[: columns.start]
    others = (*labels.other_columns, *before, *labels.used_columns[columns.stop :])
    return replace(labels, used_columns=used, other_columns=others)
