"""Read a block of rows of any matrix into a buffer, as a dense array or a CSR array."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Matrix, SparseMatrix
from oocsolve.core.types import Array
from oocsolve.storage.matrices.cuts import SMALLEST_PIECE, cut_into_pieces
from oocsolve.storage.stores.direct import BLOCK

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Rows: TypeAlias = "Array | csr_array"
Mapper: TypeAlias = Callable[[Callable[[Any], None], Iterable[Any]], None]
"""Calls a function on each piece of a read, perhaps on several threads, and returns when all are done."""


@dataclass(frozen=True, eq=False)
class Buffer:
    """Memory for the values of a block of rows and, if the block is sparse, for their column indices."""

    data: Array
    indices: Array

    @classmethod
    def for_matrix(cls, matrix: Matrix, entries: int) -> Buffer:
        """A buffer for this many entries. A large one gets an extra disk block, so that `dense` can align it."""
        indices = np.empty(entries, matrix.index_dtype) if isinstance(matrix, SparseMatrix) else np.empty(0)
        slack = BLOCK // matrix.dtype.itemsize if entries * matrix.dtype.itemsize >= SMALLEST_PIECE else 0
        return cls(np.empty(entries + slack, matrix.dtype), indices)

    def dense(self, shape: tuple[int, int], position: int) -> Array:
        """The buffer as a dense array of this shape.

        If there is room, the array's address equals the file offset `position` modulo the disk block size,
        which lets a direct read fill it without a copy.
        """
        cells = shape[0] * shape[1]
        skipped, misfit = divmod((position - self.data.ctypes.data) % BLOCK, self.data.itemsize)
        first = 0 if misfit or skipped + cells > len(self.data) else skipped
        return self.data[first : first + cells].reshape(shape)

    def csr(self, shape: tuple[int, int], indptr: Array) -> csr_array:
        """The entries at the front of the buffer as a CSR array, without a copy."""
        from scipy.sparse import csr_array

        # The constructor would copy a buffer that is less than half full, and scan indices already checked.
        rows = csr_array(shape, dtype=self.data.dtype)
        count = int(indptr[-1])
        rows.data, rows.indices = self.data[:count], self.indices[:count]
        rows.indptr = indptr.astype(self.indices.dtype)
        return rows


def read_block(
    matrix: Matrix, start: int, stop: int, buffer: Buffer, counter: IOCounter, mapper: Mapper | None = None
) -> Rows:
    """Read rows start to stop - 1 into the buffer. With a `mapper`, dense rows are read in parallel pieces."""
    shape = (stop - start, matrix.shape[1])
    if isinstance(matrix, SparseMatrix):
        return buffer.csr(shape, matrix.read_entries(start, stop, buffer.data, buffer.indices, counter))
    assert isinstance(matrix, DenseMatrix)
    out = buffer.dense(shape, matrix.position(start))

    def read_piece(piece: tuple[int, int, int, int]) -> None:
        top, bottom, left, right = piece
        matrix.read_into(out[top - start : bottom - start, left:right], top, left, counter)

    if mapper is None:
        matrix.read_into(out, start, 0, counter)
    else:
        mapper(read_piece, cut_into_pieces(matrix, start, stop))
    return out


def read_new(matrix: Matrix, start: int, stop: int, counter: IOCounter) -> Rows:
    """Read rows start to stop - 1 into a new buffer of just their size."""
    entries = (stop - start) * matrix.shape[1]
    if isinstance(matrix, SparseMatrix):
        whole = matrix.layout.nonzeros if stop - start == matrix.shape[0] else None
        entries = int(np.ptp(matrix.offsets(start, stop, counter))) if whole is None else whole
    return read_block(matrix, start, stop, Buffer.for_matrix(matrix, entries), counter)
