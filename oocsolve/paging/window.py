"""How rows get to a cluster's worker: by address if the matrix has one, else as part of the task graph."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.base import Array, DenseMatrix, Layout, Matrix, Tally, working_dtype
from oocsolve.storage.dask_array import DaskMatrix
from oocsolve.storage.memory import ArrayMatrix, SparseArrayMatrix


@dataclass(frozen=True)
class Portable:
    by_address: bool
    rows: Callable[[int, int], Any]
    """What to give a task that needs these rows; `reopen` takes it."""


def portable(matrix: Matrix, client: Any) -> Portable:
    if isinstance(matrix, DaskMatrix):
        return Portable(False, lambda start, stop: client.compute(matrix.array[start:stop]))
    if isinstance(matrix, ArrayMatrix | SparseArrayMatrix):
        return Portable(False, matrix.read_rows)
    try:
        # As bytes, so that the scheduler, which may not reach the data, does not open it.
        address = pickle.dumps(matrix)
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        raise InputError(
            f"Workers cannot open {matrix.name} by address. Write it to HDF5 or Zarr first, with oocsolve convert."
        ) from error
    return Portable(True, lambda start, stop: address)


def reopen(rows: Any, first: int, shape: tuple[int, int]) -> Matrix:
    """A matrix of the whole shape, of which the rows from `first` on can be read."""
    if isinstance(rows, bytes):
        matrix: Matrix = pickle.loads(rows)
        return matrix
    if isinstance(rows, np.ndarray):
        return _Window(ArrayMatrix(rows, "a block of the array"), first, shape)
    indptr = np.pad(rows.indptr, (first, shape[0] - first - rows.shape[0]), "edge")
    return SparseArrayMatrix(type(rows)((rows.data, rows.indices, indptr), shape))


class _Window(DenseMatrix):
    def __init__(self, block: ArrayMatrix, first: int, shape: tuple[int, int]) -> None:
        self.name, self.shape, self.dtype = "the array", shape, working_dtype(block.dtype, block.name)
        self.layout = Layout("block", block.layout.stored_dtype)
        self._block, self._first = block, first

    def read_into(self, out: Array, row: int, column: int, tally: Tally) -> None:
        self._block.read_into(out, row - self._first, column, tally)

    def transposed(self) -> Matrix:
        raise TypeError("a window is read by rows only")

    def fingerprint(self) -> str:
        return self._block.fingerprint()
