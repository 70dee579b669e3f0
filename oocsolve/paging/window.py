"""How rows get to a cluster's worker: by address if the matrix has one, else as part of the task graph."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Layout, Matrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.paging.parcel import PICKLING_ERRORS, pack
from oocsolve.storage.matrices.dask_array import DaskMatrix, with_checked_blocks
from oocsolve.storage.matrices.memory import ArrayMatrix, SparseArrayMatrix
from oocsolve.storage.stores.address import redact
from oocsolve.views.base import View, view_of
from oocsolve.views.columns import ColumnRange, ColumnSet


@dataclass(frozen=True)
class Portable:
    """A matrix, with the means to send its rows to the workers."""

    matrix: Matrix
    """The matrix as the client opened it."""
    rows: Callable[[int, int], Any]
    """Given (start, stop), returns the argument for a task that needs those rows. The task passes it to `reopen`."""
    by_address: bool = False
    paths: tuple[str, ...] = ()
    """The local files and folders that workers open for themselves."""
    whole: Callable[[], bytes] | None = None
    """Returns the whole matrix, pickled, for the audit.

    None if the workers' data cannot differ from the client's, or the client has none to compare.
    """


@dataclass(frozen=True, eq=False)
class _Columns:
    """The columns that a worker is to take from a matrix of this shape."""

    columns: Array
    shape: tuple[int, int]


def portable(matrix: Matrix, client: Any, counter: IOCounter) -> Portable:
    """A view travels as the matrix beneath it, with its change for the task's rows, or with its columns."""
    if isinstance(matrix, View):
        inner, change = portable(matrix.base, client, counter), matrix.change

        def rows(start: int, stop: int) -> list[Any]:
            return [pickle.dumps(change.for_worker(start, stop, counter)), inner.rows(start, stop)]

        return replace(inner, rows=rows)
    if isinstance(matrix, ColumnRange) and not matrix.whole.in_memory:
        whole = portable(matrix.whole, client, counter)
        if matrix.shape == matrix.whole.shape:
            return whole
        columns = matrix.columns if isinstance(matrix, ColumnSet) else matrix.start + np.arange(matrix.shape[1])
        chosen = pickle.dumps(_Columns(columns, matrix.whole.shape))
        return replace(whole, rows=lambda start, stop: [chosen, whole.rows(start, stop)])
    if matrix.in_memory or isinstance(matrix, ColumnRange):
        return Portable(matrix, matrix.read_rows)
    if matrix.array is not None:  # An array that is not in memory is a dask array.
        return _portable_graph(matrix, client)
    try:
        # The address travels as bytes, so that the scheduler, which may not reach the data, does not open it.
        address, (_, paths) = pickle.dumps(matrix), pack(matrix)
    except PICKLING_ERRORS as error:
        raise InputError(
            f"Workers cannot open {matrix.name} by address: it is in memory or in scratch, or its file has been "
            "replaced since it was opened. Write it to HDF5 or Zarr first, with oocsolve convert, or open it again."
        ) from error
    return Portable(matrix, lambda start, stop: address, True, paths, lambda: address)


def _portable_graph(matrix: Matrix, client: Any) -> Portable:
    from distributed import futures_of
    from distributed.protocol.pickle import dumps

    with _sending_graph(matrix.name):
        array, paths = pack(matrix.array)
    checked = with_checked_blocks(array)

    def rows(start: int, stop: int) -> Any:
        with _sending_graph(matrix.name):
            return client.compute(checked[start:stop])

    def whole() -> bytes:
        with _sending_graph(matrix.name):
            return bytes(dumps(DaskMatrix(array, matrix.name)))

    # Only the cluster can compute an array whose data lives there, so the client has nothing to compare.
    return Portable(matrix, rows, False, paths, whole if paths and not futures_of(array) else None)


@contextmanager
def _sending_graph(name: str) -> Iterator[None]:
    try:
        yield
    except PICKLING_ERRORS as error:
        raise InputError(
            f"The graph of {name} cannot be sent to the workers: {redact(str(error.__cause__ or error))}. "
            "Give the address of its file, as PATH::KEY, or leave out the client."
        ) from error


def reopen(rows: Any, first: int, shape: tuple[int, int]) -> Matrix:
    """Turn a result of `Portable.rows` into a matrix of the full shape, in which the task's rows start at `first`."""
    if isinstance(rows, list):
        step = pickle.loads(rows[0])
        if isinstance(step, _Columns):
            return _OpenedColumns(cast(DenseMatrix, reopen(rows[1], first, step.shape)), step.columns)
        return view_of(reopen(rows[1], first, shape), step)
    if isinstance(rows, bytes):
        matrix: Matrix = pickle.loads(rows)
        return matrix
    if isinstance(rows, np.ndarray):
        return _RowBlockMatrix(ArrayMatrix(rows, "a block of the array"), first, shape)
    indptr = np.pad(rows.indptr, (first, shape[0] - first - rows.shape[0]), "edge")
    return SparseArrayMatrix(type(rows)((rows.data, rows.indices, indptr), shape))


class _OpenedColumns(ColumnSet):
    """Columns of a matrix that was opened only for them, and so closes with them."""

    def close(self) -> None:
        self.whole.close()


class _RowBlockMatrix(DenseMatrix):
    """A matrix of the full shape, of which only the block of rows that a task was given can be read."""

    def __init__(self, block: ArrayMatrix, first: int, shape: tuple[int, int]) -> None:
        self.name, self.shape, self.dtype = "the array", shape, block.dtype
        self.layout = Layout("block", block.layout.stored_dtype)
        self._block, self._first = block, first

    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        self._block.read_into(out, row - self._first, column, counter)

    def transposed(self) -> Matrix:
        raise TypeError("a block of rows cannot be transposed")

    def fingerprint(self) -> str:
        return self._block.fingerprint()
