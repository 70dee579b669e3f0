"""Small operations that several steps of a regression share."""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.pacing import pieces

EPSILON = float(np.finfo(float).eps)
# Squares of numbers between this and its inverse neither overflow nor underflow, even when many are summed.
SAFE_SIZE = 1e-140
# A sparse product and its indices take several times the bytes of a dense one, so it is made in this many slices.
_SLICES = 16
_LEAST_SLICE = 128


def column_norms(values: Array) -> Array:
    """The norm of each column, whatever the size of the values."""
    with np.errstate(over="ignore"):
        norms: Array = np.sqrt(np.einsum("ij,ij->j", values, values))
    for column in np.flatnonzero(~((norms > SAFE_SIZE) & (norms < 1 / SAFE_SIZE))):
        if largest := abs(values[:, column]).max(initial=0):
            norms[column] = largest * np.linalg.norm(values[:, column] / largest)
    return norms


def shifted(values: Array, origin: Array, scales: Array | None = None, *, ones: bool = True) -> Array:
    """[1, values − origin] in Fortran order, with each row multiplied by its scale."""
    out = np.empty((len(values), ones + len(origin)), np.result_type(values, origin), order="F")
    out[:, : int(ones)] = 1
    np.subtract(values, origin, out=out[:, int(ones) :])
    if scales is not None:
        out *= scales[:, np.newaxis]
    return out


def scaled_rows(sparse: Any, scales: Array | None) -> Any:
    """A CSR array with each row multiplied by its scale."""
    if scales is None:
        return sparse
    data = sparse.data * np.repeat(scales, np.diff(sparse.indptr))
    return type(sparse)((data, sparse.indices, sparse.indptr), sparse.shape)


def add_sparse_gram(sparse: Any, total: Array) -> None:
    """total += SᵀS for a CSR array S, in both triangles.

    The block is summed on its own first, so that rounding grows with the number of blocks, not of rows.
    """
    width, transpose = sparse.shape[1], sparse.T.tocsr()
    for part in pieces(slice(0, width), max(_LEAST_SLICE, width // _SLICES)):
        product = (transpose[part] @ sparse).tocoo()
        total[product.col, product.row + part.start] += product.data
