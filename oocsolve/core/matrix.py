"""The protocol that every format implements: a dense or a sparse matrix that can be read by rows.

Reads are thread-safe, make one request at a time, and start no thread of their own: the paging layer
decides how many are in flight, because it is the one that knows the budget.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array
from oocsolve.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# With sixteen requests open, an object store's latency is small beside the time its bytes take.
REMOTE_READS_IN_FLIGHT = 16


@dataclass(frozen=True)
class OpenOptions:
    """The options with which a source is opened, and the resources that opening it may use."""

    strict: bool = False
    """Refuse missing chunks, which otherwise read as the fill value with a warning."""
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    reads_in_flight: int | None = None
    """The number of concurrent reads. None means 1 for a local source and REMOTE_READS_IN_FLIGHT for a remote one."""
    scratch: Path | None = None
    """Where a format without random access, such as text, is unpacked."""
    memory: int = 64_000_000
    """The bytes that unpacking may allocate."""
    counter: IOCounter = field(default_factory=IOCounter, repr=False, compare=False)
    """Counts what unpacking reads and writes."""
    keep_missing: bool = False
    """Read the empty cells of a table as NaN. They are otherwise refused."""


@dataclass(frozen=True)
class Layout:
    """How a matrix is stored, in the orientation in which it is presented."""

    format: str
    """A description for display only, such as "HDF5, gzip", "Zarr v3, sharded", "MATLAB v7.3, CSC"."""
    stored_dtype: np.dtype[Any]
    chunks: tuple[int, int] | None = None
    """The largest rectangle that must be fetched whole. None where any part can be fetched alone."""
    by_column: bool = False
    """Neighbours in a column are neighbours in storage: Fortran order, or CSC."""
    nonzeros: int | None = None
    """The number of stored entries of a sparse matrix. None for a dense one."""
    reads_in_flight: int = 1
    """The number of concurrent reads that hides the latency of the storage."""
    remote: bool = False
    """At least a part of the data is fetched over a network."""
    from_files: bool = False
    """The data lies in local files, so each read costs a request. Only dense matrices set this, to cost short reads."""
    packed: bool = False
    """Reads scale or offset the stored values, so the values that they return may not fit in `stored_dtype`."""
    compressed: bool = False
    """Reads decode at least a part of the data, which takes longer than reading it."""


def working_dtype(stored: np.dtype[Any], name: str) -> np.dtype[Any]:
    """The type in which stored values are read: complex128 if they are complex, and otherwise float64."""
    if stored.kind not in "biufc":
        kind = "text" if stored.kind in "SUT" else f"values of type {stored}"
        raise InputError(f"{name} holds {kind}, not numbers. Give a real or complex numeric array.")
    return np.dtype(np.complex128 if stored.kind == "c" else np.float64)


class Matrix(ABC):
    """A two-dimensional array, in the orientation in which it was written. Use `open_matrix` to get one.

    A matrix that was opened by address pickles as that address, so that a cluster's workers can open it.
    """

    name: str
    """The address, or a description of the object. It never holds a credential."""
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    """The type of the values that reads return: float64 or complex128."""
    layout: Layout
    is_vector: bool = False
    """The source has one dimension, and is presented as one column."""
    trailing_shape: tuple[int, ...] | None = None
    """(p, q, ...) if the source has the shape (n, p, q, ...). The columns are then its trailing axes in C order."""
    column_names: tuple[str, ...] | None = None
    paths: tuple[Path, ...] = ()
    """The local files and folders that hold the data, which no output may replace."""
    array: Any = None
    """The NumPy, SciPy or Dask array whose values this matrix presents unchanged, if there is one."""

    @property
    def in_memory(self) -> bool:
        """Whether the source is a NumPy array, a memory map or a compressed SciPy array. `array` may still be None."""
        return isinstance(self.array, np.ndarray) or hasattr(self.array, "indptr")

    @property
    def is_ready(self) -> bool:
        """Whether slices of `array` can be used in arithmetic as they are, with no read into a buffer."""
        return False

    @abstractmethod
    def read_rows(self, start: int, stop: int) -> Array | csr_array:
        """Rows start to stop - 1, as a new ndarray or CSR array. `stop` is clipped to the last row."""

    @abstractmethod
    def transposed(self) -> Matrix:
        """The transpose (not conjugated), sharing this matrix's open files."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes when the data does, and is the same in every process.

        For files it is made of sizes and modification times, so it reads none of the data.
        """

    def workspace(self, rows: int) -> int:
        """The most bytes that one read of this many rows allocates beside its destination."""
        return 0

    def band(self, row: int) -> tuple[int, int]:
        """The (start, stop) of the row of chunks that holds this row. Reads are cheapest when cut at these edges."""
        height = self.layout.chunks[0] if self.layout.chunks else 1
        start = row - row % height
        return start, min(start + height, self.shape[0])

    def share(self, start: int, stop: int) -> float:
        """The fraction of the stored matrix that a read of these rows fetches: 1.0 is one pass."""
        return (self.band(stop - 1)[1] - self.band(start)[0]) / self.shape[0]

    def prefetch(self, start: int, stop: int) -> None:  # noqa: B027
        """Hint, without waiting, that these rows are read next."""

    def warnings(self) -> tuple[str, ...]:
        """Warnings about the data for the user, such as the count of missing chunks met so far."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Close what was opened for this matrix. An object that the user passed in stays open."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Matrix {self.name}: {self.shape[0]}×{self.shape[1]}, {self.layout.format}>"

    def _clip(self, start: int, stop: int) -> tuple[int, int]:
        if not 0 <= start <= min(stop, self.shape[0]):
            raise InputError(f"{self.name} has {self.shape[0]} rows; rows {start} to {stop} cannot be read.")
        return start, min(stop, self.shape[0])


class DenseMatrix(Matrix):
    """A matrix of which any rectangle can be read."""

    @abstractmethod
    def read_into(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        """Fill all of `out` with the rectangle of its shape whose first cell is (row, column).

        `out` has type `dtype` and may have any strides; C order is the case to make fast. Failure is a
        StorageError that names the file and rows. NaN is returned like any other value.
        """

    def column_band(self, column: int) -> tuple[int, int]:
        """Like `band`, for the columns. In a slice or a cube, its edges need not be multiples of the chunk width."""
        width = self.layout.chunks[1] if self.layout.chunks else 1
        start = column - column % width
        return start, min(start + width, self.shape[1])

    def position(self, row: int) -> int:
        """The byte offset of the row in its file, if rows are stored raw and contiguous; otherwise 0.

        The offset is only a hint: a buffer at the same offset within a page can be filled directly by the disk.
        """
        return 0

    def read_rows(self, start: int, stop: int) -> Array:
        start, stop = self._clip(start, stop)
        out = np.empty((stop - start, self.shape[1]), self.dtype)
        if out.size:
            self.read_into(out, start, 0, IOCounter())
        return out


class SparseMatrix(Matrix):
    """A sparse matrix, whose rows are read in CSR form.

    If `layout.by_column`, every read of rows scans the whole matrix; its transpose is the one to stream.
    """

    @property
    def index_dtype(self) -> np.dtype[Any]:
        """The type of the column indices that reads return."""
        return np.dtype(np.int32 if self.shape[1] < 2**31 else np.int64)

    @abstractmethod
    def offsets(self, start: int, stop: int, counter: IOCounter) -> Array:
        """indptr[start : stop + 1] of the CSR form, as int64, checked to lie in order and in range."""

    @abstractmethod
    def read_entries(self, start: int, stop: int, data: Array, indices: Array, counter: IOCounter) -> Array:
        """Put the entries of these rows at the front of `data` and `indices`, and return their indptr.

        The indptr is int64 and starts at 0. Every index is checked to be in range, since compiled kernels
        trust it; indices may be unsorted or repeated. Buffers that are too short are a StorageError.
        """

    def read_rows(self, start: int, stop: int) -> csr_array:
        from scipy.sparse import csr_array

        start, stop = self._clip(start, stop)
        offsets = self.offsets(start, stop, IOCounter())
        count = int(offsets[-1] - offsets[0])
        data, indices = np.empty(count, self.dtype), np.empty(count, self.index_dtype)
        indptr = self.read_entries(start, stop, data, indices, IOCounter())
        rows = csr_array((data, indices, indptr), shape=(stop - start, self.shape[1]))
        rows.sum_duplicates()
        return rows
