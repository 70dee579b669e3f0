"""From stored rows to a group that is ready for arithmetic: read, checked and scaled."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.paging.scale import Scale, magnitude, shift
from oocsolve.storage.matrices.memory import ArrayMatrix
from oocsolve.storage.stores.direct import BLOCK

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Rows: TypeAlias = "Array | csr_array"
Mapper: TypeAlias = Callable[[Callable[[Any], None], Iterable[Any]], None]

# A read is split among readers only into pieces this large: below it, the request costs more than its bytes.
_SMALLEST_PIECE = 1 << 20


@dataclass(frozen=True, eq=False)
class Group:
    """Rows start to stop - 1 of A and b. The arrays are borrowed: they last until the next group is taken."""

    index: int
    start: int
    stop: int
    rows: Rows
    rhs: Array
    """Shape (rows, k). k is 0 for a group of A's columns."""


@dataclass(frozen=True, eq=False)
class Buffer:
    """Room for one group's entries."""

    data: Array
    indices: Array

    @classmethod
    def for_matrix(cls, matrix: Matrix, entries: int) -> Buffer:
        indices = np.empty(entries, matrix.index_dtype) if isinstance(matrix, SparseMatrix) else np.empty(0)
        slack = BLOCK // matrix.dtype.itemsize if entries * matrix.dtype.itemsize >= _SMALLEST_PIECE else 0
        return cls(np.empty(entries + slack, matrix.dtype), indices)

    def dense(self, shape: tuple[int, int], position: int) -> Array:
        """An array that starts at the same place within a block as `position`, if there is slack for that."""
        cells = shape[0] * shape[1]
        skipped, misfit = divmod((position - self.data.ctypes.data) % BLOCK, self.data.itemsize)
        first = 0 if misfit or skipped + cells > len(self.data) else skipped
        return self.data[first : first + cells].reshape(shape)


@dataclass(frozen=True)
class Rhs:
    """b, in the type of A.

    A complex b beside a real A is read as its real and imaginary parts, two real columns for each of its
    own, so that all arithmetic is in one type and A is never made complex.
    """

    matrix: Matrix
    dtype: np.dtype[Any]
    split: bool
    held: bool = False
    """The matrix is a copy in memory, whose reading was counted when it was made."""

    @property
    def n_rhs(self) -> int:
        return self.matrix.shape[1] * (2 if self.split else 1)

    def read(self, start: int, stop: int, counter: IOCounter) -> Array:
        values = read_dense(self.matrix, start, stop, IOCounter() if self.held else counter)
        _refuse_non_finite(values, self.matrix, start)
        return self.working(values)

    def working(self, values: Array) -> Array:
        """Values shaped like b or x, as working columns."""
        values = np.ascontiguousarray(values, np.complex128 if self.split else self.dtype)
        return values.view(np.float64) if self.split else values

    def presented(self, values: Array) -> Array:
        """The inverse of `working`."""
        return np.ascontiguousarray(values).view(np.complex128) if self.split else values


@dataclass(frozen=True)
class GroupReader:
    """The matrix that is streamed, with the right-hand side that goes beside it."""

    matrix: Matrix
    rhs: Rhs | None
    """None when the matrix is Aᵀ."""
    held: bool = False
    """The matrix is a copy in memory, whose reading was counted when it was made."""

    def load(
        self, index: int, span: tuple[int, int], buffer: Buffer | None, counter: IOCounter, mapper: Mapper | None = None
    ) -> Group:
        """Read one group, unscaled. With a `mapper`, its pieces are read side by side.

        Without a buffer the rows are a view of an array in memory.
        """
        start, stop = span
        counted = IOCounter() if self.held else counter
        if buffer is None:
            assert isinstance(self.matrix, ArrayMatrix)
            rows = self.matrix.array[start:stop]
            counted.read(rows.nbytes)
        else:
            rows = _read(self.matrix, start, stop, buffer, counted, mapper)
        if not self.held:
            counter.loaded(self.matrix.share(start, stop))
        rhs = self.rhs.read(start, stop, counter) if self.rhs else np.empty((stop - start, 0), rows.dtype)
        return Group(index, start, stop, rows, rhs)

    def whole(self, counter: IOCounter) -> Group:
        """All of a small matrix as one group, unscaled, in arrays of its own."""
        assert self.rhs is not None
        rows = self.matrix.shape[0]
        return Group(0, 0, rows, read_new(self.matrix, 0, rows, counter), self.rhs.read(0, rows, counter))

    def measure(self, group: Group) -> Array:
        """The sizes of the group's rows and right-hand sides. NaN and infinity are refused here."""
        size = magnitude(_entries(group.rows))
        if not np.isfinite(size):
            _refuse_non_finite(group.rows, self.matrix, group.start, transposed=self.rhs is None)
        return np.concatenate([[size], column_sizes(group.rhs)])


def column_sizes(values: Array) -> Array:
    """The rough size of each column."""
    return np.array([magnitude(np.ascontiguousarray(column)) for column in values.T])


def apply_scale(group: Group, scale: Scale) -> None:
    shift(_entries(group.rows), -scale.matrix)
    if group.rhs.size:
        shift(group.rhs, -scale.rhs)


def read_dense(matrix: Matrix, start: int, stop: int, counter: IOCounter) -> Array:
    """A few rows of any matrix, as a new dense array."""
    rows = read_new(matrix, start, stop, counter)
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())


def read_new(matrix: Matrix, start: int, stop: int, counter: IOCounter) -> Rows:
    """Rows in a buffer of their own, counted."""
    entries = (stop - start) * matrix.shape[1]
    if isinstance(matrix, SparseMatrix):
        whole = matrix.layout.nonzeros if stop - start == matrix.shape[0] else None
        entries = int(np.ptp(matrix.offsets(start, stop, counter))) if whole is None else whole
    return _read(matrix, start, stop, Buffer.for_matrix(matrix, entries), counter, None)


def _entries(rows: Rows) -> Array:
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.data)


def _read(matrix: Matrix, start: int, stop: int, buffer: Buffer, counter: IOCounter, mapper: Mapper | None) -> Rows:
    shape = (stop - start, matrix.shape[1])
    if isinstance(matrix, SparseMatrix):
        indptr = matrix.read_entries(start, stop, buffer.data, buffer.indices, counter)
        return _wrap_csr(buffer, indptr, shape)
    assert isinstance(matrix, DenseMatrix)
    out = buffer.dense(shape, matrix.position(start))

    def read_piece(piece: tuple[int, int, int, int]) -> None:
        top, bottom, left, right = piece
        matrix.read_into(out[top - start : bottom - start, left:right], top, left, counter)

    if mapper is None:
        matrix.read_into(out, start, 0, counter)
    else:
        mapper(read_piece, _pieces(matrix, start, stop))
    return out


def _wrap_csr(buffer: Buffer, indptr: Array, shape: tuple[int, int]) -> csr_array:
    from scipy.sparse import csr_array

    # The constructor would copy a buffer that is less than half full, and scan indices already checked.
    rows = csr_array(shape, dtype=buffer.data.dtype)
    count = int(indptr[-1])
    rows.data, rows.indices = buffer.data[:count], buffer.indices[:count]
    rows.indptr = indptr.astype(buffer.indices.dtype)
    return rows


def _pieces(matrix: DenseMatrix, start: int, stop: int) -> list[tuple[int, int, int, int]]:
    """Rectangles that cover the rows and share no chunk."""
    columns, layout = matrix.shape[1], matrix.layout
    count = 2 * max(layout.reads_in_flight, 2)
    cells = max(_SMALLEST_PIECE // matrix.dtype.itemsize, (stop - start) * columns // count)
    chunk_rows, chunk_columns = layout.chunks or ((stop - start, 1) if layout.by_column else (1, columns))
    height = max(chunk_rows, cells // columns)
    width = max(1, cells // (min(height, stop - start) * chunk_columns)) * chunk_columns
    pieces = []
    while start < stop:
        end = stop if start + height >= stop else max(matrix.band(start + height)[0], matrix.band(start)[1])
        end = min(end, stop)
        pieces += [(start, end, left, min(left + width, columns)) for left in range(0, columns, width)]
        start = end
    return pieces


def _refuse_non_finite(rows: Rows, matrix: Matrix, start: int, *, transposed: bool = False) -> None:
    entries = _entries(rows).reshape(-1)
    if np.isfinite(magnitude(entries)):
        return
    piece = 1 << 14
    first = next(i for i in range(0, entries.size, piece) if not np.isfinite(entries[i : i + piece]).all())
    place = first + int(np.argmin(np.isfinite(entries[first : first + piece])))
    if isinstance(rows, np.ndarray):
        row, column = divmod(place, rows.shape[1])
    else:
        row, column = int(np.searchsorted(rows.indptr, place, "right")) - 1, int(rows.indices[place])
    row, column = (column, start + row) if transposed else (start + row, column)
    value = "NaN (or a masked cell)" if np.isnan(entries[place]) else "infinity"
    notes = "".join(f" {note}" for note in matrix.warnings())
    raise InputError(
        f"{matrix.name} holds {value} at row {row}, column {column}, counting from 0. "
        f"Remove that row or fill in the value.{notes}"
    )
