"""Turn stored rows of A and b into a group that is ready for arithmetic: read, checked and scaled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.paging.scale import Scale, column_sizes, magnitude, shift
from oocsolve.storage.matrices.buffers import Buffer, Mapper, Rows, read_block, read_new
from oocsolve.views.columns import ColumnSet

_SKIPPING = "; a solve can also leave it out, with skip_nan (--skip-nan)"


@dataclass(frozen=True, eq=False)
class Group:
    """Rows start to stop - 1 of A and b. The arrays are borrowed: they last until the next group is taken."""

    index: int
    start: int
    stop: int
    rows: Rows
    rhs: Array
    """The rows of b, of shape (rows, n_rhs). A group of Aᵀ has n_rhs = 0."""
    of_penalty: bool = False
    """The rows are those of a penalty. They come after all of A's, and may be sparse although A is dense."""


@dataclass(frozen=True)
class Rhs:
    """The right-hand side b, read in the dtype of A.

    A complex b beside a real A is read as its real and imaginary parts, two real columns for each of its
    own, so that all arithmetic is in one type and A is never made complex.
    """

    matrix: Matrix
    dtype: np.dtype[Any]
    split: bool
    """b is complex and A is real, so each column of b is read as two real columns."""
    held: bool = False
    """The matrix is a copy in memory, whose reading was counted when it was made."""
    first_column: int = 0
    """If the matrix is a batch, the number of columns in the batches before it."""
    numbers: Array | None = None
    """The place in b of each of the matrix's columns, if the matrix is not all of b."""

    def chosen(self, columns: Array) -> Rhs:
        """These columns of a batch."""
        assert isinstance(self.matrix, DenseMatrix)
        assert self.numbers is not None
        if len(columns) == self.matrix.shape[1]:
            return self
        return replace(self, matrix=ColumnSet(self.matrix, columns), numbers=self.numbers[columns])

    @property
    def n_rhs(self) -> int:
        return self.matrix.shape[1] * (2 if self.split else 1)

    def read(self, start: int, stop: int, counter: IOCounter) -> Array:
        values = read_dense(self.matrix, start, stop, IOCounter() if self.held else counter)
        _refuse_non_finite(values, self.matrix, start, self.numbers, advice=_SKIPPING)
        return self.working(values)

    def working(self, values: Array) -> Array:
        """Convert values shaped like b or x to the dtype of A, splitting complex columns if `split`."""
        values = np.ascontiguousarray(values, np.complex128 if self.split else self.dtype)
        return values.view(np.float64) if self.split else values

    def presented(self, values: Array) -> Array:
        """The inverse of `working`."""
        return np.ascontiguousarray(values).view(np.complex128) if self.split else values


@dataclass(frozen=True)
class GroupReader:
    """Reads groups of rows from a matrix, together with the same rows of the right-hand side."""

    matrix: Matrix
    rhs: Rhs | None
    """None when the groups need no b, as those of Aᵀ do not."""
    held: bool = False
    """The matrix is a copy in memory, whose reading was counted when it was made."""
    is_transpose: bool = False
    """The matrix is Aᵀ, which a message about one of its cells must allow for."""

    def load(
        self, index: int, span: tuple[int, int], buffer: Buffer | None, counter: IOCounter, mapper: Mapper | None = None
    ) -> Group:
        """Read one group, unscaled. With a `mapper`, its pieces are read in parallel.

        Without a buffer the rows are a view of an array in memory.
        """
        start, stop = span
        matrix_counter = IOCounter() if self.held else counter
        if buffer is None:
            rows = self.matrix.array[start:stop]
            matrix_counter.read(rows.nbytes)
        else:
            rows = read_block(self.matrix, start, stop, buffer, matrix_counter, mapper)
        rhs = self.rhs.read(start, stop, counter) if self.rhs else np.empty((stop - start, 0), rows.dtype)
        return Group(index, start, stop, rows, rhs)

    def whole(self, counter: IOCounter) -> Group:
        """All of a small matrix as one group, unscaled, in arrays of its own."""
        assert self.rhs is not None
        rows = self.matrix.shape[0]
        return Group(0, 0, rows, read_new(self.matrix, 0, rows, counter), self.rhs.read(0, rows, counter))

    def measure(self, group: Group) -> Array:
        """The `magnitude` of the group's rows, then of each right-hand side. NaN and infinity are refused here."""
        size = magnitude(_entries(group.rows))
        if not np.isfinite(size):
            _refuse_non_finite(group.rows, self.matrix, group.start, transposed=self.is_transpose)
        return np.concatenate([[size], column_sizes(group.rhs)])


def apply_scale(group: Group, scale: Scale) -> None:
    """Scale the group's rows and right-hand sides in place."""
    shift(_entries(group.rows), -scale.matrix)
    if group.rhs.size:
        shift(group.rhs, -scale.rhs)


def read_dense(matrix: Matrix, start: int, stop: int, counter: IOCounter) -> Array:
    """Read a few rows of any matrix into a new dense array."""
    rows = read_new(matrix, start, stop, counter)
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())


def _entries(rows: Rows) -> Array:
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.data)


def _refuse_non_finite(
    rows: Rows, matrix: Matrix, start: int, numbers: Array | None = None, *, transposed: bool = False, advice: str = ""
) -> None:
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
    row, column = (column, start + row) if transposed else (start + row, column if numbers is None else numbers[column])
    value = "NaN (or a masked cell)" if np.isnan(entries[place]) else "infinity"
    notes = "".join(f" {note}" for note in matrix.warnings())
    raise InputError(
        f"{matrix.name} holds {value} at row {row}, column {column}, counting from 0. "
        f"Remove that row or fill in the value{advice if value != 'infinity' else ''}.{notes}"
    )
