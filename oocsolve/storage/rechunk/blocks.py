"""Read any matrix once, from top to bottom, within a memory budget. Fits, conversions and tables read this way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions, SparseMatrix
from oocsolve.core.sizes import format_size
from oocsolve.core.steps import run_to_end
from oocsolve.errors import BudgetError
from oocsolve.storage.matrices.buffers import Buffer, read_block
from oocsolve.storage.matrices.cuts import (
    LOCAL_REQUEST_BYTES,
    TOLERATED_AMPLIFICATION,
    cut_at_chunks,
    cut_by_size,
    request_overhead,
)
from oocsolve.storage.rechunk import rechunk

# The budget must hold this many blocks: the present one, the previous one that the caller still holds, and the
# caller's converted copy and its masks.
_COPIES = 4
# Blocks of this many bytes are read and written at full speed, so larger ones gain nothing.
_AMPLE_BLOCK = 32_000_000
# The indptr of a sparse matrix is read for at most this many rows at a time.
_WINDOW_ROWS = 2**18


@contextmanager
def by_rows(matrix: Matrix, open_options: OpenOptions) -> Iterator[Matrix]:
    """The matrix itself if its rows are cheap to read in order, and otherwise a rechunked copy in scratch."""
    if not _needs_rechunking(matrix, open_options.memory):
        yield matrix
        return
    steps = rechunk(matrix, memory=open_options.memory, scratch=open_options.scratch, counter=open_options.counter)
    with run_to_end(steps) as copy:
        yield copy


def row_blocks(matrix: Matrix, open_options: OpenOptions) -> Iterator[tuple[int, Any]]:
    """Yield the index of each block's first row, and the block as a new dense or CSR array."""
    spans = (
        _sparse_spans(matrix, open_options) if isinstance(matrix, SparseMatrix) else _dense_spans(matrix, open_options)
    )
    for start, stop, entries in spans:
        yield start, read_block(matrix, start, stop, Buffer.for_matrix(matrix, entries), open_options.counter)


def _dense_spans(matrix: Matrix, open_options: OpenOptions) -> Iterator[tuple[int, int, int]]:
    """Yield (start, stop, entries) for each block."""
    n_cols = matrix.shape[1]
    if not (height := _height(matrix, open_options.memory)):
        raise _too_small(matrix, "one row", _COPIES * n_cols * matrix.dtype.itemsize + matrix.workspace(1))
    for start, stop in pairwise(cut_at_chunks(matrix, height)):
        yield start, stop, (stop - start) * n_cols


def _sparse_spans(matrix: SparseMatrix, open_options: OpenOptions) -> Iterator[tuple[int, int, int]]:
    """Yield (start, stop, entries) for each block."""
    n_rows, memory = matrix.shape[0], open_options.memory
    window = max(min(_WINDOW_ROWS, memory // (16 * 8 * _COPIES)), 1)
    fixed, entry_bytes = matrix.workspace(window), _COPIES * (matrix.dtype.itemsize + 8)
    most = (memory - fixed) // entry_bytes
    ample = min(most, max(_AMPLE_BLOCK, fixed) * _COPIES // entry_bytes)
    for top in range(0, n_rows, window):
        offsets = matrix.offsets(top, min(top + window, n_rows), open_options.counter)
        for start, stop in pairwise(cut_by_size(offsets, ample)):
            if (entries := int(offsets[stop] - offsets[start])) > most:
                raise _too_small(matrix, f"row {top + start}", 2 * (fixed + entries * entry_bytes))
            yield top + start, top + stop, entries


def _needs_rechunking(matrix: Matrix, memory: int) -> bool:
    """Whether blocks that fit in `memory` would fetch data repeatedly, or in requests that are too short."""
    if isinstance(matrix, SparseMatrix):
        return matrix.layout.by_column
    height = _height(matrix, memory)
    if matrix.layout.chunks is not None:
        return height < min(matrix.layout.chunks[0], matrix.shape[0])
    return matrix.shape[1] > 1 and request_overhead(matrix, height, LOCAL_REQUEST_BYTES) > TOLERATED_AMPLIFICATION


def _height(matrix: Matrix, memory: int) -> int:
    """The rows in a dense block: enough for speed and for a row of chunks, if those fit. 0 if no row fits."""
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
