"""pandas frames and series in HDF5, in both the fixed and the table form. Nothing is ever unpickled."""

from __future__ import annotations

import pickletools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.errors import InputError
from oocsolve.storage.arrays.columns import ColumnBlock, ColumnsArray
from oocsolve.storage.formats.conventions.arrays import check_array
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.dense import StoredMatrix

_LITERALS = {"INT", "LONG", "FLOAT", "STRING", "UNICODE"}
_STRUCTURE = {"MARK", "LIST", "TUPLE", "APPEND", "PUT", "STOP"}
# pandas stores these types as integers, although they are not numbers.
_NOT_NUMBERS = ("datetime", "timedelta", "period", "category")


def pandas(node: Node) -> Callable[[], Matrix] | None:
    openers = {"frame": _open_fixed, "series": _open_series, "frame_table": _open_table, "series_table": _open_table}
    opener = None if node.is_array else openers.get(node.text("pandas_type") or "")
    return partial(opener, node) if opener else None


def _open_series(node: Node) -> Matrix:
    values = _array(node, "values")
    _check_numbers(node, ["values"], values.dtype, values.text("value_type"))
    check_array(values)
    return StoredMatrix(values.stored_array(), node.tree.provenance(node, is_vector=True), "pandas series")


def _open_fixed(node: Node) -> Matrix:
    if node.text("axis0_variety") != "regular":
        raise InputError(
            f"The order of the columns of {node.name} cannot be known, since they have several levels of "
            "labels. Give them plain names, and save the frame again."
        )
    names = _labels(node, "axis0")
    place = {name: column for column, name in enumerate(names)}
    blocks = []
    for number in range(int(node.attribute("nblocks"))):
        items, values = _labels(node, f"block{number}_items"), _array(node, f"block{number}_values")
        _check_numbers(node, items, values.dtype, values.text("value_type"))
        if len(values.shape) != 2 or values.raw_attribute("shape") is not None:
            raise InputError(f"{node.name} is an empty frame.")
        stored_array = values.stored_array() if values.attribute("transposed") else values.stored_array().transposed()
        blocks.append(ColumnBlock(stored_array, {None: np.array([place[item] for item in items])}))
    stored_array = ColumnsArray(blocks, node.name)
    return StoredMatrix(stored_array, node.tree.provenance(node, column_names=tuple(names)), "pandas frame")


def _open_table(node: Node) -> Matrix:
    table = _array(node, "table")
    row_labels = {"index", *(_literals(node.raw_attribute("levels")) or ())}
    field_labels: dict[str, list[str]] = {}
    labels_known = True
    for field in table.dtype.names or ():
        if field not in row_labels:
            count = int(np.prod(table.dtype[field].shape))
            items = _literals(table.raw_attribute(f"{field}_kind"))
            if items is None or len(items) != count:
                items, labels_known = [f"{field}[{number}]" for number in range(count)], False
            for hint in ("dtype", "meta"):
                _check_numbers(node, items, table.dtype[field].base, table.text(f"{field}_{hint}"))
            field_labels[field] = items
    stored = [item for items in field_labels.values() for item in items]
    # The first literal is the number of the axis.
    names = [name for name in (_literals(node.raw_attribute("non_index_axes")) or ())[1:] if name not in row_labels]
    if not labels_known or sorted(names) != sorted(stored) or len(set(names)) != len(names):
        places = iter(range(len(stored)))
        columns = {field: [next(places) for _ in items] for field, items in field_labels.items()}
        names = stored
        if len(field_labels) > 1:
            node.tree.notes.append(
                f"The order of the columns of {node.name} cannot be known without unpickling, so they are "
                "taken as stored, grouped by type. Give the columns distinct text names to keep their order."
            )
    else:
        place = {name: column for column, name in enumerate(names)}
        columns = {field: [place[item] for item in items] for field, items in field_labels.items()}
    stored_array = ColumnsArray(
        [ColumnBlock(table.stored_array(), {field: np.array(at) for field, at in columns.items()})], node.name
    )
    is_vector = node.text("pandas_type") == "series_table"
    return StoredMatrix(
        stored_array, node.tree.provenance(node, is_vector=is_vector, column_names=tuple(names)), "pandas table"
    )


def _array(node: Node, name: str) -> Node:
    part = node.child(name)
    if part is None or not part.is_array:
        raise InputError(f"{node.name} is not a whole pandas object: it has no array named {name}.")
    return part


def _labels(node: Node, name: str) -> list[str]:
    labels = _array(node, name)
    if labels.dtype.kind == "O":
        raise InputError(
            f"The order of the columns of {node.name} cannot be known, since their labels are pickled. "
            "Give them names that are all text, and save the frame again."
        )
    encoding = node.text("encoding") or "utf-8"
    return [
        label.decode(encoding, "replace") if isinstance(label, bytes) else str(label)
        for label in labels.vector().tolist()
    ]


def _check_numbers(node: Node, columns: Sequence[str], dtype: np.dtype[Any], hint: str | None) -> None:
    special = next((kind for kind in _NOT_NUMBERS if hint and kind in hint), None)
    if special or dtype.kind not in "biufc":
        what = f"{special} values" if special else "text or objects"
        raise InputError(
            f"The column {columns[0]!r} of {node.name} holds {what}, "
            "not numbers. Save the frame without it, or as Parquet, where --columns can leave it out."
        )


def _literals(pickled: Any) -> list[str] | None:
    """The constants in a pickle of nested lists, or None for any other value. The pickle is parsed, never run."""
    if not isinstance(pickled, bytes):
        return None
    try:
        steps = [(opcode.name, argument) for opcode, argument, _ in pickletools.genops(bytes(pickled))]
    except ValueError:
        return None
    if any(name not in _LITERALS | _STRUCTURE for name, _ in steps):
        return None
    return [str(argument) for name, argument in steps if name in _LITERALS]
