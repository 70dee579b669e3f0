"""Guess from its corner whether a square matrix is symmetric (Hermitian) and positive definite.

The guess only decides which method goes first. A method that relies on it tests all of A for itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.storage.matrices.buffers import read_new

ASYMMETRY = 1e-12
"""The difference between A and Aᴴ that is put down to rounding, relative to the size of the entries."""
# The order of the corner, which keeps the read to a few kilobytes, or to one chunk.
_CORNER = 8


def looks_positive_definite(matrix: Matrix, counter: IOCounter) -> bool:
    """Whether the leading corner of a square matrix is Hermitian, with a positive diagonal."""
    order = min(_CORNER, matrix.shape[0])
    if matrix.layout.by_column:
        matrix = matrix.transposed()
    if isinstance(matrix, DenseMatrix):
        corner = np.empty((order, order), matrix.dtype)
        matrix.read_into(corner, 0, 0, counter)
        width = min(max((matrix.layout.chunks or (1, 1))[1], order), matrix.shape[1])
    else:
        rows: Any = read_new(matrix, 0, order, counter)
        corner, width = rows[:, :order].toarray(), matrix.shape[1]
    counter.loaded(matrix.share(0, order) * width / matrix.shape[1], groups=0)
    with np.errstate(all="ignore"):
        is_hermitian = abs(corner - corner.conj().T).max() <= ASYMMETRY * abs(corner).max()
    return bool(is_hermitian and (corner.diagonal().real > 0).all())
