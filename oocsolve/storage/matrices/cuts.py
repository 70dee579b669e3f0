"""Where to cut a matrix into reads, and what short reads cost. Solves, fits and conversions share these rules."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from oocsolve.core.matrix import DenseMatrix, Matrix
from oocsolve.core.types import Array

# Reads that cost up to this multiple of the wanted bytes are not worth a copy, or the loss of a worker, to avoid.
TOLERATED_AMPLIFICATION = 1.25
# A request costs about as much as fetching this many more bytes: a page locally, much more over a network.
LOCAL_REQUEST_BYTES = 4096
REMOTE_REQUEST_BYTES = 250_000
# A read is split among threads only into pieces of this many bytes, because a smaller piece is mostly overhead.
SMALLEST_PIECE = 1 << 20


def cut_at_chunks(matrix: Matrix, height: int) -> Iterator[int]:
    """Yield the bounds, from 0 to the row count, of blocks of at most `height` rows.

    A block ends at a chunk edge whenever one is within reach, so that no chunk is fetched for two blocks.
    """
    start, n_rows = 0, matrix.shape[0]
    yield start
    while (reach := start + height) < n_rows:
        edge = matrix.band(reach)[0]
        start = edge if edge > start else reach
        yield start
    yield n_rows


def cut_by_size(cumulative: Array, limit: int) -> Iterator[int]:
    """Yield the bounds of the longest runs of items whose sizes add up to at most `limit`.

    Item i has the size cumulative[i + 1] - cumulative[i], as in a CSR indptr. An item over the limit stands alone.
    """
    start = 0
    yield start
    while start < len(cumulative) - 1:
        start = max(int(np.searchsorted(cumulative, cumulative[start] + limit, "right")) - 1, start + 1)
        yield start


def cut_into_pieces(matrix: DenseMatrix, start: int, stop: int) -> list[tuple[int, int, int, int]]:
    """Rectangles (top, bottom, left, right) that cover these rows and share no chunk, for threads to read."""
    n_cols, layout = matrix.shape[1], matrix.layout
    count = 2 * max(layout.reads_in_flight, 2)
    cells = max(SMALLEST_PIECE // matrix.dtype.itemsize, (stop - start) * n_cols // count)
    chunk_rows, chunk_cols = layout.chunks or ((stop - start, 1) if layout.by_column else (1, n_cols))
    height = max(chunk_rows, cells // n_cols)
    width = max(1, cells // (min(height, stop - start) * chunk_cols)) * chunk_cols
    edges = [0]
    while (left := edges[-1]) + width < n_cols:
        edges.append(max(matrix.column_band(left + width)[0], matrix.column_band(left)[1]))
    pieces = []
    while start < stop:
        end = stop if start + height >= stop else max(matrix.band(start + height)[0], matrix.band(start)[1])
        end = min(end, stop)
        pieces += [(start, end, left, right) for left, right in pairwise([*edges, n_cols]) if left < right]
        start = end
    return pieces


def request_overhead(matrix: Matrix, height: int, request_bytes: int) -> float:
    """The factor by which requests, each worth `request_bytes`, multiply the cost of reading `height` rows.

    Only an unchunked dense matrix that is stored by column pays this: its rows take one request for each column.
    """
    layout = matrix.layout
    if not layout.by_column or layout.chunks or layout.nonzeros is not None or height >= matrix.shape[0]:
        return 1.0
    return 1 + request_bytes / (max(height, 1) * layout.stored_dtype.itemsize)
