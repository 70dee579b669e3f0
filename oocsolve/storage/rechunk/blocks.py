"""Reading any matrix once, from top to bottom, within a budget: for copying rather than solving."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import numpy as np

from oocsolve.core.matrix import DenseMatrix, Matrix, OpenOptions, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.errors import BudgetError
from oocsolve.storage.rechunk import rechunk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A block, the one before it that the caller still holds, and the caller's converted copy and its masks.
_COPIES = 4
# Blocks of this size are read and written at full speed.
_AMPLE_BLOCK = 32_000_000
# Reading rows from storage by column takes a request a column. Below this many bytes each, the requests
# cost more than a copy through scratch.
_SHORTEST_REQUEST = 16_384
# The offsets of this many sparse rows are looked at together.
_WINDOW_ROWS = 2**18


@contextmanager
def by_rows(matrix: Matrix, access: OpenOptions) -> Iterator[Matrix]:
    """The matrix itself if its rows are cheap to read in order, and otherwise a copy in scratch."""
    if _streams_well(matrix, access.memory):
        yield matrix
        return
    steps = rechunk(matrix, memory=access.memory, scratch=access.scratch, counter=access.counter)
    with closing(steps):
        try:
            while True:
                next(steps)
        except StopIteration as end:
            copy: Matrix = end.value
    with copy:
        yield copy


def dense_blocks(matrix: DenseMatrix, access: OpenOptions) -> Iterator[tuple[int, Array]]:
    """Each block of rows, with the number of its first."""
    (rows, columns), start = matrix.shape, 0
    if not (height := _height(matrix, access.memory)):
        raise _too_small(matrix, "one row", _COPIES * columns * matrix.dtype.itemsize + matrix.workspace(1))
    while start < rows:
        stop = min(start + height, rows)
        if stop < rows and (edge := matrix.band(stop)[0]) > start:
            stop = edge
        block = np.empty((stop - start, columns), matrix.dtype)
        matrix.read_into(block, start, 0, access.counter)
        yield start, block
        start = stop


def sparse_blocks(matrix: SparseMatrix, access: OpenOptions) -> Iterator[csr_array]:
    from scipy.sparse import csr_array

    rows, columns = matrix.shape
    window = max(min(_WINDOW_ROWS, access.memory // (16 * 8 * _COPIES)), 1)
    fixed, entry_bytes = matrix.workspace(window), _COPIES * (matrix.dtype.itemsize + 8)
    most = (access.memory - fixed) // entry_bytes
    ample = min(most, max(_AMPLE_BLOCK, fixed) * _COPIES // entry_bytes)
    for top in range(0, rows, window):
        offsets, start = matrix.offsets(top, min(top + window, rows), access.counter), 0
        while start < len(offsets) - 1:
            stop = max(int(np.searchsorted(offsets, offsets[start] + ample, "right")) - 1, start + 1)
            if (count := int(offsets[stop] - offsets[start])) > most:
                raise _too_small(matrix, f"row {top + start}", 2 * (fixed + count * entry_bytes))
            data, indices = np.empty(count, matrix.dtype), np.empty(count, matrix.index_dtype)
            indptr = matrix.read_entries(top + start, top + stop, data, indices, access.counter)
            yield csr_array((data, indices, indptr), shape=(stop - start, columns))
            start = stop


def _streams_well(matrix: Matrix, memory: int) -> bool:
    layout, (rows, columns) = matrix.layout, matrix.shape
    if isinstance(matrix, SparseMatrix):
        return not layout.by_column
    height = _height(matrix, memory)
    if layout.chunks is not None:
        return height >= min(layout.chunks[0], rows)
    short_requests = height < rows and height * layout.stored_dtype.itemsize < _SHORTEST_REQUEST
    return not (layout.by_column and columns > 1 and short_requests)


def _height(matrix: Matrix, memory: int) -> int:
    """The rows in a block: enough for speed and for a band of chunks, if they fit. 0 if not even one does."""
    row_bytes = max(matrix.shape[1], 1) * matrix.dtype.itemsize
    band = matrix.layout.chunks[0] if matrix.layout.chunks else 1
    height = min(max(_AMPLE_BLOCK // row_bytes, band), matrix.shape[0], memory // (_COPIES * row_bytes))
    while height and _COPIES * height * row_bytes + matrix.workspace(height) > memory:
        height = band if height // 2 < band < height else height // 2
    return height


def _too_small(matrix: Matrix, what: str, needed: int) -> BudgetError:
    return BudgetError(
        f"Copying {what} of {matrix.name} does not fit the budget. "
        f"Allow {format_size(needed, round_up=True)} (--memory).",
        needed,
    )
