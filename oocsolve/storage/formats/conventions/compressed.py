"""Sparse matrices as AnnData, h5sparse, 10x, SciPy, MATLAB and JLD2 write them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import Pair, StoredArray
from oocsolve.storage.formats.tree import Node
from oocsolve.storage.matrices.memory import MemoryArray
from oocsolve.storage.matrices.sparse import Compressed

# The attributes that tell CSR from CSC, each with the program that writes it.
_MARKERS = {"encoding-type": "AnnData", "h5sparse_format": "h5sparse", "format": None}
_JULIA_FIELDS = {"m", "n", "colptr", "rowval", "nzval"}


def matlab(node: Node) -> Callable[[], Matrix] | None:
    if node.is_array or node.attribute("MATLAB_sparse") is None:
        return None
    return partial(_open_matlab, node)


def julia(node: Node) -> Callable[[], Matrix] | None:
    if node.is_array and not node.shape and set(node.dtype.names or ()) == _JULIA_FIELDS:
        return partial(_open_julia, node)
    return None


def triple(node: Node) -> Callable[[], Matrix] | None:
    """Recognise a group that holds a CSR or CSC matrix as the vectors data, indices and indptr."""
    if node.is_array:
        return None
    if _declared_orientation(node) or (node.child("indptr") and node.child("indices")):
        return partial(_open_triple, node)
    return None


def _open_matlab(node: Node) -> Matrix:
    indptr = vector_in(node, "jc")
    if node.child("ir") is None and node.child("data") is None:  # MATLAB omits both for a matrix of zeros.
        data: StoredArray = MemoryArray(np.empty(0), node.name)
        indices: StoredArray = MemoryArray(np.empty(0, np.int64), node.name)
    else:
        data, indices = vector_in(node, "data"), vector_in(node, "ir")
    shape = _shape([node.attribute("MATLAB_sparse"), indptr.shape[0] - 1], node)
    arrays = Compressed(data, indices, indptr, shape, by_column=True)
    return arrays.present(node.tree.provenance(node), "MATLAB v7.3")


def _open_julia(node: Node) -> Matrix:
    fields = node.fields()
    data, indices, indptr = (_vector(fields[name], node, name) for name in ("nzval", "rowval", "colptr"))
    arrays = Compressed(data, indices, indptr, _shape([fields["m"], fields["n"]], node), by_column=True, base=1)
    return arrays.present(node.tree.provenance(node), "JLD2")


def _open_triple(node: Node) -> Matrix:
    data, indices, indptr = (vector_in(node, name) for name in ("data", "indices", "indptr"))
    shape = declared_shape(node)
    by_column, writer = _orientation(node, shape, indptr.shape[0] - 1)
    arrays = Compressed(data, indices, indptr, shape, by_column)
    return arrays.present(node.tree.provenance(node), f"{writer} in {node.format}" if writer else node.format)


def declared_shape(node: Node) -> Pair:
    declared = node.attribute("shape") or node.attribute("h5sparse_shape")
    if declared is None and (stored := node.child("shape")) and stored.is_array:
        declared = stored.vector().tolist()
    return _shape(declared, node)


def _declared_orientation(node: Node) -> tuple[bool, str | None] | None:
    """Whether an attribute says CSC rather than CSR, and the program that wrote it. None if no attribute says."""
    for marker, writer in _MARKERS.items():
        form = (node.text(marker) or "")[:3].lower()
        if form in ("csr", "csc"):
            return form == "csc", writer
    return None


def _orientation(node: Node, shape: Pair, lines: int) -> tuple[bool, str | None]:
    """Whether the matrix is CSC, and its writer if that is known. `lines` is the length of indptr minus one."""
    if declared := _declared_orientation(node):
        return declared
    if node.child("barcodes"):
        return True, "10x"
    if shape[0] == shape[1]:
        node.tree.notes.append(
            f"{node.name} is square and does not say whether it is CSR or CSC, so it is read as CSR. "
            "If it is CSC, transpose it (--transpose)."
        )
    return lines == shape[1] != shape[0], None


def vector_in(node: Node, name: str) -> StoredArray:
    return _vector(node.child(name), node, name)


def _vector(part: object, node: Node, name: str) -> StoredArray:
    if not isinstance(part, Node) or not part.is_array or len(part.shape) != 1:
        raise InputError(f"{node.name} is not a whole sparse matrix: it needs a vector named {name}.")
    return part.stored_array()


def _shape(declared: Any, node: Node) -> Pair:
    if not (
        isinstance(declared, list)
        and len(declared) == 2
        and all(isinstance(length, int | float) and length >= 0 and length % 1 == 0 for length in declared)
    ):
        raise InputError(
            f"{node.name} is a sparse matrix whose shape is {'missing' if declared is None else declared}. "
            "Give the group an attribute named shape that holds the numbers of rows and columns."
        )
    return int(declared[0]), int(declared[1])
