"""Single arrays, as MATLAB, Julia, R, netCDF and xarray write them."""

from __future__ import annotations

import numpy as np

from oocsolve.core.matrix import working_dtype
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import as_pair, number_type, trailing_shape
from oocsolve.storage.arrays.packed import PackedArray, Packing
from oocsolve.storage.formats.conventions.netcdf import default_fill, packing_of
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.dense import StoredMatrix

_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


def check_array(node: Node) -> None:
    """Refuse what is not an array of numbers that can be presented as a matrix."""
    kind = node.text("MATLAB_class")
    if kind is not None and kind not in _MATLAB_NUMBERS:
        raise InputError(f"{node.name} is a MATLAB {kind}, not a numeric matrix.")
    if node.attribute("MATLAB_empty"):
        raise InputError(f"{node.name} is an empty MATLAB array.")
    if node.foreign_type is not None:
        raise InputError(f"{node.name} holds values of type {node.foreign_type}, which cannot be read as numbers.")
    working_dtype(number_type(node.dtype), node.name)
    as_pair(node.shape, node.name)
    if len(node.shape) > 2 and (writer := column_major_writer(node)):
        raise InputError(
            f"{node.name} has {len(node.shape)} dimensions, {node.shape[::-1]}, which {writer} stores in reverse. "
            "Reshape it to a matrix before saving it."
        )


def column_major_writer(node: Node) -> str | None:
    """The program that wrote this array, if it is one whose matrices appear transposed in HDF5."""
    if node.text("MATLAB_class") is not None:
        return "MATLAB v7.3"
    return "rhdf5" if _is_from_r(node) else node.writer


def open_array(node: Node) -> StoredMatrix:
    check_array(node)
    stored_array, writer = node.stored_array(), column_major_writer(node)
    if writer and len(node.shape) == 2:
        stored_array = stored_array.transposed()
    if packing := _r_missing(node) if _is_from_r(node) else _cf_packing(node):
        stored_array = PackedArray(stored_array, packing, node.name)
    provenance = node.tree.provenance(
        node,
        is_vector=len(node.shape) == 1,
        trailing_shape=trailing_shape(node.shape),
        column_names=_column_names(node, stored_array.shape[1]),
    )
    return StoredMatrix(stored_array, provenance, writer or node.format)


def _is_from_r(node: Node) -> bool:
    return node.text("MATLAB_class") is None and node.attribute("rhdf5-NA.OK") is not None


def _column_names(node: Node, n_cols: int) -> tuple[str, ...] | None:
    """The column names that `convert` stored. Another program's attribute of that name is ignored unless it fits."""
    value = node.attribute("column_names")
    names = value if isinstance(value, list) else [value]
    return tuple(names) if len(names) == n_cols and all(isinstance(name, str) for name in names) else None


def _r_missing(node: Node) -> Packing | None:
    """The packing that masks R's NA in a logical or integer array. None for other types."""
    if node.text("storage.mode") == "logical":
        return Packing("R's NA", valid=(0, 1))
    if node.dtype.kind == "i" and node.dtype.itemsize >= 4:
        return Packing("R's NA", missing=(float(np.iinfo(node.dtype).min),))
    return None


def _cf_packing(node: Node) -> Packing | None:
    """The packing that the array's CF (Climate and Forecast) attributes describe, or None."""
    has_dimensions = node.dimensions() is not None
    lone_factor = all(node.attribute(key) is None for key in ("add_offset", "_FillValue", "missing_value"))
    if not has_dimensions and node.dtype.kind not in "iu" and lone_factor:
        # Nothing else suggests that the array follows CF, and people also use the name scale_factor for other
        # purposes.
        if node.attribute("scale_factor") is not None:
            node.tree.notes.append(
                f"{node.name} has a scale_factor attribute, but is neither netCDF nor packed into integers, "
                "so its values are used as they are stored."
            )
        return None
    unwritten = default_fill(node.dtype)
    if not has_dimensions or unwritten is None or node.fill_value() != unwritten:
        unwritten = None
    return packing_of(node.attribute, node.dtype, node.name, unwritten, ranges=node.is_netcdf)
